"""The term velocity . grad u, by second-order upwind differences (Brandt, equations 5.12 and 5.13 with s = 1).

Each face adds (outward velocity)*(face value - cell value), with the face value extrapolated from the two cells
upstream. `low` and `high` are face areas over the cell's volume.
"""

from __future__ import annotations

from typing import Any

from amrmg.kernels.compiled import AxisDoubles, Bytes, Doubles, Indices, Table, inlined, kernel
from amrmg.kernels.diffusion import coefficient
from amrmg.kernels.simd import LANES, has_any, load, select, splat, store
from amrmg.kernels.tables import BLOCK, EXTENT, HIGH, LOW, ON_LEVEL, SLOT, STRIDE, row_address, stencil_address


@inlined
def _through_face(u: Doubles, cell: int, step: int, outflow: Any, flags: Bytes, skipped: int) -> Any:
    here = load(u, cell)
    leaving = (here - load(u, cell - step)) * 0.5
    entering = (load(u, cell + step) - here) * 1.5 - (load(u, cell + 2 * step) - here) * 0.5
    return select(has_any(load(flags, cell + step), skipped), 0.0, outflow * select(outflow > 0.0, leaving, entering))


@kernel("convection")
def subtract_convection(
    tiles: Table,
    blocks: Table,
    dimension: int,
    low: Doubles,
    high: Doubles,
    velocity: AxisDoubles,
    flags: Bytes,
    skipped: int,
    u: Doubles,
    source: Doubles,
    out: Doubles,
) -> None:
    """out = source - convection, leaving out faces towards cells with a `skipped` flag."""
    for n in range(len(tiles)):
        block, stop = tiles[n, BLOCK], tiles[n, HIGH]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                row = row_address(blocks, block, j, k)
                for i in range(0, stop, LANES):
                    cell = row + i
                    total = coefficient(source, cell)
                    for axis in range(dimension):
                        step, slot = blocks[block, STRIDE + axis], blocks[block, SLOT + axis]
                        if axis == 0:
                            lower, upper = load(low, slot + i), load(high, slot + i)
                        else:
                            slot += j if axis == 1 else k
                            lower, upper = splat(low[slot], low), splat(high[slot], high)
                        lower = 0.0 - lower * coefficient(velocity[axis], cell)
                        upper = upper * coefficient(velocity[axis], cell + step)
                        total = total - _through_face(u, cell, -step, lower, flags, skipped)
                        total = total - _through_face(u, cell, step, upper, flags, skipped)
                    store(out, cell, total, 0, stop - i)


@inlined
def _add_to_diagonal(stencil: Doubles, at: int, width: int, amount: float) -> None:
    shrink = 1.0 / (1.0 + amount * stencil[at])
    for entry in range(width):
        stencil[at + entry * LANES] *= shrink


@kernel("convection")
def assemble_convection(
    rows: Table,
    blocks: Table,
    dimension: int,
    low: Doubles,
    high: Doubles,
    velocity: AxisDoubles,
    flags: Bytes,
    stencil: Doubles,
    width: int,
    unit: float,
) -> None:
    """Add the faces between cells of the level: to second order where the stencil is wide and both cells exist."""
    wide = width > 1 + 2 * dimension
    for n in range(len(rows)):
        block, j, k = rows[n, 0], rows[n, 1], rows[n, 2]
        row = row_address(blocks, block, j, k)
        for i in range(blocks[block, EXTENT]):
            cell, at, diagonal = row + i, stencil_address(rows[n, 3], i, width), 0.0
            for side in range(2 * dimension):
                axis, upper = side >> 1, side & 1
                step, slot = blocks[block, STRIDE + axis], blocks[block, SLOT + axis] + (i, j, k)[axis]
                speed = velocity[axis][cell + step * upper if len(velocity[axis]) > LANES else 0]
                outflow, step = (speed * high[slot] / unit, step) if upper else (-speed * low[slot] / unit, -step)
                if outflow > 0 and wide and flags[cell - step] & ON_LEVEL:
                    diagonal += outflow / 2
                    stencil[at + (1 + (side ^ 1)) * LANES] += outflow / 2 * stencil[at]
                elif outflow < 0 and flags[cell + step] & ON_LEVEL:
                    far = outflow / 2 if wide and flags[cell + 2 * step] & ON_LEVEL else 0.0
                    diagonal -= outflow
                    stencil[at + (1 + side) * LANES] -= (outflow + far) * stencil[at]
                    if wide:
                        stencil[at + (1 + 2 * dimension + side) * LANES] = far * stencil[at]
            _add_to_diagonal(stencil, at, width, diagonal)


@kernel("convection")
def assemble_inflow(
    places: Indices, sides: Indices, diagonal: Doubles, to_ghost: Doubles, stencil: Doubles, width: int
) -> None:
    """Add what comes in through walls and open faces."""
    for n in range(len(places)):
        stencil[places[n] + (1 + sides[n]) * LANES] += to_ghost[n] * stencil[places[n]]
        _add_to_diagonal(stencil, places[n], width, diagonal[n])
