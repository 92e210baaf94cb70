"""Differences, unions and periodic folding of sets of boxes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.geometry.boxes import Boxes, Indices, intersect, nonempty, volumes, whole
from amrmg.geometry.search import overlaps, periodic_images, periodic_overlaps

# What is left of a box around a hole is six slabs. Each bound of a slab is one of the box's start (0) and
# stop (1) and the hole's start (2) and stop (3). Slabs normal to z are the widest, which keeps x rows long.
_SLAB_BOUNDS = np.array(
    [
        [[0, 0, 0], [1, 1, 2]],
        [[0, 0, 2], [1, 2, 3]],
        [[0, 2, 2], [2, 3, 3]],
        [[3, 2, 2], [1, 3, 3]],
        [[0, 3, 2], [1, 1, 3]],
        [[0, 0, 3], [1, 1, 1]],
    ]
)
_AXES = np.arange(3)
_WORTH_PACKING = 1000


def subtract(a: Boxes, b: Boxes) -> tuple[Boxes, Indices]:
    """The parts of `a` outside all of `b`, and for each the index into `a` that it came from, ascending."""
    ia, ib = overlaps(a, b)
    return _carve(a, ia, b[ib])


def subtract_periodic(a: Boxes, b: Boxes, period: ArrayLike) -> tuple[Boxes, Indices]:
    """As `subtract`, for `b` with all its periodic images."""
    ia, ib, shift = periodic_overlaps(a, b, period)
    return _carve(a, ia, b[ib] + shift[:, None])


def disjoint(boxes: Boxes) -> tuple[Boxes, Indices]:
    """The union as boxes that do not overlap, and the origin of each. Earlier boxes keep the shared cells."""
    later, earlier = overlaps(boxes, boxes)
    yields = earlier < later
    return _carve(boxes, later[yields], boxes[earlier[yields]])


def union(boxes: Boxes) -> Boxes:
    """The union as few boxes that do not overlap."""
    if len(boxes) <= 1:
        return boxes[nonempty(boxes)]
    largest_first = boxes[np.argsort(-volumes(boxes), kind="stable")]
    if (intersect(boxes, largest_first[:1]) == boxes).all() and nonempty(largest_first[0]):
        return largest_first[:1]
    pieces, _ = disjoint(largest_first)
    return merge(pieces, np.zeros(len(pieces), dtype=np.int64))[0]


def merge(boxes: Boxes, owners: ArrayLike) -> tuple[Boxes, Indices, Indices]:
    """Join abutting boxes of one owner into blocks: along x first, then y, then z. Boxes must not overlap.

    Returns the blocks sorted by owner, their owners, and the block that holds each box.
    """
    blocks, block_owners = boxes.copy(), np.array(owners, dtype=np.int64)
    block_of_box = np.arange(len(boxes))
    if len(boxes) <= 1:
        return blocks, block_owners, block_of_box
    axes = [axis for axis in range(3) if (boxes[:, 0, axis] != boxes[0, 0, axis]).any()] or [0]
    turn = settled = 0
    while settled < len(axes) and len(blocks) > 1:
        before = len(blocks)
        blocks, block_owners, joined_into = _join_along(axes[turn % len(axes)], blocks, block_owners)
        block_of_box = joined_into[block_of_box]
        settled = settled + 1 if len(blocks) == before else 1
        turn += 1
    return blocks, block_owners, block_of_box


def wrap(boxes: Boxes, shape: ArrayLike, periodic: ArrayLike) -> Boxes:
    """Fold boxes into a grid along its periodic axes and clip them along the others.

    `periodic` is true or non-zero for each of the three axes that wraps. Pieces of different boxes may overlap.
    """
    grid = whole(shape)
    period = np.where(periodic, grid[0, 1], 0)
    if period.any():
        boxes = boxes[nonempty(boxes)]
        boxes[:, 1] = np.where(period > 0, np.minimum(boxes[:, 1], boxes[:, 0] + period), boxes[:, 1])
        boxes = periodic_images(boxes, period)[0]
    inside = intersect(boxes, grid)
    return inside[nonempty(inside)]


def _carve(boxes: Boxes, holder: Indices, holes: Boxes) -> tuple[Boxes, Indices]:
    """Remove each hole from boxes[holder], which it meets; `holder` is ascending.

    Every round splits each box around its most central hole and deals the other holes out to the slabs, so the
    number of rounds grows like the logarithm of the holes per box.
    """
    origin = np.arange(len(boxes))
    real = nonempty(boxes)
    if not len(holes):
        return boxes[real], origin[real]
    pieces, origins = [], []
    while True:
        counts = np.bincount(holder, minlength=len(boxes))
        finished = real & (counts == 0)
        pieces.append(boxes[finished])
        origins.append(origin[finished])
        if not len(holes):
            break
        holed = counts.nonzero()[0]
        outer = boxes[holed]
        inner = intersect(outer, holes if len(holes) == len(holed) else _most_central(holes, counts[holed]))
        slabs = np.concatenate([outer, inner], axis=1)[:, _SLAB_BOUNDS, _AXES]
        family = np.arange(len(holed)).repeat(counts[holed])
        is_real = nonempty(slabs)
        hole, side = is_real[family].nonzero()
        boxes, origin, real = slabs.reshape(-1, 2, 3), origin[holed].repeat(6), is_real.ravel()
        holder = 6 * family[hole] + side
        meeting = nonempty(intersect(boxes.take(holder, axis=0), holes.take(hole, axis=0))).nonzero()[0]
        meeting = meeting[holder[meeting].argsort(kind="stable")]
        holder, holes = holder[meeting], holes.take(hole[meeting], axis=0)
    origin = np.concatenate(origins)
    order = origin.argsort(kind="stable")
    return np.concatenate(pieces)[order], origin[order]


def _most_central(boxes: Boxes, counts: Indices) -> Boxes:
    """From each run of counts[i] boxes, the one nearest to the run's mean position."""
    begins = counts.cumsum() - counts
    distances = np.zeros(len(boxes))
    for axis in range(3):
        centres = (boxes[:, 0, axis] + boxes[:, 1, axis]).astype(np.float64)
        distances += (centres - (np.add.reduceat(centres, begins) / counts).repeat(counts)) ** 2
    nearest = (distances == np.minimum.reduceat(distances, begins).repeat(counts)).nonzero()[0]
    return np.asarray(boxes[nearest[nearest.searchsorted(begins)]])


