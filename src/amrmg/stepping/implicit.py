"""One implicit step on one mesh."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from amrmg.equations.integrals import range_name
from amrmg.equations.system import RATE, SECOND_RATE, previous_name, stored_name
from amrmg.equations.term import Term
from amrmg.fields.faces import value_range
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.operators.bounds import beyond, clip_to_bounds, share_excess
from amrmg.operators.system_level import average_down
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.solvers.offsets import Extremes
from amrmg.solvers.stopping import EPSILON, StoppingRule, Yardstick
from amrmg.spaces.states import State, assign, copy_of
from amrmg.stepping.bounded import keep_inside, upwinded_unknowns
from amrmg.stepping.enthalpy import Enthalpy
from amrmg.stepping.history import Moment, backward_difference, combine, interpolate, second_difference, value_weights
from amrmg.stepping.traces import Traces

_STEPS_OF_CHANGE = 10  # an unknown that varies little in space is measured by its change over this many steps
_ERROR_SLACK = 30.0
_LEAST_CAPACITY = 1e-3  # of the largest
_LAST_PLACES = 32
_MOST_BEND = 0.5  # of a step's change: how far it may end from the straight line through the last two
_MOST_CLIPPED, _TIGHTER = 1e-5, 1e-4  # of the variation, in a whole run; and of the tolerance, to tell that from noise


class ImplicitStep:
    """`rtol` is the solver's tolerance, relative to the residual of an error as large as u's variation.

    After a `solve`, `past` has the moments of its backward difference.
    """

    def __init__(self, engine: SystemEngine, rtol: float, duration: float = np.inf) -> None:
        self.engine, self.rtol, self.system, self._duration = engine, rtol, engine.system, duration
        self.evaluate = engine.state.evaluate
        self._history, *self._second_history = (
            [self._given(name) for name in names] for names in self.system.history_names
        )
        self.past: Sequence[Moment] = ()
        self._found: list[Extremes] = []
        self._kept: tuple[State, list[Extremes]] | None = None
        engine.newton.shorten = self._shortened if self.system.enthalpies else None

    @cached_property
    def _work(self) -> State:
        return copy_of(self.engine.state.u)

    def _given(self, name: str) -> list[Doubles]:
        return [level.given[name] for level in self.engine.state.levels]

    def enthalpy(self, unknown: int) -> Enthalpy:
        terms, system = self.system.equations[unknown], self.system
        integral = system.enthalpies.get(unknown) or system.conserved[unknown]
        return Enthalpy(terms.name, terms.capacity, integral, self.evaluate, self.engine.comm)

    def _shortened(self, start: State, step: State) -> State:
        assign(self.engine.state.u, start)
        return [
            self.enthalpy(number).shortened(start[number], change) if number in self.system.enthalpies else change
            for number, change in enumerate(step)
        ]

    def set_time(self, time: float, rate: float = 0.0) -> None:
        self.system.scope.scalars.update({"t": time, RATE: rate})
        self.engine.state.refresh()

    def stand_still(self, time: float) -> None:
        """Leave out the terms in time."""
        for history in (self._history, *self._second_history):
            combine([], [], history)
        if self.system.has_inertia:
            self.system.scope.scalars[SECOND_RATE] = 0.0
        self.set_time(time)

    def _stored(self, moments: Sequence[Moment]) -> list[Moment]:
        """What the steps conserve: each unknown itself, or its enthalpy since the previous step."""
        if not self.system.enthalpies:
            return list(moments)
        stored = []
        for moment in moments:
            values = list(moment.values)
            for number, enthalpy in self.system.enthalpies.items():
                if storage := self._direct_storage(number):
                    pairs = zip(
                        self.values_of(storage, moment),
                        self._given(stored_name(self.system.names[number])),
                        strict=True,
                    )
                    values[number] = [pad(now - before) for now, before in pairs]
                else:
                    values[number] = copy_of([values[number]])[0]
                    self.evaluate(enthalpy, values[number], {self.system.names[number]: moment.values[number]})
            stored.append(Moment(moment.time, values))
        return stored

    def _direct_storage(self, unknown: int) -> Term | None:
        terms = self.system.equations[unknown]
        return terms.storage if terms.stores_directly else None

    def held(self, unknown: int, moment: Moment, origin: float) -> list[Doubles]:
        """What each cell stores, counted from this value of the unknown unless there is a `storage`."""
        if storage := self._direct_storage(unknown):
            return self.values_of(storage, moment)
        values = moment.values[unknown]
        return self.enthalpy(unknown).between([np.full_like(array, origin) for array in values], values)

    def _set_previous(self, moment: Moment) -> None:
        for number in self.system.enthalpies:
            assign([self._given(previous_name(self.system.names[number]))], [moment.values[number]])
            if storage := self._direct_storage(number):
                assign([self._given(stored_name(self.system.names[number]))], [self.values_of(storage, moment)])

    def look_back(self, past: Sequence[Moment], time: float) -> None:
        """Set up the backward differences over `past` at `time`."""
        times = [moment.time for moment in past]
        for history in self._second_history:
            self.system.scope.scalars[SECOND_RATE], weights = second_difference(times, time)
            combine(past, weights, history)
        rate, weights = backward_difference(times, time)
        self.set_time(time, rate)
        self._set_previous(past[0])
        combine(self._stored(past), weights, self._history)
        self.past = past
        if len(past) > 1 and not all(self._bound_history(number, past[0], rate) for number in self.system.bounds):
            self.look_back(past[:1], time)

    def _bound_history(self, number: int, latest: Moment, rate: float) -> bool:
        """The step is a first-order one from history/rate, so it keeps the bounds if that does."""
        history, terms = self._history[number], self.system.equations[number]
        assert terms.bounds
        if not self.system.evolves[number] or self.system.has_inertia:
            return True
        if number not in self.system.enthalpies:
            return keep_inside(self.engine, number, history, latest.values[number], terms.bounds, rate)
        limits = [[rate * each for each in self._gains_up_to(number, latest, end)] for end in terms.bounds]
        levels = self.engine.state.composites[number].storage.levels
        return share_excess(levels, history, list(zip(*limits, strict=True)), None, copy_of([history])[0])

    def _gains_up_to(self, number: int, moment: Moment, bound: float) -> list[Doubles]:
        """What each cell would gain if its unknown went to this bound."""
        ends = [np.full_like(array, bound) for array in moment.values[number]]
        if not np.isfinite(bound):
            return ends
        gains = self.enthalpy(number).between(moment.values[number], ends)
        return [
            np.where(np.isnan(gain), np.copysign(np.inf, bound - u), gain)
            for gain, u in zip(gains, moment.values[number], strict=True)
        ]

    @cached_property
    def _field_ranges(self) -> dict[str, tuple[float, float]]:
        return {name: value_range(field) for name, field in self.system.scope.fields.items()}

    @cached_property
    def _traces(self) -> Traces:
        domain = self.engine.mesh.domain
        ends = zip(domain.lower, domain.upper, strict=True)
        return Traces(self.system.equations, self._field_ranges | dict(zip(domain.axes, ends, strict=True)))

    def extremes(self, values: State) -> list[Extremes]:
        """Those of the last moment that was kept are remembered."""
        if self._kept and self._kept[0] is values:
            return self._kept[1]
        return self.engine.gauge.extremes(values)

    def solution_extremes(self) -> list[Extremes]:
        """Of what the last `solve` has left."""
        self._found = self._found or self.engine.gauge.extremes(self.engine.state.u)
        return self._found

    def keep_solution(self, time: float) -> Moment:
        moment = Moment(time, copy_of(self.engine.state.u))
        self._kept = moment.values, self.solution_extremes()
        return moment

    def ranges(self, values: State | None = None) -> dict[str, tuple[float, float]]:
        """The extremes of each unknown, by default as the last `solve` has left them, and of each Field."""
        found = self.solution_extremes() if values is None else self.extremes(values)
        return self._field_ranges | dict(zip(self.system.names, found, strict=True))

    def capacities(self, key: str = "capacity") -> Doubles:
        """The least and the largest of each unknown, or with another `key` of that term."""
        found = []
        for number, equation in enumerate(self.system.equations):
            term = getattr(equation, key)
            if (constant := term.constant) is None:
                self.evaluate(term, self._work[number], {})
            found.append(
                self.engine.gauge.extremes([self._work[number]])[0] if constant is None else (constant, constant)
            )
        return np.array(found).T

    def values_of(self, term: Term, moment: Moment) -> list[Doubles]:
        scalars, out = self.system.scope.scalars, [pad(np.zeros(len(array))) for array in moment.values[0]]
        kept, scalars["t"] = scalars["t"], moment.time
        self.evaluate(term, out, dict(zip(self.system.names, moment.values, strict=True)))
        scalars["t"] = kept
        return out

    def speeds(self, moment: Moment, time: float) -> Doubles:
        """Roughly, the largest |du/dt| of each unknown."""
        engine = self.engine
        assign(engine.state.u, moment.values)
        self._set_previous(moment)
        combine([], [], self._history)
        self.set_time(time)
        norms, (_, capacities) = engine.newton.residual(), self.capacities()
        engine.state.require_valid()
        return np.asarray(norms / np.where(capacities > 0, capacities, np.inf))

    def _weights(self) -> tuple[Doubles, Doubles]:
        """The least residual of a unit of error: where the capacity does not all but vanish, and anywhere."""
        scalars, (weights, rates) = self.system.scope.scalars, np.zeros((2, len(self.system.names)))
        for key, rate in (("capacity", RATE), ("inertia", SECOND_RATE))[: 1 + self.system.has_inertia]:
            least, most = self.capacities(key)
            weights += np.maximum(least, _LEAST_CAPACITY * most) * scalars[rate]
            rates += least * scalars[rate]
        return weights, rates

    def _rounding_of_enthalpy(self, unknown: int) -> float:
        """The residual that the last places of u can cause, also where a latent heat begins within them."""
        values = self.engine.state.u[unknown]
        below, above = (
            [array + sign * _LAST_PLACES / 2 * EPSILON * abs(array) for array in values] for sign in (-1, 1)
        )
        largest = self.engine.gauge.sizes([self.enthalpy(unknown).between(below, above)])[0]
        return float(np.nan_to_num(largest, posinf=0.0) * self.system.scope.scalars[RATE])

    def solve(self, past: Sequence[Moment], predictors: Sequence[Moment], time: float) -> StoppingRule:
        """Leave in the engine's state the solution at `time`, by the backward difference over `past`."""
        engine, gauge = self.engine, self.engine.gauge
        self._found = []
        interpolate(predictors, time, engine.state.u)
        clip_to_bounds(engine.state.u, self.system.bounds)
        before = self.extremes(past[0].values)
        offsets, variations = np.array([(each.middle, each.variation) for each in before]).T
        scales = np.maximum(variations, _STEPS_OF_CHANGE * self.distances(past[:1], time))
        for number in self.system.enthalpies:
            self.system.scope.scalars[range_name(self.system.names[number])] = float(scales[number])
        self.look_back(past, time)
        norms = engine.newton.residual()
        if not np.isfinite(norms).all() and len(predictors) > 1:  # extrapolated out of a term's range
            return self.solve(past, predictors[:1], time)
        if upwinded := upwinded_unknowns(engine) if len(self.past) > 1 else []:
            self._limit_history(upwinded, time)
            norms = engine.newton.residual()
        (weights, rates), attainable = self._weights(), max(self.rtol, _LAST_PLACES * EPSILON)
        references = weights * scales
        floors = weights * _LAST_PLACES * EPSILON * abs(offsets) / attainable
        for number in self.system.enthalpies:  # a latent heat's capacity holds over far less than the whole variation
            references[number] = min(references[number], _STEPS_OF_CHANGE * gauge.sizes(self._history)[number])
            floors[number] = self._rounding_of_enthalpy(number) / attainable
        references = np.maximum(np.maximum(references, floors), norms)
        if not weights.all():
            constants = [None if weight else offset for weight, offset in zip(weights, offsets, strict=True)]
            references = np.where(weights > 0, references, gauge.norms_of_constants(constants))
        yardstick = Yardstick(gauge, offsets, references, scales, _ERROR_SLACK)
        engine.jacobian.keeps_traces, wasted = self._traces.may_grow(before, rates), 0
        if engine.chord and engine.chord.suits and rates.min() > 0 and norms.max() < np.inf:
            rule = StoppingRule(engine.options, replace(yardstick, rates=rates), rtol=self.rtol)
            if engine.chord.attempt(rule, norms, rates):
                average_down(engine.state.levels)
                return rule
            if wasted := rule.cycles:
                interpolate(predictors, time, engine.state.u)
                engine.newton.residual()
        rule = StoppingRule(engine.options, yardstick, rtol=self.rtol)
        engine.iterate(rule, norms)
        rule.cycles += wasted
        if upwinded and not rule.has_failed and self._has_outrun_a_front(past, time, upwinded):
            return self.solve(past[:1], predictors, time)
        if self.system.bounds and not rule.has_failed:
            # In a short enough step any clipping is within the tolerance, so its rate is judged over the whole run.
            rate = self.system.scope.scalars[RATE]
            allowed = np.maximum(_MOST_CLIPPED * references / (rate * self._duration), floors * attainable)
            if engine.beyond_bounds(allowed):
                cycles, rule = rule.cycles, StoppingRule(engine.options, yardstick, rtol=self.rtol * _TIGHTER)
                engine.iterate(rule, engine.newton.residual())
                rule.cycles += cycles
                if outside := engine.beyond_bounds(allowed):
                    rule.give_up(outside)
        return rule

    def _has_outrun_a_front(self, past: Sequence[Moment], time: float, upwinded: list[int]) -> bool:
        """Whether an upwinded unknown changes too abruptly for a polynomial in time.

        Only a first-order step is then monotone. Any other overshoots, and can give a shock the wrong speed.
        """
        return bool((self.distances(past[:2], time) > _MOST_BEND * self.distances(past[:1], time))[upwinded].any())

    def _limit_history(self, upwinded: list[int], time: float) -> None:
        """The extremes of these unknowns may go on as they have been, but a front must not overshoot them."""
        rate, weights = backward_difference([moment.time for moment in self.past], time)
        for number in (number for number in upwinded if number not in self.system.enthalpies):
            found = np.array([self.engine.gauge.extremes([moment.values[number]])[0] for moment in self.past])
            ahead = (np.array(weights)[:, None] * found).sum(axis=0) / rate
            least, most = self.system.bounds.get(number, (-np.inf, np.inf))
            limits = max(min(found[0, 0], ahead[0]), least), min(max(found[0, 1], ahead[1]), most)
            keep_inside(self.engine, number, self._history[number], self.past[0].values[number], limits, rate)

    def interpolate(self, moments: Sequence[Moment], time: float, out: State) -> list[float]:
        """The solution between steps, and the moments' weights in it.

        An enthalpy lies on its own polynomial, which keeps its integral. Bounds may leave only a straight line.
        """
        interpolate(moments, time, out)
        weights = value_weights([moment.time for moment in moments], time)
        self.system.scope.scalars["t"] = time
        for number in filter(self.system.fluxes.is_carried, range(len(out))):
            if number not in self.system.enthalpies:
                least, most = np.array([self.engine.gauge.extremes([each.values[number]])[0] for each in moments]).T
                keep_inside(self.engine, number, out[number], moments[0].values[number], (least.min(), most.max()))
                self.engine.average_down(out[number])
        is_inside = all(
            keep_inside(self.engine, number, out[number], moments[0].values[number], self.system.bounds[number])
            for number in sorted(self.system.bounds.keys() - self.system.enthalpies.keys())
        )
        for number in self.system.enthalpies:
            assign(self.engine.state.u, out)
            clip_to_bounds(self.engine.state.u, self.system.bounds)
            guess, enthalpy = copy_of(self.engine.state.u), self.enthalpy(number)
            if storage := self._direct_storage(number):
                own = self.values_of(storage, Moment(time, guess))
                held = [list(map(np.subtract, self.values_of(storage, moment), own)) for moment in moments]
            else:
                held = [enthalpy.between(guess[number], moment.values[number]) for moment in moments]
            assign(
                [out[number]], [enthalpy.mixed([each.values[number] for each in moments], held, weights, guess[number])]
            )
            if bounds := self.system.bounds.get(number):
                is_inside &= not self.engine.gauge.sizes([beyond(out[number], bounds)])[0]
        if not is_inside and len(moments) > 2:
            return [*self.interpolate(moments[:2], time, out), *[0.0] * (len(moments) - 2)]
        for number in sorted({*self.system.enthalpies, *self.system.bounds}):
            for array in out[number] if number in self.system.bounds else ():
                array.clip(*self.system.bounds[number], out=array)  # only rounding is left
            self.engine.average_down(out[number])
        return weights

    def _distances(self, moments: Sequence[Moment], found: Moment) -> Doubles:
        weights = value_weights([moment.time for moment in moments], found.time)
        return self.engine.distances([moment.values for moment in (*moments, found)], [*weights, -1.0])

    def distances(self, moments: Sequence[Moment], time: float) -> Doubles:
        """How far each unknown of the engine's state lies from the polynomial through these moments."""
        return self._distances(moments, Moment(time, self.engine.state.u))

    def errors(self, predictors: Sequence[Moment], time: float, least: Doubles, most: Doubles) -> Doubles:
        """Each unknown's local error, from how far the last solution lies from the polynomial through `predictors`.

        While it melts, an unknown stands still and only its enthalpy shows the error. That is scaled by the mean
        capacity between the unknown's `least` and `most` values.
        """
        errors = self.distances(predictors, time)
        if self.system.enthalpies:
            found, *stored = self._stored([Moment(time, self.engine.state.u), *predictors])
            in_enthalpy = self._distances(stored, found)
            for number in self.system.enthalpies:
                if whole := self._enthalpy_between(number, least[number], most[number]):
                    errors[number] = max(errors[number], in_enthalpy[number] * (most - least)[number] / whole)
        return np.asarray(errors / (self.system.scope.scalars[RATE] * (time - predictors[-1].time)))

    def _enthalpy_between(self, number: int, low: float, high: float) -> float:
        start, stop = ([np.full_like(array, end) for array in self._work[number]] for end in (low, high))
        return float(self.engine.gauge.sizes([self.enthalpy(number).between(start, stop)])[0])
