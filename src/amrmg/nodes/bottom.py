"""The direct solve on the coarsest grid of nodes, which every rank repeats."""

from __future__ import annotations

from typing import Any

import numpy as np

from amrmg.multigrid.bottom import Inverse, invert
from amrmg.nodes.correction import NodeCorrection


class NodeDirectSolver:
    """A singular matrix is bordered by the constants."""

    def __init__(self, level: NodeCorrection, singular: bool) -> None:
        self.level, self.singular = level, singular
        operator, grid = level.operator, level.operator.grid
        own = grid.keys[operator.rows]
        keys = np.concatenate(grid.comm.allgather(own))
        self._order = np.argsort(keys)
        keys = keys[self._order]
        self._own = np.searchsorted(keys, own)
        neighbours = self._gathered(operator.halo.extended(grid.keys.astype(np.float64))[operator.columns])
        self._has_row = np.isin(neighbours, keys)
        self._rows, self._columns = np.nonzero(self._has_row)[0], np.searchsorted(keys, neighbours[self._has_row])
        self._inverse: Inverse = np.zeros_like

    def _gathered(self, by_row: Any) -> Any:
        return np.concatenate(self.level.operator.comm.allgather(by_row))[self._order]

    def factorise(self) -> None:
        matrix, size = self._gathered(self.level.matrix), len(self._order)
        parts = [(self._rows, self._columns, matrix[self._has_row])]
        if self.singular:
            every, border, ones = np.arange(size), np.full(size, size), np.ones(size)
            parts += [(every, border, ones), (border, every, ones)]
        if size:
            self._inverse = invert(parts)

    def solve(self) -> float:
        """Returns the constant that had to be taken off the right-hand side."""
        level, rows = self.level, self.level.operator.rows
        with level.profile.section(level.name, "direct solve"):
            solution = self._inverse(np.append(self._gathered(level.r[rows]), [0.0] * self.singular))
            level.e[rows] = solution[self._own]
        return float(solution[-1]) if self.singular else 0.0
