"""First guesses for the unknowns that have no `initial`. Each is a constant."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.parallel.communicator import Communicator

_STRIDE, _STRIDES, _BISECTIONS = 4.0, 24, 8


def balancing_constant(imbalance: Callable[[float], float]) -> float | None:
    """Roughly, a constant above which more leaves the domain than enters it, and below which less does."""
    at_zero = imbalance(0.0)
    if at_zero == 0:
        return None
    sign = -1.0 if at_zero < 0 else 1.0

    def is_short(size: float) -> bool:
        return sign * imbalance(sign * size) > 0

    for low, high in _strides(upward=is_short(1.0)):
        if is_short(low) and not is_short(high):
            for _ in range(_BISECTIONS):
                middle = math.sqrt(low * high)
                low, high = (middle, high) if is_short(middle) else (low, middle)
            return sign * low
    return None


def _strides(*, upward: bool) -> Iterator[tuple[float, float]]:
    for count in range(_STRIDES):
        low = _STRIDE ** (count if upward else -1 - count)
        yield low, _STRIDE * low


def off_zero(dirichlet_data: Doubles, comm: Communicator) -> float:
    """For a diffusion or reaction that vanishes at 0: the datum nearest to it, or half the furthest, or else 1."""
    low, high = comm.maxima([-dirichlet_data.min(initial=np.inf), dirichlet_data.max(initial=-np.inf)]) * (-1, 1)
    value = (np.clip(0, low, high) or max(low, high, key=abs) / 2) if low <= high else 0
    return float(value or 1.0)
