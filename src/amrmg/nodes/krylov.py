"""Anderson's acceleration of cycles on lists of nodes, which for a linear equation amounts to GMRES."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.parallel.communicator import Communicator

_WINDOW = 30


class NodeAccelerator:
    def __init__(self, comm: Communicator, arrays: Sequence[Doubles]) -> None:
        self.comm, self.arrays = comm, arrays
        self._count = int(comm.sum(sum(map(len, arrays)))[0])
        self._last: tuple[Doubles, Doubles] | None = None
        self._step_changes: list[Doubles] = []
        self._result_changes: list[Doubles] = []
        self._products = np.zeros((0, 0))

    def _products_with(self, vector: Doubles) -> Doubles:
        """With each change of the step. No entry exceeds 1, so rounding to two fixed grids makes the sums exact."""
        bits = self._count.bit_length()
        coarse, fine, parts = math.ldexp(1.5, bits + 2), math.ldexp(1.5, 2 * bits - 48), []
        for other in self._step_changes:
            terms = vector * other
            leading = (terms + coarse) - coarse
            parts.append((leading.sum(), ((terms - leading + fine) - fine).sum()))
        return self.comm.sum(parts).sum(axis=1)

    def _size(self, vector: Doubles) -> float:
        return self.comm.max(abs(vector).max(initial=0))

    def improve(self, steps: Sequence[Doubles], extra: float = 0.0) -> float:
        """A cycle has just moved the arrays by `steps`: mix in earlier results so as to shorten the next step.

        `extra` is one more number of the state, which is mixed alike and returned.
        """
        step, result = np.concatenate(steps), np.concatenate([*self.arrays, [extra]])
        last, self._last = self._last, (step, result)
        if last is None:
            return extra
        size, change = self._size(step), self._size(step - last[0])
        if not (0 < size < math.inf and 0 < change < math.inf):
            return extra
        if len(self._step_changes) == _WINDOW:
            del self._step_changes[0], self._result_changes[0]
            self._products = self._products[1:, 1:]
        self._step_changes.append((step - last[0]) / change)
        self._result_changes.append((result - last[1]) / change)
        self._products = np.pad(self._products, (0, 1))
        self._products[-1] = self._products[:, -1] = self._products_with(self._step_changes[-1])
        weights = size * np.linalg.lstsq(self._products, self._products_with(step / size), rcond=1e-13)[0]
        for weight, earlier in zip(weights, self._result_changes, strict=True):
            result = result - weight * earlier
        for array, values in zip(self.arrays, np.split(result, np.cumsum([*map(len, self.arrays)])), strict=False):
            array[:] = values
        return float(result[-1])
