"""The finite-volume operator reaction*u - div(diffusion grad u) on the cells of one level.

A coefficient is an array with the level's layout, or a short array of one repeated value. Face coefficients sit
at the address of the cell above the face.
"""

from __future__ import annotations

from typing import Any

from amrmg.kernels.compiled import AxisDoubles, Bytes, Doubles, Indices, Reals, Table, inlined, kernel
from amrmg.kernels.simd import (
    LANES,
    alternate,
    below,
    fma,
    has_any,
    larger_magnitude,
    load,
    prefetch,
    select,
    splat,
    store,
)
from amrmg.kernels.tables import BLOCK, EXTENT, HIGH, LOW, SLOT, STRIDE, row_address
from amrmg.kernels.vectors import largest_lane

# Scaled residuals below this are dropped: subnormal float32 numbers are very slow.
_NEGLIGIBLE = 1e-25
_AHEAD = 128


@inlined
def coefficient(values: Doubles, cell: int) -> Any:
    return load(values, cell if len(values) > LANES else 0)


@inlined
def _ask_ahead(values: Doubles, cell: int) -> None:
    """Short rows outrun the processor's own prefetching."""
    if len(values) > LANES:
        prefetch(values, cell + _AHEAD)
        prefetch(values, cell + _AHEAD + LANES // 2)


@inlined
def _ask_for_coefficients(diffusion: AxisDoubles, reaction: Doubles, cell: int, sy: int, sz: int) -> None:
    _ask_ahead(diffusion[0], cell)
    _ask_ahead(diffusion[1], cell + sy)
    _ask_ahead(diffusion[2], cell + sz)
    _ask_ahead(reaction, cell)


@inlined
def _couplings(faces: Doubles, cell: int, step: int, low: Any, high: Any) -> Any:
    return coefficient(faces, cell) * low, coefficient(faces, cell + step) * high


@inlined
def _minus_outflow(total: Any, u: Doubles, here: Any, faces: Doubles, cell: int, step: int, low: Any, high: Any) -> Any:
    to_low, to_high = _couplings(faces, cell, step, low, high)
    return total + fma(to_low, load(u, cell - step) - here, to_high * (load(u, cell + step) - here))


@kernel()
def residual(
    tiles: Table,
    blocks: Table,
    dimension: int,
    low: Doubles,
    high: Doubles,
    diffusion: AxisDoubles,
    reaction: Doubles,
    flags: Bytes,
    counted: int,
    u: Doubles,
    source: Doubles,
    out: Reals,
    scale: float,
) -> float:
    """out = scale*(source - A u) in cells with a `counted` flag and 0 in others; returns the largest unscaled size."""
    largest = splat(0.0, u)
    for n in range(len(tiles)):
        block, stop = tiles[n, BLOCK], tiles[n, HIGH]
        sy, sz, slot_x = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2], blocks[block, SLOT]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            low_z, high_z = low[blocks[block, SLOT + 2] + k], high[blocks[block, SLOT + 2] + k]
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                low_y, high_y = low[blocks[block, SLOT + 1] + j], high[blocks[block, SLOT + 1] + j]
                row = row_address(blocks, block, j, k)
                for i in range(0, stop, LANES):
                    cell = row + i
                    _ask_for_coefficients(diffusion, reaction, cell, sy, sz)
                    _ask_ahead(u, cell + sz)
                    _ask_ahead(source, cell)
                    here = load(u, cell)
                    total = coefficient(source, cell) - coefficient(reaction, cell) * here
                    low_x, high_x = load(low, slot_x + i), load(high, slot_x + i)
                    total = _minus_outflow(total, u, here, diffusion[0], cell, 1, low_x, high_x)
                    if dimension > 1:
                        total = _minus_outflow(total, u, here, diffusion[1], cell, sy, low_y, high_y)
                    if dimension > 2:
                        total = _minus_outflow(total, u, here, diffusion[2], cell, sz, low_z, high_z)
                    total = select(below(stop - i), select(has_any(load(flags, cell), counted), total, 0.0), 0.0)
                    largest = larger_magnitude(largest, total)
                    total = total * scale
                    if out.itemsize < 8:
                        total = select(total * total < _NEGLIGIBLE**2, 0.0, total)
                    store(out, cell, total, 0, stop - i)
    return largest_lane(largest)


