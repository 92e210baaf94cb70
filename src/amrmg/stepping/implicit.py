"""One implicit step on one mesh."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from amrmg.equations.integrals import range_name
from amrmg.equations.system import RATE, SECOND_RATE, previous_name
from amrmg.equations.term import Term
from amrmg.fields.faces import value_range
from amrmg.fields.states import State, assign, copy_of
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.solvers.stopping import EPSILON, StoppingRule, Yardstick
from amrmg.stepping.enthalpy import Enthalpy
from amrmg.stepping.history import Moment, backward_difference, combine, interpolate, second_difference, value_weights

_STEPS_OF_CHANGE = 10  # an unknown that varies little in space is measured by its change over this many steps
_ERROR_SLACK = 30.0
_LEAST_CAPACITY = 1e-3  # of the largest
_LAST_PLACES = 32


class ImplicitStep:
    """`rtol` is the solver's tolerance, relative to the residual of an error as large as u's variation."""

    def __init__(self, engine: SystemEngine, rtol: float) -> None:
        self.engine, self.rtol, self.system = engine, rtol, engine.system
        state, self.evaluate = engine.state, engine.state.evaluate
        self._history, *self._second_history = (
            [self._given(name) for name in names] for names in self.system.history_names
        )
        self._work = copy_of(state.u)
        engine.newton.shorten = self._shortened if self.system.enthalpies else None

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
                values[number] = copy_of([values[number]])[0]
                self.evaluate(enthalpy, values[number], {self.system.names[number]: moment.values[number]})
            stored.append(Moment(moment.time, values))
        return stored

    def _set_previous(self, moment: Moment) -> None:
        for number in self.system.enthalpies:
            assign([self._given(previous_name(self.system.names[number]))], [moment.values[number]])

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

    @cached_property
    def _field_ranges(self) -> dict[str, tuple[float, float]]:
        return {name: value_range(field) for name, field in self.system.scope.fields.items()}

    def ranges(self, values: State) -> dict[str, tuple[float, float]]:
        """The extremes of each unknown and Field."""
        return self._field_ranges | dict(zip(self.system.names, self.engine.gauge.extremes(values), strict=True))

    def capacities(self, key: str = "capacity") -> Doubles:
        """The least and the largest of each unknown, or with another `key` of that term."""
        found = []
        for equation, work in zip(self.system.equations, self._work, strict=True):
            term = getattr(equation, key)
            if (constant := term.constant) is None:
                self.evaluate(term, work, {})
            found.append(self.engine.gauge.extremes([work])[0] if constant is None else (constant, constant))
        return np.transpose(found)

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

    def _weights(self) -> Doubles:
        """How much residual a unit of error causes at the least, where the capacity does not all but vanish."""
        scalars, weights = self.system.scope.scalars, np.zeros(len(self.system.names))
        for key, rate in (("capacity", RATE), ("inertia", SECOND_RATE))[: 1 + self.system.has_inertia]:
            least, most = self.capacities(key)
            weights += np.maximum(least, _LEAST_CAPACITY * most) * scalars[rate]
        return weights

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
        interpolate(predictors, time, engine.state.u)
        offsets, variations = np.transpose([(each.middle, each.variation) for each in gauge.extremes(past[0].values)])
        scales = np.maximum(variations, _STEPS_OF_CHANGE * self.distances(past[:1], time))
        for number in self.system.enthalpies:
            self.system.scope.scalars[range_name(self.system.names[number])] = float(scales[number])
        self.look_back(past, time)
        norms = engine.newton.residual()
        if not np.isfinite(norms).all() and len(predictors) > 1:  # extrapolated out of a term's range
            return self.solve(past, predictors[:1], time)
        weights, attainable = self._weights(), max(self.rtol, _LAST_PLACES * EPSILON)
        references = weights * scales
        floors = weights * _LAST_PLACES * EPSILON * abs(offsets) / attainable
        for number in self.system.enthalpies:  # a latent heat's capacity holds over far less than the whole variation
            references[number] = min(references[number], _STEPS_OF_CHANGE * gauge.sizes(self._history)[number])
            floors[number] = self._rounding_of_enthalpy(number) / attainable
        references = np.max([references, floors, norms], axis=0)
        if not weights.all():
            constants = [None if weight else offset for weight, offset in zip(weights, offsets, strict=True)]
            references = np.where(weights > 0, references, gauge.norms_of_constants(constants))
        yardstick = Yardstick(gauge, offsets, references, scales, _ERROR_SLACK)
        rule = StoppingRule(engine.options, yardstick, rtol=self.rtol)
        engine.iterate(rule, norms)
        return rule

    def interpolate(self, moments: Sequence[Moment], time: float, out: State) -> None:
        """The solution between steps. An enthalpy lies on its own polynomial, which keeps its integral."""
        interpolate(moments, time, out)
        weights = value_weights([moment.time for moment in moments], time)
        for number in self.system.enthalpies:
            assign(self.engine.state.u, out)
            mixed = self.enthalpy(number).mixed([moment.values[number] for moment in moments], weights, out[number])
            assign([out[number]], [mixed])
            self.engine.average_down(out[number])

    def _distances(self, moments: Sequence[Moment], found: Moment) -> Doubles:
        weights = value_weights([moment.time for moment in moments], found.time)
        combine([*moments, found], [*weights, -1.0], self._work)
        return self.engine.gauge.sizes(self._work)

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
