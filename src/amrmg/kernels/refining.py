"""Conservative interpolation from the footprint of a level's blocks."""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Doubles, Indices, Table, kernel
from amrmg.kernels.simd import LANES, fma, load, splat, store
from amrmg.kernels.tables import EXTENT, SLOT, STRIDE, row_address

REACH = 2
WIDTH = 2 * REACH + 1


@kernel("regrid")
def refine_cells(
    blocks: Table, parents: Table, centres: Indices, weights: Doubles, footprint: Doubles, fine: Doubles, line: Doubles
) -> None:
    """Tensor-product interpolation: per slot, the parent and the weights of the WIDTH coarse cells around it."""
    for block in range(len(blocks)):
        slot_x = blocks[block, SLOT]
        for k in range(blocks[block, EXTENT + 2]):
            slot_z = blocks[block, SLOT + 2] + k
            for j in range(blocks[block, EXTENT + 1]):
                slot_y = blocks[block, SLOT + 1] + j
                corner = row_address(parents, block, centres[slot_y] - REACH, centres[slot_z] - REACH) - REACH
                for i in range(0, parents[block, EXTENT] + 2 * REACH, LANES):
                    total = splat(0.0, fine)
                    for c in range(WIDTH):
                        for b in range(WIDTH):
                            weight = weights[slot_z * WIDTH + c] * weights[slot_y * WIDTH + b]
                            if weight != 0.0:
                                row = corner + b * parents[block, STRIDE + 1] + c * parents[block, STRIDE + 2]
                                total = fma(load(footprint, row + i), weight, total)
                    store(line, i, total, 0, LANES)
                row = row_address(blocks, block, j, k)
                for i in range(blocks[block, EXTENT]):
                    first, value = centres[slot_x + i], 0.0
                    for a in range(WIDTH):
                        weight = weights[np.uint64((slot_x + i) * WIDTH + a)]
                        if weight != 0.0:
                            value += weight * line[np.uint64(first + a)]
                    fine[row + i] = value
