"""One stored field's values on any boxes, at any resolution. Nothing here communicates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.algebra import subtract, union
from amrmg.geometry.boxes import Boxes, Vector, coarsen, extents, intersect, refine
from amrmg.geometry.search import overlaps
from amrmg.io.plotfile.contents import Contents, StoredLevel, refusing

Array = NDArray[np.float64]  # indexed [k, j, i]


def _part(array: NDArray[Any], holds: Boxes, wanted: Boxes) -> NDArray[Any]:
    (i, j, k), (i_stop, j_stop, k_stop) = (wanted - holds[0]).tolist()
    return array[k:k_stop, j:j_stop, i:i_stop]


class StoredField:
    """A cell that the file lacks takes the mean of the finer cells in it, or else the coarser cell's value.

    Both keep integrals and bounds, so that a density stays positive.
    """

    def __init__(self, contents: Contents, component: int) -> None:
        self._levels, self._dimension, self._component = contents.levels, contents.domain.dimension, component

    def fill(self, shape: Vector, boxes: Boxes, arrays: Sequence[Array]) -> None:
        """Fill one array for each box of a grid with this many cells across the domain."""
        below = max(number for number, level in enumerate(self._levels) if not (shape % level.shape).any())
        if (self._levels[below].shape == shape).all():
            self._fill_from(below, boxes, arrays)
            return
        self._fill_from_coarser(below, shape, boxes, arrays)
        if below + 1 < len(self._levels) and not (self._levels[below + 1].shape % shape).any():
            self._fill_from_finer(below + 1, shape, boxes, arrays)

    def _fill_from(self, number: int, boxes: Boxes, arrays: Sequence[Array]) -> None:
        level = self._levels[number]
        for stored, target in zip(*overlaps(level.boxes, boxes), strict=True):
            common = intersect(level.boxes[stored], boxes[target])
            _part(arrays[target], boxes[target], common)[...] = self._read(level, int(stored), common)
        lacking, origin = subtract(boxes, level.boxes)
        if len(lacking):
            parts = [_part(arrays[target], boxes[target], box) for box, target in zip(lacking, origin, strict=True)]
            self._fill_from_coarser(number - 1, level.shape, lacking, parts)

    def _fill_from_coarser(self, number: int, shape: Vector, boxes: Boxes, arrays: Sequence[Array]) -> None:
        ratio = shape // self._levels[number].shape
        under = coarsen(boxes, ratio)
        for box, coarse, array, values in zip(boxes, under, arrays, self._new_arrays(number, under), strict=True):
            parents = (np.arange(*box[:, axis]) // ratio[axis] - coarse[0, axis] for axis in (2, 1, 0))
            array[...] = values[np.ix_(*parents)]

    def _fill_from_finer(self, number: int, shape: Vector, boxes: Boxes, arrays: Sequence[Array]) -> None:
        ratio = self._levels[number].shape // shape
        footprints = coarsen(self._levels[number].boxes, ratio)
        targets, sources = overlaps(boxes, footprints)
        for target in np.unique(targets):
            covered = union(intersect(footprints[sources[targets == target]], boxes[target]))
            for box, values in zip(covered, self._new_arrays(number, refine(covered, ratio)), strict=True):
                children = values.reshape(np.column_stack([extents(box), ratio])[::-1].ravel())
                # Summed in a fixed order, so that the bits do not depend on how the boxes are cut.
                total = sum(children[:, k, :, j, :, i] for k, j, i in np.ndindex(*ratio[::-1]))
                _part(arrays[target], boxes[target], box)[...] = total / ratio.prod()

    def _new_arrays(self, number: int, boxes: Boxes) -> list[Array]:
        arrays = [np.empty(sides[::-1]) for sides in extents(boxes)]
        self._fill_from(number, boxes, arrays)
        return arrays

    def _read(self, level: StoredLevel, box: int, wanted: Boxes) -> NDArray[Any]:
        """Reads only the z planes that `wanted` reaches."""
        path, offset, dtype, stored = level.locate(box, self._dimension)
        planes = stored.copy()
        planes[:, 2] = wanted[:, 2]
        width, height, depth = extents(stored).tolist()
        skipped = (self._component * depth + int(wanted[0, 2] - stored[0, 2])) * width * height
        with refusing(path):
            count = int(extents(planes).prod())
            values = np.fromfile(path, dtype, count, offset=offset + skipped * dtype.itemsize)
            return _part(values.reshape(extents(planes)[::-1]), planes, wanted)
