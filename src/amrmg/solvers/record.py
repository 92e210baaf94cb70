"""What an iteration has come to, and what its residuals tell about its pace."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from amrmg.kernels.compiled import Doubles, Reals
from amrmg.spaces.states import State, copy_of

Monitor = Callable[[int, float], None]

_PATIENCE_AT_FLOOR = 3
_PATIENCE = 20
_SLOW_RATE = 0.3


class Change(NamedTuple):
    """The unknowns have moved by `factor` times these arrays: in one cycle, or in a Newton step."""

    arrays: Sequence[Sequence[Reals]]
    factor: float = 1.0
    is_newton: bool = False

    def sizes(self, norm: Callable[[State], Doubles]) -> Doubles:
        is_single = self.arrays[0][0].dtype == np.float32
        return self.factor * norm(copy_of(self.arrays) if is_single else self.arrays)


class Record:
    """`residuals` are relative, and `streak` has those since the last change that was no cycle."""

    def __init__(self) -> None:
        self.residuals: list[float] = []
        self.streak: list[float] = []
        self.norms: Doubles = np.zeros(0)
        self.cycles = 0
        self.status = self.cause = ""

    def record(self, norms: Doubles, change: Change | None = None) -> None:
        """`norms` are those of the present residuals, which `change` has led to."""
        self.norms = norms

    @property
    def has_failed(self) -> bool:
        return self.status in ("not_converged", "stopped")

    def goes_on(self) -> bool:
        return not self.status

    def give_up(self, cause: str) -> None:
        self.status, self.cause = "not_converged", cause


def gain(norms: Sequence[float], cycles: int) -> float:
    """The best of the last few norms over the best before them. The start is left out: a first cycle may raise it."""
    if len(norms) < cycles + 2:
        return 0.0
    return min(norms[-cycles:]) / (min(norms[1:-cycles]) or math.nan)


def is_slow(norms: Sequence[float]) -> bool:
    return gain(norms, 2) > _SLOW_RATE**2


def is_flat(norms: Sequence[float]) -> bool:
    return not gain(norms, _PATIENCE_AT_FLOOR) <= 0.5


def has_stalled(norms: Sequence[float]) -> bool:
    return len(norms) > 1 and not (math.isfinite(norms[-1]) and gain(norms, _PATIENCE) <= 0.9)
