"""The stopping rule of every solve. It measures each unknown against what varies in it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from amrmg.errors import counted
from amrmg.kernels.compiled import Doubles
from amrmg.options import Options
from amrmg.parallel.communicator import Communicator
from amrmg.solvers.offsets import Extremes
from amrmg.solvers.record import Change, Monitor, Record, has_stalled, is_flat
from amrmg.spaces.activity import Mask

EPSILON = math.ulp(1.0)
LAST_PLACES = 16 * EPSILON
# A solution is not converged while its error may exceed this many times rtol of its variation.
_ERROR_SLACK = 1000.0
_SLACK_AT_EXPECTED_FLOOR = 16.0
# A Newton step is about as large as the error. So a residual that no longer falls is at its floor after a step this
# small next to the solution,
NEGLIGIBLE_STEP = 1e-11
_NEGLIGIBLE_CHANGE = 1e-7  # or this small next to its variation, if rounding is seen to explain the residual
_NOISY_STEP = 1e-7
_SLOWEST_GAIN = 0.9
_MOST_NOISE = 1e-4  # of how far the solution lies from its first offset; rounding that moves it more is a failure
# A singular Jacobian gives no step either, but then the residual is still large.
_HIGHEST_FLOOR = 1e-2
# An unknown's own data do not count if the others drive it this much harder.
_DRIVEN = 1e6
# The error left by a Newton step is the step times the fall of the residual, which is not believed beyond this.
_STEEPEST_FALL = 1e-3
# Level 0 alone mostly shows that the solution varies enough, which spares a pass over the others.
_LEVEL_ZERO, _ALL_LEVELS = 1, None

Solution = Callable[[int | None], Extremes]


class Gauge(ABC):
    """What the rule measures, for each unknown. Every method is collective, and leaves the residual as it was."""

    comm: Communicator

    @abstractmethod
    def solution(self, levels: int | None) -> list[Extremes]:
        """On so many levels, or on all."""

    @abstractmethod
    def size_of(self, change: Change) -> Doubles: ...

    @abstractmethod
    def norms_of_constants(self, constants: Sequence[float | None] | Doubles) -> Doubles:
        """The residuals with the unknowns set to these constants. None keeps an unknown as it is."""

    @abstractmethod
    def is_rounding(self, norms: Doubles, targets: Doubles, blurred: Mask) -> Mask:
        """Where the rounding of the `blurred` unknowns explains what the residual exceeds its target by."""

    def least_eigenvalue(self) -> float:
        """A lower bound, if one is known."""
        return 0.0

    def largest_diagonal(self) -> float:
        """An upper bound, if one is known."""
        return 0.0

    def trial_change(self) -> Change | None:
        """What a cycle would do, if that can be told without doing it."""
        return None


@dataclass
class Yardstick:
    """What each unknown is measured against: `references` are the residuals of the constants `offsets`.

    A step in time knows `scales`, how much each unknown varies. A steady solve reads that off its iterate.
    `noise` is a residual that the rounding of the data accounts for. `rates` are the least residual that a unit of
    error causes, where a step in time knows that.
    """

    gauge: Gauge
    offsets: Doubles
    references: Doubles
    scales: Doubles | None = None
    slack: float = _ERROR_SLACK
    noise: float = 0.0
    rates: Doubles | None = None


class StoppingRule(Record):
    """Judges each iterate of one solve. A `reduction` takes the place of `rtol`, and counts from the first iterate.

    The largest residual may lie in a good conductor or at a wall, and hide one that does far more harm elsewhere. So
    a small residual counts only if a bound on the error, or the last change, is small too.

    An unknown with no data of its own, whose constant solves its equation, is *driven*. Its reference is its largest
    residual so far, or the residual that the other unknowns cause in it.
    """

    def __init__(
        self,
        options: Options,
        yardstick: Yardstick,
        monitor: Monitor | None = None,
        *,
        rtol: float | None = None,
        reduction: float | None = None,
    ) -> None:
        super().__init__()
        self.options, self.monitor, self.reduction = options, monitor, reduction
        self.yardstick, self._gauge, self.in_time = yardstick, yardstick.gauge, yardstick.scales is not None
        self.rtol = options.rtol if rtol is None else rtol
        self._driven = {number for number, norm in enumerate(yardstick.references.tolist()) if not 0 < norm < np.inf}
        self.references = yardstick.references.copy()
        for unknown in self._driven:
            self.references[unknown] = 0.0
        self._guess_sizes = np.zeros(len(self.references))
        self._nearer = self._guess_sizes + np.inf  # the residuals of better offsets, once those are known
        self._stuck_steps = self._nearer.copy()
        self._origins = yardstick.offsets.copy()

    @property
    def targets(self) -> Doubles:
        return np.maximum(self.rtol * np.minimum(self.references, self._nearer), self.options.atol)

    @property
    def cycles_left(self) -> int:
        return self.options.max_cycles - self.cycles

    def goes_on(self) -> bool:
        if not self.status and self.options.asks_to_stop(self._gauge.comm):
            self.status = "stopped"
        return not self.status

    def _shares(self, norms: Doubles) -> list[float]:
        pairs = zip(norms.tolist(), self.references.tolist(), strict=True)
        return [norm / (reference or math.inf) if norm < math.inf else math.inf for norm, reference in pairs]

    def relative(self, norms: Doubles) -> float:
        return max(self._shares(norms))

    def _drive_on(self, unknown: int) -> float:
        """The residual that the other unknowns alone cause in this one's equation."""
        constants: list[float | None] = [None] * len(self.references)
        constants[unknown] = self.yardstick.offsets[unknown]
        drive = float(self._gauge.norms_of_constants(constants)[unknown]) if len(constants) > 1 else 0.0
        return drive if drive < np.inf else 0.0

    def find_driven(self, norms: Doubles, part: float = 1.0) -> None:
        """Note the unknowns whose own data turn out to be mere round-off, such as sin(pi).

        Only those are asked whose `norms`, at the present state, exceed this `part` of their references.
        """
        for unknown in np.flatnonzero((norms > part * self.references) & (norms < np.inf)).tolist():
            if unknown not in self._driven and self._drive_on(unknown) > _DRIVEN * self.references[unknown]:
                self._driven.add(unknown)
                self.references[unknown] = 0.0

    def _follow_drives(self, norms: Doubles) -> None:
        for unknown in sorted(self._driven):
            if norms[unknown] < np.inf:
                self.references[unknown] = max(self.references[unknown], norms[unknown], self._drive_on(unknown))

    def record(self, norms: Doubles, change: Change | None = None) -> None:
        self.norms, cycle = norms, None if change is None or change.is_newton else change
        self._follow_drives(norms)
        self.residuals.append(relative := self.relative(norms))
        self.streak = [*self.streak, relative] if cycle else [relative]
        if self.monitor:
            self.monitor(self.cycles, relative)
        if self.reduction is not None and len(self.residuals) < 3:
            self.rtol = self.reduction * relative if self.cycles else 0.0
        solution = self._remembered_solution()
        if len(self.residuals) == 1 and not self.in_time and not self.yardstick.references.any():
            # With no data at all the solution may be zero, and then only the first guess has a last place.
            self._guess_sizes = solution(_ALL_LEVELS).size
        if relative == math.inf:
            self.give_up("the iteration diverged")
        elif self._may_meet_targets(relative) and (norms <= self.targets).all() and self._is_accurate(change, solution):
            self.status = "converged"
        elif self.yardstick.noise and norms.max() < self.yardstick.noise:
            self.status = "round_off"
        elif cycle and (is_flat(self.streak) or self._is_at_expected_floor(cycle, solution)):
            self.status = self.floor_status(norms, cycle)
        if not self.status and self.cycles_left <= 0:
            falling = len(self.residuals) < 3 or relative < self.residuals[-2] / 2
            self.give_up("max_cycles is too low for this tolerance" if falling else "the residual has stopped falling")

    def _may_meet_targets(self, relative: float) -> bool:
        """A quick test that most iterates fail."""
        return relative <= 2 * self.rtol or self.options.atol > 0

    def _remembered_solution(self) -> Solution:
        """The present iterate's extremes, with an entry for each unknown."""
        known: dict[int | None, Extremes] = {}

        def solution(levels: int | None) -> Extremes:
            if levels not in known:
                known[levels] = Extremes(*np.array(self._gauge.solution(levels)).T)
            return known[levels]

        return solution

    def _allowed_errors(self, steps: Doubles, solution: Solution, levels: int | None, slack: float = 0.0) -> Doubles:
        yardstick = self.yardstick
        if yardstick.scales is None:
            scales, sizes = solution(levels).variation, np.maximum(solution(levels).size, self._guess_sizes)
        else:
            scales, sizes = np.maximum(yardstick.scales, steps), abs(yardstick.offsets) + yardstick.scales
            if levels is _ALL_LEVELS and not yardstick.scales.all():  # at rest until this step
                scales = np.where(yardstick.scales > 0, scales, np.maximum(scales, solution(levels).variation))
        return np.asarray(np.maximum((slack or yardstick.slack) * self.rtol * scales, LAST_PLACES * sizes))

    def _is_small(self, steps: Doubles, solution: Solution, *, share: float = 1.0, slack: float = 0.0) -> bool:
        """Whether an error of this `share` of the steps is allowed."""
        views = (_LEVEL_ZERO, _ALL_LEVELS)
        return any((share * steps <= self._allowed_errors(steps, solution, view, slack)).all() for view in views)

    def _is_accurate(self, change: Change | None, solution: Solution) -> bool:
        if self.reduction is not None or (self.norms <= self.options.atol).all():
            return True
        if not self.in_time:
            self._follow_offsets(solution)
        if not (self.norms <= self.targets).all():
            return False
        rates = self.yardstick.rates if change else None  # a first guess in time is always improved
        if rates is not None or (eigenvalue := self._gauge.least_eigenvalue()) > 0:
            bounds = self.norms / (eigenvalue if rates is None else rates)
            if (bounds <= self._allowed_errors(bounds, solution, _LEVEL_ZERO)).all():
                return True
        if len(self.residuals) == 1:
            change = self._gauge.trial_change()
        if change is None:
            return len(self.residuals) > 1
        fall = np.clip(self.residuals[-1] / (self.residuals[-2] or 1.0), _STEEPEST_FALL, 1) if change.is_newton else 1
        return self._is_small(self._gauge.size_of(change), solution, share=fall)

    def _follow_offsets(self, solution: Solution) -> None:
        """A solution may turn out to lie far from its first guess, as where a reaction holds it."""
        offsets = self.yardstick.offsets
        for view in (_LEVEL_ZERO, _ALL_LEVELS):
            found = solution(view)
            far = abs(found.middle - offsets) > 2 * found.variation + LAST_PLACES * abs(found.middle)
            if not far.any():
                return
        offsets[:] = np.where(far, found.middle, offsets)
        far[list(self._driven)] = False
        norms = self._gauge.norms_of_constants(offsets)
        self._nearer = np.where(far & np.isfinite(norms), norms, self._nearer)

    def forgets_trial(self, changes: Doubles, first_norms: Doubles) -> bool:
        """If iterating only confirmed the first guess, which met the targets, go back to its record and say so."""
        if self.reduction is not None or not self._is_small(changes, self._remembered_solution()):
            return False
        self.norms, self.cycles, self.residuals = first_norms, 0, self.residuals[:1]
        return True

    def _is_at_expected_floor(self, change: Change, solution: Solution) -> bool:
        """The floor that an offset causes is known, so there is no need to wait until the residual stays there."""
        floor = LAST_PLACES * self._gauge.largest_diagonal()
        pairs = zip(self.norms.tolist(), self.yardstick.offsets.tolist(), strict=True)
        if self.reduction is not None or not floor or not all(norm <= floor * abs(offset) for norm, offset in pairs):
            return False
        return self._is_small(self._gauge.size_of(change), solution, slack=_SLACK_AT_EXPECTED_FLOOR)

    def floor_status(self, norms: Doubles, change: Change) -> str:
        """For a residual that has stopped falling: the verdict if rounding explains that, or else nothing."""
        solution, steps = self._remembered_solution(), self._gauge.size_of(change)
        sizes, variations = solution(_ALL_LEVELS).size, solution(_ALL_LEVELS).variation
        if (steps <= _HIGHEST_FLOOR * sizes).all():  # or else a drive may be far too large
            self.find_driven(norms, self.rtol)
            self._follow_drives(norms)
        is_small = steps <= self._allowed_errors(steps, solution, _ALL_LEVELS)
        is_done, has_fallen = is_small & (norms <= self.targets), norms <= _HIGHEST_FLOOR * self.references
        # In a nearly singular problem, rounding keeps the steps from shrinking any further.
        is_noise, self._stuck_steps = steps >= _SLOWEST_GAIN * self._stuck_steps, steps
        is_noise &= steps <= _MOST_NOISE * np.maximum(variations, abs(solution(_ALL_LEVELS).middle - self._origins))
        at_floor, is_still = is_done.copy(), is_small | is_noise
        if change.is_newton:
            at_floor |= has_fallen & (steps <= NEGLIGIBLE_STEP * sizes)
            is_negligible = steps <= np.maximum(NEGLIGIBLE_STEP * sizes, _NEGLIGIBLE_CHANGE * variations)
            is_still = is_done | is_negligible | (is_noise & (steps <= _NOISY_STEP * sizes))
        if not at_floor.all() and is_still.any():
            # An iterate that has blown up is at the floor of its own size, which is no excuse.
            is_sane = has_fallen | (sizes <= 2 * abs(self.yardstick.offsets))
            at_floor |= self._gauge.is_rounding(norms, self.targets, is_sane & is_still)
        if not at_floor.all():
            return ""
        if not self.in_time and self.yardstick.offsets.any():  # the wall data's own rounding is excused
            zeros = np.nan_to_num(self._gauge.norms_of_constants(np.zeros(len(norms))), posinf=0.0)
            is_done |= norms <= self.rtol * zeros
        # An offset raises the floor, which is no fault of the solve.
        is_done |= (sizes > 2 * variations) & (self.rtol > LAST_PLACES)
        return "converged" if is_done.all() else "round_off"

    @property
    def worst_unknown(self) -> int:
        return int(np.argmax(self._shares(self.norms)))

    def explain(self, place: str, cause: str) -> str:
        """Why the solve has failed. `place` is that of the largest residual."""
        after, last = f"after {counted(self.cycles, 'cycle')}", self.residuals[-1]
        if self.status == "stopped":
            return f"stopped on request after {self.cycles} cycles"
        if self.cycles_left <= 0 and (self.norms <= self.targets).all():
            return (
                f"not converged: {after} the residual is small, but the solution is still changing; "
                "max_cycles is too low for this tolerance"
            )
        grew = not last < 100 * min(self.residuals[1:] or self.residuals)
        verb = "diverged to" if grew else "stalled at" if has_stalled(self.residuals) else "is still"
        wanted = self._shares(self.targets)[self.worst_unknown] or self.rtol
        return (
            f"not converged: {after} the relative residual {verb} {last:.3g} (wanted {wanted:.3g}), "
            f"largest {place}; {cause}"
        )
