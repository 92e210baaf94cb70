"""Cutting new regions into boxes, and giving the boxes to ranks so that little data moves. No communication."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from amrmg import validation
from amrmg.geometry.boxes import Boxes, Indices, intersect, vector, volumes
from amrmg.geometry.search import overlaps
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.layout import BASE_ALIGNMENT, LevelLayout, chop_if_room, count_cells, cut_at_parents, side_for
from amrmg.mesh.patch import Patch, PatchTree
from amrmg.parallel.partition import kept_if_as_good, match_ranks, partition

Costs = Callable[[Patch], float]

# With no max_box, a level gets a box for so many cells, up to a number that can keep a node's ranks balanced.
_CELLS_PER_BOX = 512
_MOST_BOXES_WANTED = 128
# A cell on its parent's rank saves a little at every cycle; one that stays put saves more, once.
_PARENT_AFFINITY = 0.25
# A level smaller than this in both ways stays on one rank, since its messages would cost more than its cells.
_CELLS_TO_SHARE, _BOXES_TO_BALANCE = 2048, 8


def rebalanced(old: Hierarchy, regions: Sequence[Boxes], coarsening: int, costs: Costs | None) -> list[LevelLayout]:
    """Layouts for nested regions. The boxes can be coarsened by `coarsening`, and do not depend on the rank count."""
    layouts = _cut(old, regions, coarsening)
    tree = PatchTree(old.domain, tuple(layouts), old.ratio)
    for level, layout in enumerate(layouts):
        weights = None
        if costs is not None:
            patches = (Patch(level, index, tree) for index in range(len(layout.boxes)))
            weights = [validation.number("costs", costs(patch), minimum=0) for patch in patches]
        if old.comm.size > 1:
            parent_owners = layouts[level - 1].owners[layout.parents] if level else None
            layouts[level] = replace(layout, owners=_owners(old, level, layout.boxes, weights, parent_owners))
    return layouts


def _cut(old: Hierarchy, regions: Sequence[Boxes], coarsening: int) -> list[LevelLayout]:
    layouts: list[LevelLayout] = []
    dimension = old.domain.dimension
    for region in regions:
        pieces, parents = cut_at_parents(region, layouts[-1].boxes * old.ratio) if layouts else (region, np.full(1, -1))
        alignment = (old.ratio if layouts else BASE_ALIGNMENT) * vector([coarsening] * dimension)
        wanted = min(count_cells(pieces) // _CELLS_PER_BOX, _MOST_BOXES_WANTED)
        boxes, piece = chop_if_room(pieces, old.max_box or side_for(pieces, alignment, dimension, wanted), alignment)
        layouts.append(LevelLayout(boxes, np.zeros(len(boxes), dtype=np.int64), parents[piece]))
    return layouts


def _owners(
    old: Hierarchy, level: int, boxes: Boxes, weights: list[float] | None, parent_owners: Indices | None
) -> Indices:
    if len(boxes) < _BOXES_TO_BALANCE * old.comm.size and count_cells(boxes) < _CELLS_TO_SHARE and weights is None:
        return np.zeros(len(boxes), dtype=np.int64)
    before = old.levels[level] if level < len(old.levels) else None
    if before is not None and weights is None and np.array_equal(before.boxes, boxes):
        return before.owners
    ranks, period = old.comm.size, old.levels[0].period * old.ratio**level
    weights = weights if weights and any(weights) else None
    parts = partition(boxes, ranks, period=period, method=old.partitioner, weights=weights).parts
    affinities: list[tuple[Indices, Indices, ArrayLike]] = []
    inherited = np.full(len(boxes), -1)
    if before is not None:
        new, earlier = overlaps(boxes, before.boxes)
        shared = volumes(intersect(boxes[new], before.boxes[earlier]))
        affinities.append((parts[new], before.owners[earlier], shared.astype(np.float64)))
        largest_last = shared.argsort(kind="stable")
        inherited[new[largest_last]] = before.owners[earlier[largest_last]]
    if parent_owners is not None:
        affinities.append((parts, parent_owners, _PARENT_AFFINITY * volumes(boxes)))
    part, rank, gain = (np.concatenate(column) for column in zip(*affinities, strict=True))
    fresh = match_ranks(ranks, part, rank, gain)[parts]
    return kept_if_as_good(boxes, ranks, inherited, fresh, period=period, weights=weights)
