"""Unknowns that can grow from what is left of them, and so magnify the errors made while they decayed."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.terms import Terms
from amrmg.expressions.bounds import bounds
from amrmg.geometry.domain import Domain
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep
from amrmg.stepping.options import Time
from amrmg.stepping.traces import gain_of

_LEAST_FOLDS = 5.0


def _loss_to_walls(terms: Terms, domain: Domain) -> float:
    """The least that diffusion takes from any disturbance, per unit of it, where that is easily known."""
    if terms.velocity or terms.has_flux or domain.coordinates != "cartesian":
        return 0.0
    held = [side.axis for side, wall in terms.walls.items() if wall.derivative.form.constant == 0]
    return sum(
        (term.form.constant or 0.0) * (held.count(axis) * np.pi / 2 / (domain.upper[axis] - domain.lower[axis])) ** 2
        for axis, term in enumerate(terms.diffusion)
    )


class Growth:
    """It `is_possible` by an unknown's own terms at any time and value, or through a coupling that can change.

    `warnings` has a sentence for each unknown that was set to grow from where the steps had lost track of it.
    """

    def __init__(self, system: System, domain: Domain, time: Time) -> None:
        self._system, self._time = system, time
        ranges = dict(zip(domain.axes, zip(domain.lower, domain.upper, strict=True), strict=True))
        self._watched, self.is_possible = {}, False
        self.warnings: list[str] = []
        for number, terms in enumerate(system.equations):
            if system.evolves[number] and not system.has_inertia:
                gain = gain_of(terms)
                own = gain.like(gain.slope(terms.name).form - _loss_to_walls(terms, domain))
                couplings = [gain.slope(name) for name in system.names if name != terms.name]
                if bounds(own.form, ranges | {"t": (time.start, np.inf)})[1] > 0:
                    self._watched[number], self.is_possible = (gain, own), True
                self.is_possible |= any(each.follows_unknowns or "t" in each.needs for each in couplings)

    def _where_growing(self, implicit: ImplicitStep, unknown: int, moment: Moment) -> Doubles:
        """In the cells where a change of u may grow: the largest |du/dt| without transport, and the largest rate."""
        terms = (*self._watched[unknown], self._system.equations[unknown].capacity)
        speeds, rates = [], []
        for gain, slope, capacity in zip(*(implicit.values_of(term, moment) for term in terms), strict=True):
            grows = (slope > 0) & (capacity > 0)
            speeds.append(pad(np.where(grows, gain / capacity, 0.0)))
            rates.append(pad(np.where(grows, slope / capacity, 0.0)))
        return np.concatenate([implicit.engine.gauge.sizes([each]) for each in (speeds, rates)])

    def watch(
        self, implicit: ImplicitStep, past: Sequence[Moment], at: float, ranges: Doubles, spans: Doubles, noise: Doubles
    ) -> None:
        """Look at the step in the engine's state. Each unknown is lost below its `noise`.

        It has these `ranges` in space, and `spans` so far. Long implicit steps damp a growing solution, so growth is
        read from the terms and not from the values.
        """
        found, start = Moment(at, implicit.engine.state.u), self._time.start
        # The rates that would lift the noise halfway back to the span, in e-folds.
        notable = np.maximum(_LEAST_FOLDS, np.log(spans / noise) / 2) / (self._time.end - start)
        for number, (_, slope) in list(self._watched.items()):
            if ranges[number] >= noise[number] and "t" not in slope.needs:
                continue
            speed, rate = self._where_growing(implicit, number, found)
            if rate > notable[number] and speed < rate * noise[number]:
                earlier_speed, earlier_rate = self._where_growing(implicit, number, past[-1])
                # A rate that does not rise is the one under which the unknown decayed, so transport outweighs it.
                rises = (rate - earlier_rate) / (at - past[-1].time) * (at - start) > notable[number]
                if rises and earlier_speed < rate * noise[number]:
                    del self._watched[number]
                    self.warnings.append(_sentence(self._system.names[number], at, noise[number]))


def _sentence(name: str, time: float, noise: float) -> str:
    return (
        f"near t = {time:.4g} the terms begin to make {name} grow from less than {noise:.0e}, which the steps have not "
        "followed, so all that grows from there may be wrong; lower time.rtol and time.atol, which helps down to "
        f"1e-10 of the range of {name}; below that, give a time.step that resolves the decay, "
        "or solve for its logarithm"
    )
