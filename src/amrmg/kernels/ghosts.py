"""Linear interpolation into ghosts, which keeps each coarse cell's integral and makes no new extremes."""

from __future__ import annotations

from amrmg.kernels.addresses import get, put
from amrmg.kernels.compiled import Doubles, Indices, Table, inlined, kernel
from amrmg.kernels.limiting import Triple, monotone_slope, range_along_axes, range_around
from amrmg.kernels.tables import EXTENT, SLOT, START, STRIDE, row_address

MOST_CHILDREN = 4  # along one axis
# Boxes: the fine block, and the first and the stop of the cells, in the level's indices.
_FIRST, _STOP = 1, 4


@inlined
def _slope(
    coarse: Doubles, cell: int, step: int, offsets: Doubles, first: int, count: int
) -> tuple[float, float, float]:
    """Along one axis; and how far it takes a child below and above the mean."""
    lowest, highest = get(offsets, first), get(offsets, first + count - 1)
    slope = monotone_slope(coarse, cell, step, lowest, highest)
    return (slope, -slope * lowest, slope * highest) if slope > 0 else (slope, -slope * highest, slope * lowest)


@inlined
def _step_back(offset: int, index: int, count: int, step: int) -> int:
    """From a neighbour to its mirror image, if it lies beyond a wall. A periodic axis has the `count` 0."""
    return -offset * step if count and not 0 <= index + offset < count else 0


@inlined
def _range_up_to_walls(
    coarse: Doubles, cell: int, steps: Triple, index: Triple, counts: Indices
) -> tuple[float, float]:
    """A ghost beyond a wall may be far out of range, so its mean with its images stands in for it."""
    floor = ceiling = get(coarse, cell)
    for k in range(-1, 2):
        for j in range(-1, 2):
            for i in range(-1, 2):
                at = cell + i * steps[0] + j * steps[1] + k * steps[2]
                x, y = _step_back(i, index[0], counts[0], steps[0]), _step_back(j, index[1], counts[1], steps[1])
                value = 0.0
                for plane in (at, at + _step_back(k, index[2], counts[2], steps[2])):
                    near, far = get(coarse, plane), get(coarse, plane + y)
                    value += ((near + get(coarse, plane + x)) + (far + get(coarse, plane + y + x))) / 8
                floor, ceiling = value if value < floor else floor, value if value > ceiling else ceiling
    return floor, ceiling


@inlined
def _room(
    coarse: Doubles, cell: int, steps: Triple, index: Triple, counts: Indices, fall: float, rise: float
) -> tuple[float, float, float]:
    """The factor on all slopes that keeps the children in the range around their parent, and that range."""
    mean, factor, is_at_wall = get(coarse, cell), 1.0, False
    for axis in range(3):
        is_at_wall |= counts[axis] > 0 and (index[axis] == 0 or index[axis] == counts[axis] - 1)
    if is_at_wall:
        floor, ceiling = _range_up_to_walls(coarse, cell, steps, index, counts)
    else:
        floor, ceiling = range_along_axes(coarse, cell, steps)
        if mean - fall < floor or mean + rise > ceiling:
            floor, ceiling = range_around(coarse, cell, steps)
    if mean - fall < floor:
        factor = (mean - floor) / fall
    if mean + factor * rise > ceiling:
        factor = (ceiling - mean) / rise
    return factor, floor, ceiling


@kernel("ghosts")
def interpolate_boxes(
    boxes: Table,
    blocks: Table,
    rim: Table,
    ratio: Indices,
    counts: Indices,
    offsets: Doubles,
    coarse: Doubles,
    fine: Doubles,
) -> None:
    """Box n lies over block n of the `rim`. For each slot of that, `offsets` has its children's from the centroid.

    `counts` are the coarse cells between the walls along each refined axis, and 0 along the others.
    """
    rx, ry, rz = ratio[0], ratio[1], ratio[2]
    for n in range(len(boxes)):
        block = boxes[n, 0]
        steps = int(rx > 1), rim[n, STRIDE + 1] * (ry > 1), rim[n, STRIDE + 2] * (rz > 1)
        sy, sz = blocks[block, STRIDE + 1], blocks[block, STRIDE + 2]
        zero = row_address(blocks, block, -blocks[block, START + 1], -blocks[block, START + 2]) - blocks[block, START]
        for c in range(rim[n, EXTENT + 2]):
            z, at_z = (rim[n, START + 2] + c) * rz, (rim[n, SLOT + 2] + c) * MOST_CHILDREN
            for b in range(rim[n, EXTENT + 1]):
                y, at_y = (rim[n, START + 1] + b) * ry, (rim[n, SLOT + 1] + b) * MOST_CHILDREN
                for a in range(rim[n, EXTENT]):
                    x, at_x = (rim[n, START] + a) * rx, (rim[n, SLOT] + a) * MOST_CHILDREN
                    cell = row_address(rim, n, b, c) + a
                    slope_x, fall_x, rise_x = _slope(coarse, cell, steps[0], offsets, at_x, rx)
                    slope_y, fall_y, rise_y = _slope(coarse, cell, steps[1], offsets, at_y, ry)
                    slope_z, fall_z, rise_z = _slope(coarse, cell, steps[2], offsets, at_z, rz)
                    fall, rise = fall_x + fall_y + fall_z, rise_x + rise_y + rise_z
                    index = rim[n, START] + a, rim[n, START + 1] + b, rim[n, START + 2] + c
                    factor, floor, ceiling = _room(coarse, cell, steps, index, counts, fall, rise)
                    for k in range(max(z, boxes[n, _FIRST + 2]), min(z + rz, boxes[n, _STOP + 2])):
                        for j in range(max(y, boxes[n, _FIRST + 1]), min(y + ry, boxes[n, _STOP + 1])):
                            across = slope_y * get(offsets, at_y + j - y) + slope_z * get(offsets, at_z + k - z)
                            i, stop = max(x, boxes[n, _FIRST]), min(x + rx, boxes[n, _STOP])
                            while i < stop:
                                value = get(coarse, cell) + factor * (across + slope_x * get(offsets, at_x + i - x))
                                # The clip removes only rounding, which could turn a floor of zero negative.
                                value = floor if value < floor else ceiling if value > ceiling else value
                                put(fine, zero + i + j * sy + k * sz, value)
                                i += 1
