"""The mesh: nested levels of boxes, each box owned by one rank."""

from __future__ import annotations

import math
import reprlib
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.algebra import merge
from amrmg.geometry.box import Box
from amrmg.geometry.boxes import Boxes, Vector, intersect, nonempty, vector, volumes, whole
from amrmg.geometry.domain import Domain
from amrmg.geometry.search import overlaps
from amrmg.mesh.host_boxes import HostLevel, as_box, patches_for, read_levels
from amrmg.mesh.layout import LevelLayout, count_cells, lay_out
from amrmg.mesh.level import Level
from amrmg.mesh.memory import require_room_for_cells
from amrmg.mesh.nesting import nest
from amrmg.mesh.patch import PatchTree
from amrmg.mesh.refinement import Refinement, checked_refinements, fewest_cells, index_regions, require_representable
from amrmg.mesh.settings import MeshSettings
from amrmg.parallel.communicator import Communicator

_MOST_SIMULATED_RANKS = 2**24


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Hierarchy:
    """An immutable mesh of nested levels. Every rank of `comm` builds it, with the same arguments.

    Level 0 has `cells` between the corners `lower` and `upper`, and each further level is `ratio` times finer:
    2 or 4, or one of 1, 2 and 4 per axis.
    Each `Refinement` in `refine` is rounded out to coarser cells and joined with those it overlaps; coarser levels
    are made and grown to nest around it. Levels are cut into boxes with no side above `max_box`, by default chosen
    from the level's size and the rank count. The `partitioner`, "metis" or "curve", shares them among the ranks.
    With `centering="node"` the unknowns lie at the corners of the cells.

    >>> mesh = Hierarchy((0, 0), (1, 1), (16, 16), refine=[Refinement(1, (0.25, 0.25), (0.5, 0.75))])
    >>> [level.cells for level in mesh.levels]
    [256, 128]
    """

    domain: Domain
    comm: Communicator
    levels: tuple[Level, ...]
    ratio: Vector
    max_box: int | None
    partitioner: str
    host_levels: tuple[HostLevel, ...]

    def __init__(
        self,
        lower: Sequence[float],
        upper: Sequence[float],
        cells: Sequence[int],
        *,
        periodic: bool | Sequence[bool] = False,
        coordinates: str = "cartesian",
        centering: str = "cell",
        refine: Sequence[Refinement] = (),
        ratio: int | Sequence[int] = 2,
        max_box: int | None = None,
        partitioner: str = "metis",
        comm: Any = None,
    ) -> None:
        comm = Communicator.of(comm)
        builders = _builders(comm)
        with builders.together():
            domain = Domain(lower, upper, cells, periodic=periodic, coordinates=coordinates, centering=centering)
            settings = MeshSettings.checked(domain, ratio, max_box, partitioner)
            refinements = checked_refinements(refine, domain)
        settings.require_same_everywhere(builders, [(each.level, each.lower, each.upper) for each in refinements])
        _require_room(comm, fewest_cells(domain, settings.ratio, refinements))
        require_representable(domain, settings.ratio, max((each.level for each in refinements), default=0))
        self._adopt(settings, _build(settings, index_regions(domain, settings.ratio, refinements), comm), comm)

    @classmethod
    def from_boxes(
        cls,
        domain: Domain,
        boxes: Sequence[Any],
        owners: Sequence[Sequence[int]],
        *,
        ratio: int | Sequence[int] = 2,
        comm: Any = None,
    ) -> Hierarchy:
        """The mesh of a host code: for each level, its boxes and the rank of `comm` that owns each.

        A box is a Box or a pair (lo, hi) of included cells, and may straddle coarser boxes. A level must cover whole
        cells of the next coarser one, which must reach one cell beyond it. No cell is added or taken away.
        """
        comm = Communicator.of(comm)
        with comm.together():
            if not isinstance(domain, Domain):
                raise InputError(f"domain must be an amrmg.Domain, not {type(domain).__name__}")
            settings = MeshSettings.checked(domain, ratio, None, "metis")
            host = read_levels(domain, boxes, owners, comm.size)
        settings.require_same_everywhere(comm, [(level.boxes, level.owners) for level in host], "boxes or owners")
        require_representable(domain, settings.ratio, len(host) - 1)
        layouts = patches_for(domain, settings.ratio, host)
        _require_room(comm, sum(count_cells(level.boxes) for level in host))
        mesh = from_layouts(settings, layouts, comm)
        vars(mesh).update(host_levels=tuple(host))
        return mesh

    def regrid(
        self,
        tags: Any,
        *,
        max_level: int,
        buffer: int | Sequence[int] = 1,
        fill: float = 0.7,
        min_box: int = 8,
        costs: Any = None,
        ghosts: int | None = None,
    ) -> Hierarchy:
        """A mesh with a finer level over each cell in which the Field `tags` is not zero, and no other. Collective.

        It has at most one level more than this one, and is this one itself if nothing changes. `buffer` cells around
        each tag are refined too: one number, or one for each level. Boxes are at least `fill` full of what is wanted,
        in tiles of `min_box` fine cells. `costs` is a Field with the work of each cell, or a function of a new patch.
        Levels nest for so many `ghosts`, by default the most that any Field on this mesh has had.
        """
        with self.comm.together():
            if not hasattr(tags, "_mesh_over_tags"):  # fields lie above the mesh, so the tags do the rest
                raise InputError(
                    f"tags must be a Field on every rank, but rank {self.comm.rank} has {reprlib.repr(tags)}"
                )
        options = {"max_level": max_level, "buffer": buffer, "fill": fill, "min_box": min_box, "ghosts": ghosts}
        return cast("Hierarchy", tags._mesh_over_tags(self, options, costs))

    @cached_property
    def local_boxes(self) -> tuple[tuple[Box, ...], ...]:
        """For each level, this rank's boxes: those given to `from_boxes`, in their order, or else its patches'."""
        return tuple(
            tuple(as_box(box, self.domain.dimension) for box in level.boxes[level.owners == self.comm.rank])
            for level in self.host_levels
        )

    @cached_property
    def fingerprint(self) -> str:
        """For telling whether all ranks have the same mesh in hand."""
        code = zlib.crc32(f"{self.domain} {self.ratio.tolist()}".encode())
        for level in self.levels:
            code = zlib.crc32(level.boxes.tobytes() + level.owners.tobytes(), code)
        return f"mesh {code:08x}"

    def _adopt(self, settings: MeshSettings, layouts: Sequence[LevelLayout], comm: Communicator) -> None:
        tree = PatchTree(settings.domain, tuple(layouts), settings.ratio)
        settings.ratio.setflags(write=False)
        levels = tuple(Level.of(tree, index, comm) for index in range(len(layouts)))
        host_levels = tuple(HostLevel(level.boxes, level.owners) for level in levels)
        vars(self).update(vars(settings), comm=comm, levels=levels, host_levels=host_levels)

    @property
    def cells(self) -> int:
        """The cells of all levels, covered ones included."""
        return sum(level.cells for level in self.levels)

    def __repr__(self) -> str:
        return f"<Hierarchy of {_plural(len(self.levels), 'level')} and {_plural(self.cells, 'cell')}>"

    def __str__(self) -> str:
        rows = [("level", "grid", "boxes", "cells", "imbalance")]
        for level in self.levels:
            grid = " x ".join(map(str, level.shape[: self.domain.dimension]))
            rows.append((str(level.index), grid, f"{len(level.boxes):,}", f"{level.cells:,}", f"{level.imbalance:.2f}"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        table = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        totals = _plural(self.cells, "cell"), _plural(len(self.levels), "level"), _plural(self.comm.size, "rank")
        return "\n".join(["{} in {} on {}".format(*totals), *table])


def simulate(ranks: int, rank: int = 0, **hierarchy_arguments: Any) -> Hierarchy:
    """The hierarchy as `rank` would see it in a run on `ranks` ranks, built by this process alone.

    Its communicator only carries the two numbers. It is not refused for the memory that fields would take.
    """
    return Hierarchy(**hierarchy_arguments, comm=SimulatedRanks(ranks, rank))


def from_regions(
    domain: Domain,
    regions: Sequence[Boxes],
    *,
    ratio: int | Sequence[int] = 2,
    max_box: int | None = None,
    partitioner: str = "metis",
    comm: Any = None,
) -> Hierarchy:
    """The hierarchy whose level l covers `regions[l - 1]`, given in that level's cells. Collective.

    The boxes may overlap or stick out; they are rounded and nested as refinements are. `ratio` may be per axis.
    """
    comm = Communicator.of(comm)
    builders = _builders(comm)
    with builders.together():
        settings = MeshSettings.checked(domain, ratio, max_box, partitioner)
        wanted = [np.asarray(region, dtype=np.int64).reshape(-1, 2, 3) for region in regions]
        wanted = [region[nonempty(region)] for region in wanted]
    while wanted and not len(wanted[-1]):
        wanted.pop()
    settings.require_same_everywhere(builders, wanted)
    _require_room(comm, math.prod(domain.cells))
    require_representable(domain, settings.ratio, len(wanted))
    return from_layouts(settings, _build(settings, wanted, comm), comm)


def with_regions(like: Hierarchy, regions: Sequence[Boxes]) -> Hierarchy:
    """A hierarchy with the settings of `like` over exactly these nested regions, one per level. Collective."""
    if covers_the_same(like, regions):
        return like
    _require_room(like.comm, count_cells(np.concatenate(regions)))
    domain, ratio = like.domain, like.ratio
    merged = [
        whole(vector(domain.cells)),
        *(merge(boxes, np.zeros(len(boxes), dtype=np.int64))[0] for boxes in regions[1:]),
    ]
    layouts = like.comm.on_root(
        lambda: lay_out(domain, ratio, merged, like.comm.size, max_box=like.max_box, partitioner=like.partitioner)
    )
    return from_layouts(MeshSettings(domain, ratio, like.max_box, like.partitioner), layouts, like.comm)


def covers_the_same(mesh: Hierarchy, regions: Sequence[Boxes]) -> bool:
    if [count_cells(region) for region in regions] != [level.cells for level in mesh.levels]:
        return False
    for level, region in zip(mesh.levels[1:], regions[1:], strict=True):
        old, new = overlaps(level.boxes, region)
        if volumes(intersect(level.boxes[old], region[new])).sum() != level.cells:
            return False
    return True


def from_layouts(settings: MeshSettings, layouts: Sequence[LevelLayout], comm: Communicator) -> Hierarchy:
    """The hierarchy with exactly these boxes, owners and parents, which are not checked and become read-only."""
    hierarchy = Hierarchy.__new__(Hierarchy)
    hierarchy._adopt(settings, layouts, comm)
    return hierarchy


class SimulatedRanks(Communicator):
    """One rank's place in a run that is not taking place. Nothing can be sent through it."""

    def __init__(self, ranks: int, rank: int = 0) -> None:
        super().__init__()
        self.size = validation.integer("ranks", ranks, minimum=1)
        self.rank = validation.integer("rank", rank)
        if not self.rank < self.size <= _MOST_SIMULATED_RANKS:
            raise InputError(f"ranks must be above rank ({rank}) and at most {_MOST_SIMULATED_RANKS:,}, not {ranks}")


def _builders(comm: Communicator) -> Communicator:
    """The processes that really take part in building."""
    return Communicator() if isinstance(comm, SimulatedRanks) else comm


def _require_room(comm: Communicator, cells: int) -> None:
    require_room_for_cells(None if isinstance(comm, SimulatedRanks) else comm, cells)


def _build(settings: MeshSettings, wanted: Sequence[Boxes], comm: Communicator) -> list[LevelLayout]:
    regions = nest(settings.domain, settings.ratio, wanted)
    _require_room(comm, count_cells(np.concatenate(regions)))
    # One rank decides, since METIS builds and their random numbers may differ between nodes.
    return _builders(comm).on_root(
        lambda: lay_out(
            settings.domain,
            settings.ratio,
            regions,
            comm.size,
            max_box=settings.max_box,
            partitioner=settings.partitioner,
        )
    )


def _plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
