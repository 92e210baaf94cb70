"""One value per face of a hierarchy. A face is stored at the address of the cell above it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.amr.face_migration import migrate_faces
from amrmg.amr.refluxing import Fluxes, advance
from amrmg.errors import InputError
from amrmg.fields.arithmetic import Arithmetic
from amrmg.fields.checks import (
    checked_component,
    checked_components,
    checked_level,
    checked_levels,
    on_mesh,
    require_components,
    require_reachable,
    require_scalar,
)
from amrmg.fields.field import Field, parts_of
from amrmg.fields.host_arrays import copy_host_arrays
from amrmg.fields.views import block_views, patch_view
from amrmg.geometry.domain import refuse_nodes
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.patch import Patch
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.layout import Layout
from amrmg.spaces.storage import Storage, storage_of


class FaceField(Arithmetic):
    """Values on the faces normal to each axis, zero at first: a coefficient, a MAC velocity, a flux or wall data.

    `faces[patch]` is one NumPy view per axis, indexed [i, j, k] and one longer than the patch along that axis, and then
    by component if the field has `components`. A face that two boxes share must be given the same value in both.
    """

    def __init__(self, mesh: Hierarchy, *, components: int | None = None) -> None:
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a FaceField needs a Hierarchy, not {type(mesh).__name__}")
        refuse_nodes(mesh.domain, "a FaceField")
        self.mesh, self.components = mesh, checked_components(components)
        self._storage = storage_of(mesh)
        self._by_axis: list[list[Doubles]] = [
            [layout.components(components or 1)[0] for layout in self._storage.layouts] for _ in mesh.domain.axes
        ]

    def __getitem__(self, patch: Patch) -> tuple[NDArray[np.float64], ...]:
        return tuple(
            patch_view(self.mesh, self._storage, arrays, patch, axis, components=self.components)
            for axis, arrays in enumerate(self._by_axis)
        )

    @cached_property
    def _parts(self) -> list[list[list[Doubles]]]:
        """By axis, level and component."""
        return [[list(array.reshape(self.components or 1, -1)) for array in arrays] for arrays in self._by_axis]

    def _over(self, by_axis: list[list[Doubles]], components: int | None) -> FaceField:
        faces = FaceField.__new__(FaceField)
        faces.mesh, faces.components, faces._storage, faces._by_axis = self.mesh, components, self._storage, by_axis
        return faces

    def component(self, number: int) -> FaceField:
        """A FaceField without components that shares its values with one of these."""
        number = checked_component(number, self.components)
        return self._over([[parts[number] for parts in levels] for levels in self._parts], None)

    def _extreme(self, which: int) -> Any:
        if self.components is None:
            return value_range(self)[which]
        return np.array([value_range(self.component(number))[which] for number in range(self.components)])

    def min(self) -> Any:
        """Over all faces, also those under finer ones. Collective."""
        return self._extreme(0)

    def max(self) -> Any:
        return self._extreme(1)

    def copy(self) -> FaceField:
        return self._over([list(map(pad, arrays)) for arrays in self._by_axis], self.components)

    def load(self, arrays: Any, *, ghosts: int | Sequence[int] = 0) -> FaceField:
        """As `Field.load`, with one array per axis in place of each array."""
        layouts, own = self._storage.layouts, face_arrays(self, self._storage)
        copy_host_arrays(self.mesh, layouts, own, arrays, ghosts, on_faces=True, to_host=False)
        return self

    def store(self, arrays: Any, *, ghosts: int | Sequence[int] = 0) -> None:
        """As `Field.store`, with one array per axis in place of each array."""
        layouts, own = self._storage.layouts, face_arrays(self, self._storage)
        copy_host_arrays(self.mesh, layouts, own, arrays, ghosts, on_faces=True, to_host=True)

    def average_down(self, level: int = 0) -> None:
        """Give the faces under finer ones, on this level and all finer ones, the means of those. Collective."""
        with self.mesh.comm.alike("average_down") as given:
            given += [self.mesh.fingerprint, self.components, level := checked_level(level, self.mesh)]
        for axis, arrays in enumerate(self._parts):
            self._storage.average_down_each(arrays, level, axis)

    def moved_to(self, mesh: Hierarchy) -> FaceField:
        """As `Field.moved_to`. What passes through each coarse face stays the same."""
        with self.mesh.comm.alike("moved_to") as given:
            require_reachable(self.mesh, mesh)
            given += [self.mesh.fingerprint, mesh.fingerprint, self.components]
        moved = FaceField(mesh, components=self.components)
        for axis, (arrays, targets) in enumerate(zip(self._parts, moved._parts, strict=True)):
            migrate_faces(self._storage, arrays, moved._storage, targets, axis)
        return moved

    def divergence(self) -> Field:
        """Each cell's net outflow over its volume, with fine faces in place of the coarse ones under them."""
        result, copy = Field(self.mesh, components=self.components), self.copy()
        copy.average_down()
        for level, (layout, arrays) in enumerate(zip(self._storage.layouts, parts_of(result)[1], strict=True)):
            for out, faces in zip(arrays, level_fluxes(copy, level), strict=True):
                add_divergence(layout, faces[: layout.grid.dimension], out, 1.0)
        return result

    def apply_to(self, state: Field, dt: float, level: int | None = None) -> None:
        """Take these as fluxes, and subtract `dt` times their divergence from `state`. Collective.

        On all levels, the faces are first averaged down, so that the step is conservative, and afterwards the cells.
        On one `level`, its own faces are used, and a `FluxRegister` must make up for that.
        """
        with self.mesh.comm.alike("apply_to") as given:
            require_components("state", on_mesh("state", state, Field, self.mesh).components, self.components)
            levels, dt = checked_levels(level, self.mesh), validation.number("dt", dt)
            given += [self.mesh.fingerprint, self.components, state.ghosts, dt, level]
        load_kernels(self.mesh.comm, ["conserving"])
        if level is None:
            self.average_down()
        storage, arrays = parts_of(state)
        for number in levels:
            advance(storage, number, arrays[number], self._storage.layouts[number], level_fluxes(self, number), dt)
        if level is None:
            state.average_down()

    def _flat_arrays(self, like: FaceField) -> list[Doubles]:
        return [array for arrays in self._by_axis for array in arrays]

    def _blank(self, components: int | None, operands: Sequence[FaceField]) -> FaceField:
        return FaceField(self.mesh, components=components)


