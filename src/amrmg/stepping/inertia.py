"""Starting a wave. Its rate enters as one more moment, a short step before the start."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.spaces.states import State, copy_of
from amrmg.stepping.history import Moment, combine, value_weights
from amrmg.stepping.implicit import ImplicitStep

# A shorter step would lose more of the rate to the rounding of an offset than it gains in accuracy.
HALVINGS = 6
_SHRINKAGE, _TRIES = 8.0, 5
_STRAIGHT = 1e-3  # the second difference over the step, next to the first or to a hundredth of the unknown's range


def rates_of(history: Sequence[Moment]) -> State:
    """At the newest moment, by a central difference of the polynomial through them all."""
    times, rates = [moment.time for moment in history], copy_of(history[0].values)
    now, reach = times[0], (times[0] - times[1]) / 2**HALVINGS
    weights = np.subtract(value_weights(times, now + reach), value_weights(times, now - reach)) / (2 * reach)
    differences = [Moment(moment.time, copy_of(rates)) for moment in history[1:]]
    for difference, moment in zip(differences, history[1:], strict=True):
        combine([moment, history[0]], [1.0, -1.0], difference.values)
    combine(differences, weights[1:].tolist(), rates)
    return rates


def earlier_moment(implicit: ImplicitStep, moment: Moment, rates: State, size: float, *, is_fixed: bool) -> Moment:
    """To second order, with the acceleration of a trial step. `size` shrinks until that is slight, unless fixed."""
    gauge, now = implicit.engine.gauge, moment.time
    variations = np.array([each.variation for each in gauge.extremes(moment.values)])
    for tries_left in reversed(range(1 if is_fixed else _TRIES)):
        earlier = Moment(now - size, copy_of(rates))
        combine([moment, Moment(now, rates)], [1.0, earlier.time - now], earlier.values)
        later = now + (now - earlier.time)
        is_solved = implicit.solve([moment, earlier], [moment, earlier], later).status != "not_converged"
        bends = implicit.distances([moment, earlier], later)
        allowed = _STRAIGHT * np.maximum(variations / 100, size * gauge.sizes(rates))
        if not tries_left or size < 1e-10 * abs(now) or (is_solved and (bends <= allowed).all()):
            break
        size /= _SHRINKAGE
    if is_solved:
        has_inertia = [terms.inertia.form.constant != 0 for terms in implicit.system.equations]
        for number in np.flatnonzero(has_inertia).tolist():
            arrays = zip(earlier.values[number], moment.values[number], implicit.engine.state.u[number], strict=True)
            for before, present, after in arrays:
                before += ((after - present) - (present - before)) / 2
    return earlier
