"""From tagged cells to a new hierarchy.

Each rank turns its tags into runs of tiles, and only those travel. Rank 0 clusters them from the finest level down,
so that each level is clustered together with the cells that it needs to nest the next.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.amr.clustering import cluster
from amrmg.amr.rebalance import Costs, rebalanced
from amrmg.amr.tiles import as_runs, tagged_runs, tiles_of, touching
from amrmg.geometry.algebra import wrap
from amrmg.geometry.boxes import Boxes, Vector, coarsen, grow, intersect, no_boxes, vector, whole
from amrmg.kernels.tables import OWN
from amrmg.mesh.hierarchy import Hierarchy, covers_the_same, from_layouts
from amrmg.mesh.layout import BASE_ALIGNMENT, LevelLayout, count_cells
from amrmg.mesh.memory import require_room_for_cells
from amrmg.mesh.nesting import nest, nesting_width
from amrmg.mesh.refinement import require_representable
from amrmg.mesh.settings import MeshSettings
from amrmg.spaces.storage import Storage, keep_spaces, storage_of

Tags = Sequence[NDArray[Any]]


def regrid(
    mesh: Hierarchy,
    tags: Tags,
    *,
    max_level: int,
    storage: Storage | None = None,
    buffer: int | Sequence[int] = 1,
    costs: Costs | None = None,
    keep: Sequence[Boxes] = (),
    seeds: Tags | None = None,
    twice: Tags = (),
    fill: float = 0.7,
    min_box: int = 8,
    halvable: bool = False,
    ghosts: int = 1,
    always_balance: bool = False,
) -> Hierarchy:
    """The hierarchy that covers the tagged cells with finer ones; `mesh` itself if its regions stay. Collective.

    `tags` has a flat array per level in the layout of `storage`: by default the mesh's own with one ghost, but it may
    belong to a coarsened copy of the mesh. Ghosts are ignored. Level l + 1 lies over the tagged cells of level l,
    covered or not, and `buffer` cells around them (one number, or one per level); over `keep[l]`, boxes in its own
    cells; and wherever finer levels need it for nesting. With `seeds`, only groups of tags that touch one count.
    Cells tagged in `twice` get two finer levels at once.

    Clusters are at least `fill` full and made of tiles `min_box` fine cells wide. `costs(patch)` is a new patch's
    work, by default its cells; it is called on rank 0. A `halvable` mesh is still well nested with cells twice as wide.
    Each level holds all that so many `ghosts` of the next are interpolated from. With `always_balance`, even a mesh
    whose regions stay is shared out anew.
    """
    storage = storage or storage_of(mesh)
    rules = _Rules.of(mesh, fill, min_box, halvable, ghosts)
    buffers = [buffer] * len(mesh.levels) if isinstance(buffer, int | np.integer) else buffer
    local = []
    for level in range(min(len(mesh.levels) + bool(twice), max_level)):
        ahead = rules.runs(storage, twice, level - 1, level, buffers)
        kinds = (rules.runs(storage, marks, level, level, buffers) for marks in (tags, seeds) if marks is not None)
        local.append([np.concatenate([runs, ahead]) for runs in kinds])
    gathered = mesh.comm.gather(local)

    def decide() -> list[LevelLayout] | None:
        found = [[np.concatenate(parts) for parts in zip(*level, strict=True)] for level in zip(*gathered, strict=True)]
        regions = rules.regions([rules.seeded(level, *runs) for level, runs in enumerate(found)], keep)
        if not always_balance and covers_the_same(mesh, regions):
            return None
        layouts = rebalanced(mesh, regions, rules.coarsening, costs)
        return None if _is_laid_out_as(mesh, layouts) else layouts

    layouts = mesh.comm.on_root(decide)
    return mesh if layouts is None else _assemble(mesh, layouts)


def recut(mesh: Hierarchy, *, costs: Costs | None = None, halvable: bool = False) -> Hierarchy:
    """The same regions, rounded out if `halvable`, in boxes that do not depend on the rank count. Collective."""
    rules = _Rules.of(mesh, 1.0, 1, halvable)
    return _assemble(
        mesh, mesh.comm.on_root(lambda: rebalanced(mesh, rules.regions([], regions_of(mesh)), rules.coarsening, costs))
    )


def regions_of(mesh: Hierarchy) -> list[Boxes]:
    """What to `keep` so that nothing refined in `mesh` is lost."""
    return [level.boxes for level in mesh.levels[1:]]


def can_be_halved(mesh: Hierarchy) -> bool:
    """Whether `halvable` can have its effect."""
    least_box = 2 * max(BASE_ALIGNMENT, int(mesh.ratio.max()))
    return all(size % 2 == 0 for size in mesh.domain.cells) and (mesh.max_box or least_box) >= least_box


@dataclass(frozen=True)
class _Rules:
    """`tile` is in cells of the tagged level."""

    mesh: Hierarchy
    fill: float
    tile: Vector
    coarsening: int
    nesting: Vector

    @classmethod
    def of(cls, mesh: Hierarchy, fill: float, min_box: int, halvable: bool, ghosts: int = 1) -> _Rules:
        coarsening = 2 if halvable and can_be_halved(mesh) else 1
        steps = mesh.ratio[: mesh.domain.dimension].tolist()
        tile = vector([-(-min_box // (step * coarsening)) * coarsening for step in steps])
        return cls(mesh, fill, tile, coarsening, nesting_width(mesh.ratio, ghosts))

    def _shape(self, level: int) -> Vector:
        return self.mesh.levels[0].shape * self.mesh.ratio**level

    def _spans(self, level: int, boxes: Boxes, width: int = 0) -> Boxes:
        """The tiles that boxes of a level's cells reach when grown."""
        return coarsen(wrap(grow(boxes, width), self._shape(level), self.mesh.levels[0].period), self.tile)

    def runs(self, storage: Storage, tags: Tags, tagged: int, level: int, buffers: Sequence[int]) -> Boxes:
        """The tiles of `level` over the tags of the level `tagged`."""
        if not 0 <= tagged < min(len(tags), len(storage.layouts)):
            return no_boxes()
        layout = storage.layouts[tagged]
        cells = tagged_runs(layout, np.logical_and(tags[tagged], storage.levels[tagged].flags & OWN))
        if not len(cells):
            return cells
        shape = self._shape(level)
        return as_runs(self._spans(level, cells * (shape // layout.grid.shape), min(buffers[tagged], int(shape.max()))))

    def seeded(self, level: int, runs: Boxes, seeds: Boxes | None = None) -> Boxes:
        if seeds is None:
            return runs
        period = -(-self._shape(level) // self.tile) * (self.mesh.levels[0].period > 0)
        return touching(as_runs(runs), seeds, period)

    def regions(self, runs: Sequence[Boxes], keep: Sequence[Boxes]) -> list[Boxes]:
        """The nested region of every level from 0 up."""
        domain, ratio = self.mesh.domain, self.mesh.ratio
        wanted: list[Boxes] = []
        finer = no_boxes()
        for level in reversed(range(max(len(runs), len(keep)))):
            needed = coarsen(grow(finer, self.nesting * self.coarsening), ratio)
            if level < len(keep):
                needed = np.concatenate([needed, coarsen(keep[level], ratio)])
            spans = np.concatenate([self._spans(level, needed), *runs[level : level + 1]])
            finer = intersect(cluster(tiles_of(spans), self.fill) * self.tile, whole(self._shape(level)))
            if len(finer):
                wanted.insert(0, finer * ratio)
        scale = vector([self.coarsening] * domain.dimension)
        if self.coarsening > 1:
            domain = replace(domain, cells=tuple(size // self.coarsening for size in domain.cells))
        return [region * scale for region in nest(domain, ratio, [region // scale for region in wanted], self.nesting)]


def _is_laid_out_as(mesh: Hierarchy, layouts: Sequence[LevelLayout]) -> bool:
    return len(layouts) == len(mesh.levels) and all(
        np.array_equal(level.boxes, layout.boxes) and np.array_equal(level.owners, layout.owners)
        for level, layout in zip(mesh.levels, layouts, strict=True)
    )


def _assemble(old: Hierarchy, layouts: Sequence[LevelLayout]) -> Hierarchy:
    require_representable(old.domain, old.ratio, len(layouts) - 1)
    require_room_for_cells(old.comm, sum(count_cells(layout.boxes) for layout in layouts))
    new = from_layouts(MeshSettings(old.domain, old.ratio, old.max_box, old.partitioner), layouts, old.comm)
    keep_spaces(old, new)
    return new
