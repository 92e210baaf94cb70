"""Sweeps in which each cell waits for the one before it: Gauss-Seidel, and incomplete LU with its line solves.

`signs` gives the marching direction along each axis. For LU factors, 0 leaves that axis's couplings out, so a
single non-zero sign makes the factors exact along lines.
"""

from __future__ import annotations

from typing import Any

from amrmg.kernels.compiled import AxisDoubles, Doubles, Indices, Table, inlined, kernel
from amrmg.kernels.simd import LANES
from amrmg.kernels.tables import BLOCK, HIGH, LOW, START, STRIDE, row_address, row_number, stencil_address

# A cell is skipped when the neighbour ahead outweighs the one behind by this much of the diagonal.
_AGAINST_THE_FLOW = 0.05
# A smaller pivot belongs to a singular line, whose free constant is then left alone.
_LEAST_PIVOT = 1e-13
ALL_LINES = -1


@inlined
def _along(tiles: Table, n: int, axis: int, sign: int) -> Any:
    low, high = tiles[n, LOW + axis], tiles[n, HIGH + axis]
    return range(high - 1, low - 1, -1) if sign < 0 else range(low, high, 1)


@inlined
def _lumped(stencil: Doubles, at: int, far: int) -> Any:
    return stencil[at] + stencil[at + far] if far else stencil[at]


@inlined
def _pull(stencil: Doubles, at: int, far: int, z: Doubles, cell: int, step: int) -> Any:
    """What the one or two cells behind this one contribute."""
    nearest = stencil[at] * z[cell - step]
    return stencil[at + far] * z[cell - 2 * step] + nearest if far else nearest


@kernel("marching")
def gauss_seidel(
    tiles: Table,
    blocks: Table,
    rows: Indices,
    dimension: int,
    width: int,
    stencil: Doubles,
    signs: Indices,
    e: Doubles,
    r: Doubles,
    omega: float,
    with_flow_only: bool,
) -> None:
    for n in range(len(tiles)):
        block = tiles[n, BLOCK]
        for k in _along(tiles, n, 2, signs[2]):
            for j in _along(tiles, n, 1, signs[1]):
                row, start = row_address(blocks, block, j, k), rows[row_number(blocks, block, j, k)]
                for i in _along(tiles, n, 0, signs[0]):
                    cell, at = row + i, stencil_address(start, i, width)
                    if with_flow_only:
                        against = False
                        for axis in range(dimension):
                            low = at + (1 + 2 * axis) * LANES
                            against |= (stencil[low + LANES] - stencil[low]) * signs[axis] > _AGAINST_THE_FLOW
                        if against:
                            continue
                    change = stencil[at] * r[cell] - e[cell]
                    for axis in range(dimension - 1, -1, -1):  # x last: the next cell waits only for that part
                        step, low = blocks[block, STRIDE + axis], at + (1 + 2 * axis) * LANES
                        if width > 1 + 2 * dimension:
                            far = low + 2 * dimension * LANES
                            change += stencil[far] * e[cell - 2 * step] + stencil[far + LANES] * e[cell + 2 * step]
                        change += stencil[low] * e[cell - step] + stencil[low + LANES] * e[cell + step]
                    e[cell] += omega * change


@kernel("marching")
def factorise(
    tiles: Table,
    blocks: Table,
    rows: Indices,
    dimension: int,
    width: int,
    stencil: Doubles,
    signs: Indices,
    inverse_pivots: Doubles,
    upper: AxisDoubles,
) -> None:
    """`upper` receives each cell's weight of the next cell along an axis, over its pivot.

    A wide stencil's second neighbours count towards the first, which keeps the row sums and the pivots positive.
    """
    far = 2 * dimension * LANES if width > 1 + 2 * dimension else 0
    for n in range(len(tiles)):
        block = tiles[n, BLOCK]
        for k in _along(tiles, n, 2, 1):
            for j in _along(tiles, n, 1, 1):
                row, start = row_address(blocks, block, j, k), rows[row_number(blocks, block, j, k)]
                for i in _along(tiles, n, 0, 1):
                    cell, at = row + i, stencil_address(start, i, width)
                    pivot = 1.0
                    for axis in range(3):
                        if signs[axis]:
                            behind = _lumped(stencil, at + (1 + 2 * axis) * LANES, far)
                            pivot -= behind * upper[axis][cell - blocks[block, STRIDE + axis]]
                    inverse = inverse_pivots[cell] = 1.0 / pivot if abs(pivot) > _LEAST_PIVOT else 0.0
                    for axis in range(3):
                        if signs[axis]:
                            upper[axis][cell] = _lumped(stencil, at + (2 + 2 * axis) * LANES, far) * inverse


@kernel("marching")
def substitute(
    tiles: Table,
    blocks: Table,
    rows: Indices,
    dimension: int,
    width: int,
    stencil: Doubles,
    signs: Indices,
    inverse_pivots: Doubles,
    z: Doubles,
    e: Doubles,
    omega: float,
    colour: int,
) -> None:
    """Solve with the lower factor in place, or for negative signs with the upper one, then adding omega*z to e.

    Unless `colour` is ALL_LINES, only lines whose other indices add up to that parity are solved.
    """
    far = 2 * dimension * LANES if width > 1 + 2 * dimension else 0
    backward = signs[0] + signs[1] + signs[2] < 0
    sign, ahead = (-1, 1) if backward else (1, 0)
    for n in range(len(tiles)):
        block = tiles[n, BLOCK]
        sy, sz = blocks[block, STRIDE + 1] * sign, blocks[block, STRIDE + 2] * sign
        for k in _along(tiles, n, 2, sign):
            for j in _along(tiles, n, 1, sign):
                row, start = row_address(blocks, block, j, k), rows[row_number(blocks, block, j, k)]
                parity = colour + (0 if signs[1] else blocks[block, START + 1] + j)
                parity += 0 if signs[2] else blocks[block, START + 2] + k
                cells = _along(tiles, n, 0, sign)
                if colour != ALL_LINES:
                    if signs[0] == 0:
                        first = tiles[n, LOW]
                        cells = range(first + ((parity + blocks[block, START] + first) & 1), tiles[n, HIGH], 2)
                    elif parity & 1:
                        continue
                for i in cells:
                    cell, at = row + i, stencil_address(start, i, width) + (1 + ahead) * LANES
                    known = 0.0
                    if signs[2]:
                        known += _pull(stencil, at + 4 * LANES, far, z, cell, sz)
                    if signs[1]:
                        known += _pull(stencil, at + 2 * LANES, far, z, cell, sy)
                    if signs[0]:
                        known += _pull(stencil, at, far, z, cell, sign)
                    if backward:
                        z[cell] += known * inverse_pivots[cell]
                        e[cell] += omega * z[cell]
                    else:
                        z[cell] = (z[cell] + known) * inverse_pivots[cell]
