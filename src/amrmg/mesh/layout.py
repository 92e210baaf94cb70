"""From nested regions to boxes with parents and owners, for any rank count and with no communication."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amrmg.geometry.algebra import merge
from amrmg.geometry.boxes import Boxes, Indices, Vector, extents, intersect, refine, vector, volumes
from amrmg.geometry.cutting import chop, piece_counts
from amrmg.geometry.domain import Domain
from amrmg.geometry.search import overlaps
from amrmg.mesh.memory import require_room_for_boxes
from amrmg.parallel.partition import BOXES_PER_RANK, match_ranks, partition

# Level 0 is itself coarsened by 2, box by box.
BASE_ALIGNMENT = 2

# Default box sides, by dimension.
_SIDE_ON_ONE_RANK = {1: 65536, 2: 1024, 3: 128}
_LONGEST_SIDE = {1: 65536, 2: 1024, 3: 256}
_SHORTEST_SIDE = 8


@dataclass(frozen=True, eq=False)
class LevelLayout:
    """The boxes of one level, the rank that owns each, and the coarser box that holds it (-1 on level 0)."""

    boxes: Boxes
    owners: Indices
    parents: Indices

    def children_of(self, parent: int) -> Indices:
        order, sorted_parents = self._by_parent
        return order[sorted_parents.searchsorted(parent) : sorted_parents.searchsorted(parent, side="right")]

    @cached_property
    def _by_parent(self) -> tuple[Indices, Indices]:
        order = self.parents.argsort(kind="stable")
        return order, self.parents[order]


def count_cells(boxes: Boxes) -> int:
    """Exact up to 2**53, and safe from overflow beyond."""
    return int(extents(boxes).prod(axis=1, dtype=np.float64).sum())


def lay_out(
    domain: Domain, ratio: Vector, regions: Sequence[Boxes], ranks: int, *, max_box: int | None, partitioner: str
) -> list[LevelLayout]:
    """Cut the nested region of each level into boxes and share them among ranks."""
    layouts: list[LevelLayout] = []
    base_period = vector(domain.cells) * vector(domain.periodic, 0)
    for level, region in enumerate(regions):
        if level == 0:
            pieces, parents, alignment = region, np.full(len(region), -1), np.full(3, BASE_ALIGNMENT)
        else:
            pieces, parents = cut_at_parents(region, refine(layouts[-1].boxes, ratio))
            alignment = ratio
        longest = _default_side(pieces, alignment, domain.dimension, ranks) if max_box is None else max_box
        boxes, piece = chop_if_room(pieces, longest, alignment)
        period = base_period * ratio**level
        boxes, owners, origin = partition(boxes, ranks, period=period, method=partitioner, alignment=alignment)
        parents = parents[piece[origin]]
        if level > 0 and ranks > 1:
            owners = match_ranks(ranks, owners, layouts[-1].owners[parents], volumes(boxes))[owners]
        layouts.append(LevelLayout(boxes, owners, parents))
    return layouts


def cut_at_parents(region: Boxes, refined_parents: Boxes) -> tuple[Boxes, Indices]:
    parents, piece = overlaps(refined_parents, region)
    pieces = intersect(refined_parents[parents], region[piece])
    if len(region) > 1 and len(refined_parents) > 1:
        pieces, parents, _ = merge(pieces, parents)
    return pieces, parents


def _default_side(pieces: Boxes, alignment: Vector, dimension: int, ranks: int) -> int:
    """The longest side that still gives the partitioner enough boxes to balance."""
    if ranks == 1:
        return _SIDE_ON_ONE_RANK[dimension]
    return side_for(pieces, alignment, dimension, BOXES_PER_RANK * ranks)


def side_for(pieces: Boxes, alignment: Vector, dimension: int, wanted: int) -> int:
    """The longest side that cuts the pieces into the `wanted` number of boxes, unless they would be tiny."""
    side = _LONGEST_SIDE[dimension]
    if len(pieces) >= wanted:
        return side
    longest_piece = extents(pieces).max()
    while side > _SHORTEST_SIDE and (side >= longest_piece or _count_boxes(pieces, side, alignment) < wanted):
        side //= 2
    return side


def _count_boxes(pieces: Boxes, longest: int, alignment: Vector) -> int:
    return int(piece_counts(pieces, longest, alignment).prod(axis=1, dtype=np.float64).sum())


def chop_if_room(pieces: Boxes, longest: int, alignment: Vector) -> tuple[Boxes, Indices]:
    if longest >= int(extents(pieces).max()):
        return pieces, np.arange(len(pieces))
    require_room_for_boxes(_count_boxes(pieces, longest, alignment), count_cells(pieces))
    return chop(pieces, longest, alignment)
