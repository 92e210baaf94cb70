"""One value per cell of a hierarchy."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.errors import InputError
from amrmg.fields.picture import gather_section
from amrmg.fields.reductions import integral
from amrmg.fields.storage import Storage, storage_of
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import UNCOVERED
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.patch import Patch
from amrmg.pictures import drawing


class Field:
    """Values at the cell centres of every patch, zero at first. A patch's values exist only on its owner.

    `field[patch]` is a NumPy view indexed [i, j, k]. `min`, `max` and `integral` are collective, and use only
    cells that no finer level covers.
    """

    def __init__(self, mesh: Hierarchy) -> None:
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a Field needs a Hierarchy, not {type(mesh).__name__}")
        self.mesh = mesh
        self._storage = storage_of(mesh)
        self._arrays: list[Doubles] = [layout.zeros() for layout in self._storage.layouts]

    def _view(self, array: NDArray[Any], patch: Patch) -> NDArray[Any]:
        level = self.mesh.levels[patch.level]
        if patch.owner != self.mesh.comm.rank:
            raise InputError(f"patch {patch.index} of level {patch.level} lives on rank {patch.owner}, not on this one")
        layout = self._storage.layouts[patch.level]
        block = layout.local(self._storage.block_of_patch[patch.level][patch.index])
        unused = (0,) * (3 - self.mesh.domain.dimension)
        return np.asarray(layout.view(array, int(block), level.boxes[patch.index])[unused].T)

    def _require_own(self, patch: Patch) -> None:
        levels = self.mesh.levels
        known = isinstance(patch, Patch) and patch.level < len(levels)
        if (
            not known
            or patch.index >= len(levels[patch.level].boxes)
            or levels[patch.level].patches[patch.index] != patch
        ):
            raise InputError(f"a Field is indexed by the patches of its own mesh, not by {patch!r}")

    def __getitem__(self, patch: Patch) -> NDArray[np.float64]:
        self._require_own(patch)
        return self._view(self._arrays[patch.level], patch)

    def __setitem__(self, patch: Patch, values: Any) -> None:
        self[patch][...] = values

    def uncovered(self, patch: Patch) -> NDArray[np.bool_]:
        """True in the cells of the patch that no finer level covers."""
        self._require_own(patch)
        return np.asarray(self._view(self._storage.levels[patch.level].flags, patch) == UNCOVERED)

    def copy(self) -> Field:
        arrays = [layout.zeros() for layout in self._storage.layouts]
        copy_values(self, self._storage, arrays)
        return wrap(self.mesh, self._storage, arrays)

    def _largest(self, sign: float) -> float:
        reduce = np.max if sign > 0 else np.min
        found = [
            sign * reduce(array, where=level.flags == UNCOVERED, initial=-sign * np.inf)
            for level, array in zip(self._storage.levels, self._arrays, strict=True)
        ]
        largest, has_nan = self.mesh.comm.maxima([np.max(found), np.isnan(found).any()])
        return np.nan if has_nan else sign * float(largest)

    def min(self) -> float:
        return self._largest(-1.0)

    def max(self) -> float:
        return self._largest(1.0)

    def integral(self) -> float:
        return integral(self._storage.levels, self._arrays)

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
            if self.mesh.comm.rank == 0:
                figure = drawing.draw(section, pieces, outlines=outlines, on_screen=path is None)
                if path is None:
                    drawing.show(figure)
                else:
                    drawing.save(figure, Path(path))
        return figure


def wrap(mesh: Hierarchy, storage: Storage, arrays: list[Doubles]) -> Field:
    """A Field over existing arrays."""
    field = Field.__new__(Field)
    field.mesh, field._storage, field._arrays = mesh, storage, arrays
    return field


def contents(field: Field) -> tuple[Storage, list[Doubles]]:
    return field._storage, field._arrays


def copy_values(field: Field, storage: Storage, arrays: list[Doubles]) -> None:
    """Copy a field into arrays of the same mesh, which may have another number of ghosts."""
    for theirs, source, ours, target in zip(
        field._storage.layouts, field._arrays, storage.layouts, arrays, strict=True
    ):
        for block, box in enumerate(ours.own_boxes):
            ours.view(target, block, box)[...] = theirs.view(source, block, box)
