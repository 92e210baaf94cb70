"""Weighted sums of up to TERMS arrays of one level, in one pass. There is a weight for each array that counts."""

from __future__ import annotations

from typing import Any

from amrmg.kernels.compiled import Bytes, Doubles, FiveDoubles, Table, inlined, kernel
from amrmg.kernels.simd import LANES, below, fma, has_any, larger_magnitude, load, select, splat, store
from amrmg.kernels.tables import EXTENT, UNCOVERED, row_address
from amrmg.kernels.vectors import largest_lane

TERMS = 5


@inlined
def _combination(arrays: FiveDoubles, weights: Doubles, at: int) -> Any:
    total = load(arrays[0], at) * weights[0]
    if len(weights) > 1:
        total = fma(load(arrays[1], at), weights[1], total)
    if len(weights) > 2:
        total = fma(load(arrays[2], at), weights[2], total)
    if len(weights) > 3:
        total = fma(load(arrays[3], at), weights[3], total)
    if len(weights) > 4:
        total = fma(load(arrays[4], at), weights[4], total)
    return total


@kernel("stepping")
def write_combination(arrays: FiveDoubles, weights: Doubles, out: Doubles) -> None:
    for i in range(0, len(out), LANES):
        store(out, i, _combination(arrays, weights, i), 0, len(out) - i)


@kernel("stepping")
def largest_combination(blocks: Table, flags: Bytes, arrays: FiveDoubles, weights: Doubles) -> float:
    """In size, over the uncovered cells. NaN counts as infinity."""
    largest = splat(0.0, weights)
    for block in range(len(blocks)):
        width = blocks[block, EXTENT]
        for k in range(blocks[block, EXTENT + 2]):
            for j in range(blocks[block, EXTENT + 1]):
                row = row_address(blocks, block, j, k)
                for i in range(0, width, LANES):
                    values = select(
                        has_any(load(flags, row + i), UNCOVERED), _combination(arrays, weights, row + i), 0.0
                    )
                    largest = larger_magnitude(largest, select(below(width - i), values, 0.0))
    return largest_lane(largest)
