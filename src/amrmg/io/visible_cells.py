"""The cells that no finer level covers, as a VTKHDF UnstructuredGrid.

VTK takes one refinement ratio for all axes of an OverlappingAMR, so it cannot show a mesh whose ratio differs by axis.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from amrmg.parallel.files import Piece

if TYPE_CHECKING:
    from amrmg.fields.field import Field
    from amrmg.mesh.level import Level
    from amrmg.mesh.patch import Patch

_VALUE, _KIND = np.dtype("<f8"), np.dtype("u1")
# VTK's pixel and voxel, by dimension. Their corners are ordered with x fastest.
_CELL_KINDS = {2: 8, 3: 11}


def in_file_order(values: NDArray[Any], components: int | None) -> NDArray[Any]:
    """With any components running fastest, and then x."""
    return values.T if components is None else np.moveaxis(values.T, 0, -1)


class VisibleCells:
    """Each patch gives all of its points and its visible cells, patch after patch. Making one is collective."""

    def __init__(self, fields: Mapping[str, Field]) -> None:
        self._fields, self._any_field = fields, next(iter(fields.values()))
        mesh = self._mesh = self._any_field.mesh
        self._dimension, self._on_nodes = mesh.domain.dimension, mesh.domain.centering == "node"
        self._corners = 2**self._dimension
        boxes = np.concatenate([level.boxes for level in mesh.levels])
        self._first_boxes = np.cumsum([0, *(len(level.boxes) for level in mesh.levels)])
        points = ((boxes[:, 1] - boxes[:, 0])[:, : self._dimension] + 1).prod(axis=1)
        cells = np.zeros_like(points)
        for number, _, patch in self._local_patches():
            cells[number] = self._visible(patch).sum()
        cells = mesh.comm.sum(cells)
        self._first_points, self._first_cells = points.cumsum() - points, cells.cumsum() - cells
        self._points, self._cells = int(points.sum()), int(cells.sum())
        self._index = np.dtype("<i4" if max(self._points, self._cells * self._corners) < 2**31 else "<i8")

    def describe(self, root: Any) -> None:
        """The attributes and small datasets of the group /VTKHDF."""
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root["NumberOfPoints"] = np.array([self._points], dtype=np.int64)
        root["NumberOfCells"] = np.array([self._cells], dtype=np.int64)
        root["NumberOfConnectivityIds"] = np.array([self._cells * self._corners], dtype=np.int64)

    def datasets(self) -> dict[str, tuple[np.dtype[Any], tuple[int, ...]]]:
        """The type and shape of each large dataset, by its path in the file."""
        count = self._points if self._on_nodes else self._cells
        return {
            "VTKHDF/Points": (_VALUE, (self._points, 3)),
            "VTKHDF/Connectivity": (self._index, (self._cells * self._corners,)),
            "VTKHDF/Offsets": (self._index, (self._cells + 1,)),
            "VTKHDF/Types": (_KIND, (self._cells,)),
            **{
                self._path(name): (_VALUE, (count, field.components) if field.components else (count,))
                for name, field in self._fields.items()
            },
        }

    def pieces(self, offsets: Mapping[str, int]) -> Iterator[Piece]:
        """This rank's part of every dataset."""
        types = {path: dtype for path, (dtype, _) in self.datasets().items()}
        for number, level, patch in self._local_patches():
            for path, first, values in self._parts(number, level, patch):
                dtype = types[path]
                yield offsets[path] + first * dtype.itemsize, np.ascontiguousarray(values, dtype=dtype)

    def _parts(self, number: int, level: Level, patch: Patch) -> Iterator[tuple[str, int, NDArray[Any]]]:
        """For each dataset, the place of the patch's first entry, and its entries."""
        point, cell, visible = int(self._first_points[number]), int(self._first_cells[number]), self._visible(patch)
        (low, high), lower = level.boxes[patch.index], self._mesh.domain.lower
        points = np.zeros((*(side + 1 for side in visible.shape), 3))
        for axis in range(self._dimension):
            edges = lower[axis] + np.arange(low[axis], high[axis] + 1) * level.spacing[axis]
            points[..., axis] = edges.reshape(-1, *(1,) * axis)
        yield "VTKHDF/Points", 3 * point, points

        numbers = np.arange(points[..., 0].size).reshape(points.shape[:-1])
        first_corners = point + numbers[(slice(-1),) * self._dimension][visible]
        steps = numbers[(slice(2),) * self._dimension].ravel()
        yield "VTKHDF/Connectivity", cell * self._corners, first_corners[:, np.newaxis] + steps
        count = len(first_corners)
        if number == 0:
            yield "VTKHDF/Offsets", 0, np.zeros(1)
        yield "VTKHDF/Offsets", cell + 1, np.arange(cell + 1, cell + count + 1) * self._corners
        yield "VTKHDF/Types", cell, np.full(count, _CELL_KINDS[self._dimension])
        for name, field in self._fields.items():
            path, values = self._path(name), in_file_order(field[patch], field.components)
            yield (path, point, values) if self._on_nodes else (path, cell * (field.components or 1), values[visible])

    def _path(self, name: str) -> str:
        return f"VTKHDF/{'PointData' if self._on_nodes else 'CellData'}/{name}"

    def _visible(self, patch: Patch) -> NDArray[np.bool_]:
        """Indexed with x last, which is the order in the file."""
        from amrmg.fields.masks import shown_cells  # loads Numba, which the command line puts off

        return shown_cells(self._fields.values(), patch).T

    def _local_patches(self) -> Iterator[tuple[int, Level, Patch]]:
        """With each patch's number among those of all levels."""
        for level in self._mesh.levels:
            for patch in level.local_patches:
                yield int(self._first_boxes[level.index]) + patch.index, level, patch
