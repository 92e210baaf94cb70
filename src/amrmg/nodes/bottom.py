"""The equations on the coarsest grid of nodes, which every rank gathers and solves."""

from __future__ import annotations

from typing import Any

import numpy as np

from amrmg.multigrid.bottom import Entries
from amrmg.nodes.correction import NodeCorrection
from amrmg.spaces.grid import Floats


class NodeRows:
    def __init__(self, level: NodeCorrection, singular: bool) -> None:
        self.level, self.singular = level, singular
        operator, grid = level.operator, level.operator.grid
        own = grid.keys[operator.rows]
        keys = np.concatenate(grid.comm.allgather(own))
        self._order, self.size = np.argsort(keys), len(keys)
        keys = keys[self._order]
        self._own = np.searchsorted(keys, own)
        neighbours = self._gathered(operator.halo.extended(grid.keys.astype(np.float64))[operator.columns])
        self._has_row = np.isin(neighbours, keys)
        self._rows, self._columns = np.nonzero(self._has_row)[0], np.searchsorted(keys, neighbours[self._has_row])

    def _gathered(self, by_row: Any) -> Any:
        return np.concatenate(self.level.operator.comm.allgather(by_row))[self._order]

    def floats(self) -> bool:
        return self.singular

    def entries(self, first: int) -> list[Entries]:
        return [(first + self._rows, first + self._columns, self._gathered(self.level.matrix)[self._has_row])]

    def border(self, first: int, place: int) -> list[Entries]:
        every, border, ones = first + np.arange(self.size), np.full(self.size, place), np.ones(self.size)
        return [(every, border, ones), (border, every, ones)]

    def right_side(self) -> Floats:
        return self._gathered(self.level.r[self.level.operator.rows])

    def take(self, solution: Floats) -> None:
        self.level.e[self.level.operator.rows] = solution[self._own]
