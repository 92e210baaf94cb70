"""Which boxes of one set meet which boxes of another."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.geometry.boxes import Boxes, Indices, Vector, coarsen, count_off, extents, list_cells, nonempty

_FEW_PAIRS = 256
# Binning one box costs about as much as comparing this many pairs.
_PAIRS_PER_BOX = 100
_BINS_PER_BOX = 12
_CANDIDATES_PER_BOX = 100
_CANDIDATES_PER_BATCH = 1 << 18
# Keys wrap around for huge indices. Distant bins may then share one, which only adds candidates.
_KEY_STRIDES = np.array([1, 2_097_169, 4_398_126_203_311], dtype=np.int64)


def overlaps(a: Boxes, b: Boxes) -> tuple[Indices, Indices]:
    """All pairs (ia, ib) for which a[ia] and b[ib] share a cell, sorted."""
    if len(a) * len(b) <= _FEW_PAIRS:
        meet = np.maximum(a[:, None, 0], b[:, 0]) < np.minimum(a[:, None, 1], b[:, 1])
        ia, ib = (meet[..., 0] & meet[..., 1] & meet[..., 2]).nonzero()
        return ia, ib
    real_a, real_b = nonempty(a).nonzero()[0], nonempty(b).nonzero()[0]
    ia, ib = _search(a.take(real_a, axis=0), b.take(real_b, axis=0))
    codes = real_a[ia] * len(b) + real_b[ib]
    codes.sort()
    is_new = np.ones(len(codes), dtype=bool)
    is_new[1:] = codes[1:] != codes[:-1]
    return np.divmod(codes[is_new], len(b))


def periodic_overlaps(a: Boxes, b: Boxes, period: ArrayLike) -> tuple[Indices, Indices, NDArray[np.int64]]:
    """All (ia, ib, shift) for which a[ia] meets b[ib] + shift, sorted.

    `period` is the grid's size along periodic axes and 0 along the others. `b` lies inside the grid; `a` may
    stick out by any amount.
    """
    period = np.asarray(period, dtype=np.int64)
    if not (period.any() and ((a[:, 0] < 0) | (a[:, 1] > period))[:, period > 0].any()):
        ia, ib = overlaps(a, b)
        return ia, ib, np.zeros((len(ia), 3), dtype=np.int64)
    images, origin, shifts = periodic_images(a, period)
    image, ib = overlaps(images, b)
    order = (origin[image] * len(b) + ib).argsort(kind="stable")
    image = image[order]
    return origin[image], ib[order], shifts.take(image, axis=0)


def periodic_images(boxes: Boxes, period: Vector) -> tuple[Boxes, Indices, NDArray[np.int64]]:
    """The images `boxes[origin] - shift` that reach into the first period, sorted by origin and shift."""
    laps = np.where(period > 0, coarsen(boxes, np.maximum(period, 1)), [[0], [1]])
    # With the axes reversed z runs fastest, which lists each box's shifts in sorted order.
    reversed_laps, origin = list_cells(laps[:, :, ::-1])
    shifts = reversed_laps[:, ::-1] * period
    return boxes.take(origin, axis=0) - shifts[:, None], origin, shifts


def _search(a: Boxes, b: Boxes) -> tuple[Indices, Indices]:
    """The overlapping pairs of non-empty boxes, in any order."""
    if len(a) > len(b):
        return _search(b, a)[::-1]
    if len(a) * len(b) <= _PAIRS_PER_BOX * (len(a) + len(b)):
        return _compare_all(a, b)
    near = np.ones(len(b), dtype=bool)
    for axis in range(3):
        near &= (b[:, 0, axis] < a[:, 1, axis].max()) & (b[:, 1, axis] > a[:, 0, axis].min())
    if 2 * np.count_nonzero(near) < len(b):
        return _search_in_groups(a, b, [near])
    return _search_bins(a, b)


def _search_in_groups(a: Boxes, b: Boxes, groups_of_b: list[NDArray[np.bool_]]) -> tuple[Indices, Indices]:
    found_a, found_b = [], []
    for group in groups_of_b:
        ia, ib = _search(a, b[group])
        found_a.append(ia)
        found_b.append(group.nonzero()[0][ib])
    return np.concatenate(found_a), np.concatenate(found_b)


def _compare_all(few: Boxes, many: Boxes) -> tuple[Indices, Indices]:
    starts, stops = np.ascontiguousarray(many.transpose(1, 2, 0))
    meet = np.ones((len(few), len(many)), dtype=bool)
    for axis in range(3):
        meet &= few[:, 0, axis, None] < stops[axis]
        meet &= few[:, 1, axis, None] > starts[axis]
    return np.divmod(meet.ravel().nonzero()[0], max(len(many), 1))


def _search_bins(a: Boxes, b: Boxes) -> tuple[Indices, Indices]:
    size = _bin_size(a, b)
    keys_a, box_a, leads_a = _bin_entries(a, size)
    keys_b, box_b, leads_b = _bin_entries(b, size)
    first = keys_b.searchsorted(keys_a)
    counts = keys_b.searchsorted(keys_a, side="right") - first
    total = int(counts.sum())
    if total > _CANDIDATES_PER_BOX * (len(a) + len(b)):
        # Small boxes crowd into bins made for large ones, so give each size its own bins.
        if groups := _size_groups(b):
            return _search_in_groups(a, b, groups)
        if groups := _size_groups(a):
            return _search_in_groups(b, a, groups)[::-1]

    (starts_a, stops_a), (starts_b, stops_b) = (np.ascontiguousarray(side.transpose(1, 2, 0)) for side in (a, b))
    found_a, found_b = [], []
    breaks = counts.cumsum().searchsorted(np.arange(_CANDIDATES_PER_BATCH, total, _CANDIDATES_PER_BATCH)).tolist()
    for begin, end in zip([0, *breaks], [*breaks, len(counts)], strict=True):
        entry_a, entry_b = count_off(counts[begin:end])
        entry_a += begin
        entry_b += first[entry_a]
        # Two boxes may share many bins. Only in the lowest does one or the other start along every axis.
        lowest = ((leads_a[entry_a] | leads_b[entry_b]) == 0b111).nonzero()[0]
        ia, ib = box_a[entry_a[lowest]], box_b[entry_b[lowest]]
        for axis in range(3):
            meet = ((starts_a[axis][ia] < stops_b[axis][ib]) & (starts_b[axis][ib] < stops_a[axis][ia])).nonzero()[0]
            ia, ib = ia[meet], ib[meet]
        found_a.append(ia)
        found_b.append(ib)
    return np.concatenate(found_a), np.concatenate(found_b)


def _bin_size(a: Boxes, b: Boxes) -> Vector:
    """Near the mean box size, and a power of two so that aligned boxes fall into one bin."""
    sides = np.ascontiguousarray(np.concatenate([extents(a), extents(b)]).T, dtype=np.float64)
    typical = np.maximum(sides[:, : len(a)].mean(axis=1), sides[:, len(a) :].mean(axis=1))
    size: Vector = 2 ** np.log2(typical).round().astype(np.int64)
    while ((sides - 1) / size[:, None] + 1).prod(axis=0).mean() > _BINS_PER_BOX:
        size *= 2
    return size


def _bin_entries(boxes: Boxes, size: Vector) -> tuple[Indices, Indices, NDArray[np.uint8]]:
    """For each bin that a box reaches: its key (sorted), the box, and a bit per axis along which the box starts."""
    spans = coarsen(boxes, size)
    bins, box = list_cells(spans)
    leads = (bins == spans[:, 0].take(box, axis=0)).view(np.uint8)
    keys = bins @ _KEY_STRIDES
    order = keys.argsort()
    return keys[order], box[order], (leads[:, 0] | leads[:, 1] << 1 | leads[:, 2] << 2)[order]


def _size_groups(boxes: Boxes) -> list[NDArray[np.bool_]]:
    """The short and the long boxes along the axis where sizes differ most; nothing if all are much alike."""
    scales = np.log2(extents(boxes))
    smallest, largest = scales.min(axis=0), scales.max(axis=0)
    axis = (largest - smallest).argmax()
    if largest[axis] - smallest[axis] <= 2:
        return []
    short = scales[:, axis] < (smallest[axis] + largest[axis]) / 2
    return [short, ~short]
