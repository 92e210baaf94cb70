"""The integral of a capacity over its unknown, cell by cell, and its inverse."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from amrmg.equations.system import previous_name
from amrmg.equations.term import Term
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.parallel.communicator import Communicator

Arrays = Sequence[Doubles]
Evaluate = Callable[[Term, Arrays, Mapping[str, Arrays]], None]

_ITERATIONS = 60
_ROUGHLY, _CLOSELY = 1e-3, 1e-10


class Enthalpy:
    """Of the unknown `name`. Arrays have one entry per level. Every method is collective."""

    def __init__(self, name: str, capacity: Term, integral: Term, evaluate: Evaluate, comm: Communicator) -> None:
        self._name, self.capacity, self._integral, self._evaluate, self._comm = name, capacity, integral, evaluate, comm

    def between(self, start: Arrays, stop: Arrays) -> list[Doubles]:
        out = [pad(np.zeros(len(array))) for array in start]
        self._evaluate(self._integral, out, {previous_name(self._name): start, self._name: stop})
        return out

    def capacities(self, values: Arrays) -> list[Doubles]:
        out = [pad(np.zeros(len(array))) for array in values]
        self._evaluate(self.capacity, out, {self._name: values})
        return out

    def after_gains(
        self, start: Arrays, gains: Arrays, tolerances: Arrays, lows: Arrays, highs: Arrays
    ) -> list[Doubles]:
        """The values that hold these gains: by Newton's method, with bisection where it leaves the bracket."""
        trial, lows, highs = ([pad(array) for array in arrays] for arrays in (start, lows, highs))
        for _ in range(_ITERATIONS):
            excess = [gained - gain for gained, gain in zip(self.between(start, trial), gains, strict=True)]
            is_off = [
                ~(abs(each) <= tolerance) & (high - low > np.spacing(abs(u)))
                for each, tolerance, low, high, u in zip(excess, tolerances, lows, highs, trial, strict=True)
            ]
            if not self._comm.max(any(each.any() for each in is_off)):
                break
            for number, capacity in enumerate(self.capacities(trial)):
                u, low, high = trial[number], lows[number], highs[number]
                is_above = np.where(np.isnan(excess[number]), u > start[number], excess[number] > 0)
                np.copyto(high, u, where=is_above)
                np.copyto(low, u, where=~is_above)
                step = u - excess[number] / capacity
                np.copyto(u, np.where((low < step) & (step < high), step, (low + high) / 2), where=is_off[number])
        return trial

    def mixed(
        self, states: Sequence[Arrays], extra: Sequence[Arrays], weights: Sequence[float], guess: Arrays
    ) -> list[Doubles]:
        """The values that hold the weighted mean of these states' enthalpies, which are `extra` to the guess's.

        A cell keeps its `guess` if no value nearby does, as where the mean is more than a saturated soil can hold.
        """
        gains, tolerances, lows, highs = [], [], [], []
        by_level = zip(*extra, strict=True)
        for held, values in zip(map(np.nan_to_num, by_level), zip(guess, *states, strict=True), strict=True):
            gains.append(pad(np.asarray(sum(weight * each for weight, each in zip(weights, held, strict=True)))))
            tolerances.append(_CLOSELY * abs(held).max(axis=0))
            low, high = np.min(values, axis=0), np.max(values, axis=0)
            lows.append(pad(low - (high - low)))
            highs.append(pad(high + (high - low)))
        for level, ends in enumerate(zip(self.between(guess, lows), self.between(guess, highs), strict=True)):
            gains[level][(gains[level] < ends[0]) | (gains[level] > ends[1])] = 0.0
        return self.after_gains(guess, gains, tolerances, lows, highs)

    def shortened(self, start: Arrays, step: Arrays) -> list[Doubles]:
        """A Newton step, cut short in the cells that it would give more enthalpy than its linearisation reckoned."""
        ends = [pad(array + change) for array, change in zip(start, step, strict=True)]
        gains = [capacity * change for capacity, change in zip(self.capacities(start), step, strict=True)]
        is_fine = [abs(whole) <= 2 * abs(gain) for whole, gain in zip(self.between(start, ends), gains, strict=True)]
        tolerances = [np.where(fine, np.inf, _ROUGHLY * abs(gain)) for fine, gain in zip(is_fine, gains, strict=True)]
        lows, highs = (list(map(extreme, start, ends)) for extreme in (np.minimum, np.maximum))
        found = self.after_gains(start, gains, tolerances, lows, highs)
        return [
            pad(np.where(fine, change, end - array))
            for fine, change, end, array in zip(is_fine, step, found, start, strict=True)
        ]
