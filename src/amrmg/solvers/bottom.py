"""The direct solve on the coarsest grid, which is one block on one rank."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from amrmg.geometry.boxes import list_cells
from amrmg.kernels.simd import LANES
from amrmg.solvers.level import Correction

# Upwind rows are not diagonally dominant, and swapping them for a larger pivot would fill the factors.
_PIVOT_THRESHOLD = 0.01


class DirectSolver:
    """A singular matrix is bordered by the constants: the solution has zero mean, and any imbalance is dropped."""

    def __init__(self, level: Correction, singular: bool) -> None:
        self.level, self.singular = level, singular
        layout, stencil = level.layout, level.stencil
        grid = layout.grid
        index, block = list_cells(layout.own_boxes)
        self._cells = layout.address(block, index)
        row = stencil.rows[index[:, 1] + index[:, 2] * grid.shape[1]]
        self._places = row + (index[:, 0] & -LANES) * stencil.width + index[:, 0] % LANES
        self._volumes = np.prod([grid.measures(axis, index[:, axis])[2] for axis in range(3)], axis=0)
        rows, columns, entries = [], [], []
        for entry in range(1, stencil.width):
            distance, side = divmod(entry - 1, 2 * grid.dimension)
            axis, neighbour = side >> 1, index.copy()
            neighbour[:, axis] += (1 + distance) * (1 if side & 1 else -1)
            wrapped = grid.inside(axis, neighbour[:, axis])
            exists = np.flatnonzero((wrapped == neighbour[:, axis]) | grid.is_periodic(axis))
            neighbour[:, axis] = wrapped
            rows.append(exists)
            columns.append(np.ravel_multi_index(tuple(neighbour[exists].T), tuple(grid.shape), order="F"))
            entries.append(self._places[exists] + entry * LANES)
        self._rows, self._columns, self._entries = map(np.concatenate, (rows, columns, entries))
        self._factors: Any = None

    def factorise(self) -> None:
        size, values = len(self._cells), self.level.stencil.values
        if size == 0:
            return
        self._inverse_diagonal = values[self._places].astype(np.float64)
        every, border = np.arange(size), np.full(size, size)
        parts = [(self._rows, self._columns, -values[self._entries]), (every, every, np.ones(size))]
        if self.singular:
            parts.append((every, border, self._inverse_diagonal / self._inverse_diagonal.max()))
            parts.append((border, every, self._volumes / self._volumes.sum()))
        rows, columns, data = (np.concatenate(column) for column in zip(*parts, strict=True))
        try:
            self._factors = splu(csc_array((data, (rows, columns))), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD)
        except RuntimeError:  # singular after all: the iteration will report that it makes no progress
            self._factors = None

    def solve(self) -> None:
        level = self.level
        if self._factors is not None:
            with level.profile.section(level.name, "direct solve"):
                scaled = level.r[self._cells] * self._inverse_diagonal
                level.e[self._cells] = self._factors.solve(np.append(scaled, 0.0) if self.singular else scaled)[
                    : len(scaled)
                ]