def _join_along(axis: int, boxes: Boxes, owners: Indices) -> tuple[Boxes, Indices, Indices]:
    across = [3 * side + other for other in range(3) if other != axis for side in (1, 0)]
    bounds = boxes.reshape(-1, 6).T
    keys = _packed([bounds[column] for column in across] + [owners])
    order = np.lexsort(_packed([bounds[axis], *keys]))
    starts, stops = bounds[axis][order], bounds[3 + axis][order]
    # opens[i] says that a block begins at the i-th box in order, and so that one ends just before it.
    opens = np.ones(len(boxes) + 1, dtype=bool)
    sorted_keys = np.array(keys)[:, order]
    opens[1:-1] = (starts[1:] != stops[:-1]) | (sorted_keys[:, 1:] != sorted_keys[:, :-1]).any(axis=0)
    first = order[opens[:-1]]
    blocks = boxes.take(first, axis=0)
    blocks[:, 1, axis] = stops[opens[1:]]
    joined_into = np.empty(len(boxes), dtype=np.int64)
    joined_into[order] = opens[:-1].cumsum() - 1
    return blocks, owners[first], joined_into


def _packed(keys: list[NDArray[np.int64]]) -> list[NDArray[np.int64]]:
    """Fewer keys that sort alike, least significant first, since sorting pays per key."""
    if len(keys[0]) < _WORTH_PACKING:
        return keys
    words: list[NDArray[np.int64]] = []
    used = 0
    for key in map(np.ascontiguousarray, keys):
        key = key - key.min()
        bits = int(key.max()).bit_length()
        if words and used + bits < 63:
            words[-1] |= key << used
            used += bits
        else:
            words.append(key)
            used = bits
    return words