def face_views(field: FaceField, level: int) -> list[tuple[NDArray[np.float64], ...]]:
    """For each of this rank's blocks."""
    by_axis = (
        block_views(field._storage, level, arrays[level], axis, 0, field.components)
        for axis, arrays in enumerate(field._by_axis)
    )
    return list(zip(*by_axis, strict=True))


def with_shared_faces_alike(field: FaceField) -> FaceField:
    """A copy in which a face between two blocks has the upper one's value in both. Collective."""
    copy = field.copy()
    for number in range(len(field.mesh.levels)):
        space = copy._storage.space(number)
        plan = space.neighbours.plan(space.ghost_slabs, chosen=~space.neighbours.shift.any(axis=1))
        arrays = [array for levels in copy._parts for array in levels[number]]
        plan.run_each(arrays, arrays)
    return copy


def level_fluxes(field: FaceField, level: int) -> Fluxes:
    by_axis = [levels[level] for levels in field._parts]
    return list(zip(*by_axis, *by_axis[-1:] * (3 - len(by_axis)), strict=True))


def face_key(name: str, axis: int) -> str:
    """What one component of a FaceField is called among a level's given arrays."""
    return f"{name}, axis {axis}"


def face_axis_of(key: str) -> int | None:
    """The reverse of `face_key`; None for an array of cells."""
    name, _, axis = key.rpartition(", axis ")
    return int(axis) if name else None


def value_range(field: Field | FaceField) -> tuple[float, float]:
    """The least and the greatest value. Collective."""
    if isinstance(field, Field):
        return field.min(), field.max()
    parts = [
        chunk.read(array)
        for axis, arrays in enumerate(face_arrays(field, field._storage))
        for layout, array in zip(field._storage.layouts, arrays, strict=True)
        for chunk in box_chunks(layout, axis)
    ]
    lowest, most = field.mesh.comm.maxima(
        [max((np.max(sign * part) for part in parts), default=-np.inf) for sign in (-1, 1)]
    )
    return -float(lowest), float(most)


def face_arrays(field: FaceField, storage: Storage) -> list[list[Doubles]]:
    """The arrays of the levels of `storage`, by axis and level, in the field's own layouts."""
    require_scalar(field.components)
    return [arrays[storage.first : storage.first + len(storage.layouts)] for arrays in field._by_axis]


def average_faces_down(storage: Storage, by_axis: Sequence[Sequence[Doubles]]) -> None:
    for axis, arrays in enumerate(by_axis):
        storage.average_down(arrays, axis)


def add_divergence(layout: Layout, faces: Sequence[Doubles], out: Doubles, factor: float) -> None:
    for chunk in box_chunks(layout):
        cells = chunk.read(out)
        for axis, values in enumerate(faces):
            lower_area, upper_area, volume = layout.grid.measures(axis, chunk.index(axis))
            cells += (upper_area * chunk.read(values, axis, 1) - lower_area * chunk.read(values)) * (factor / volume)
