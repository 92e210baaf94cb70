"""One value per cell of a hierarchy."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.fields.activity import INACTIVE, has_inactive, with_activity_of
from amrmg.fields.host_arrays import copy_host_arrays
from amrmg.fields.layout import Layout
from amrmg.fields.nodes import cell_means, touched_nodes, uncovered_extreme, with_values
from amrmg.fields.pairing import locate, regions_in
from amrmg.fields.reductions import integral
from amrmg.fields.storage import Storage, storage_of
from amrmg.geometry.domain import refuse_nodes
from amrmg.kernels.compiled import Doubles, Table
from amrmg.kernels.regions import copy_regions
from amrmg.kernels.tables import SOURCE, UNCOVERED
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.level import Level
from amrmg.mesh.patch import Patch
from amrmg.pictures import drawing
from amrmg.pictures.section import Piece, Section, in_cells

# For copies into a layout, by the ghosts of the other and the axis of the faces.
_REGIONS: WeakKeyDictionary[Layout, dict[tuple[int, int | None], Table]] = WeakKeyDictionary()


class Field:
    """Values at the cell centres of every patch, zero at first. A patch's values exist only on its owner.

    `field[patch]` is a NumPy view indexed [i, j, k]. `min`, `max` and `integral` are collective, and use only
    active cells that no finer level covers. On a node-centred mesh a patch has a value at every corner of its cells, so
    neighbours repeat the nodes that they share.
    """

    def __init__(self, mesh: Hierarchy) -> None:
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a Field needs a Hierarchy, not {type(mesh).__name__}")
        self.mesh = mesh
        self._storage = storage_of(mesh)
        self._arrays: list[Doubles] = [layout.zeros() for layout in self._storage.layouts]

    def __getitem__(self, patch: Patch) -> NDArray[np.float64]:
        return patch_view(self.mesh, self._storage, self._arrays, patch)

    def __setitem__(self, patch: Patch, values: Any) -> None:
        self[patch][...] = values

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
        copy_host_arrays(self.mesh, layouts, [self._arrays], arrays, ghosts, on_faces=False, to_host=False)
        make_all_active(self)
        return self

    def store(self, arrays: Any, *, ghosts: int | Sequence[int] = 0) -> None:
        """The reverse of `load`. The arrays' ghost cells keep their values."""
        refuse_nodes(self.mesh.domain, "Field.store")
        layouts = self._storage.layouts
        copy_host_arrays(self.mesh, layouts, [self._arrays], arrays, ghosts, on_faces=False, to_host=True)

    def to_vector(self) -> NDArray[np.float64]:
        """This rank's uncovered cells, in the order that `from_vector` and a solver's SciPy operators take."""
        refuse_nodes(self.mesh.domain, "Field.to_vector")
        return gather_uncovered(self._storage, self._arrays)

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
        arrays = [layout.zeros() for layout in self._storage.layouts]
        copy_values(self, self._storage, arrays)
        return wrap(self.mesh, self._storage, arrays)

    def _largest(self, sign: float) -> float:
        reduce = np.max if sign > 0 else np.min
        found = [
            uncovered_extreme(level, array, sign)
            if self.mesh.domain.centering == "node"
            else sign * reduce(array, where=level.flags == UNCOVERED, initial=-sign * np.inf)
            for level, array in zip(self._storage.levels, self._arrays, strict=True)
        ]
        largest, has_nan = self.mesh.comm.maxima([np.max(found), np.isnan(found).any()])
        return np.nan if has_nan else sign * float(largest)

    def min(self) -> float:
        return self._largest(-1.0)

    def max(self) -> float:
        return self._largest(1.0)

    def integral(self) -> float:
        return integral(self._storage.levels, list(map(cell_means, self._storage.layouts, self._arrays)))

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
        section = Section.through(mesh.domain, at)
        for level in mesh.levels:
            own += section.pieces(level.index, level.shape.tolist(), level.boxes, level.owners, partial(read, level))
    return section, [piece for pieces in mesh.comm.gather(own) for piece in pieces]


