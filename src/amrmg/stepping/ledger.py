"""The books in time. Their totals are stepped by the same backward differences as the solution, so they balance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from amrmg.operators.books import Books, by_side, rates_in_words
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import integral
from amrmg.stepping.history import Moment, backward_difference
from amrmg.stepping.implicit import ImplicitStep

_RATES, _TOTALS = 0, 1
_NOTABLE_IMBALANCE = 0.01


class Ledger:
    """An entry has the rates and their totals so far, each as [unknown, wall or lastly the sources].

    Every method that is given the `implicit` step is collective.
    """

    def __init__(self, implicit: ImplicitStep, moment: Moment, stored: Mapping[str, Any] | None) -> None:
        """For the engine's present state, which is this moment. `stored` is an earlier ledger's `state`."""
        rates = implicit.engine.rates()
        self._entries = {moment.time: np.array([rates, np.zeros_like(rates)])}
        self._at_start = _stored(implicit, moment)
        if (
            stored
            and stored["names"] == list(implicit.system.names)
            and np.shape(stored["entries"][0][1]) == (2, *rates.shape)
        ):
            self._entries = {time: np.array(entry, dtype=float) for time, entry in stored["entries"]}
            self._at_start = stored["at_start"]

    def _entry(self, time: float) -> Floats:
        """Moments before the start, and those of coarse steps, take the nearest rates."""
        nearest = min(self._entries, key=lambda known: abs(known - time))
        rates, totals = self._entries[nearest]
        return (
            self._entries[nearest]
            if nearest == time
            else np.array([rates, totals + (time - nearest) * np.nan_to_num(rates)])
        )

    def record(self, implicit: ImplicitStep, history: Sequence[Moment]) -> None:
        """Follows the step that led to the first of the `history`."""
        time, times, rates = history[0].time, [moment.time for moment in implicit.past], implicit.engine.rates()
        rate, weights = backward_difference(times, time)
        latest = self._entry(times[0])[_TOTALS]
        earlier = sum(weight * (self._entry(at)[_TOTALS] - latest) for weight, at in zip(weights, times, strict=True))
        kept = {moment.time: self._entry(moment.time) for moment in history[1:]}
        if len(self._entries) == 1:  # at the start a constraint need not hold, and so the rates need not be true
            for entry in kept.values():
                entry[_RATES] = rates
        self._entries = kept | {time: np.array([rates, latest + (rates + earlier) / rate])}

    def rebase(self, changes: Mapping[str, float]) -> None:
        """A new mesh sums a capacity that varies in space a little differently, and so what it stored at first."""
        self._at_start = {name: stored + changes.get(name, 0.0) for name, stored in self._at_start.items()}

    def mixed(self, moments: Sequence[Moment], weights: Sequence[float]) -> Floats:
        return np.sum([weight * self._entry(each.time) for weight, each in zip(weights, moments, strict=False)], axis=0)

    def books(self, implicit: ImplicitStep, moment: Moment, entry: Floats) -> Books:
        domain, books, stored = implicit.engine.mesh.domain, {}, _stored(implicit, moment)
        for name, rates, totals in zip(implicit.system.names, *entry, strict=True):
            books[name] = rates_in_words(domain, rates) | {
                "entered": by_side(domain, totals[:-1]),
                "made": float(totals[-1]),
            }
            if name in stored:
                books[name] |= {"stored": stored[name], "stored_at_start": self._at_start.get(name, np.nan)}
        return books

    def state(self, implicit: ImplicitStep, time: float, entry: Floats) -> dict[str, Any]:
        """For a restart, from the steps or from this `entry` between them."""
        entries = [[at, each.tolist()] for at, each in ({time: entry} | self._entries).items()]
        return {"names": list(implicit.system.names), "at_start": self._at_start, "entries": entries}


def imbalances(implicit: ImplicitStep, moment: Moment, books: Books) -> list[str]:
    """A sentence for each `storage` whose books are far out, as they are if steps have crossed a jump in it."""
    sentences = []
    for number, terms in enumerate(implicit.system.equations):
        if terms.storage and terms.stores_directly and (own := books.get(terms.name)):
            parts = np.array([own["stored_at_start"], own["made"], *own["entered"].values()])
            levels = implicit.engine.state.composites[number].storage.levels
            held = integral(levels, [abs(each) for each in implicit.values_of(terms.storage, moment)])
            if abs(own["stored"] - parts.sum()) > _NOTABLE_IMBALANCE * (held + abs(parts).sum()):
                sentences.append(
                    f"the books of {terms.name} do not balance, so the result is wrong; if {terms.storage.name} has a "
                    "jump, spread it over a narrow range, and otherwise tighten the tolerances"
                )
    return sentences


def stored_in_all(implicit: ImplicitStep, unknown: int, moment: Moment) -> float:
    terms, levels = implicit.system.equations[unknown], implicit.engine.state.composites[unknown].storage.levels
    if terms.storage:
        return integral(levels, implicit.values_of(terms.storage, moment))
    if (factor := terms.capacity.form.constant) is None:
        return integral(levels, implicit.held(unknown, moment, 0.0))
    return factor * integral(levels, moment.values[unknown]) if factor else 0.0


def _stored(implicit: ImplicitStep, moment: Moment) -> dict[str, float]:
    """For each unknown whose terms in time are the rate of change of one quantity."""
    equations = enumerate(implicit.system.equations)
    return {terms.name: stored_in_all(implicit, number, moment) for number, terms in equations if terms.is_conservative}
