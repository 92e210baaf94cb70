"""Inactive cells: those of a mesh that hold no unknown.

An `ActiveStorage` is a storage whose flags leave them out, so every sum, extreme and residual that goes by the flags
leaves them out too. Their entries in the arrays are kept finite and near those of the active cells around them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Indices
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import COVERED, ON_LEVEL, ORIGIN, OWN, SHADED, STRIDE, UNCOVERED
from amrmg.spaces.floating import FloatingRegions, Labels
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.reductions import domain_volume, integral, is_uniform
from amrmg.spaces.storage import Storage
from amrmg.spaces.transfer import Transfer

Mask = NDArray[np.bool_]

INACTIVE = 16  # a flag of cells and shared ghosts, which takes the place of those in ON_LEVEL
NO_REGION = -1  # the label of an inactive cell


class ActiveLevel(LevelStorage):
    """`share` is the active part of each cell's volume, and `transfer` leads to the next coarser level."""

    def __init__(self, whole: LevelStorage, share: Doubles, transfer: Transfer | None) -> None:
        vars(self).update(vars(whole))
        self.transfer = transfer
        whole.share_ghosts(share)
        is_inactive = (share == 0) & (whole.flags & ON_LEVEL != 0)
        self.flags = pad(whole.flags, np.uint8)
        self.flags[is_inactive] = whole.flags[is_inactive] & SHADED | INACTIVE
        self.inactive = np.flatnonzero(is_inactive & (whole.flags & OWN != 0))
        self._partial = np.flatnonzero((self.flags & COVERED != 0) & (share != 1))
        self._partial_shares = share[self._partial]

    @cached_property
    def layers(self) -> list[tuple[Indices, Indices, Mask]]:
        """The inactive cells by their distance from active ones: each with its neighbours, and which are nearer.

        They reach as far as interpolation to a finer level does. Collective.
        """
        layout, dimension = self.layout, self.layout.grid.dimension
        cells, layers = self.inactive, []
        reached = pad(self.flags & OWN != 0, np.float64)
        for _ in range(2 * dimension):
            self.share_ghosts(reached)
            block = np.searchsorted(layout.blocks[:, ORIGIN], cells, side="right") - 1
            steps = layout.blocks[block, STRIDE : STRIDE + dimension].T
            neighbours = cells + np.concatenate([-steps, steps])
            is_nearer = reached[neighbours] != 0
            found = is_nearer.any(axis=0)
            layers.append((cells[found], neighbours[:, found], is_nearer[:, found]))
            reached[cells[found]] = 1
            cells = cells[~found]
        return layers

    def extend(self, array: Doubles, depth: int | None = None) -> None:
        """Give the inactive cells of the first layers the mean of their nearer neighbours. Collective."""
        for cells, neighbours, is_nearer in self.layers[:depth]:
            self.share_ghosts(array)
            total = np.zeros(len(cells))
            for beside, counts in zip(neighbours, is_nearer, strict=True):
                total += np.where(counts, array[beside], 0.0)
            array[cells] = total / is_nearer.sum(axis=0)

    def average_down(self, fine: Doubles, coarser: ActiveLevel, coarse: Doubles) -> None:
        """Give the active cells under this level the mean of their active children. Collective."""
        assert self.transfer
        kept = fine[self.inactive], coarse[coarser.inactive]
        fine[self.inactive] = 0
        self.transfer.restrict(fine, coarse)
        coarse[coarser._partial] /= coarser._partial_shares
        fine[self.inactive], coarse[coarser.inactive] = kept


