"""Differences in cells, and sums across faces, for fluxes that depend on the unknowns and their gradients."""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Doubles, Table, kernel
from amrmg.kernels.simd import LANES, load, store
from amrmg.kernels.tables import EXTENT, STRIDE, row_address


@kernel("balance")
def central_differences(blocks: Table, axis: int, factor: float, u: Doubles, out: Doubles) -> None:
    """out = factor*(the cell above - the cell below)."""
    for block in range(len(blocks)):
        step, width = blocks[block, STRIDE + axis], blocks[block, EXTENT]
        for k in range(blocks[block, EXTENT + 2]):
            for j in range(blocks[block, EXTENT + 1]):
                row = row_address(blocks, block, j, k)
                for i in range(0, width, LANES):
                    store(out, row + i, (load(u, row + i + step) - load(u, row + i - step)) * factor, 0, width - i)


@kernel("balance")
def weighted_differences(blocks: Table, axis: int, before: Doubles, after: Doubles, u: Doubles, out: Doubles) -> None:
    """The rises into and out of each cell, times the weights that their faces have in `before` and in `after`."""
    for block in range(len(blocks)):
        step, width = blocks[block, STRIDE + axis], blocks[block, EXTENT]
        for k in range(blocks[block, EXTENT + 2]):
            for j in range(blocks[block, EXTENT + 1]):
                row = row_address(blocks, block, j, k)
                for i in range(0, width, LANES):
                    cell, here = row + i, load(u, row + i)
                    into, out_of = here - load(u, cell - step), load(u, cell + step) - here
                    store(out, cell, load(before, cell) * into + load(after, cell + step) * out_of, 0, width - i)


@kernel("balance")
def limited_differences(blocks: Table, axis: int, u: Doubles, out: Doubles) -> None:
    """Van Albada's mean of the rises before and after each cell, which is smooth where they have one sign."""
    for block in range(len(blocks)):
        step = blocks[block, STRIDE + axis]
        for k in range(blocks[block, EXTENT + 2]):
            for j in range(blocks[block, EXTENT + 1]):
                row = row_address(blocks, block, j, k)
                for i in range(blocks[block, EXTENT]):
                    here = u[np.uint64(row + i)]
                    before, after = here - u[np.uint64(row + i - step)], u[np.uint64(row + i + step)] - here
                    ratio = before / after if abs(before) < abs(after) else after / before
                    out[np.uint64(row + i)] = (before + after) * ratio / (1 + ratio * ratio) if ratio > 0 else 0.0


@kernel("balance")
def across_faces(blocks: Table, axis: int, below: float, above: float, values: Doubles, out: Doubles) -> None:
    """out = below*(the cell below each face) + above*(the cell above it)."""
    for block in range(len(blocks)):
        step, width = blocks[block, STRIDE + axis], blocks[block, EXTENT] + (axis == 0)
        for k in range(blocks[block, EXTENT + 2] + (axis == 2)):
            for j in range(blocks[block, EXTENT + 1] + (axis == 1)):
                row = row_address(blocks, block, j, k)
                for i in range(0, width, LANES):
                    total = load(values, row + i - step) * below + load(values, row + i) * above
                    store(out, row + i, total, 0, width - i)


@kernel("balance")
def add_across_faces(
    blocks: Table, axis: int, sign: float, factor: float, values: Doubles, weights: Doubles, out: Doubles
) -> None:
    """out += factor*weights*(the cell above each face + sign*the cell below it)."""
    for block in range(len(blocks)):
        step, width = blocks[block, STRIDE + axis], blocks[block, EXTENT] + (axis == 0)
        for k in range(blocks[block, EXTENT + 2] + (axis == 2)):
            for j in range(blocks[block, EXTENT + 1] + (axis == 1)):
                row = row_address(blocks, block, j, k)
                for i in range(0, width, LANES):
                    face = row + i
                    total = (load(values, face - step) * sign + load(values, face)) * factor
                    store(out, face, load(out, face) + load(weights, face) * total, 0, width - i)