def patch_view(
    mesh: Hierarchy, storage: Storage, arrays: Sequence[NDArray[Any]], patch: Patch, face_axis: int | None = None
) -> NDArray[Any]:
    """A patch's cells, or its faces normal to `face_axis`, indexed [i, j, k]."""
    level = mesh.levels[patch.level] if isinstance(patch, Patch) and patch.level < len(mesh.levels) else None
    if level is None or patch.index >= len(level.boxes) or level.patches[patch.index] != patch:
        raise InputError(f"a Field is indexed by the patches of its own mesh, not by {patch!r}")
    if patch.owner != mesh.comm.rank:
        raise InputError(f"patch {patch.index} of level {patch.level} lives on rank {patch.owner}, not on this one")
    layout = storage.layouts[patch.level]
    block = layout.local(storage.block_of_patch[patch.level][patch.index])
    box = with_values(layout.grid, _with_last_face(level.boxes[patch.index], face_axis))
    return np.asarray(layout.view(arrays[patch.level], int(block), box)[(0,) * (3 - mesh.domain.dimension)].T)


def _with_last_face(boxes: NDArray[np.int64], face_axis: int | None) -> NDArray[np.int64]:
    if face_axis is not None:
        boxes = boxes.copy()
        boxes[..., 1, face_axis] += 1
    return boxes


def gather_uncovered(storage: Storage, arrays: Sequence[NDArray[Any]]) -> NDArray[np.float64]:
    parts = [array[level.flags == UNCOVERED] for level, array in zip(storage.whole.levels, arrays, strict=True)]
    return np.concatenate(parts, dtype=np.float64)


def scatter_uncovered(storage: Storage, vector: Any, arrays: Sequence[Doubles]) -> None:
    masks = [level.flags == UNCOVERED for level in storage.whole.levels]
    ends, values = np.cumsum([np.count_nonzero(mask) for mask in masks]), np.asarray(vector)
    if values.shape != (ends[-1],) or values.dtype.kind not in "fiu":
        raise InputError(
            f"the vector must hold one real number per uncovered cell, shape ({ends[-1]},), "
            f"not {values.dtype} values of shape {values.shape}"
        )
    for mask, array, part in zip(masks, arrays, np.split(values, ends[:-1]), strict=True):
        array[mask] = part


def wrap(mesh: Hierarchy, storage: Storage, arrays: list[Doubles]) -> Field:
    """A Field over existing arrays."""
    field = Field.__new__(Field)
    field.mesh, field._storage, field._arrays = mesh, storage, arrays
    return field


def uncovered_cells(field: Field, patch: Patch) -> NDArray[np.bool_]:
    flags = patch_view(field.mesh, field._storage, [level.flags for level in field._storage.whole.levels], patch)
    return np.asarray(flags[tuple(map(slice, patch.box.shape))] == UNCOVERED)


def shown_cells(fields: Iterable[Field], patch: Patch) -> NDArray[np.bool_]:
    """The uncovered cells in which any of these fields is active."""
    fields = list(fields)
    shown = uncovered_cells(fields[0], patch)
    if all(has_inactive(field._storage) for field in fields):
        shown &= np.any([field.active(patch) for field in fields], axis=0)
    return shown


def contents(field: Field) -> tuple[Storage, list[Doubles]]:
    return field._storage, field._arrays


def make_all_active(field: Field) -> None:
    field._storage = field._storage.whole


def take_activity(target: Field, source: Field) -> None:
    """Make the same cells inactive as in a field of the same mesh. Collective."""
    target._storage = with_activity_of(source._storage, target._storage)


def copy_level(theirs: Layout, source: Doubles, ours: Layout, target: Doubles, face_axis: int | None = None) -> None:
    """Copy cells or faces between two layouts of the same blocks."""
    if source is target:
        return
    known, key = _REGIONS.setdefault(ours, {}), (int(theirs.ghosts[0]), face_axis)
    if key not in known:
        blocks, boxes = np.arange(len(ours.mine)), with_values(ours.grid, _with_last_face(ours.own_boxes, face_axis))
        known[key] = regions_in(ours, blocks, boxes)
        locate(known[key], SOURCE, theirs, blocks, boxes[:, 0])
    copy_regions(known[key], source, target)


def copy_values(field: Field, storage: Storage, arrays: list[Doubles]) -> None:
    """Copy a field into arrays of the same mesh, which may have other ghosts, on the levels that both have."""
    for number, (ours, target) in enumerate(zip(storage.layouts, arrays, strict=True)):
        own = storage.first + number - field._storage.first
        if 0 <= own < len(field._arrays):
            copy_level(field._storage.layouts[own], field._arrays[own], ours, target)
