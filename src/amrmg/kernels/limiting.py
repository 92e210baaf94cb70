"""Limiting a conservative interpolation, one coarse cell at a time.

Only differences of the coarse values decide, and only through continuous functions of their ratios. So the result
follows u -> a*u + b, and two fields that nearly add up to a constant still do so afterwards.
"""

from __future__ import annotations

import math

import numpy as np

from amrmg.kernels.compiled import Doubles, Indices, Table, inlined, kernel
from amrmg.kernels.refining import REACH
from amrmg.kernels.tables import EXTENT, SLOT, START, STRIDE, row_address

Triple = tuple[int, int, int]
# The children of a coarse cell: the address of the first, their count along each axis, and the y and z strides.
Family = tuple[int, Triple, int, int]

# Smoothness is judged on seven cells. Five would not do: 0, 3/4, 1, 3/4, 0 is a square pulse, and also a parabola.
SURVEY_REACH = 3
SURVEY_WIDTH = 2 * SURVEY_REACH + 1
# Roughness is the largest fourth difference there over the two first ones nearest the cell. The polynomial has full
# weight up to this value, which a wave of 12 cells reaches, or growth by a factor of 1.9 a cell, and none at twice it.
_ROUGH = 0.25
# The same for carrying a trend on to a wall, which no neighbour bounds.
_ROUGH_AT_WALL = 0.04


@inlined
def _at(values: Doubles, address: int) -> float:
    """Unsigned addresses spare the test for negative ones."""
    return float(values[np.uint64(address)])


@inlined
def _lesser(value: float, so_far: float) -> float:
    """One instruction, unlike `min`, and passes over a `value` that is NaN."""
    return value if value < so_far else so_far


@inlined
def _greater(value: float, so_far: float) -> float:
    return value if value > so_far else so_far


@inlined
def _trust(fourth: float, first: float, threshold: float) -> float:
    return 1.0 if fourth <= threshold * first else max(2.0 - fourth / (threshold * first), 0.0)


@inlined
def _differences(coarse: Doubles, cell: int, step: int, below: int, above: int) -> tuple[float, float, float, float]:
    """Over the cells from `below` before this one to `above` after it. Too few cells count as rough."""
    middle = min(max(below, 1), below + above - 1)
    nearest_firsts = largest_fourth = first = second = third = 0.0
    least, greatest = math.inf, -math.inf
    for number in range(below + above):
        at = cell + (number - below) * step
        next_first = _at(coarse, at + step) - _at(coarse, at)
        next_second = next_first - first
        next_third = next_second - second
        if number == middle:
            nearest_firsts = abs(first) + abs(next_first)
        if number >= 1:
            least, greatest = _lesser(next_second, least), _greater(next_second, greatest)
        if number >= 3:
            largest_fourth = _greater(abs(next_third - third), largest_fourth)
        first, second, third = next_first, next_second, next_third
    if below + above < 4:
        return nearest_firsts, nearest_firsts, -nearest_firsts, nearest_firsts
    return nearest_firsts, largest_fourth, least, greatest


@inlined
def _survey(coarse: Doubles, cell: int, step: int, index: int, count: int) -> tuple[float, float, float, float]:
    """Along one axis: the size of the first and fourth differences, and the least and greatest second one.

    `count` is the number of cells between the walls, or 0 if there are none.
    """
    total = 0.0
    for offset in range(-SURVEY_REACH, SURVEY_REACH + 1):
        total += _at(coarse, cell + offset * step)
    if not math.isnan(total):  # the usual case, which the compiler unrolls
        return _differences(coarse, cell, step, SURVEY_REACH, SURVEY_REACH)
    most_below = most_above = SURVEY_REACH
    if count:
        most_below = min(max(SURVEY_REACH, SURVEY_WIDTH - count + index), index)
        most_above = min(SURVEY_WIDTH - 1 - most_below, count - 1 - index)
    below = above = 0
    while below < most_below and not math.isnan(coarse[cell - (below + 1) * step]):
        below += 1
    while above < most_above and not math.isnan(coarse[cell + (above + 1) * step]):
        above += 1
    return _differences(coarse, cell, step, below, above)


