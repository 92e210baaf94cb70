"""Choosing the time of the next step. A clock's fields are all that a restart needs of it."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.stepping.history import Moment
from amrmg.stepping.options import Time

# A run starts at order 1, on steps halved this often, so that the first errors stay below those of the full order.
_HALVINGS = {1: 0, 2: 2, 3: 7, 4: 11}
_SAFETY = 0.85
# Variable-step backward differences are unstable if steps grow too fast, the more so the higher the order.
_MOST_GROWTH = {1: 2.0, 2: 2.0, 3: 1.5, 4: 1.25}
_LEAST_GROWTH = 1.1  # a step that stays the same spares a linear problem its coarse operators
_MOST_SHRINKAGE = 0.2


@dataclass
class FixedClock:
    """The time is origin + count*step/2**halvings."""

    step: float
    origin: float
    count: int = 0
    halvings: int = 0

    @classmethod
    def starting(cls, time: Time, step: float, history: list[Moment]) -> FixedClock:
        return cls(step, history[0].time, 0, 0 if len(history) >= time.order else _HALVINGS[time.order])

    def next_time(self, now: float) -> float:
        return self.origin + (self.count + 1) * (self.step / 2**self.halvings)

    def tick(self, history: list[Moment], order: int) -> bool:
        """Note a step just added to `history`, and tell whether it completes one of full size."""
        self.count += 1
        if self.halvings and self.count % 2 == 0 and len(history) >= 2 * order - 1:
            history[:] = history[::2]
            self.count, self.halvings = self.count // 2, self.halvings - 1
        elif not self.halvings:
            del history[order + 1 :]
        return bool(self.count % 2**self.halvings == 0)


@dataclass
class ControlledClock:
    """`scales` has each unknown's largest size so far."""

    size: float
    scales: list[float] = field(default_factory=list)

    def next_time(self, now: float) -> float:
        return now + self.size

    def tick(self, history: list[Moment], order: int) -> bool:
        del history[order + 1 :]
        return True

    def accepts(self, time: Time, size: float, order: int, errors: Doubles, sizes: Doubles) -> bool:
        """Judge a step whose errors fall with size**(order + 1), and choose the next size."""
        scales = np.maximum(self.scales, sizes)
        allowed = time.atol + time.rtol * scales
        # An unknown that has been zero so far has no size to measure against, so it starts on a tiny step instead.
        being_born = (np.array(self.scales) == 0) & (size <= _birth_step(time))
        ratio = float(np.max(errors / np.where((allowed > 0) & ~being_born, allowed, np.inf)))
        factor = _SAFETY * max(ratio, 1e-10) ** (-1 / (order + 1))
        if ratio > 1:
            self.size = size * max(factor, _MOST_SHRINKAGE if order else 1e-3)
            return False
        self.size = size if 0.95 < factor < _LEAST_GROWTH else size * min(factor, _MOST_GROWTH[max(order, 1)])
        self.scales = scales.tolist()
        return True


def _birth_step(time: Time) -> float:
    """The same for all but extreme intervals, so that a run which is extended takes the steps of a longer one."""
    return max(min(2e-8, 1e-6 * (time.end - time.start)), 1e-11 * max(abs(time.start), abs(time.end)))


def first_size(time: Time, sizes: Doubles, speeds: Doubles) -> float:
    """A step over which no unknown changes by more than its tolerance."""
    allowed, moving = time.atol + time.rtol * sizes, speeds > 0
    if moving.any() and (allowed[moving] > 0).all():
        return min(float(np.min(allowed[moving] / speeds[moving])) / 2, (time.end - time.start) / 100)
    return _birth_step(time) / 2
