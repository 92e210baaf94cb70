"""Carrying face values from one hierarchy to another of the same domain.

New faces that lie on a coarse one have its value as their mean, with limited slopes along it. Those between two coarse
faces are linear between the fine faces that lie on these.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.spaces.grid import Floats
from amrmg.spaces.pairing import Pairing, grown, with_last_face
from amrmg.spaces.storage import Components, Storage
from amrmg.spaces.transfer import FOOTPRINT_GHOSTS, Transfer


def migrate_faces(old: Storage, given: Components, new: Storage, targets: Components, axis: int) -> None:
    """Of the faces normal to `axis`. Collective."""
    sources, faces = [list(map(pad, arrays)) for arrays in given], with_last_face(axis)
    for level in reversed(range(len(sources) - 1)):
        old.transfers[level].restrict_each(sources[level + 1], sources[level], axis)
    for level, (layout, arrays) in enumerate(zip(new.layouts, targets, strict=True)):
        copy = Pairing(layout, old.layouts[level]).plan(faces, faces) if level < len(sources) else None
        if level:
            _refine_on_coarse_faces(new.transfers[level - 1], targets[level - 1], arrays, axis)
            if copy:  # so that new faces lead up to the old ones beside them
                copy.run_each(sources[level], arrays)
            _fill_between(new.transfers[level - 1], arrays, axis)
        if copy:
            copy.run_each(sources[level], arrays)


def _block_faces(transfer: Transfer, array: Doubles, axis: int) -> Iterator[Floats]:
    """Indexed [i, j, k]."""
    for block, box in enumerate(with_last_face(axis)(transfer.fine.own_boxes)[:, 0]):
        yield transfer.fine.view(array, block, box).T


def _refine_on_coarse_faces(transfer: Transfer, coarse: Sequence[Doubles], fine: Sequence[Doubles], axis: int) -> None:
    footprint, ratio = transfer.footprint, transfer.ratio.tolist()
    along = [other for other in range(footprint.grid.dimension) if other != axis and ratio[other] > 1]
    fetched = [pad(np.full(footprint.size, np.nan)) for _ in coarse]  # stays so where there is no face
    transfer.pairing.plan(grown(footprint.ghosts), with_last_face(axis)).run_each(coarse, fetched)
    reach = np.outer([-1, 1], np.isin(range(3), along)) * FOOTPRINT_GHOSTS
    boxes = with_last_face(axis)(footprint.own_boxes)[:, 0] + reach
    for values, array in zip(fetched, fine, strict=True):
        for block, faces in enumerate(_block_faces(transfer, array, axis)):
            around = footprint.view(values, block, boxes[block]).T
            parents = _shifted(around, along, axis, 0)
            children = _repeated(parents, along, ratio)
            for other in along:
                offsets = transfer.centroid_offsets(other, np.arange(*transfer.fine.own_boxes[block, :, other]))
                slopes = _limited_slopes([_shifted(around, along, other, shift) for shift in range(-2, 3)])
                children = children + _repeated(slopes, along, ratio) * offsets.reshape(-1, *(1,) * (2 - other))
            faces.swapaxes(0, axis)[:: ratio[axis]] = children.swapaxes(0, axis)


def _shifted(around: Floats, along: Sequence[int], axis: int, shift: int) -> Floats:
    """The block's own coarse faces, or their neighbours along an axis."""
    spans = [slice(None)] * 3
    for other in along:
        start = FOOTPRINT_GHOSTS + shift * (other == axis)
        spans[other] = slice(start, start + around.shape[other] - 2 * FOOTPRINT_GHOSTS)
    return around[tuple(spans)]


def _repeated(values: Floats, along: Sequence[int], ratio: Sequence[int]) -> Floats:
    for axis in along:
        values = values.repeat(ratio[axis], axis)
    return values


def _limited_slopes(line: Sequence[Floats]) -> Floats:
    """The lesser of the differences to either side of the middle one; at a wall, of the two nearest inside."""
    far_before, before, after, far_after = np.diff(line, axis=0)
    first, second = np.where(np.isnan(before), far_after, before), np.where(np.isnan(after), far_before, after)
    agree = ((first > 0) & (second > 0)) | ((first < 0) & (second < 0))
    return np.where(agree, np.where(abs(first) < abs(second), first, second), 0.0)


def _fill_between(transfer: Transfer, fine: Sequence[Doubles], axis: int) -> None:
    ratio = int(transfer.ratio[axis])
    for array in fine:
        for faces in _block_faces(transfer, array, axis):
            across = faces.swapaxes(0, axis)
            lower, upper = across[:-1:ratio], across[ratio::ratio]
            for step in range(1, ratio):
                across[step::ratio] = lower + (upper - lower) * (step / ratio)