@inlined
def _smoothness(
    coarse: Doubles, cell: int, steps: Triple, index: Triple, counts: Indices, keep_peaks: bool
) -> tuple[float, float, float]:
    """The weight of the polynomial, and how far the children may lie below and above all coarse values around."""
    first = fourth = valley = peak = unevenness = fall = rise = 0.0
    for axis in range(3):
        step, count = steps[axis], counts[axis]
        if step:
            own_first, own_fourth, least, greatest = _survey(coarse, cell, step, index[axis], count)
            first, fourth = _greater(own_first, first), _greater(own_fourth, fourth)
            valley, peak = valley + _greater(least, 0.0), peak + _greater(-greatest, 0.0)
            unevenness = _greater(greatest - least, unevenness)
            if count > 1 and (index[axis] == 0 or index[axis] == count - 1):
                to_wall = (coarse[cell] - coarse[cell + (step if index[axis] == 0 else -step)]) / 2
                to_wall *= _trust(own_fourth, own_first, _ROUGH_AT_WALL)
                fall, rise = fall + max(-to_wall, 0.0), rise + max(to_wall, 0.0)
    # A smooth extremum lies beyond the cell means, by a part of a second difference that is nearly even around it.
    trust, valley, peak = _trust(fourth, first, _ROUGH), valley * keep_peaks, peak * keep_peaks
    return trust, trust * (max(valley - unevenness, 0.0) + fall), trust * (max(peak - unevenness, 0.0) + rise)


@inlined
def _lacks_neighbours(coarse: Doubles, cell: int, steps: Triple, index: Triple, counts: Indices) -> bool:
    """Whether the polynomial has read a place inside the domain where the coarse level has no cell."""
    for k in range(-REACH, REACH + 1):
        for j in range(-REACH, REACH + 1):
            for i in range(-REACH, REACH + 1):
                is_missing, offsets = math.isnan(coarse[cell + i * steps[0] + j * steps[1] + k * steps[2]]), (i, j, k)
                for axis in range(3):
                    is_missing &= counts[axis] == 0 or 0 <= index[axis] + offsets[axis] < counts[axis]
                if is_missing:
                    return True
    return False


@inlined
def range_along_axes(coarse: Doubles, cell: int, steps: Triple) -> tuple[float, float]:
    least = greatest = _at(coarse, cell)
    for step in steps:
        before, after = _at(coarse, cell - step), _at(coarse, cell + step)
        least, greatest = _lesser(after, _lesser(before, least)), _greater(after, _greater(before, greatest))
    return least, greatest


@inlined
def range_around(coarse: Doubles, cell: int, steps: Triple) -> tuple[float, float]:
    least = greatest = _at(coarse, cell)
    for k in range(-1, 2):
        for j in range(-1, 2):
            for i in range(-1, 2):
                value = _at(coarse, cell + i * steps[0] + j * steps[1] + k * steps[2])
                least, greatest = _lesser(value, least), _greater(value, greatest)
    return least, greatest


@inlined
def monotone_slope(coarse: Doubles, cell: int, step: int, first_offset: float, last_offset: float) -> float:
    """The central slope, cut so that no child gets more than halfway to a neighbour."""
    before, after = coarse[cell] - coarse[cell - step], coarse[cell + step] - coarse[cell]
    if not ((before > 0 and after > 0) or (before < 0 and after < 0)):
        return 0.0
    return math.copysign(min(abs(before + after), abs(before / first_offset), abs(after / last_offset)) / 2, before)


@inlined
def _range_of_children(fine: Doubles, family: Family, mean: float) -> tuple[float, float]:
    first, (rx, ry, rz), sy, sz = family
    least = greatest = mean
    for c in range(rz):
        for b in range(ry):
            for a in range(rx):
                value = _at(fine, first + a + b * sy + c * sz)
                least, greatest = _lesser(value, least), _greater(value, greatest)
    return least, greatest


