"""Earlier solutions, and the polynomial in time through them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from amrmg.kernels.compiled import Doubles
from amrmg.spaces.states import State, write_sum


@dataclass(frozen=True)
class Moment:
    """Its values are never changed."""

    time: float
    values: State


def value_weights(times: Sequence[float], at: float) -> list[float]:
    """Lagrange's weights."""
    return [float(math.prod([(at - other) / (time - other) for other in times if other != time])) for time in times]


def backward_difference(times: Sequence[float], at: float) -> tuple[float, list[float]]:
    """(rate, weights) with du/dt at `at` = rate*u(at) - sum(weight*u(time))."""
    rate = sum(1 / (at - time) for time in times)
    return rate, [weight / (at - time) for time, weight in zip(times, value_weights(times, at), strict=True)]


def second_difference(times: Sequence[float], at: float) -> tuple[float, list[float]]:
    """The same for d2u/dt2. Over three equal steps it is Houbolt's formula."""
    rate, weights = backward_difference(times, at)
    inverses = [1 / (at - time) for time in times]
    own = rate * rate - sum(inverse * inverse for inverse in inverses)
    return own, [2 * weight * (rate - inverse) for weight, inverse in zip(weights, inverses, strict=True)]


def combine(moments: Sequence[Moment], weights: Sequence[float], out: Sequence[Sequence[Doubles]]) -> None:
    """out = sum(weight*values)."""
    write_sum(out, [moment.values for moment in moments], weights)


def interpolate(moments: Sequence[Moment], at: float, out: Sequence[Sequence[Doubles]]) -> None:
    combine(moments, value_weights([moment.time for moment in moments], at), out)
