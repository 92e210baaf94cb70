"""Averaging and high-order interpolation between a level and the footprint of its blocks."""

from __future__ import annotations

from amrmg.kernels.compiled import Doubles, Indices, Table, kernel
from amrmg.kernels.simd import LANES, below, even_lanes, fma, load, odd_lanes, select, splat, store
from amrmg.kernels.tables import EXTENT, SLOT, STRIDE, row_address

NODES = 4


@kernel()
def average(
    blocks: Table, parents: Table, ratio: Indices, reach: Indices, shares: Doubles, fine: Doubles, footprint: Doubles
) -> None:
    """Weighted sums over each parent's children. `reach` is 1 along an axis whose last face is included."""
    halvings = ratio[0] >> 1
    for block in range(len(blocks)):
        nx, ny, nz = blocks[block, EXTENT], blocks[block, EXTENT + 1], blocks[block, EXTENT + 2]
        slot_x, slot_y, slot_z = blocks[block, SLOT], blocks[block, SLOT + 1], blocks[block, SLOT + 2]
        width = parents[block, EXTENT]
        for coarse_k in range(parents[block, EXTENT + 2] + reach[2]):
            first_k = min(coarse_k * ratio[2], nz)
            stop_k = first_k + 1 if reach[2] else min(first_k + ratio[2], nz)
            for coarse_j in range(parents[block, EXTENT + 1] + reach[1]):
                first_j = min(coarse_j * ratio[1], ny)
                stop_j = first_j + 1 if reach[1] else min(first_j + ratio[1], ny)
                parent = row_address(parents, block, coarse_j, coarse_k)
                last = 0.0
                for i in range(0, nx, LANES):
                    total = splat(0.0, fine)
                    for k in range(first_k, stop_k):
                        for j in range(first_j, stop_j):
                            share = (1.0 if reach[1] else shares[slot_y + j]) * (
                                1.0 if reach[2] else shares[slot_z + k]
                            )
                            row = row_address(blocks, block, j, k)
                            total = fma(load(fine, row + i), share, total)
                            if reach[0] and i == 0:
                                last += fine[row + nx] * share
                    if not reach[0]:
                        total = select(below(nx - i), total * load(shares, slot_x + i), 0.0)
                    for _ in range(halvings):
                        total = (
                            even_lanes(total, total) if reach[0] else even_lanes(total, total) + odd_lanes(total, total)
                        )
                    coarse = i >> halvings
                    store(footprint, parent + coarse, total, 0, min(width - coarse, LANES >> halvings))
                if reach[0]:
                    footprint[parent + width] = last


@kernel("interpolate")
def interpolate(
    blocks: Table, parents: Table, firsts: Indices, weights: Doubles, footprint: Doubles, fine: Doubles, line: Doubles
) -> None:
    """Tensor-product interpolation: per slot, the first of NODES coarse cells and their weights."""
    for block in range(len(blocks)):
        slot_x = blocks[block, SLOT]
        for k in range(blocks[block, EXTENT + 2]):
            slot_z = blocks[block, SLOT + 2] + k
            for j in range(blocks[block, EXTENT + 1]):
                slot_y = blocks[block, SLOT + 1] + j
                corner = row_address(parents, block, firsts[slot_y], firsts[slot_z]) - NODES
                for i in range(0, parents[block, EXTENT] + 2 * NODES, LANES):
                    total = splat(0.0, fine)
                    for c in range(NODES):
                        if weights[slot_z * NODES + c] != 0.0:
                            part = splat(0.0, fine)
                            plane = corner + i + c * parents[block, STRIDE + 2]
                            for b in range(NODES):
                                if weights[slot_y * NODES + b] != 0.0:
                                    values = load(footprint, plane + b * parents[block, STRIDE + 1])
                                    part = fma(values, weights[slot_y * NODES + b], part)
                            total = fma(part, weights[slot_z * NODES + c], total)
                    store(line, i, total, 0, LANES)
                row = row_address(blocks, block, j, k)
                for i in range(blocks[block, EXTENT]):
                    first, value = firsts[slot_x + i] + NODES, 0.0
                    for a in range(NODES):
                        value += weights[(slot_x + i) * NODES + a] * line[first + a]
                    fine[row + i] = value
