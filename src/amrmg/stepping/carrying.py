"""Carrying the history to a new mesh. Migration keeps the integral of u; a capacity that varies needs more."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from amrmg.fields.field import contents, wrap
from amrmg.fields.moving import migrate
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import UNCOVERED
from amrmg.solvers.offsets import Extremes
from amrmg.spaces.reductions import integral
from amrmg.spaces.states import assign
from amrmg.stepping.bounded import keep_inside
from amrmg.stepping.enthalpy import Arrays
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep
from amrmg.stepping.ledger import stored_in_all

_ROUNDING = 1e-13


class CarriedHistory:
    """The history as fields, which outlive the solver on their mesh. Every method is collective."""

    def __init__(self, implicit: ImplicitStep, history: Sequence[Moment]) -> None:
        engine = implicit.engine
        self._times, self._unknowns = [moment.time for moment in history], len(engine.system.names)
        # Each moment has a range of its own: an earlier one may lie far outside that of the latest.
        self._extremes = {
            (age, number): engine.gauge.extremes([moment.values[number]])[0]
            for (age, moment), number in product(enumerate(history), engine.system.conserved)
        }
        self._middles = {n: engine.gauge.extremes([history[0].values[n]])[0].middle for n in engine.system.bounds}
        self._bases = self._stored_at_middles(implicit)
        carried = [arrays for moment in history for arrays in moment.values]
        for (age, number), extremes in self._extremes.items():
            carried.append(implicit.held(number, history[age], extremes.middle))
        self._fields = [wrap(engine.mesh, engine.storage, list(arrays)) for arrays in carried]

    def _stored_at_middles(self, implicit: ImplicitStep) -> dict[str, float]:
        found, engine = {}, implicit.engine
        for number in engine.system.conserved:
            terms = engine.system.equations[number]
            if not terms.stores_directly and terms.capacity.needs != {terms.name}:
                middle = self._extremes[0, number].middle
                uniform = Moment(
                    self._times[0], [[np.full_like(array, middle) for array in each] for each in engine.state.u]
                )
                found[terms.name] = stored_in_all(implicit, number, uniform)
        return found

    def change_of_base(self, implicit: ImplicitStep) -> dict[str, float]:
        """Heat is kept as counted from the middle of its range. This is the change of what lies below that."""
        return {name: stored - self._bases[name] for name, stored in self._stored_at_middles(implicit).items()}

    def moved_to(self, implicit: ImplicitStep) -> list[Moment]:
        moved = (contents(field)[1] for field in migrate(self._fields, implicit.engine.mesh)[0])
        history = [Moment(time, [next(moved) for _ in range(self._unknowns)]) for time in self._times]
        for moment, number in product(history, implicit.system.bounds):
            values, engine = moment.values[number], implicit.engine
            if number not in implicit.system.conserved:  # or else its total is restored below
                keep_inside(
                    engine,
                    number,
                    values,
                    [np.full_like(each, self._middles[number]) for each in values],
                    implicit.system.bounds[number],
                )
            for array in values:
                array.clip(*implicit.system.bounds[number], out=array)
            engine.average_down(values)
        for (age, number), extremes in self._extremes.items():
            _restore(implicit, number, extremes, history[age], next(moved))
        return history


def _restore(implicit: ImplicitStep, unknown: int, extremes: Extremes, moment: Moment, wanted: Arrays) -> None:
    """Change migrated values so that they hold the migrated enthalpy."""
    engine, enthalpy = implicit.engine, implicit.enthalpy(unknown)
    levels, values = engine.storage.levels, moment.values[unknown]
    assign(engine.state.u, moment.values)  # a storage may depend on the other unknowns, and on the time
    engine.system.scope.scalars["t"] = moment.time
    lacking = [
        pad(np.where(level.flags == UNCOVERED, target - held, 0.0))
        for level, target, held in zip(levels, wanted, implicit.held(unknown, moment, extremes.middle), strict=True)
    ]
    least, most = engine.system.bounds.get(unknown, (-np.inf, np.inf))
    if enthalpy.capacity.needs != {engine.system.names[unknown]} or unknown in engine.system.bounds:
        # Enthalpy cannot be interpolated from one material to another, so only its total counts.
        weights = [pad(abs(each) * factor) for each, factor in zip(lacking, enthalpy.capacities(values), strict=True)]
        for weight, array in zip(weights, values, strict=True):
            weight *= np.minimum(np.minimum(array - least, most - array) / (extremes.variation or 1), 1)
        share = integral(levels, lacking) / (integral(levels, weights) or np.inf)
        lacking = [pad(share * each) for each in weights]
    tolerance, reach = _ROUNDING * engine.gauge.sizes([wanted])[0], 1.5 * extremes.variation
    limits = (tolerance, max(extremes.middle - reach, least), min(extremes.middle + reach, most))
    found = enthalpy.after_gains(values, lacking, *([np.full_like(array, each) for array in values] for each in limits))
    assign([values], [found])
    engine.average_down(values)
