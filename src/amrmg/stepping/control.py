"""The error that a controlled step may make, and the size of a first step."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.system import System
from amrmg.geometry.domain import Domain
from amrmg.kernels.compiled import Doubles
from amrmg.spaces.states import assign, copy_of
from amrmg.stepping.clocks import ControlledClock, first_size, short_step
from amrmg.stepping.forcing import Forcing
from amrmg.stepping.growth import Growth
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep
from amrmg.stepping.options import Time

_DECAY_FOLLOWED = 1e-3  # a decay keeps its relative accuracy down to this part of the unknown's range so far
_RISE_FOLLOWED = 1e-8  # and a rise from this part of what the data ahead can do
_LEAST_ERROR = 1e-12  # of the range so far, where a decay may turn to growth
_LOST = 100  # what is smaller than this many errors of a step is not followed
_ROUNDING = 1e-13
_SHORTEST_FOR_CONSTRAINTS = 1e-6  # of the time elapsed: they may jump
_PROBES, _PROBE_SHRINKAGE, _STRAIGHT = 6, 100.0, 0.05


def _residuals_when_shifted(implicit: ImplicitStep, shifts: Doubles) -> Doubles:
    """Of the step just solved, with a constant added to each unknown."""
    values = implicit.engine.state.u
    kept = copy_of(values)
    for arrays, shift in zip(values, shifts, strict=True):
        for array in arrays:
            array += shift
    norms = implicit.engine.newton.residual()
    assign(values, kept)
    return norms


class ErrorControl:
    """An unknown's error is held against how much it varies: in space, or at its present rate over the time elapsed."""

    def __init__(self, system: System, domain: Domain, time: Time, forcing: Forcing) -> None:
        self._system, self._time, self._forcing = system, time, forcing
        self._atol = np.array(time.atol_by_unknown(system.names))
        self._evolves = np.array(system.evolves)
        self._is_forced = np.array([forcing.forces(number) for number in range(len(system.names))])
        self.growth = Growth(system, domain, time)

    def clock_at(self, implicit: ImplicitStep, moment: Moment, size: float) -> ControlledClock:
        """One that knows nothing of the time before."""
        least, most = zip(*implicit.engine.gauge.extremes(moment.values), strict=True)
        return ControlledClock(size, list(least), list(most))

    def restart(self, implicit: ImplicitStep, clock: ControlledClock, history: Sequence[Moment]) -> None:
        """Choose the size of a step that has only this history to build on."""
        clock.taken, clock.must_restart, moment = 0, False, history[0]
        if self._system.has_inertia:
            clock.size = moment.time - history[1].time
            return
        speeds = implicit.speeds(moment, moment.time + self._forcing.resolution(moment.time))
        allowed = self._atol + self._time.rtol * clock.spans
        clock.size = first_size(self._time, moment.time, allowed, speeds)
        if (unjudged := (speeds > 0) & self._is_at_rest(clock)).any():
            clock.size = self._straight_size(implicit, moment, clock.size, unjudged)

    def _is_at_rest(self, clock: ControlledClock) -> NDArray[np.bool_]:
        """Whether each unknown has been one constant so far, so that there is nothing to measure its error against."""
        return np.asarray(clock.spans <= _ROUNDING * np.abs(clock.most))

    def _straight_size(self, implicit: ImplicitStep, moment: Moment, size: float, unjudged: NDArray[np.bool_]) -> float:
        """A step so short that these unknowns change twice as much in it as in its first half."""
        noise, trial = _ROUNDING * implicit.engine.gauge.sizes(moment.values), size
        for _ in range(_PROBES):
            changes = []
            for time in (moment.time + trial, moment.time + trial / 2):
                is_solved = implicit.solve([moment], [moment], time).status != "not_converged"
                changes.append(implicit.distances([moment], time) if is_solved else np.full(len(noise), np.nan))
            if (abs(changes[0] - 2 * changes[1]) <= _STRAIGHT * changes[0] + noise)[unjudged].all():
                return trial
            if (trial := trial / _PROBE_SHRINKAGE) < 1e-12 * abs(moment.time):
                break
        return size

    def _reaches(self, implicit: ImplicitStep, now: float, size: float, growing: NDArray[np.bool_]) -> Doubles:
        reaches = np.zeros(len(growing))
        if (wanted := growing & self._is_forced).any():
            capacities, ranges = implicit.capacities()[1], implicit.ranges()
            for number in np.flatnonzero(wanted).tolist():
                reaches[number] = self._forcing.reach(number, now, size, ranges, capacities[number])
        return reaches

    def _horizon(self, size: float, order: int, elapsed: float) -> float:
        """How long the present rates are taken to last.

        Growth magnifies an error along with what is left of a decay. That is the change within the decay's own time
        scale, of which a step takes about rtol**(1/(order + 1)).
        """
        if not (self.growth.is_possible and order):
            return elapsed
        return min(elapsed, size / math.pow(max(self._time.rtol, _ROUNDING), 1 / (order + 1)))

    def _least_errors(self, spans: Doubles, sizes: Doubles) -> Doubles:
        """Below which none is asked for."""
        roundings, share = _ROUNDING * sizes, _DECAY_FOLLOWED * self._time.rtol
        if self.growth.is_possible:  # one unknown's rounding is noise in those that it drives
            share = min(share, np.max(roundings / np.where(spans > roundings, spans, np.inf), initial=_LEAST_ERROR))
        return np.maximum(share * spans, roundings)

    def _inherited_errors(self, implicit: ImplicitStep, errors: Doubles, roundings: Doubles) -> Doubles:
        """How much of these errors the rounding of the other unknowns explains. No shorter step would lessen that."""
        numbers, failing = np.arange(len(errors)), np.flatnonzero(errors).tolist()
        own = {each: _residuals_when_shifted(implicit, errors * (numbers == each))[each] for each in failing}
        found, uneven = np.zeros(len(errors)), np.sqrt(1 + numbers)  # so that no difference of two unknowns cancels
        for _ in failing:  # one may pass it on to the next
            before = found.copy()
            for each in failing:
                shifts = np.maximum(roundings, np.minimum(found, errors)) * uneven * (numbers != each)
                share = _residuals_when_shifted(implicit, shifts)[each] / own[each]
                found[each] = errors[each] * np.nan_to_num(share, posinf=0.0)
            if ((found > errors) == (before > errors)).all():
                break
        return found

    def accepts(self, implicit: ImplicitStep, clock: ControlledClock, predictors: Sequence[Moment], at: float) -> bool:
        """Judge the step that the engine's state holds, and give the clock the size of the next one."""
        time, now = self._time, predictors[0].time
        size, elapsed, order = at - now, at - time.start, len(predictors) - 1
        lows, highs = np.array(implicit.solution_extremes()).T
        remembered = self._evolves | (clock.taken > 0)  # a constraint's first values need not satisfy it
        least = np.where(remembered, np.minimum(clock.least, lows), lows)
        most = np.where(remembered, np.maximum(clock.most, highs), highs)
        spans, rates = most - least, implicit.distances(predictors[:1], at) / size
        reaches = self._reaches(implicit, now, size, spans > 1.01 * clock.spans)
        changes = np.minimum(rates * self._horizon(size, order, elapsed), spans)
        scales = np.maximum(np.maximum(highs - lows, changes), _RISE_FOLLOWED * reaches)
        floors = self._least_errors(spans, sizes := np.maximum(-lows, highs))
        allowed = self._atol + np.maximum(time.rtol * scales, floors)
        errors = implicit.errors(predictors, at, least, most)
        # An unknown at rest starts on a tiny step instead of being judged. Other constraints follow what evolves.
        is_born = self._is_at_rest(clock) & (size <= short_step(time, now))
        is_settled = clock.taken >= len(predictors) and size > _SHORTEST_FOR_CONSTRAINTS * elapsed
        is_judged = (self._evolves | (self._is_forced & is_settled)) & ~is_born & (allowed > 0)
        fails, roundings = is_judged & (errors > allowed), _ROUNDING * sizes
        if fails.any() and (~fails & (roundings > time.rtol * scales)).any():
            allowed = np.maximum(allowed, self._inherited_errors(implicit, np.where(fails, errors, 0.0), roundings))
        ratio = float((errors / np.where(is_judged, allowed, np.inf)).max())
        if not order and size <= 2e-12 * abs(now):  # no shorter step can be told from none
            ratio = min(ratio, 1.0)
        if not clock.accepts(size, order, ratio, likes_to_stay=self._system.is_linear):
            return False
        if self._forcing.has_windows and size > short_step(time, now):
            ranges = implicit.ranges(predictors[0].values), implicit.ranges()
            if self._forcing.skips_window(*ranges, at):
                clock.size = size / 2
                return False
        noise = np.maximum(self._atol, _LOST * np.maximum(floors, time.rtol * (highs - lows)))
        self.growth.watch(implicit, predictors, at, highs - lows, spans, np.minimum(noise, _DECAY_FOLLOWED * spans))
        if not self._system.is_linear:
            clock.follow_kinetics(size, order, elapsed)
        # A sudden start leaves a kink in the history.
        clock.must_restart = bool(
            now - time.start > 1e3 * size and (is_born & self._evolves & (errors > allowed)).any()
        )
        clock.least, clock.most = least.tolist(), most.tolist()
        return True
