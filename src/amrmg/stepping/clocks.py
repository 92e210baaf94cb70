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
# While next to nothing happens the error says nothing about what the data will do, so steps stay this part of the past.
_QUIET, _QUIET_STEP = 1e-6, 0.05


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

    def next_time(self, now: float, time: Time) -> float:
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

    def next_time(self, now: float, time: Time) -> float:
        return now + min(self.size, time.max_step or self.size)

    def tick(self, history: list[Moment], order: int) -> bool:
        del history[order + 1 :]
        return True

    def accepts(
        self, time: Time, now: float, size: float, order: int, errors: Doubles, sizes: Doubles, *, forced: bool
    ) -> bool:
        """Judge a step whose errors fall with size**(order + 1), and choose the next. `forced` terms depend on t."""
        scales = np.maximum(self.scales, sizes)
        allowed = time.atol + time.rtol * scales
        # An unknown that has been zero so far has no size to measure against, so it starts on a tiny step instead.
        being_born = (np.array(self.scales) == 0) & (size <= _short_step(time, 2e-8, 1e-6))
        ratio = float(np.max(errors / np.where((allowed > 0) & ~being_born, allowed, np.inf)))
        factor = _SAFETY * max(ratio, 1e-10) ** (-1 / (order + 1))
        if ratio > 1:
            self.size = size * max(factor, _MOST_SHRINKAGE if order else 1e-3)
            return False
        self.size = size if 0.95 < factor < _LEAST_GROWTH else size * min(factor, _MOST_GROWTH[max(order, 1)])
        if forced and ratio < _QUIET:
            self.size = min(self.size, max(_QUIET_STEP * (now - time.start), _short_step(time, 1e-3, _QUIET_STEP)))
        self.scales = scales.tolist()
        return True


def _short_step(time: Time, usual: float, part: float) -> float:
    """At most `part` of the interval, but `usual` for most: a run that is extended must step like a longer one."""
    return max(min(usual, part * (time.end - time.start)), 1e-11 * max(abs(time.start), abs(time.end)))


def first_size(time: Time, sizes: Doubles, speeds: Doubles) -> float:
    """A step over which no unknown changes by more than its tolerance."""
    allowed, moving = time.atol + time.rtol * sizes, speeds > 0
    if moving.any() and (allowed[moving] > 0).all():
        return min(float(np.min(allowed[moving] / speeds[moving])) / 2, _short_step(time, 1e-4, 0.1))
    return _short_step(time, 2e-8, 1e-6) / 2