@kernel("cycle")
def assemble(
    rows: Table,
    blocks: Table,
    dimension: int,
    low: Doubles,
    high: Doubles,
    diffusion: AxisDoubles,
    reaction: Doubles,
    stencil: Reals,
    width: int,
    unit: float,
) -> None:
    """Write the stencils of A/unit for the listed rows (block, j, k, start in `stencil`), as if no side were near.

    A fifth column, if it is not -1, is the start of an earlier row with which this one swaps its odd cells.
    """
    for n in range(len(rows)):
        block, j, k, start = rows[n, 0], rows[n, 1], rows[n, 2], rows[n, 3]
        row, stop = row_address(blocks, block, j, k), blocks[block, EXTENT]
        slot_x, slot_y, slot_z = blocks[block, SLOT], blocks[block, SLOT + 1] + j, blocks[block, SLOT + 2] + k
        for i in range(0, stop, LANES):
            cell, at = row + i, start + i * width
            _ask_for_coefficients(diffusion, reaction, cell, blocks[block, STRIDE + 1], blocks[block, STRIDE + 2])
            west, east = _couplings(diffusion[0], cell, 1, load(low, slot_x + i), load(high, slot_x + i))
            south, north = _couplings(diffusion[1], cell, blocks[block, STRIDE + 1], low[slot_y], high[slot_y])
            down, up = _couplings(diffusion[2], cell, blocks[block, STRIDE + 2], low[slot_z], high[slot_z])
            diagonal = coefficient(reaction, cell) + (west + east) + (south + north) + (down + up)
            # A cell that nothing couples to keeps a tiny diagonal, so that terms can still be added to it.
            inverse = 1.0 / select(larger_magnitude(splat(0.0, low), diagonal) > 0.0, diagonal, unit * _NEGLIGIBLE)
            store(stencil, at, select(below(stop - i), inverse * unit, 1.0), 0, LANES)
            inverse = select(below(stop - i), inverse, 0.0)
            store(stencil, at + LANES, west * inverse, 0, LANES)
            store(stencil, at + 2 * LANES, east * inverse, 0, LANES)
            if dimension > 1:
                store(stencil, at + 3 * LANES, south * inverse, 0, LANES)
                store(stencil, at + 4 * LANES, north * inverse, 0, LANES)
            if dimension > 2:
                store(stencil, at + 5 * LANES, down * inverse, 0, LANES)
                store(stencil, at + 6 * LANES, up * inverse, 0, LANES)
            for entry in range(1 + 2 * dimension, width):
                store(stencil, at + entry * LANES, splat(0.0, low), 0, LANES)
        if rows[n, 4] >= 0:
            for i in range(0, (stop + LANES - 1) // LANES * LANES * width, LANES):
                ours, theirs = load(stencil, start + i), load(stencil, rows[n, 4] + i)
                store(stencil, start + i, select(alternate(1), theirs, ours), 0, LANES)
                store(stencil, rows[n, 4] + i, select(alternate(1), ours, theirs), 0, LANES)


@kernel("cycle")
def fold_sides(
    places: Indices, sides: Indices, own: Doubles, inner: Doubles, gain: Doubles, stencil: Reals, width: int
) -> None:
    """Put each ghost's dependence on the cells inside into the stencil, so that the ghost holds just `outside`."""
    for n in range(len(places)):
        at, side = places[n], sides[n]
        weight = stencil[at + (1 + side) * LANES]
        stencil[at + (1 + (side ^ 1)) * LANES] -= weight * inner[n]
        stencil[at + (1 + side) * LANES] = weight * gain[n]
        left = 1.0 - weight * (1.0 - own[n] + inner[n])
        if left != 0.0:
            for entry in range(width):
                stencil[at + entry * LANES] /= left
