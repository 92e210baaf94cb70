"""One value per cell of a hierarchy."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.amr.ghosts import Between, GhostFill, shares_of_time
from amrmg.amr.migration import Migration
from amrmg.amr.regrid import regrid
from amrmg.amr.tagged import checked_options, costs_from_cells, require_function
from amrmg.amr.wall_conditions import in_plain_values, read_conditions
from amrmg.errors import InputError
from amrmg.fields.arithmetic import Arithmetic
from amrmg.fields.checks import (
    checked_component,
    checked_components,
    checked_ghosts,
    checked_level,
    checked_levels,
    on_mesh,
    require_components,
    require_reachable,
    require_scalar,
)
from amrmg.fields.host_arrays import copy_host_arrays
from amrmg.fields.level_copies import copy_level
from amrmg.fields.vectors import gather_uncovered, scatter_uncovered
from amrmg.fields.views import block_views, patch_view
from amrmg.geometry.domain import refuse_nodes
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import UNCOVERED
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.level import Level
from amrmg.mesh.patch import Patch
from amrmg.parallel.compilation import load_kernels
from amrmg.pictures import drawing
from amrmg.pictures.section import Piece, Section, in_cells
from amrmg.spaces.activity import INACTIVE, has_inactive, with_activity_of
from amrmg.spaces.nodes import cell_means, touched_nodes, uncovered_extreme
from amrmg.spaces.reductions import sums
from amrmg.spaces.storage import Components, Storage, storage_of


class Field(Arithmetic):
    """Values at the cell centres of every patch, zero at first. A patch's values exist only on its owner.

    `field[patch]` is a NumPy view indexed [i, j, k], and then by component if the field has `components`. Around each
    patch lie `ghosts` layers of further cells. `min`, `max` and `integral` are collective, use only active cells that
    no finer level covers, and give one value for each component. On a node-centred mesh a patch has a value at every
    corner of its cells, so neighbours repeat the nodes that they share.
    """

    def __init__(self, mesh: Hierarchy, *, components: int | None = None, ghosts: int = 1) -> None:
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a Field needs a Hierarchy, not {type(mesh).__name__}")
        self.mesh, self.components = mesh, checked_components(components)
        self.ghosts = validation.integer("ghosts", ghosts)
        if components is not None or ghosts != 1:
            refuse_nodes(mesh.domain, "a Field with components or other ghosts")
        self._storage = storage_of(mesh, max(self.ghosts, 1))
        self._arrays: list[Doubles] = [layout.components(components or 1)[0] for layout in self._storage.layouts]

    def __getitem__(self, patch: Patch) -> NDArray[np.float64]:
        return patch_view(self.mesh, self._storage, self._arrays, patch, components=self.components)

    def __setitem__(self, patch: Patch, values: Any) -> None:
        self[patch][...] = values

    def padded(self, patch: Patch, ghosts: int | None = None) -> NDArray[np.float64]:
        """`field[patch]` with all its ghosts, or with so many. They hold what `fill_ghosts` last gave them."""
        refuse_nodes(self.mesh.domain, "Field.padded")
        ghosts = checked_ghosts(ghosts, self.ghosts)
        return patch_view(self.mesh, self._storage, self._arrays, patch, ghosts=ghosts, components=self.components)

    def component(self, number: int) -> Field:
        """A Field without components that shares its values with one of these."""
        number = checked_component(number, self.components)
        return wrap(self.mesh, self._storage, [parts[number] for parts in self._parts], ghosts=self.ghosts)

    @cached_property
    def _parts(self) -> list[list[Doubles]]:
        return [list(array.reshape(self.components, -1)) if self.components else [array] for array in self._arrays]

    def fill_ghosts(
        self, boundary: Any = None, *, time: float = 0.0, level: int | None = None, between: Any = None
    ) -> None:
        """On all levels, or on one. `boundary` is one condition, a mapping by side, or a list by component. Collective.

        A condition is Dirichlet, Neumann, Robin, "even", "odd", or a function that gives the ghosts' values.
        With `between=((t0, earlier), (t1, later))`, coarser levels are interpolated to `time` from those two Fields.
        """
        comm, storage = self.mesh.comm, self._storage.whole
        with comm.alike("fill_ghosts") as given:
            refuse_nodes(self.mesh.domain, "Field.fill_ghosts")
            levels, time = checked_levels(level, self.mesh), validation.number("time", time)
            conditions = read_conditions(boundary, self.mesh.domain, self.components)
            coarser = list(map(Between.at, self._parts)) if between is None else self._between(between, time, levels)
            given += [self.mesh.fingerprint, self.components, self.ghosts, level, [each.share for each in coarser]]
            given += [time, in_plain_values(conditions)]
        load_kernels(comm, ["ghosts"])
        fills = [(GhostFill.of(storage, number, self.components or 1), self._parts[number]) for number in levels]
        for fill, arrays in fills:
            fill.fetch(arrays, coarser)
        with comm.together():
            for fill, arrays in fills:
                fill.complete(arrays, conditions, time, is_scalar=self.components is None)

    def _between(self, between: Any, time: float, levels: range) -> list[Between]:
        pairs = between if isinstance(between, list | tuple) else ()
        if len(pairs) != 2 or not all(isinstance(each, list | tuple) and len(each) == 2 for each in pairs):
            raise InputError("between must be ((t0, earlier), (t1, later)): two times, each with its Field")
        (start, earlier), (end, later) = pairs
        for field in (earlier, later):
            require_components(
                "a Field in between", on_mesh("a Field in between", field, Field, self.mesh).components, self.components
            )
        ends = (self._like_this(field)._parts for field in (earlier, later))
        return list(map(Between, *ends, shares_of_time(time, start, end, levels[-1])))

    def _like_this(self, other: Field) -> Field:
        """The other itself if it has these layouts, or else a copy that does."""
        return other if other._storage.whole is self._storage.whole else other._copy_in(self._storage, self.ghosts)

    def average_down(self, level: int = 0) -> None:
        """Give the covered cells of this level and all finer ones the means of the cells above them. Collective."""
        with self.mesh.comm.alike("average_down") as given:
            refuse_nodes(self.mesh.domain, "Field.average_down")
            given += [self.mesh.fingerprint, self.components, self.ghosts, level := checked_level(level, self.mesh)]
        self._storage.average_down_each(self._parts, level)

    def moved_to(self, mesh: Hierarchy, *, keep_peaks: bool = False) -> Field:
        """A new Field on another mesh of the same domain, with the same integrals. Collective.

        Values are copied where a level has the same cells as before, averaged where it is gone, and interpolated where
        it is new. That makes no new extreme, unless a smooth trend runs into a wall, or it is asked to `keep_peaks`.
        """
        with self.mesh.comm.alike("moved_to") as given:
            require_reachable(self.mesh, mesh)
            given += [
                self.mesh.fingerprint,
                mesh.fingerprint,
                self.components,
                self.ghosts,
                validation.flag("keep_peaks", keep_peaks),
            ]
        moved = Field(mesh, components=self.components, ghosts=self.ghosts)
        Migration.between(self._storage, mesh).run(self._parts, moved._parts, keep_peaks=keep_peaks)
        return moved

    def _mesh_over_tags(self, mesh: Hierarchy, options: Mapping[str, Any], costs: Any) -> Hierarchy:
        """The rest of `Hierarchy.regrid`, for these tags."""
        with mesh.comm.alike("regrid") as given:
            on_mesh("tags", self, Field, mesh)
            options = checked_options(mesh, options)
            if has_cell_costs := isinstance(costs, Field):
                require_components("costs", on_mesh("costs", costs, Field, mesh).components, None)
            else:
                require_function(costs)
            given += [mesh.fingerprint, options, has_cell_costs]
        marks = [np.any(parts, axis=0) for parts in self._parts]
        costs = costs_from_cells(mesh, costs._storage, costs._parts) if has_cell_costs else costs
        return regrid(
            mesh, marks, storage=self._storage.whole, costs=costs, always_balance=costs is not None, **options
        )

    def _flat_arrays(self, like: Field) -> list[Doubles]:
        return like._like_this(self)._arrays

    def _blank(self, components: int | None, operands: Sequence[Field]) -> Field:
        """With the inactive cells of the first operand that has any."""
        model = next((each for each in operands if has_inactive(each._storage)), self)
        arrays = [layout.components(components or 1)[0] for layout in model._storage.layouts]
        return wrap(self.mesh, model._storage, arrays, components=components, ghosts=model.ghosts)

    def uncovered(self, patch: Patch) -> NDArray[np.bool_]:
        """True in the cells of the patch that no finer level covers; or at their corners, for nodes."""
        cells = uncovered_cells(self, patch)
        return touched_nodes(cells) if self.mesh.domain.centering == "node" else cells

    def active(self, patch: Patch) -> NDArray[np.bool_]:
        """False in the cells of the patch that had no equation in the solve that gave these values."""
        flags = patch_view(self.mesh, self._storage, [level.flags for level in self._storage.levels], patch)
        return np.asarray(flags & INACTIVE == 0)

    def load(self, arrays: Any, *, ghosts: int | Sequence[int] = 0) -> Field:
        """Take the values of `arrays[level][n]`, the array of `mesh.local_boxes[level][n]`. Collective.

        Each is indexed [i, j, k], in any memory order, and has `ghosts` further cells on every side, which are
        ignored. All cells are then active. Returns this field.
        """
        refuse_nodes(self.mesh.domain, "Field.load")
        layouts = self._storage.layouts
        copy_host_arrays(self.mesh, layouts, [contents(self)[1]], arrays, ghosts, on_faces=False, to_host=False)
        make_all_active(self)
        return self

    def store(self, arrays: Any, *, ghosts: int | Sequence[int] = 0) -> None:
        """The reverse of `load`. The arrays' ghost cells keep their values."""
        refuse_nodes(self.mesh.domain, "Field.store")
        layouts = self._storage.layouts
        copy_host_arrays(self.mesh, layouts, [contents(self)[1]], arrays, ghosts, on_faces=False, to_host=True)

    def to_vector(self) -> NDArray[np.float64]:
        """This rank's uncovered cells, in the order that `from_vector` and a solver's SciPy operators take."""
        refuse_nodes(self.mesh.domain, "Field.to_vector")
        return gather_uncovered(*contents(self))

    @classmethod
    def from_vector(cls, mesh: Hierarchy, vector: Any) -> Field:
        """The reverse of `to_vector`. Covered cells get the mean of those above them. Collective."""
        field = cls(mesh)
        refuse_nodes(mesh.domain, "Field.from_vector")
        with mesh.comm.together():
            scatter_uncovered(field._storage, vector, field._arrays)
        field._storage.average_down(field._arrays)
        return field

    def copy(self) -> Field:
        """With its ghosts."""
        arrays = list(map(pad, self._arrays))
        return wrap(self.mesh, self._storage, arrays, components=self.components, ghosts=self.ghosts)

    def _copy_in(self, storage: Storage, ghosts: int) -> Field:
        arrays = [layout.components(self.components or 1)[0] for layout in storage.layouts]
        copy = wrap(self.mesh, storage, arrays, components=self.components, ghosts=ghosts)
        for theirs, sources, ours, targets in zip(
            self._storage.layouts, self._parts, storage.layouts, copy._parts, strict=True
        ):
            for source, target in zip(sources, targets, strict=True):
                copy_level(theirs, source, ours, target)
        return copy

    def _by_component(self, values: Any) -> Any:
        return float(values[0]) if self.components is None else np.array(values)

    def _largest(self, sign: float) -> Any:
        reduce = np.max if sign > 0 else np.min
        found = np.array(
            [
                [
                    uncovered_extreme(level, array, sign)
                    if self.mesh.domain.centering == "node"
                    else sign * reduce(array, where=level.flags == UNCOVERED, initial=-sign * np.inf)
                    for array in arrays
                ]
                for level, arrays in zip(self._storage.levels, self._parts, strict=True)
            ]
        )
        largest, has_nan = self.mesh.comm.maxima([found.max(axis=0), np.isnan(found).any(axis=0)])
        return self._by_component(np.where(has_nan, np.nan, sign * largest))

    def min(self) -> Any:
        return self._largest(-1.0)

    def max(self) -> Any:
        return self._largest(1.0)

    def integral(self) -> Any:
        means = [list(map(cell_means, self._storage.layouts, arrays)) for arrays in zip(*self._parts, strict=True)]
        return self._by_component(sums(self._storage.levels, [(arrays, None) for arrays in means], by_volume=True))

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        at: Mapping[str, float] | None = None,
        outlines: str = "level",
    ) -> Any:
        """Show the field, or save its picture to `path`. Collective; rank 0 gets the matplotlib Figure.

        A 3D field is cut `at` a plane such as {"z": 0.5}, by default the middle of z. Patch `outlines` are coloured
        by "level" or "owner", or are "none".
        """
        section, pieces = gather_section(self, at)
        figure = None
        with self.mesh.comm.together():
            if not isinstance(path, str | os.PathLike | None):
                raise InputError(f"path must be a file name, not {path!r}")
            path = None if path is None else validation.path("path", path)
            if self.mesh.comm.rank == 0:
                figure = drawing.draw(section, pieces, outlines=outlines, on_screen=path is None)
                if path is None:
                    drawing.show(figure)
                else:
                    drawing.save(figure, path)
        return figure


