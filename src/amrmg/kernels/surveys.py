"""Looking over a level: the range of its values, and the faces where it ends."""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Bytes, Doubles, Reals, Table, kernel
from amrmg.kernels.simd import LANES, below, lane, load, select, splat
from amrmg.kernels.tables import EXTENT, SHARED, START, STRIDE, row_address

# Rows of a table of sides: the indices of the cell inside, its block, the side, its address, and the step outwards.
INDEX, SIDE_BLOCK, SIDE, CELL, OUTWARD = 0, 3, 4, 5, 6
SIDE_ROWS = 7


@kernel()
def widen_range(blocks: Table, face_axis: int, values: Reals, bounds: Doubles) -> None:
    """Over the cells, or the faces normal to `face_axis` unless it is -1. `bounds` is (-least, most).

    Any value that is not finite makes both infinite.
    """
    low, high, fault = splat(np.inf, values), splat(-np.inf, values), splat(0.0, values)
    for block in range(len(blocks)):
        width = blocks[block, EXTENT] + (face_axis == 0)
        for k in range(blocks[block, EXTENT + 2] + (face_axis == 2)):
            for j in range(blocks[block, EXTENT + 1] + (face_axis == 1)):
                row = row_address(blocks, block, j, k)
                for i in range(0, width, LANES):
                    here = select(below(width - i), load(values, row + i), values[row])
                    low, high = select(low > here, here, low), select(here > high, here, high)
                    fault = fault + (here - here)
    for index in range(LANES):
        is_finite = lane(fault, index) == 0
        bounds[0] = max(bounds[0], -lane(low, index) if is_finite else np.inf)
        bounds[1] = max(bounds[1], lane(high, index) if is_finite else np.inf)


@kernel()
def list_sides(parts: Table, blocks: Table, flags: Bytes, out: Table) -> int:
    """List the faces with no shared ghost beyond, and return their count. An empty `out` only counts.

    A part is a block, a side, and the two tangential axes, each with the cells along it that share a coarse face.
    """
    count = 0
    for n in range(len(parts)):
        block, side, along, across = parts[n, 0], parts[n, 1], parts[n, 2], parts[n, 4]
        axis, upper, width, height = side >> 1, side & 1, parts[n, 3], parts[n, 5]
        depth, step = upper * (blocks[block, EXTENT + axis] - 1), blocks[block, STRIDE + axis]
        corner, outward = row_address(blocks, block, 0, 0) + depth * step, (2 * upper - 1) * step
        columns, rows = blocks[block, EXTENT + along], blocks[block, EXTENT + across]
        for first_q in range(0, rows, height):
            for first_p in range(0, columns, width):
                for q in range(first_q, min(first_q + height, rows)):
                    for p in range(first_p, min(first_p + width, columns)):
                        cell = corner + p * blocks[block, STRIDE + along] + q * blocks[block, STRIDE + across]
                        if flags[cell + outward] & SHARED:
                            continue
                        if out.shape[1]:
                            out[INDEX + axis, count] = blocks[block, START + axis] + depth
                            out[INDEX + along, count] = blocks[block, START + along] + p
                            out[INDEX + across, count] = blocks[block, START + across] + q
                            out[SIDE_BLOCK, count], out[SIDE, count] = block, side
                            out[CELL, count], out[OUTWARD, count] = cell, outward
                        count += 1
    return count
