"""One implicit step on one mesh."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.operators.pointwise import RATE, SECOND_RATE
from amrmg.solvers.nonlinear.engine import NonlinearEngine
from amrmg.solvers.nonlinear.jacobian import assign, copy_of
from amrmg.solvers.nonlinear.progress import Progress
from amrmg.stepping.history import Moment, backward_difference, combine, interpolate, second_difference


class ImplicitStep:
    """`rtol` is the solver's tolerance, relative to capacity*rate*u: the residual of a zero guess, walls aside."""

    def __init__(self, engine: NonlinearEngine, rtol: float) -> None:
        self.engine, self.rtol, self.system = engine, rtol, engine.system
        state = engine.state
        self._history, *self._second_history = (
            [[level.given[name] for level in state.levels] for name in names] for names in self.system.history_names
        )
        self._work = copy_of(state.u)

    def set_time(self, time: float, rate: float = 0.0) -> None:
        self.system.scope.scalars.update({"t": time, RATE: rate})
        self.engine.state.refresh()

    def look_back(self, past: Sequence[Moment], time: float) -> None:
        """Set up the backward differences over `past` at `time`."""
        times = [moment.time for moment in past]
        rate, weights = backward_difference(times, time)
        combine(past, weights, self._history)
        for history in self._second_history:
            self.system.scope.scalars[SECOND_RATE], weights = second_difference(times, time)
            combine(past, weights, history)
        self.set_time(time, rate)

    def capacities(self, key: str = "capacity") -> Doubles:
        """The largest of each unknown, or with another `key` of that term."""
        terms = [getattr(equation, key) for equation in self.system.equations]
        values = [term.constant for term in terms]
        if None not in values:
            return np.array(values)
        with self.engine.comm.together():
            for number, level in enumerate(self.engine.state.levels):
                level.cells.evaluate(terms, level.arrays, [arrays[number] for arrays in self._work])
        return self.engine.jacobian.sizes(self._work)

    def speeds(self, moment: Moment) -> Doubles:
        """Roughly, the largest |du/dt| of each unknown."""
        engine = self.engine
        assign(engine.state.u, moment.values)
        combine([], [], self._history)
        self.set_time(moment.time)
        norms, capacities = engine.newton.residual(), self.capacities()
        engine.state.require_valid()
        return np.asarray(norms / np.where(capacities > 0, capacities, np.inf))

    def solve(self, past: Sequence[Moment], predictors: Sequence[Moment], time: float) -> Progress:
        """Leave in the engine's state the solution at `time`, by the backward difference over `past`."""
        engine = self.engine
        interpolate(predictors, time, engine.state.u)
        self.look_back(past, time)
        norms = engine.newton.residual()
        if not np.isfinite(norms).all() and len(predictors) > 1:  # extrapolated out of a term's range
            return self.solve(past, predictors[:1], time)
        capacities = self.capacities()
        references = np.maximum(capacities * engine.jacobian.sizes(self._history), norms)
        for history in self._second_history:
            inertias = self.capacities("inertia")
            references, capacities = (
                np.maximum(references, inertias * engine.jacobian.sizes(history)),
                capacities + inertias,
            )
        if not capacities.all():
            references = np.where(capacities > 0, references, engine.zero_guess_norms())
            norms = engine.newton.residual()
        progress = Progress(engine.options, references, None, rtol=self.rtol, near=True)
        engine.iterate(progress, first_norms=norms)
        return progress

    def errors(self, predictors: Sequence[Moment], time: float) -> Doubles:
        """Each unknown's local error, from how far the last solution lies from the polynomial through `predictors`."""
        engine = self.engine
        interpolate(predictors, time, self._work)
        for predicted, found in zip(self._work, engine.state.u, strict=True):
            for array, values in zip(predicted, found, strict=True):
                array -= values
        factor = 1 / (self.system.scope.scalars[RATE] * (time - predictors[-1].time))
        # An unknown with no capacity just follows the others.
        evolves = np.array(
            [each.capacity.form.constant != 0 or each.inertia.form.constant != 0 for each in self.system.equations]
        )
        return np.where(evolves, factor * engine.jacobian.sizes(self._work), 0.0)