def gather_section(field: Field, at: Mapping[str, float] | None) -> tuple[Section, list[Piece]]:
    """Only rank 0 gets the pieces, which are NaN in inactive cells. Collective."""
    mesh = field.mesh

    def read(level: Level, box: int) -> Any:
        if level.owners[box] != mesh.comm.rank:
            return None
        patch = level.patches[box]
        return in_cells(np.where(field.active(patch), field[patch], np.nan), mesh.domain.centering)

    own = []
    with mesh.comm.together():
        require_scalar(field.components)
        section = Section.through(mesh.domain, at)
        for level in mesh.levels:
            own += section.pieces(level.index, level.shape.tolist(), level.boxes, level.owners, partial(read, level))
    return section, [piece for pieces in mesh.comm.gather(own) for piece in pieces]


def wrap(
    mesh: Hierarchy,
    storage: Storage,
    arrays: list[Doubles],
    *,
    components: int | None = None,
    ghosts: int | None = None,
) -> Field:
    """A Field over existing arrays."""
    field = Field.__new__(Field)
    field.mesh, field._storage, field._arrays = mesh, storage, arrays
    field.components, field.ghosts = components, storage.ghosts if ghosts is None else ghosts
    return field


def uncovered_cells(field: Field, patch: Patch) -> NDArray[np.bool_]:
    flags = patch_view(field.mesh, field._storage, [level.flags for level in field._storage.whole.levels], patch)
    return np.asarray(flags[tuple(map(slice, patch.box.shape))] == UNCOVERED)


def contents(field: Field) -> tuple[Storage, list[Doubles]]:
    """Of a field without components."""
    require_scalar(field.components)
    return field._storage, field._arrays


def parts_of(field: Field) -> tuple[Storage, Components]:
    return field._storage, field._parts


def cell_views(field: Field, level: int, ghosts: int) -> list[NDArray[np.float64]]:
    """For each of this rank's blocks."""
    return block_views(field._storage, level, field._arrays[level], None, ghosts, field.components)


def make_all_active(field: Field) -> None:
    field._storage = field._storage.whole


def take_activity(target: Field, source: Field) -> None:
    """Make the same cells inactive as in a field of the same mesh. Collective."""
    target._storage = with_activity_of(source._storage, target._storage)


def copy_values(field: Field, storage: Storage, arrays: list[Doubles]) -> None:
    """Copy a field into arrays of the same mesh, which may have other ghosts, on the levels that both have."""
    require_scalar(field.components)
    for number, (ours, target) in enumerate(zip(storage.layouts, arrays, strict=True)):
        own = storage.first + number - field._storage.first
        if 0 <= own < len(field._arrays):
            copy_level(field._storage.layouts[own], field._arrays[own], ours, target)