@inlined
def _blend_with_slopes(
    coarse: Doubles,
    cell: int,
    steps: Triple,
    trust: float,
    offsets: Doubles,
    slots: Triple,
    fine: Doubles,
    family: Family,
) -> None:
    first, (rx, ry, rz), sy, sz = family
    mean, (slot_x, slot_y, slot_z) = coarse[cell], slots
    slope_x = monotone_slope(coarse, cell, steps[0], offsets[slot_x], offsets[slot_x + rx - 1])
    slope_y = monotone_slope(coarse, cell, steps[1], offsets[slot_y], offsets[slot_y + ry - 1])
    slope_z = monotone_slope(coarse, cell, steps[2], offsets[slot_z], offsets[slot_z + rz - 1])
    for c in range(rz):
        for b in range(ry):
            across = slope_y * offsets[slot_y + b] + slope_z * offsets[slot_z + c]
            for a in range(rx):
                child, linear = first + a + b * sy + c * sz, across + slope_x * offsets[slot_x + a]
                fine[child] = mean + (linear + trust * (fine[child] - mean - linear))


@inlined
def _keep_in_range(
    coarse: Doubles, cell: int, steps: Triple, below: float, above: float, fine: Doubles, family: Family
) -> None:
    """Draw the children towards their mean, all by one factor, until they lie within their bounds."""
    mean = _at(coarse, cell)
    least, greatest = _range_of_children(fine, family, mean)
    floor, ceiling = range_along_axes(coarse, cell, steps)
    if floor <= least and greatest <= ceiling:  # most cells, which so need not look at their diagonal neighbours
        return
    floor, ceiling = range_around(coarse, cell, steps)
    floor, ceiling = floor - below, ceiling + above
    if floor <= least and greatest <= ceiling:
        return
    factor = (mean - floor) / (mean - least) if least < floor else 1.0
    if greatest > ceiling:
        factor = min(factor, (ceiling - mean) / (greatest - mean))
    first, (rx, ry, rz), sy, sz = family
    for c in range(rz):
        for b in range(ry):
            for child in range(first + b * sy + c * sz, first + b * sy + c * sz + rx):
                # The clip removes only rounding, which could turn a floor of zero into a negative value.
                fine[child] = min(max(mean + factor * (fine[child] - mean), floor), ceiling)


@kernel("regrid")
def limit_children(
    blocks: Table,
    surveyed: Table,
    ratio: Indices,
    counts: Indices,
    offsets: Doubles,
    keep_peaks: bool,
    is_tight: bool,
    coarse: Doubles,
    fine: Doubles,
) -> None:
    """Turn the children in `fine` to a monotone slope where `coarse` is rough, then shrink them into their bounds.

    `surveyed` lays out `coarse`, which is NaN where there is no cell. `offsets` are from the parent's centroid.
    If the nesting `is_tight`, some cells have too few neighbours for the polynomial.
    """
    rx, ry, rz = ratio[0], ratio[1], ratio[2]
    for block in range(len(blocks)):
        # An axis that is not refined has no say.
        steps = int(rx > 1), surveyed[block, STRIDE + 1] * (ry > 1), surveyed[block, STRIDE + 2] * (rz > 1)
        sy, sz, first_x = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2], blocks[block, START] // rx
        for k in range(0, blocks[block, EXTENT + 2], rz):
            z, slot_z = (blocks[block, START + 2] + k) // rz, blocks[block, SLOT + 2] + k
            for j in range(0, blocks[block, EXTENT + 1], ry):
                y, slot_y = (blocks[block, START + 1] + j) // ry, blocks[block, SLOT + 1] + j
                row = row_address(surveyed, block, y - surveyed[block, START + 1], z - surveyed[block, START + 2])
                for x in range(first_x, first_x + blocks[block, EXTENT] // rx):
                    i, cell = (x - first_x) * rx, row + x - surveyed[block, START]
                    family = row_address(blocks, block, j, k) + i, (rx, ry, rz), sy, sz
                    trust, below, above = _smoothness(coarse, cell, steps, (x, y, z), counts, keep_peaks)
                    if is_tight and _lacks_neighbours(coarse, cell, steps, (x, y, z), counts):
                        trust = 0.0
                    if trust < 1:
                        slots = blocks[block, SLOT] + i, slot_y, slot_z
                        _blend_with_slopes(coarse, cell, steps, trust, offsets, slots, fine, family)
                    _keep_in_range(coarse, cell, steps, below, above, fine, family)
