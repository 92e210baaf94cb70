"""How far a nonlinear iteration has come, measured for each unknown against what varies in it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from amrmg.fields.states import State
from amrmg.kernels.compiled import Doubles
from amrmg.options import Options
from amrmg.solvers.iteration import Monitor
from amrmg.solvers.nonlinear.gauge import Gauge
from amrmg.solvers.stopping import EPSILON, ERROR_SLACK, floor_status

# A residual that no longer falls is at its floor if the last correction was this small next to the solution.
_NEGLIGIBLE_STEP = 1e-11
_NEGLIGIBLE_CHANGE = 1e-7  # or this small next to its variation, if rounding is seen to explain the residual
_NOISY_STEP = 1e-7
# A singular Jacobian gives no step either, but then the residual is still large.
_HIGHEST_FLOOR = 1e-2
# An unknown's own data do not count if the others drive it this much harder.
_DRIVEN = 1e6
# The error left by a step is the step times the fall of the residual, which is not believed beyond this.
_STEEPEST_FALL = 1e-3
_LAST_PLACES = 16


@dataclass
class Yardstick:
    """What each unknown is measured against: `references` are the residuals of the constants `offsets`.

    A step in time knows `scales`, how much each unknown varies. A steady solve reads that off its iterate.
    """

    gauge: Gauge
    offsets: Doubles
    references: Doubles
    scales: Doubles | None = None
    slack: float = ERROR_SLACK


def steady_yardstick(gauge: Gauge) -> Yardstick:
    offsets = gauge.offsets()
    return Yardstick(gauge, offsets, gauge.norms_of_constants(offsets))


class Record:
    """What a solve has come to."""

    def __init__(self) -> None:
        self.residuals: list[float] = []
        self.cycles = 0
        self.status = ""


class Progress(Record):
    """Judges each iterate of one solve.

    An unknown with no data of its own, whose constant solves its equation, is *driven*. Its reference is its largest
    residual so far, or the residual that the other unknowns cause in it.
    """

    def __init__(
        self,
        options: Options,
        yardstick: Yardstick,
        monitor: Monitor | None,
        *,
        rtol: float | None = None,
        reduction: float | None = None,
        warm: bool = True,
        near: bool = False,
    ) -> None:
        super().__init__()
        self.options, self.monitor, self.reduction, self.warm = options, monitor, reduction, warm
        self.yardstick, self._gauge = yardstick, yardstick.gauge
        self.near = near  # whether the guess is so good that one Newton step should do
        # From a start and a step that has failed, a better step than a damped one, if the problem knows of any.
        self.shorten: Callable[[State, State], State] | None = None
        self.rtol = options.rtol if rtol is None else rtol
        self._driven = ~(np.isfinite(yardstick.references) & (yardstick.references > 0))
        self.references = np.where(self._driven, 0.0, yardstick.references)
        self._nearer = np.full(len(self.references), np.inf)  # the residuals of better offsets, once those are known
        self._stuck_steps = np.full(len(self.references), np.inf)
        self.norms = np.zeros_like(self.references)
        self.cause = ""

    @property
    def targets(self) -> Doubles:
        return np.maximum(self.rtol * np.minimum(self.references, self._nearer), self.options.atol)

    @property
    def cycles_left(self) -> int:
        return self.options.max_cycles - self.cycles

    def relative(self, norms: Doubles) -> float:
        if not np.isfinite(norms).all():
            return np.inf
        return float(np.max(norms / np.where(self.references > 0, self.references, np.inf)))

    def _drive_on(self, unknown: int) -> float:
        drive = self._gauge.drive_on(unknown, self.yardstick.offsets[unknown]) if len(self.norms) > 1 else 0.0
        return drive if drive < np.inf else 0.0

    def find_driven(self, norms: Doubles, part: float = 1.0) -> None:
        """Note the unknowns whose own data turn out to be mere round-off, such as sin(pi).

        Only those are asked whose `norms`, at the present state, exceed this `part` of their references.
        """
        for unknown in np.flatnonzero(~self._driven & (norms > part * self.references) & (norms < np.inf)).tolist():
            if self._drive_on(unknown) > _DRIVEN * self.references[unknown]:
                self._driven[unknown], self.references[unknown] = True, 0.0

    def _follow_drives(self, norms: Doubles) -> None:
        for unknown in np.flatnonzero(self._driven & np.isfinite(norms)).tolist():
            self.references[unknown] = max(self.references[unknown], norms[unknown], self._drive_on(unknown))

    def record(self, norms: Doubles, step: State | None = None) -> None:
        """`norms` are those of the present state, which `step` has led to."""
        self.norms = norms
        self._follow_drives(norms)
        self.residuals.append(self.relative(norms))
        if self.monitor:
            self.monitor(self.cycles, self.residuals[-1])
        if self.reduction is not None and len(self.residuals) < 3:
            self.rtol = self.reduction * self.residuals[1] if self.cycles else 0.0
        if not np.isfinite(norms).all():
            self.give_up("the iteration diverged")
        elif (norms <= self.targets).all() and self._is_accurate(step):
            self.status = "converged"
        elif self.cycles_left <= 0:
            falling = len(self.residuals) < 3 or self.residuals[-1] < self.residuals[-2] / 2
            self.give_up("max_cycles is too low for this tolerance" if falling else "the residual has stopped falling")

    def _is_accurate(self, step: State | None) -> bool:
        """The largest residual may lie in a good conductor, and hide one that does far more harm elsewhere.

        So a small residual counts only after a step, and only if that step leaves a small error.
        """
        if self.reduction is not None or (self.norms <= self.options.atol).all():
            return True
        if step is None or len(self.residuals) < 2:
            return len(self.residuals) > 1
        if self.yardstick.scales is None:
            self._follow_offsets()
        fall = min(max(self.residuals[-1] / (self.residuals[-2] or 1.0), _STEEPEST_FALL), 1.0)
        steps = self._gauge.sizes(step)
        return bool((self.norms <= self.targets).all() and (fall * steps <= self._allowed_errors(steps)).all())

    def _allowed_errors(self, steps: Doubles) -> Doubles:
        yardstick = self.yardstick
        if yardstick.scales is None:
            solution = self._gauge.extremes(self._gauge.state.u)
            scales, sizes = np.array([(each.variation, each.size) for each in solution]).T
        else:
            scales, sizes = np.maximum(yardstick.scales, steps), abs(yardstick.offsets) + yardstick.scales
        return np.maximum(yardstick.slack * self.rtol * scales, _LAST_PLACES * EPSILON * sizes)

    def _follow_offsets(self) -> None:
        """A solution may turn out to lie far from its first guess, as where a reaction holds it."""
        solution, offsets = self._gauge.extremes(self._gauge.state.u), self.yardstick.offsets
        middles, variations = np.array([(each.middle, each.variation) for each in solution]).T
        far = abs(middles - offsets) > 2 * variations + _LAST_PLACES * EPSILON * abs(middles)
        if far.any():
            offsets[far] = middles[far]
            norms = self._gauge.norms_of_constants(offsets)
            self._nearer = np.where(far & ~self._driven & np.isfinite(norms), norms, self._nearer)

    def forgets_trial(self, changes: Doubles, first_norms: Doubles) -> bool:
        """If iterating only confirmed the first guess, which met the targets, go back to its record and say so."""
        if self.reduction is not None or not (changes <= self._allowed_errors(changes)).all():
            return False
        self.norms, self.cycles, self.residuals = first_norms, 0, self.residuals[:1]
        return True

    def floor_status(self, step: State, norms: Doubles) -> str:
        """For a residual that has stopped falling: the verdict if rounding explains that, or else nothing."""
        gauge, steps = self._gauge, self._gauge.sizes(step)
        if (steps <= _HIGHEST_FLOOR * gauge.sizes(gauge.state.u)).all():  # or else a drive may be far too large
            self.find_driven(norms, self.rtol)
            self._follow_drives(norms)
        solution = gauge.extremes(gauge.state.u)
        variations, sizes = np.transpose([(each.variation, each.size) for each in solution])
        is_still = steps <= np.maximum(_NEGLIGIBLE_STEP * sizes, _NEGLIGIBLE_CHANGE * variations)
        # In a nearly singular problem, rounding keeps the steps well above that.
        is_still |= (steps >= self._stuck_steps / 2) & (steps <= _NOISY_STEP * sizes)
        self._stuck_steps = steps
        has_fallen = norms <= _HIGHEST_FLOOR * self.references
        is_done = (norms <= self.targets) & (steps <= self._allowed_errors(steps))
        at_floor = is_done | (has_fallen & (steps <= _NEGLIGIBLE_STEP * sizes))
        if not at_floor.all() and (is_still | is_done).any():
            # An iterate that has blown up is at the floor of its own size, which is no excuse.
            is_sane = has_fallen | (sizes <= 2 * abs(self.yardstick.offsets))
            at_floor |= norms <= gauge.rounding(is_sane & (is_still | is_done))
        if not at_floor.all():
            return ""
        if self.yardstick.scales is None and self.yardstick.offsets.any():  # the wall data's own rounding is excused
            is_done |= norms <= self.rtol * np.nan_to_num(gauge.norms_of_constants(np.zeros(len(norms))), posinf=0.0)
        statuses = {floor_status(self.rtol, each) for each, done in zip(solution, is_done, strict=True) if not done}
        return "round_off" if "round_off" in statuses else "converged"

    def is_stranded(self, steps: Doubles, sizes: Doubles) -> bool:
        """Whether no unknown moves at all, however large the residual."""
        return bool((steps <= _NEGLIGIBLE_STEP * sizes).all())

    def give_up(self, cause: str) -> None:
        self.status, self.cause = "not_converged", cause
