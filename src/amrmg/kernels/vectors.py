"""Sums and updates over whole levels."""

from __future__ import annotations

from typing import Any

import numpy as np

from amrmg.kernels.compiled import Bytes, Doubles, Indices, Reals, Table, inlined, kernel
from amrmg.kernels.simd import LANES, below, fma, has_any, lane, larger_magnitude, load, select, splat, store, widen
from amrmg.kernels.sweeps import entry, row_starts
from amrmg.kernels.tables import BLOCK, HIGH, LOW, SLOT, row_address, row_number


@inlined
def largest_lane(sizes: Any) -> float:
    """NaN counts as infinity."""
    result = 0.0
    for index in range(LANES):
        size = lane(sizes, index)
        result = max(result, size if size == size else np.inf)
    return result


@kernel()
def add_scaled(span: Indices, target: Doubles, values: Reals, factor: float) -> None:
    """target += factor*values between the two addresses in `span`."""
    stop = span[1]
    for i in range(span[0], stop, LANES):
        store(target, i, fma(widen(load(values, i)), factor, load(target, i)), 0, stop - i)


@kernel()
def weighted_sum(
    tiles: Table,
    blocks: Table,
    volumes: Doubles,
    flags: Bytes,
    counted: int,
    a: Doubles,
    b: Doubles,
    coarse: float,
    fine: float,
    sums: Doubles,
) -> None:
    """Add volume*a*b over cells with a `counted` flag to sums[0] and sums[1], and keep the largest term in sums[2].

    Adding and subtracting `coarse`, then `fine`, rounds each term to two fixed grids on which addition is exact,
    so the result does not depend on the order of the terms.
    """
    upper, lower, largest = splat(0.0, a), splat(0.0, a), splat(0.0, a)
    for n in range(len(tiles)):
        block, stop = tiles[n, BLOCK], tiles[n, HIGH]
        for k in range(tiles[n, LOW + 2], tiles[n, HIGH + 2]):
            for j in range(tiles[n, LOW + 1], tiles[n, HIGH + 1]):
                row = row_address(blocks, block, j, k)
                area = volumes[blocks[block, SLOT + 1] + j] * volumes[blocks[block, SLOT + 2] + k]
                for i in range(0, stop, LANES):
                    factor = load(b, row + i if len(b) > LANES else 0)
                    term = load(a, row + i) * factor * (load(volumes, blocks[block, SLOT] + i) * area)
                    term = select(below(stop - i), select(has_any(load(flags, row + i), counted), term, 0.0), 0.0)
                    largest = larger_magnitude(largest, term)
                    head = (term + coarse) - coarse
                    upper = upper + head
                    lower = lower + (((term - head) + fine) - fine)
    for index in range(LANES):
        sums[0] += lane(upper, index)
        sums[1] += lane(lower, index)
    sums[2] = max(sums[2], largest_lane(largest))


@kernel("cycle")
def largest_step(
    tiles: Table, blocks: Table, rows: Indices, width: int, stencil: Reals, r: Reals, excused: float
) -> float:
    """The largest |residual|/diagonal among cells whose |residual| exceeds `excused`."""
    largest = splat(0.0, r)
    for n in range(len(tiles)):
        block, stop = tiles[n, BLOCK], tiles[n, HIGH]
        for k in range(tiles[n, HIGH + 2]):
            for j in range(tiles[n, HIGH + 1]):
                row, (start, to_odd) = (
                    row_address(blocks, block, j, k),
                    row_starts(rows, row_number(blocks, block, j, k)),
                )
                for i in range(0, stop, LANES):
                    size = larger_magnitude(splat(0.0, r), select(below(stop - i), load(r, row + i), 0.0))
                    largest = larger_magnitude(
                        largest, select(size > excused, size * entry(stencil, start + i * width, to_odd), 0.0)
                    )
    return largest_lane(largest)
