"""The one loop of every solve: improve the unknowns, then have the result judged."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.solvers.krylov import Accelerator, Vectors
from amrmg.solvers.record import Change, Record, has_stalled, is_flat, is_slow
from amrmg.spaces.states import State

Judge = TypeVar("Judge", bound=Record)

_ROUNDING = 1e-13  # of a correction, next to the sum of all of them
_NOTHING = 1e-150


class Iteration(ABC, Generic[Judge]):
    def run(self, judge: Judge) -> None:
        """Follows a first residual, which `judge` has recorded."""
        while judge.goes_on():
            self.advance(judge)

    @abstractmethod
    def advance(self, judge: Judge) -> None: ...


class Cycling(Iteration[Judge]):
    """Multigrid cycles. With `krylov` "auto", GMRES sets in once they prove slow, or at once if they will."""

    def begin(self, krylov: str, *, will_be_slow: bool = False) -> None:
        self._krylov = "gmres" if will_be_slow and krylov == "auto" else krylov
        self._accelerator: Accelerator | None = None
        self.accelerated_from: int | None = None

    @abstractmethod
    def take_cycle(self) -> Change:
        """Change the unknowns, whose residual is at hand."""

    @abstractmethod
    def residual(self) -> Doubles:
        """Each unknown's max norm."""

    @abstractmethod
    def vectors(self) -> Vectors: ...

    def accelerated_cycle(self, judge: Judge) -> Change:
        return self.accelerate(judge, self.take_cycle())

    def accelerate(self, judge: Judge, change: Change) -> Change:
        """Follows a cycle."""
        judge.cycles += 1
        is_wanted = self._krylov == "gmres" or (self._krylov == "auto" and is_slow(judge.streak))
        if self._accelerator is None and is_wanted:
            self._accelerator, self.accelerated_from = Accelerator(self.vectors()), judge.cycles
        if self._accelerator:
            self._accelerator.improve([array for arrays in change.arrays for array in arrays], change.factor)
        return change

    def advance(self, judge: Judge) -> None:
        change = self.accelerated_cycle(judge)
        self.conclude(judge, self.residual(), change)

    def conclude(self, judge: Judge, norms: Doubles, change: Change) -> None:
        judge.record(norms, change)
        if not judge.status and has_stalled(judge.streak):
            judge.give_up("the residual has stopped falling")


class Target(Record):
    """Ends the linear solve within a Newton step. It vouches for nothing, since the stopping rule judges the step.

    With `fixed`, exactly `most_cycles` are run. An `impatient` one also ends once the residual falls slowly. If the
    solution `is_step`, it will be added to the unknowns as it is, and not scaled as the slope of a branch is.
    """

    def __init__(
        self, wanted: Doubles, most_cycles: int, *, fixed: bool = False, is_step: bool = False, impatient: bool = False
    ) -> None:
        super().__init__()
        self.is_step, self._is_impatient = is_step, impatient
        self.wanted, self.most_cycles, self.fixed = np.where(wanted > 0, wanted, _NOTHING), most_cycles, fixed
        self.streak = [np.inf]

    def krylov(self, option: str) -> str:
        """Counted cycles are plain ones, unless GMRES is asked for by name."""
        return "none" if self.fixed and option == "auto" else option

    def pursue(self, cycles: Cycling[Target], solution: State, sizes: Callable[[State], Doubles]) -> Target:
        """`solution` is where the cycles add up their corrections."""
        self._solution, self._sizes = solution, sizes
        cycles.run(self)
        return self

    def record(self, norms: Doubles, change: Change | None = None) -> None:
        self.norms = norms
        if not self.fixed:
            self.streak.append(float(np.max(norms / self.wanted)))
        if self.cycles == self.most_cycles or (not self.fixed and (self.streak[-1] <= 1 or self._is_stuck(change))):
            self.status = "ended"

    def _is_stuck(self, change: Change | None) -> bool:
        if self._is_impatient and is_flat(self.streak):
            return True
        if change is None or self.streak[-1] <= self.streak[-2] / 2:
            return False
        return bool((change.sizes(self._sizes) <= _ROUNDING * self._sizes(self._solution)).all())
