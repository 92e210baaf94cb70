"""Carrying the history to a new mesh. Migration keeps the integral of u; a capacity that varies needs more."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from amrmg.fields.field import contents, wrap
from amrmg.fields.moving import migrate
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import UNCOVERED
from amrmg.solvers.offsets import Extremes
from amrmg.spaces.reductions import integral
from amrmg.spaces.states import assign
from amrmg.stepping.enthalpy import Arrays, Enthalpy
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep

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
        carried = [arrays for moment in history for arrays in moment.values]
        for (age, number), extremes in self._extremes.items():
            carried.append(_held(implicit.enthalpy(number), extremes, history[age].values[number]))
        self._fields = [wrap(engine.mesh, engine.storage, list(arrays)) for arrays in carried]

    def moved_to(self, implicit: ImplicitStep) -> list[Moment]:
        moved = (contents(field)[1] for field in migrate(self._fields, implicit.engine.mesh)[0])
        history = [Moment(time, [next(moved) for _ in range(self._unknowns)]) for time in self._times]
        for (age, number), extremes in self._extremes.items():
            _restore(implicit, number, extremes, history[age].values[number], next(moved))
        return history


def _held(enthalpy: Enthalpy, extremes: Extremes, values: Arrays) -> list[Doubles]:
    """Counted from the middle of the unknown's range, so that an offset changes nothing."""
    return enthalpy.between([np.full_like(array, extremes.middle) for array in values], values)


def _restore(implicit: ImplicitStep, unknown: int, extremes: Extremes, values: Arrays, wanted: Arrays) -> None:
    """Change migrated values so that they hold the migrated enthalpy."""
    engine, enthalpy = implicit.engine, implicit.enthalpy(unknown)
    levels = engine.storage.levels
    lacking = [
        pad(np.where(level.flags == UNCOVERED, target - held, 0.0))
        for level, target, held in zip(levels, wanted, _held(enthalpy, extremes, values), strict=True)
    ]
    if enthalpy.capacity.needs != {engine.system.names[unknown]}:
        # Enthalpy cannot be interpolated from one material to another, so only its total counts.
        weights = [pad(abs(each) * factor) for each, factor in zip(lacking, enthalpy.capacities(values), strict=True)]
        share = integral(levels, lacking) / (integral(levels, weights) or np.inf)
        lacking = [pad(share * each) for each in weights]
    tolerance, reach = _ROUNDING * engine.gauge.sizes([wanted])[0], 1.5 * extremes.variation
    limits = (tolerance, extremes.middle - reach, extremes.middle + reach)
    found = enthalpy.after_gains(values, lacking, *([np.full_like(array, each) for array in values] for each in limits))
    assign([values], [found])
    engine.average_down(values)
