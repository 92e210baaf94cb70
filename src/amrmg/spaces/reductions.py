"""Sums and extremes over a composite grid, with the same bits however it is cut up."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.simd import LANES
from amrmg.kernels.surveys import widen_range
from amrmg.kernels.tables import UNCOVERED
from amrmg.kernels.vectors import weighted_sum
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.layout import Layout
from amrmg.spaces.level_storage import LevelStorage

Arrays = Sequence[Doubles]
Pair = tuple[Arrays, Arrays | None]  # None stands for ones


def uniform(value: float) -> Doubles:
    """The form in which kernels take a coefficient that is the same everywhere."""
    values = np.empty(LANES)  # no kernel reads beyond it
    values.fill(value)
    return values


def spread(coefficient: Doubles) -> Doubles:
    """So that it broadcasts with a level's arrays."""
    return coefficient[:1] if is_uniform(coefficient) else coefficient


def is_uniform(array: Doubles) -> bool:
    return len(array) <= LANES


_ONE = uniform(1.0)


def _quanta(levels: Sequence[LevelStorage], bound: float) -> tuple[float, float]:
    """Adding and then subtracting each rounds a term to a part that can be summed exactly."""
    coarse = math.ldexp(1.5, min(math.frexp(bound)[1] + 2, 1022))
    return coarse, math.ldexp(coarse, sum(level.layout.all_cells for level in levels).bit_length() - 50)


def _local_sums(
    levels: Sequence[LevelStorage], pair: Pair, by_volume: bool, bound: float | None, counted: int = UNCOVERED
) -> Doubles:
    """Two exact partial sums, given a bound on the sum of the terms' sizes, and the largest term."""
    sums, coarse, fine = np.zeros(3), 0.0, 0.0
    if bound is not None:
        coarse, fine = _quanta(levels, bound)
    a, b = pair
    for number, level in enumerate(levels):
        layout, metric = level.layout, level.space.metric
        weights, factor = metric.volumes if by_volume else metric.unit_weights, _ONE if b is None else b[number]
        weighted_sum(layout.tiles, layout.blocks, weights, level.flags, counted, a[number], factor, coarse, fine, sums)
    return sums


def sums(
    levels: Sequence[LevelStorage],
    pairs: Sequence[Pair],
    *,
    by_volume: bool,
    bounds: Sequence[float] | None = None,
    counted: int = UNCOVERED,
) -> Doubles:
    """For each pair (a, b), the sum of a*b over the `counted` cells. Bounds on the sum of |a*b| save a pass."""
    comm = levels[0].layout.comm
    if bounds is None:
        largest = comm.maxima([_local_sums(levels, pair, by_volume, None, counted)[2] for pair in pairs])
        bounds = (largest * sum(level.layout.all_cells for level in levels)).tolist()
    parts = [
        _local_sums(levels, pair, by_volume, bound, counted)[:2] for pair, bound in zip(pairs, bounds, strict=True)
    ]
    return np.asarray(comm.sum(parts).sum(axis=1))


def sums_of_lists(levels: Sequence[LevelStorage], lists: Sequence[Doubles]) -> Doubles:
    """Over all ranks, for lists with no more terms than there are cells."""
    if not lists:
        return np.zeros(0)
    comm, cells, parts = levels[0].layout.comm, sum(level.layout.all_cells for level in levels), []
    for terms, largest in zip(lists, comm.maxima([abs(each).max(initial=0) for each in lists]).tolist(), strict=True):
        coarse, fine = _quanta(levels, largest * cells)
        leading = (terms + coarse) - coarse
        parts.append([leading.sum(), ((terms - leading + fine) - fine).sum()])
    return np.asarray(comm.sum(parts).sum(axis=1))


def integral(levels: Sequence[LevelStorage], a: Arrays, b: Arrays | None = None) -> float:
    return float(sums(levels, [(a, b)], by_volume=True)[0])


def domain_volume(layout: Layout) -> float:
    grid = layout.grid
    return math.prod(float(grid.measures(axis, np.arange(grid.shape[axis]))[2].sum()) for axis in range(3))


def widen(bounds: Doubles, layout: Layout, array: Reals, face_axis: int | None = None) -> None:
    """Take in this rank's values. `bounds` is (-least, most), so that one maximum over ranks gives both."""
    if is_uniform(array):
        bounds[0], bounds[1] = max(-array[0], bounds[0]), max(array[0], bounds[1])
    else:
        widen_range(layout.blocks, -1 if face_axis is None else face_axis, array, bounds)


def largest_magnitudes(levels: Sequence[LevelStorage], fields: Sequence[Arrays]) -> Doubles:
    """For each field, over the uncovered cells; infinite if any is NaN."""
    return levels[0].layout.comm.maxima([_local_sums(levels, (arrays, None), False, None)[2] for arrays in fields])


def largest_magnitude(levels: Sequence[LevelStorage], arrays: Arrays) -> float:
    return float(largest_magnitudes(levels, [arrays])[0])


def worst_place(levels: Sequence[LevelStorage], arrays: Sequence[Reals]) -> str:
    """In words, the uncovered cell whose value is NaN or largest in size."""
    found = [(-1.0, 0, (0, 0, 0))]
    for number, (level, array) in enumerate(zip(levels, arrays, strict=True)):
        for chunk in box_chunks(level.layout):
            sizes = np.nan_to_num(abs(chunk.read(array)), nan=np.inf, posinf=np.inf)
            sizes[chunk.read(level.flags) != UNCOVERED] = -1
            i, j, k = (chunk.box[0] + np.unravel_index(sizes.argmax(), sizes.shape)[::-1]).tolist()
            found.append((float(sizes.max()), -number, (-k, -j, -i)))
    _, number, cell = max(levels[0].layout.comm.allgather(max(found)))
    grid = levels[-number].layout.grid
    coordinates = (
        f"{name} = {grid.centres(axis, np.array(-cell[2 - axis])):.6g}" for axis, name in enumerate(grid.domain.axes)
    )
    return f"{', '.join(coordinates)} on level {-number}"
