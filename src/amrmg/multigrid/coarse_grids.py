"""The grids that only the solver sees: below level 0, and under the patches of a refined level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from amrmg.geometry.algebra import disjoint, merge, subtract
from amrmg.geometry.boxes import Boxes, Indices, Vector, coarsen, extents, intersect, nonempty, refine, whole
from amrmg.spaces.grid import Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.space import Space
from amrmg.spaces.transfer import Transfer

# With fewer cells than this per rank, waiting for messages costs more than the arithmetic that they share out.
_CELLS_PER_RANK = 4096


def _regular_blocks(shape: Vector, count: int) -> Boxes:
    """Up to `count` boxes by repeated halving at even indices, z before y before x."""
    boxes = whole(shape)
    while 2 * len(boxes) <= count:
        sides = extents(boxes).min(axis=0)
        axis = 2 - int(sides[::-1].argmax())
        if sides[axis] < 4:
            break
        boxes = boxes.repeat(2, axis=0)
        boxes[0::2, 1, axis] = boxes[1::2, 0, axis] = boxes[0::2, :, axis].sum(axis=1) // 2 & -2
    return boxes


def _layout(fine: Layout, grid: Grid, boxes: Boxes, owners: Indices) -> Layout:
    blocks, block_owners, _ = merge(boxes, owners)
    return Layout(fine.comm, grid, blocks, block_owners, int(fine.ghosts[0]))


def _whole_domain(fine: Layout, ratio: Vector, *, one_block: bool) -> Layout:
    """A coarser grid over the domain, cut at even indices, on fewer ranks once it is small."""
    grid = fine.grid.coarsened(ratio)
    wanted = 1 if one_block else max(int(grid.shape.prod()) // _CELLS_PER_RANK, 1)
    active = np.unique(fine.owners)
    if wanted == 1 or 2 * wanted <= len(active):
        boxes = _regular_blocks(grid.shape, wanted)
        return _layout(fine, grid, boxes, active[np.arange(len(boxes)) * len(active) // len(boxes)])
    boxes = coarsen(fine.boxes, ratio)
    boxes = np.where(boxes == grid.shape, boxes, boxes & -2)
    kept = nonempty(boxes)
    return _layout(fine, grid, boxes[kept], fine.owners[kept])


def _under_patches(fine: Layout, ratio: Vector, alignment: Vector) -> Layout:
    """A coarser grid under a level's blocks, without the cells at its rim that `alignment` cannot group."""
    grid = fine.grid.coarsened(ratio)
    boxes, owners = coarsen(fine.boxes, ratio), fine.owners

    def aligned(some: Boxes) -> Boxes:
        return intersect(refine(coarsen(some, alignment), alignment), whole(grid.shape))

    if (aligned(boxes) != boxes).any():
        around, origin = disjoint(aligned(boxes))
        boxes, kept = subtract(around, aligned(subtract(around, boxes)[0]))
        owners = owners[origin[kept]]
    return _layout(fine, grid, boxes, owners)


@dataclass(frozen=True, eq=False)
class CoarseGrid:
    """The space of the `fine` layout keeps it, for every solver on that level."""

    fine: Layout
    layout: Layout
    ratio: Vector

    @cached_property
    def space(self) -> Space:
        return Space(self.layout)

    @cached_property
    def transfer(self) -> Transfer:
        return Transfer(self.fine, self.layout, self.ratio)


def whole_domain(fine: Space, ratio: Vector, *, one_block: bool) -> CoarseGrid:
    def build() -> CoarseGrid:
        return CoarseGrid(fine.layout, _whole_domain(fine.layout, ratio, one_block=one_block), ratio)

    return fine.derived(("whole domain", *ratio.tolist(), bool(one_block)), build)


def under_patches(fine: Space, ratio: Vector, alignment: Vector) -> CoarseGrid:
    def build() -> CoarseGrid:
        return CoarseGrid(fine.layout, _under_patches(fine.layout, ratio, alignment), ratio)

    return fine.derived(("under patches", *ratio.tolist(), *alignment.tolist()), build)
