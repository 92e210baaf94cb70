"""Floating regions: connected sets of cells in which the solution is fixed only up to a constant."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import UNCOVERED
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.reductions import worst_place

Labels = Sequence[NDArray[np.int32]]


def _cell_volumes(layout: Layout) -> Doubles:
    volumes = layout.zeros()
    for block, box in enumerate(layout.own_boxes):
        x, y, z = (layout.grid.measures(axis, np.arange(*box[:, axis]))[2] for axis in range(3))
        layout.view(volumes, block, box)[...] = x * (y * z[:, None])[..., None]
    return volumes


class FloatingRegions:
    """Cells with label n > 0 form region n - 1. The order of the regions depends on the ranks; no result does."""

    def __init__(self, levels: Sequence[LevelStorage], labels: Labels, count: int) -> None:
        self.levels, self.count, self.comm = levels, count, levels[0].layout.comm
        self._cells = [
            np.flatnonzero((own > 0) & (level.flags == UNCOVERED)) for level, own in zip(levels, labels, strict=True)
        ]
        self._regions = [own[cells] - 1 for own, cells in zip(labels, self._cells, strict=True)]

    @cached_property
    def _weights(self) -> list[Floats]:
        return [_cell_volumes(level.layout)[cells] for level, cells in zip(self.levels, self._cells, strict=True)]

    @cached_property
    def _volumes(self) -> Floats:
        volumes = self._sums(self._weights)
        return np.where(volumes > 0, volumes, 1.0)

    def _sums(self, terms: Sequence[Floats]) -> Floats:
        """As in `reductions.sums`, terms are rounded to grids on which addition is exact: two for each region."""
        values, regions = np.concatenate(terms), np.concatenate(self._regions)
        cells, largest = sum(level.layout.all_cells for level in self.levels), np.zeros(self.count)
        np.maximum.at(largest, regions, abs(values))
        exponents = np.frexp(self.comm.maxima(largest) * cells)[1]
        coarse = np.ldexp(1.5, np.minimum(exponents + 2, 1022))[regions]
        fine = np.ldexp(coarse, cells.bit_length() - 50)
        heads = (values + coarse) - coarse
        parts = [np.bincount(regions, part, self.count) for part in (heads, ((values - heads) + fine) - fine)]
        return np.asarray(self.comm.sum(np.array(parts, dtype=np.float64)).sum(axis=0))

    def means(self, arrays: Sequence[Doubles]) -> Floats:
        """Collective."""
        parts = zip(arrays, self._cells, self._weights, strict=True)
        return self._sums([array[cells] * weights for array, cells, weights in parts]) / self._volumes

    def subtract(self, arrays: Sequence[Doubles], amounts: Floats) -> None:
        for array, cells, regions in zip(arrays, self._cells, self._regions, strict=True):
            array[cells] -= amounts[regions]

    def place(self, sizes: Floats) -> str:
        """In words, a cell of the region whose size is largest. Collective."""
        arrays = [level.layout.zeros() for level in self.levels]
        self.subtract(arrays, sizes)
        return worst_place(self.levels, arrays)
