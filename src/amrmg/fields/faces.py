"""One value per face of a hierarchy. A face is stored at the address of the cell above it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.errors import InputError
from amrmg.fields.chunks import box_chunks
from amrmg.fields.field import Field, contents, patch_view
from amrmg.fields.host_arrays import copy_host_arrays
from amrmg.fields.layout import Layout
from amrmg.fields.storage import Storage, storage_of
from amrmg.geometry.domain import refuse_nodes
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.patch import Patch


class FaceField:
    """Values on the faces normal to each axis, zero at first: a coefficient, a MAC velocity, a flux or wall data.

    `faces[patch]` is one NumPy view per axis, indexed [i, j, k] and one longer than the patch along that axis.
    A face that two boxes share must be given the same value in both.
    """

    def __init__(self, mesh: Hierarchy) -> None:
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a FaceField needs a Hierarchy, not {type(mesh).__name__}")
        refuse_nodes(mesh.domain, "a FaceField")
        self.mesh = mesh
        self._storage = storage_of(mesh)
        self._components = [[layout.zeros() for layout in self._storage.layouts] for _ in mesh.domain.axes]

    def __getitem__(self, patch: Patch) -> tuple[NDArray[np.float64], ...]:
        return tuple(
            patch_view(self.mesh, self._storage, arrays, patch, axis) for axis, arrays in enumerate(self._components)
        )

    def load(self, arrays: Any, *, ghosts: int | Sequence[int] = 0) -> FaceField:
        """As `Field.load`, with one array per axis in place of each array."""
        layouts = self._storage.layouts
        copy_host_arrays(self.mesh, layouts, self._components, arrays, ghosts, on_faces=True, to_host=False)
        return self

    def store(self, arrays: Any, *, ghosts: int | Sequence[int] = 0) -> None:
        """As `Field.store`, with one array per axis in place of each array."""
        layouts = self._storage.layouts
        copy_host_arrays(self.mesh, layouts, self._components, arrays, ghosts, on_faces=True, to_host=True)

    def divergence(self) -> Field:
        """Each cell's net outflow over its volume, with fine faces in place of the coarse ones under them."""
        result, copy = Field(self.mesh), [[array.copy() for array in arrays] for arrays in self._components]
        average_faces_down(self._storage, copy)
        for number, (layout, out) in enumerate(zip(self._storage.layouts, contents(result)[1], strict=True)):
            add_divergence(layout, [arrays[number] for arrays in copy], out, 1.0)
        return result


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
        for axis, arrays in enumerate(field._components)
        for layout, array in zip(field._storage.layouts, arrays, strict=True)
        for chunk in box_chunks(layout, axis)
    ]
    lowest, most = field.mesh.comm.maxima(
        [max((np.max(sign * part) for part in parts), default=-np.inf) for sign in (-1, 1)]
    )
    return -float(lowest), float(most)


def components(field: FaceField, storage: Storage) -> list[list[Doubles]]:
    """The arrays of the levels of `storage`, by axis and level, in the field's own layouts."""
    return [arrays[storage.first : storage.first + len(storage.layouts)] for arrays in field._components]


def average_faces_down(storage: Storage, by_axis: Sequence[Sequence[Doubles]]) -> None:
    for axis, arrays in enumerate(by_axis):
        storage.average_down(arrays, axis)


def add_divergence(layout: Layout, faces: Sequence[Doubles], out: Doubles, factor: float) -> None:
    for chunk in box_chunks(layout):
        cells = chunk.read(out)
        for axis, values in enumerate(faces):
            lower_area, upper_area, volume = layout.grid.measures(axis, chunk.index(axis))
            cells += (upper_area * chunk.read(values, axis, 1) - lower_area * chunk.read(values)) * (factor / volume)
