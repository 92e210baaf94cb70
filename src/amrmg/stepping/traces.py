"""Traces of an unknown that may grow later, as a radical does. Corrections in single precision would lose them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import islice

from amrmg.equations.term import Term
from amrmg.equations.terms import Terms
from amrmg.expressions import Expression, variable
from amrmg.expressions.bounds import bounds
from amrmg.kernels.compiled import Doubles
from amrmg.solvers.offsets import Extremes

Range = tuple[float, float]

_TRACE = 1e-15  # of an unknown's size; single precision reaches much further down
_REACH = 30  # in powers of two: how far beyond the largest of them the unknowns are taken to go
_IDLE_GROWTH = 1e-6  # in e-folds per step


def gain_of(terms: Terms) -> Term:
    return terms.source.like(terms.source.form - terms.reaction.form * variable(terms.name))


@lru_cache(maxsize=256)
def _largest(form: Expression, ranges: tuple[tuple[str, Range], ...]) -> float:
    return float(bounds(form, dict(ranges))[1])


class Traces:
    """`ranges` are those of the axes and the Fields."""

    def __init__(self, equations: Sequence[Terms], ranges: Mapping[str, Range]) -> None:
        self._names, self._gains = [terms.name for terms in equations], list(map(gain_of, equations))
        self._ranges = ranges
        self._known: dict[tuple[tuple[int, ...], int], list[float]] = {}

    def may_grow(self, found: Sequence[Extremes], rates: Doubles) -> bool:
        """At any time, given each unknown's present extremes and its least reaction by the terms in time."""
        sizes = [max(-least, most) for least, most in found]
        near_zero = tuple(
            number
            for number, ((least, most), size) in enumerate(zip(found, sizes, strict=True))
            if size > 0 and max(least, -most) <= _TRACE * size
        )
        if (key := (near_zero, math.frexp(max(1.0, *sizes))[1])) not in self._known:
            self._known[key] = self._gains_from_zero(near_zero, math.ldexp(1.0, min(key[1] + _REACH, 1000)))
        return any(
            gain > _IDLE_GROWTH * rates[number] for number, gain in zip(near_zero, self._known[key], strict=True)
        )

    def _gains_from_zero(self, near_zero: Sequence[int], reach: float) -> list[float]:
        """The most that each gains for each unit of itself; with no limit if they may feed each other in a loop."""

        def largest(form: Expression, *zeros: int) -> float:
            unknowns = {name: (0.0, 0.0) if n in zeros else (-reach, reach) for n, name in enumerate(self._names)}
            return _largest(form, (*self._ranges.items(), *unknowns.items()))

        def is_fed(number: int) -> bool:
            slopes = ((self._gains[number].slope(self._names[other]), other) for other in near_zero if other != number)
            return any(
                largest(side, number, other) > 0 for slope, other in slopes for side in (slope.form, -slope.form)
            )

        if len(list(islice(filter(is_fed, near_zero), 2))) == 2:
            return [math.inf] * len(near_zero)
        return [largest(self._gains[number].slope(self._names[number]).form, number) for number in near_zero]
