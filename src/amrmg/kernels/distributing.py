"""Brandt's distributed Gauss-Seidel (section 6), which smooths even while it marches against the flow."""

from __future__ import annotations

from amrmg.kernels.compiled import AxisDoubles, Bytes, Doubles, Indices, Table, kernel
from amrmg.kernels.simd import LANES
from amrmg.kernels.tables import BLOCK, HIGH, LOW, STRIDE, row_address, row_number, stencil_address


@kernel("distributing")
def distribute(
    tiles: Table,
    blocks: Table,
    rows: Indices,
    dimension: int,
    stencil: Doubles,
    has_next: Bytes,
    owed: AxisDoubles,
    e: Doubles,
    r: Doubles,
    omega: float,
) -> None:
    """A cell's equation is met by a change of its own value and opposite changes of the next cells upstream.

    Those are noted in `owed`, for the next cells to take when their turn comes. Bit `axis` of `has_next` tells
    whether there is one.
    """
    width = 1 + 2 * dimension
    for n in range(len(tiles)):
        block = tiles[n, BLOCK]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                row, start = row_address(blocks, block, j, k), rows[row_number(blocks, block, j, k)]
                for i in range(tiles[n, LOW], tiles[n, HIGH]):
                    cell, at = row + i, stencil_address(start, i, width)
                    balanced, gain = stencil[at] * r[cell], 1.0
                    for axis in range(dimension):
                        step, low = blocks[block, STRIDE + axis], at + (1 + 2 * axis) * LANES
                        behind, ahead = stencil[low], stencil[low + LANES]
                        e[cell] -= owed[axis][cell - step]
                        balanced += behind * e[cell - step] + ahead * e[cell + step]
                        owed[axis][cell] = max(ahead - behind, 0.0) if has_next[cell] >> axis & 1 else 0.0
                        gain += owed[axis][cell] * ahead
                    change = omega * (balanced - e[cell]) / gain
                    e[cell] += change
                    for axis in range(dimension):
                        owed[axis][cell] *= change
