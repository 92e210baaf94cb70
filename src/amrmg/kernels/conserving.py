"""The conservative update of a level's cells by the fluxes through their faces."""

from __future__ import annotations

from amrmg.kernels.addresses import get, put
from amrmg.kernels.compiled import AxisDoubles, Bytes, Doubles, DoubleTable, Indices, Table, kernel
from amrmg.kernels.simd import LANES, load, store
from amrmg.kernels.tables import EXTENT, ORIGIN, SHARED, SLOT, STRIDE, row_address


@kernel("conserving")
def subtract_outflow(
    blocks: Table, faces: Table, dimension: int, low: Doubles, high: Doubles, fluxes: AxisDoubles, dt: float, u: Doubles
) -> None:
    """u -= dt*div(fluxes), which `faces` lays out. `low` and `high` are the apertures by slot."""
    for block in range(len(blocks)):
        width, slot_x = blocks[block, EXTENT], blocks[block, SLOT]
        sy, sz = faces[block, STRIDE + 1], faces[block, STRIDE + 2]
        for k in range(blocks[block, EXTENT + 2]):
            slot_z = blocks[block, SLOT + 2] + k
            for j in range(blocks[block, EXTENT + 1]):
                slot_y = blocks[block, SLOT + 1] + j
                row, first = row_address(blocks, block, j, k), row_address(faces, block, j, k)
                for i in range(0, width, LANES):
                    face = first + i
                    net = load(fluxes[0], face + 1) * load(high, slot_x + i)
                    net = net - load(fluxes[0], face) * load(low, slot_x + i)
                    if dimension > 1:
                        net = net + (load(fluxes[1], face + sy) - load(fluxes[1], face)) * get(high, slot_y)
                    if dimension > 2:
                        net = net + (load(fluxes[2], face + sz) - load(fluxes[2], face)) * get(high, slot_z)
                    store(u, row + i, load(u, row + i) - net * dt, 0, width - i)


@kernel("conserving")
def add_fine_fluxes(
    blocks: Table,
    faces: Table,
    parents: Table,
    ratio: Indices,
    shares: Doubles,
    apertures: DoubleTable,
    flags: Bytes,
    fluxes: AxisDoubles,
    dt: float,
    footprint: Doubles,
) -> None:
    """Give the footprint's cells outside each open side what crosses it. `apertures` are theirs, by block and side."""
    for block in range(len(blocks)):
        for side in range(apertures.shape[1]):
            axis, upper = side // 2, side % 2
            p, q = int(axis == 0), 2 - (axis == 2)
            length, factor = blocks[block, EXTENT + axis], dt * apertures[block, side]
            ghost = blocks[block, ORIGIN] + (length if upper else -1) * blocks[block, STRIDE + axis]
            face = faces[block, ORIGIN] + length * upper * faces[block, STRIDE + axis]
            beyond = (parents[block, EXTENT + axis] if upper else -1) * parents[block, STRIDE + axis]
            for b in range(blocks[block, EXTENT + q]):
                parent = parents[block, ORIGIN] + beyond + (b >> (ratio[q] >> 1)) * parents[block, STRIDE + q]
                weight = factor * get(shares, blocks[block, SLOT + q] + b)
                for a in range(blocks[block, EXTENT + p]):
                    if not flags[ghost + a * blocks[block, STRIDE + p] + b * blocks[block, STRIDE + q]] & SHARED:
                        flux = get(fluxes[axis], face + a * faces[block, STRIDE + p] + b * faces[block, STRIDE + q])
                        cell = parent + (a >> (ratio[p] >> 1)) * parents[block, STRIDE + p]
                        share = weight * get(shares, blocks[block, SLOT + p] + a)
                        put(footprint, cell, get(footprint, cell) + share * flux)
