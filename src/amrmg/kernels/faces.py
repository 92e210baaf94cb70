"""From values in cells to values on the faces between them."""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Doubles, Table, kernel
from amrmg.kernels.tables import EXTENT, STRIDE, row_address


@kernel("fields")
def harmonic_faces(blocks: Table, axis: int, cells: Doubles, faces: Doubles) -> int:
    """Harmonic means on the faces normal to `axis`. Returns how many had a negative or non-finite neighbour."""
    faults = 0
    for block in range(len(blocks)):
        step, width = blocks[block, STRIDE + axis], blocks[block, EXTENT] + (axis == 0)
        for k in range(blocks[block, EXTENT + 2] + (axis == 2)):
            for j in range(blocks[block, EXTENT + 1] + (axis == 1)):
                row = row_address(blocks, block, j, k)
                for i in range(width):
                    # Unsigned addresses spare the test for negative ones, which would stop vectorisation.
                    a, b = cells[np.uint64(row + i - step)], cells[np.uint64(row + i)]
                    faces[np.uint64(row + i)] = a if a == b else 2 * a * (b / (a + b))
                    faults += 1 - ((a >= 0) & (b >= 0) & (a + b < np.inf))
    return faults


@kernel("fluxes")
def diffusive_fluxes(
    blocks: Table, axis: int, diffusion: Doubles, spread: int, u: Doubles, factor: float, out: Doubles
) -> None:
    """out = factor*diffusion*(the rise of u across each face). `spread` is 0 for a uniform diffusion, else 1."""
    for block in range(len(blocks)):
        step, width = blocks[block, STRIDE + axis], blocks[block, EXTENT] + (axis == 0)
        for k in range(blocks[block, EXTENT + 2] + (axis == 2)):
            for j in range(blocks[block, EXTENT + 1] + (axis == 1)):
                row = row_address(blocks, block, j, k)
                for i in range(width):
                    face = np.uint64(row + i)
                    rise = u[face] - u[np.uint64(row + i - step)]
                    out[face] = factor * diffusion[np.uint64((row + i) * spread)] * rise
