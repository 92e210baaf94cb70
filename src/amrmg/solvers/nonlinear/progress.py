"""How far a nonlinear iteration has come, measured for each unknown against its own first residual."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.solvers.iteration import Monitor
from amrmg.solvers.options import Options

# A residual that no longer falls is at its floor if the last correction was this small next to the solution.
_NEGLIGIBLE_STEP = 1e-11
# A singular Jacobian gives no step either, but then the residual is still large.
_HIGHEST_FLOOR = 1e-2


class Progress:
    """An unknown with no usable reference, whose zero guess solves its equation, takes its largest residual so far.

    In a system that may be mere round-off, so `drive_on(unknown)` is asked for the residual that the others cause.
    """

    def __init__(
        self,
        options: Options,
        references: Doubles,
        monitor: Monitor | None,
        *,
        rtol: float | None = None,
        reduction: float | None = None,
        warm: bool = True,
        near: bool = False,
    ) -> None:
        self.options, self.monitor, self.reduction, self.warm = options, monitor, reduction, warm
        self.near = near  # whether the guess is so good that one Newton step should do
        self.rtol = options.rtol if rtol is None else rtol
        self._floating = ~(np.isfinite(references) & (references > 0))
        self.references = np.where(self._floating, 0.0, references)
        self.drive_on: Callable[[int], float] | None = None
        self.norms = np.zeros_like(references)
        self.residuals: list[float] = []
        self.cycles = 0
        self.status = ""
        self.cause = ""

    @property
    def targets(self) -> Doubles:
        return np.maximum(self.rtol * self.references, self.options.atol)

    @property
    def cycles_left(self) -> int:
        return self.options.max_cycles - self.cycles

    def relative(self, norms: Doubles) -> float:
        if not np.isfinite(norms).all():
            return np.inf
        return float(np.max(norms / np.where(self.references > 0, self.references, np.inf)))

    def record(self, norms: Doubles) -> None:
        self.norms = norms
        self.references = np.where(
            self._floating & np.isfinite(norms), np.maximum(self.references, norms), self.references
        )
        for number in np.flatnonzero(self._floating).tolist():
            if self.drive_on and self.references[number] < (drive := self.drive_on(number)) < np.inf:
                self.references[number] = drive
        self.residuals.append(self.relative(norms))
        if self.monitor:
            self.monitor(self.cycles, self.residuals[-1])
        if self.reduction is not None and len(self.residuals) < 3:
            self.rtol = self.reduction * self.residuals[1] if self.cycles else 0.0
        if (norms <= self.targets).all() and np.isfinite(norms).all():
            self.status = "converged"
        elif not np.isfinite(norms).all():
            self.give_up("the iteration diverged")
        elif self.cycles_left <= 0:
            falling = len(self.residuals) < 3 or self.residuals[-1] < self.residuals[-2] / 2
            self.give_up("max_cycles is too low for this tolerance" if falling else "the residual has stopped falling")

    def is_negligible(self, steps: Doubles, sizes: Doubles, norms: Doubles) -> bool:
        settled = (steps <= _NEGLIGIBLE_STEP * sizes) & (norms <= _HIGHEST_FLOOR * self.references)
        return bool((settled | (norms <= self.targets)).all())

    def is_stranded(self, steps: Doubles, sizes: Doubles) -> bool:
        """Whether no unknown moves at all, however large the residual."""
        return bool((steps <= _NEGLIGIBLE_STEP * sizes).all())

    def give_up(self, cause: str) -> None:
        self.status, self.cause = "not_converged", cause
