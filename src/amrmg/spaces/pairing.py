"""Which blocks of two layouts on one grid are near each other, and copy plans between their parts."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from amrmg.geometry.boxes import Boxes, Indices, Vector, extents, grow, intersect, nonempty
from amrmg.geometry.search import periodic_overlaps
from amrmg.kernels.compiled import Table
from amrmg.kernels.tables import ADDS, COUNT, ORIGIN, REGION_COLUMNS, SOURCE, START, STRIDE, TARGET
from amrmg.parallel.copy_plan import CopyPlan
from amrmg.spaces.layout import Layout

# Maps n boxes to the parts of each that a copy involves, with shape (n, parts, 2, 3).
Parts = Callable[[Boxes], Boxes]


def interior(boxes: Boxes) -> Boxes:
    return boxes[:, None]


def grown(width: Vector) -> Parts:
    return lambda boxes: grow(boxes, width)[:, None]


def with_last_face(axis: int) -> Parts:
    extra = np.zeros((2, 3), dtype=np.int64)
    extra[1, axis] = 1
    return lambda boxes: (boxes + extra)[:, None]


def side_slabs(dimension: int, outside: int, inside: int = 0, overhang: Any = 0) -> Parts:
    """One slab per side, in the order x lower, x upper, y lower..., reaching this far out, in, and past the edges."""
    corners, axes, offsets = _slab_bounds(dimension, outside, inside, tuple(np.ravel(overhang).tolist()))
    return lambda boxes: boxes[:, corners, axes] + offsets


@cache
def _slab_bounds(dimension: int, outside: int, inside: int, overhang: tuple[int, ...]) -> tuple[Boxes, Indices, Boxes]:
    """Each bound of each slab is one of the box's bounds plus an offset."""
    corners = np.zeros((2 * dimension, 2, 3), dtype=np.int64)
    offsets = grow(corners, overhang)
    corners[:, 1] = 1
    for side in range(2 * dimension):
        axis, upper = divmod(side, 2)
        corners[side, :, axis] = upper
        offsets[side, :, axis] = (-inside, outside) if upper else (-outside, inside)
    return corners, np.arange(3), offsets


def locate(regions: Table, side: int, layout: Layout, block: Indices, corner: Any, chosen: Any = slice(None)) -> None:
    """Fill in one side of the chosen regions, given their blocks' rows in the layout and their first cells."""
    rows = layout.blocks.take(block, axis=0)
    strides = rows[:, STRIDE : STRIDE + 3]
    regions[chosen, side] = rows[:, ORIGIN] + np.vecdot(corner - rows[:, START : START + 3], strides)
    regions[chosen, side + 1 : side + 3] = strides[:, 1:]


def regions_in(layout: Layout, block: Indices, boxes: Boxes) -> Table:
    """Regions whose target side is these boxes of this rank's blocks."""
    regions = np.zeros((len(block), REGION_COLUMNS), dtype=np.int64)
    regions[:, COUNT : COUNT + 3] = extents(boxes)
    locate(regions, TARGET, layout, block, boxes[:, 0])
    return regions


class Pairing:
    """The pairs in which a block of `near`, with its ghosts, meets a block of `far` or its periodic image.

    A rank finds only the pairs in which it owns a block.
    """

    def __init__(self, near: Layout, far: Layout) -> None:
        self.near, self.far = near, far
        period = far.grid.period
        first, second, shift = periodic_overlaps(grow(near.own_boxes, near.ghosts), far.boxes, period)
        first = near.mine[first]
        if len(near.mine) < len(near.boxes) and len(far.mine):
            others = np.flatnonzero(near.owners != near.comm.rank)
            theirs, ours, moved = periodic_overlaps(grow(near.boxes[others], near.ghosts), far.own_boxes, period)
            first, second = np.concatenate([first, others[theirs]]), np.concatenate([second, far.mine[ours]])
            shift = np.concatenate([shift, moved])
        self.first, self.second, self.shift = first, second, shift
        self._near_boxes, self._far_boxes = near.boxes[first], far.boxes[second] + shift[:, None]

    def meetings(self, near_parts: Parts, far_parts: Parts, chosen: Any = True) -> tuple[Indices, Indices, Boxes]:
        """The pair, the part of its near block, and the box, wherever parts meet; sorted by part."""
        common = intersect(near_parts(self._near_boxes), far_parts(self._far_boxes))
        part, pair = (nonempty(common).T if chosen is True else nonempty(common).T & chosen).nonzero()
        return pair, part, common[pair, part]

    def plan(
        self,
        near_parts: Parts,
        far_parts: Parts = interior,
        *,
        to_far: bool = False,
        adds_from: int | None = None,
        chosen: Any = True,
    ) -> CopyPlan:
        """Copy between the parts of the chosen pairs. Near parts from number `adds_from` on are added, in order."""
        pair, part, boxes = self.meetings(near_parts, far_parts, chosen)
        regions = np.zeros((len(pair), REGION_COLUMNS), dtype=np.int64)
        if not len(pair):
            return CopyPlan(self.near.comm, regions, pair, pair)
        regions[:, COUNT : COUNT + 3] = extents(boxes)
        if adds_from is not None:
            regions[:, ADDS] = part >= adds_from
        ends = [
            (self.near, self.first[pair], boxes[:, 0]),
            (self.far, self.second[pair], boxes[:, 0] - self.shift[pair]),
        ]
        owners = []
        for side, (layout, block, corner) in zip((SOURCE, TARGET), ends if to_far else ends[::-1], strict=True):
            owners.append(layout.owners[block])
            if len(layout.mine) == len(layout.boxes):
                locate(regions, side, layout, block, corner)
            else:
                own = owners[-1] == layout.comm.rank
                locate(regions, side, layout, layout.local(block[own]), corner[own], own)
        return CopyPlan(self.near.comm, regions, *owners)
