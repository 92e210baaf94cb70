"""Krylov acceleration of the cycles.

This is left-preconditioned GMRES in Anderson's form: the next iterate is the combination of recent cycle results
whose correction would be least. It needs no symmetry, and every step starts from a true residual.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from amrmg.fields.reductions import largest_magnitude, sums
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.simd import pad
from amrmg.mesh.memory import TooLargeError, require_memory
from amrmg.operators.level import LevelOperator

# Each remembered cycle takes two vectors, so large meshes remember fewer.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _REMEMBERED_CELLS = 20, 60, 1 << 24
_TRIFLING_CELLS = 1 << 17  # too few to be worth asking how much memory is left
_REGULARISATION = 1e-13


class Accelerator:
    def __init__(self, levels: Sequence[LevelOperator]) -> None:
        self.levels, self.storages = levels, [level.storage for level in levels]
        cells = sum(level.layout.all_cells for level in levels)
        self.window = min(max(_REMEMBERED_CELLS // cells, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        while cells > _TRIFLING_CELLS and self.window > 2 and not self._window_fits(cells):
            self.window = max(self.window // 2, 2)
        self._directions: list[list[Doubles]] = []  # recent corrections, of length 1
        self._lengths: list[float] = []
        self._changes: list[list[Doubles]] = []  # from each cycle's result to the next one's
        self._result: list[Doubles] = []
        self._cosines = np.empty((0, 0))

    def _window_fits(self, cells: int) -> bool:
        """Collective."""
        vector_bytes = 8 * sum(level.layout.size for level in self.levels)
        try:
            require_memory(self.levels[0].layout.comm, (2 * self.window + 1) * vector_bytes, cells)
        except TooLargeError:
            return False
        return True

    def improve(self, correction: Sequence[Reals], factor: float) -> None:
        """Call when factor*correction has just been added to u."""
        direction = [pad(array) for array in correction]
        largest = largest_magnitude(self.storages, direction)
        if not 1e-150 < largest < 1e140:  # its square must be a number
            return
        bound = largest**2 * sum(level.layout.all_cells for level in self.levels)
        length = math.sqrt(sums(self.storages, [(direction, direction)], by_volume=False, bounds=[bound])[0])
        for array in direction:
            array /= length
        self._remember(direction, length * factor)
        if not self._changes:
            return
        # Minimise |sum of weight*correction| with weights that add up to 1.
        sizes = self._lengths[-1] / np.array(self._lengths)
        weights = sizes * np.linalg.solve(self._cosines + _REGULARISATION * np.eye(len(sizes)), sizes)
        for share, change in zip((weights / weights.sum()).cumsum(), self._changes, strict=False):
            for level, array in zip(self.levels, change, strict=True):
                level.add(array, -share)

    def _remember(self, direction: list[Doubles], length: float) -> None:
        if len(self._directions) == self.window:
            del self._directions[0], self._lengths[0], self._changes[0]
            self._cosines = self._cosines[1:, 1:]
        count = len(self._directions)
        self._cosines = np.pad(self._cosines, (0, 1), constant_values=1.0)
        if count:
            pairs = [(direction, earlier) for earlier in self._directions]
            self._cosines[-1, :-1] = self._cosines[:-1, -1] = sums(
                self.storages, pairs, by_volume=False, bounds=[1.0] * count
            )
            for level, array in zip(self.levels, self._result, strict=True):
                np.subtract(level.u, array, out=array)
            self._changes.append(self._result)
        self._directions.append(direction)
        self._lengths.append(length)
        self._result = [pad(level.u) for level in self.levels]
