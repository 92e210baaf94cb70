"""Krylov acceleration of the cycles.

This is left-preconditioned GMRES in Anderson's form: the next iterate is the combination of recent cycle results
whose correction would be least. It needs no symmetry, and every step starts from a true residual.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.simd import pad
from amrmg.mesh.memory import TooLargeError, require_memory
from amrmg.operators.level import LevelOperator
from amrmg.parallel.communicator import Communicator
from amrmg.spaces.reductions import Arrays, largest_magnitude, sums

# Each remembered cycle takes two vectors, so large meshes remember fewer.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _REMEMBERED_CELLS = 20, 60, 1 << 24
_TRIFLING_CELLS = 1 << 17  # too few to be worth asking how much memory is left
_REGULARISATION = 1e-13


class Vectors(Protocol):
    """The unknowns that GMRES mixes, `count` of them on all ranks. Its sums must not depend on the ranks."""

    comm: Communicator
    count: int
    arrays: Sequence[Doubles]

    def largest(self, vector: Arrays) -> float: ...

    def products(self, vector: Arrays, others: Sequence[Arrays], bound: float) -> Doubles:
        """`bound` is one on the sum of the terms' sizes."""

    def add(self, vector: Arrays, factor: float) -> None: ...


class CellVectors:
    def __init__(self, levels: Sequence[LevelOperator]) -> None:
        self.levels, self.storages, self.comm = levels, [level.storage for level in levels], levels[0].layout.comm
        self.count = sum(level.layout.all_cells for level in levels)
        self.arrays: Arrays = [level.u for level in levels]

    def largest(self, vector: Arrays) -> float:
        return largest_magnitude(self.storages, vector)

    def products(self, vector: Arrays, others: Sequence[Arrays], bound: float) -> Doubles:
        return sums(self.storages, [(vector, each) for each in others], by_volume=False, bounds=[bound] * len(others))

    def add(self, vector: Arrays, factor: float) -> None:
        for level, array in zip(self.levels, vector, strict=True):
            level.add(array, factor)


class Accelerator:
    def __init__(self, vectors: Vectors) -> None:
        self.vectors = vectors
        self.window = min(max(_REMEMBERED_CELLS // vectors.count, _SHORTEST_WINDOW), _LONGEST_WINDOW)
        while vectors.count > _TRIFLING_CELLS and self.window > 2 and not self._window_fits():
            self.window = max(self.window // 2, 2)
        self._directions: list[list[Doubles]] = []  # recent corrections, of length 1
        self._lengths: list[float] = []
        self._changes: list[list[Doubles]] = []  # from each cycle's result to the next one's
        self._result: list[Doubles] = []
        self._cosines = np.empty((0, 0))

    def _window_fits(self) -> bool:
        """Collective."""
        vector_bytes = sum(array.nbytes for array in self.vectors.arrays)
        try:
            require_memory(self.vectors.comm, (2 * self.window + 1) * vector_bytes, self.vectors.count)
        except TooLargeError:
            return False
        return True

    def improve(self, correction: Sequence[Reals], factor: float) -> None:
        """Call when factor*correction has just been added to u."""
        direction = [pad(array) for array in correction]
        largest = self.vectors.largest(direction)
        if not 1e-150 < largest < 1e140:  # its square must be a number
            return
        length = math.sqrt(self.vectors.products(direction, [direction], largest**2 * self.vectors.count)[0])
        for array in direction:
            array /= length
        self._remember(direction, length * factor)
        if not self._changes:
            return
        # Minimise |sum of weight*correction| with weights that add up to 1.
        sizes = self._lengths[-1] / np.array(self._lengths)
        weights = sizes * np.linalg.solve(self._cosines + _REGULARISATION * np.eye(len(sizes)), sizes)
        for share, change in zip((weights / weights.sum()).cumsum(), self._changes, strict=False):
            self.vectors.add(change, -share)

    def _remember(self, direction: list[Doubles], length: float) -> None:
        if len(self._directions) == self.window:
            del self._directions[0], self._lengths[0], self._changes[0]
            self._cosines = self._cosines[1:, 1:]
        self._cosines = np.pad(self._cosines, (0, 1), constant_values=1.0)
        if self._directions:
            self._cosines[-1, :-1] = self._cosines[:-1, -1] = self.vectors.products(direction, self._directions, 1.0)
            for now, array in zip(self.vectors.arrays, self._result, strict=True):
                np.subtract(now, array, out=array)
            self._changes.append(self._result)
        self._directions.append(direction)
        self._lengths.append(length)
        self._result = [pad(array) for array in self.vectors.arrays]