class ActiveStorage(Storage):
    """Each uncovered cell's label is NO_REGION, or the number of its floating region from 1, or else 0. Collective."""

    def __init__(self, whole: Storage, labels: Labels, floating_count: int) -> None:
        vars(self).update(vars(whole))
        self._whole, self.labels, self.transfers = whole, labels, whole.transfers
        self.active_levels: list[ActiveLevel] = []
        transfers = [None, *whole.transfers]
        for number in reversed(range(len(labels))):
            level = whole.levels[number]
            share = pad((level.flags == UNCOVERED) & (labels[number] != NO_REGION), np.float64)
            if self.active_levels:
                whole.transfers[number].restrict(pad(self.active_levels[0].flags & OWN != 0, np.float64), share)
            self.active_levels.insert(0, ActiveLevel(level, share, transfers[number]))
        self.levels = list(self.active_levels)
        self.has_inactive = bool(self.comm.max(any(len(level.inactive) for level in self.active_levels)))
        self.floating = FloatingRegions(self.levels, labels, floating_count) if floating_count else None

    @property
    def whole(self) -> Storage:
        return self._whole

    @cached_property
    def volume(self) -> float:
        ones = [layout.zeros() for layout in self.layouts]
        for array in ones:
            array.fill(1)
        return integral(self.levels, ones)

    def fill(self, arrays: Sequence[Doubles]) -> None:
        """Give covered and inactive cells values that follow from the other cells alone. Collective."""
        mean = integral(self.levels, arrays) / (self.volume or 1.0)
        for level, array in zip(self.active_levels, arrays, strict=True):
            array[level.inactive] = mean
        extend_into_inactive(self.levels, arrays, depth=None)


def extend_into_inactive(levels: Sequence[LevelStorage], arrays: Sequence[Doubles], depth: int | None = 1) -> None:
    """On consecutive levels, make what a stencil may read of inactive cells follow from active ones. Collective."""
    for number in reversed(range(len(levels))):
        level, coarser = levels[number], levels[number - 1] if number else None
        if isinstance(level, ActiveLevel):
            level.extend(arrays[number], depth)
            if isinstance(coarser, ActiveLevel):
                level.average_down(arrays[number], coarser, arrays[number - 1])


def fill_inactive(storage: Storage, arrays: Sequence[Doubles]) -> None:
    if isinstance(storage, ActiveStorage) and storage.has_inactive:
        storage.fill(arrays)


def clear_inactive(level: LevelStorage, array: Doubles) -> None:
    if isinstance(level, ActiveLevel) and not is_uniform(array):
        array[level.inactive] = 0


def has_inactive(storage: Storage) -> bool:
    return isinstance(storage, ActiveStorage) and storage.has_inactive


def floating_regions(storage: Storage) -> FloatingRegions | None:
    return storage.floating if isinstance(storage, ActiveStorage) else None


def active_volume(storage: Storage) -> float:
    return storage.volume if isinstance(storage, ActiveStorage) else domain_volume(storage.layouts[0])


def remove_means(storage: Storage, arrays: Sequence[Doubles]) -> float:
    """Take away the mean of each floating region, or else of all active cells, and return the largest. Collective."""
    if regions := floating_regions(storage):
        means = regions.means(arrays)
        regions.subtract(arrays, means)
        return float(max(means.max(), means.min(), key=abs))
    mean = integral(storage.levels, arrays) / active_volume(storage)
    for array in arrays:
        array -= mean
    return mean


def with_activity_of(source: Storage, target: Storage) -> Storage:
    """`target` with the inactive cells of `source`, which may have other ghosts, on the levels of both. Collective."""
    if source.whole is target.whole:
        return source
    levels = range(source.first - target.first, source.first - target.first + len(source.layouts))
    keeps_some = isinstance(target, ActiveStorage) and len(levels) < len(target.layouts)
    if not isinstance(source, ActiveStorage) and not keeps_some:
        return target.whole
    labels = [np.zeros(layout.size, np.int32) for layout in target.layouts]
    for number, (level, ours) in enumerate(zip(target.levels, labels, strict=True)):
        if number not in levels:
            ours[level.flags & INACTIVE != 0] = NO_REGION
        elif isinstance(source, ActiveStorage):
            theirs = number - levels.start
            for block, box in enumerate(level.layout.own_boxes):
                level.layout.view(ours, block, box)[...] = source.layouts[theirs].view(
                    source.labels[theirs], block, box
                )
    regions = floating_regions(source)
    return ActiveStorage(target.whole, labels, regions.count if regions else 0)
