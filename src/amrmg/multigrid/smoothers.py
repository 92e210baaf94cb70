"""Smoothers. Each relaxes a level between the transfers that the cycle wants before and after."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from amrmg.kernels.sweeps import BLACK, RED, RED_FROM_ZERO
from amrmg.multigrid.level import Stages, Sweeper
from amrmg.parallel.program import perform


class Smoother:
    """A subclass says what one sweep does."""

    def __init__(self, sweeper: Sweeper) -> None:
        self.sweeper, self.level = sweeper, sweeper.fine

    def factorise(self) -> None:
        """Called whenever the stencil has changed."""

    def sweep(self, number: int) -> None:
        """Improve `level.e` once. `number` counts a visit's sweeps, for smoothers that alternate."""
        raise NotImplementedError

    def smooth(self, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> None:
        if from_zero:
            perform(self.level.e.fill, 0)
        self.sweeper.run(before)
        for number in range(sweeps):
            perform(self.sweep, number + (sweeps if before else 0))
        self.sweeper.run(after)


class RedBlack(Smoother):
    """Red-black Gauss-Seidel, over-relaxed by `omega`, in one pass over memory with the transfer."""

    def __init__(self, sweeper: Sweeper, omega: float) -> None:
        super().__init__(sweeper)
        self.omega = omega

    def _stages(self, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> Stages:
        colours = (RED, BLACK) * sweeps
        return (*before, *((RED_FROM_ZERO, *colours[1:]) if from_zero and sweeps else colours), *after)

    def smooth(self, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> None:
        if from_zero and sweeps:
            self.level.set_open_ghosts()
        elif from_zero:
            perform(self.level.e.fill, 0)
        self.sweeper.run(self._stages(sweeps, before, after, from_zero), self.omega)


class InTurn(Smoother):
    """Applies several improvements, such as other smoothers or whole cycles on auxiliary grids, one after another."""

    def __init__(self, sweeper: Sweeper, parts: Sequence[Callable[[], None]]) -> None:
        super().__init__(sweeper)
        self.parts = parts

    def sweep(self, number: int) -> None:
        for part in self.parts:
            part()
