"""Choosing the time of the next step. A clock's fields are all that a restart needs of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.stepping.history import Moment
from amrmg.stepping.options import Time

# A run starts at order 1, on steps halved this often, so that the first errors stay below those of the full order.
HALVINGS = {1: 0, 2: 2, 3: 7, 4: 11}
SAME_TIME = 1e-9  # of a step
_SAFETY = 0.85
# Variable-step backward differences are unstable if steps grow too fast, the more so the higher the order.
_MOST_GROWTH = {1: 2.0, 2: 2.0, 3: 1.5, 4: 1.25}
_LEAST_GROWTH = 1.1  # a step that stays the same spares a linear problem its coarse operators
_MOST_SHRINKAGE = 0.2
# Kinetics decay like a power of t. Longer steps than this part of the past take a trace species below zero.
_KINETIC_STEP, _LONG_AFTER = 0.1, 300


@dataclass
class ControlledClock:
    """`least` and `most` are each unknown's extremes so far. Errors first limited a step at `first_limit`.

    It `must_restart` when the next step cannot build on the ones before, and has `taken` steps since it last did.
    """

    size: float
    least: list[float] = field(default_factory=list)
    most: list[float] = field(default_factory=list)
    first_limit: float | None = None
    must_restart: bool = False
    taken: int = 0

    def copy(self) -> ControlledClock:
        return ControlledClock(**vars(self))  # its lists are replaced, never changed

    @property
    def spans(self) -> Doubles:
        return np.subtract(self.most, self.least)

    def next_time(self, now: float, time: Time) -> float:
        return now + min(self.size, time.max_step or self.size)

    def tick(self, history: list[Moment], order: int) -> bool:
        del history[order + 1 :]
        self.taken += 1
        return True

    def accepts(self, size: float, order: int, ratio: float, *, likes_to_stay: bool = True) -> bool:
        """Judge a step by its error over the allowed one, which falls with size**(order + 1), and choose the next."""
        factor = _SAFETY * max(ratio, 1e-10) ** (-1 / (order + 1))
        if ratio > 1:
            self.size = size * max(factor, _MOST_SHRINKAGE if order else 1e-3)
            return False
        stays = likes_to_stay and 0.95 < factor < _LEAST_GROWTH
        self.size = size if stays else size * min(factor, _MOST_GROWTH[max(order, 1)])
        return True

    def follow_kinetics(self, size: float, order: int, elapsed: float) -> None:
        """Errors are judged against an unknown's whole range, in which a cell where it has nearly gone is lost."""
        if self.first_limit is None and order and self.size < _MOST_GROWTH[order] * size:
            self.first_limit = elapsed
        if self.first_limit is not None and elapsed > _LONG_AFTER * self.first_limit:
            self.size = min(self.size, _KINETIC_STEP * elapsed)


@dataclass
class FixedClock:
    """The time is origin + count*step/2**halvings.

    A step that fails, or within which the data do too much, is crossed in `parts`. Their errors are controlled if
    they `are_judged`.
    """

    step: float
    origin: float
    count: int = 0
    halvings: int = 0
    parts: ControlledClock | None = None
    are_judged: bool = False
    parts_taken: int = 0
    must_restart: bool = False

    @classmethod
    def starting(cls, time: Time, step: float, history: list[Moment]) -> FixedClock:
        return cls(step, history[0].time, 0, 0 if len(history) >= time.order else HALVINGS[time.order])

    def copy(self) -> FixedClock:
        return replace(self, parts=self.parts and self.parts.copy())

    @property
    def goal(self) -> float:
        return self.origin + (self.count + 1) * (self.step / 2**self.halvings)

    def next_time(self, now: float, time: Time) -> float:
        if self.parts is None or now + self.parts.size >= self.goal - SAME_TIME * self.parts.size:
            return self.goal
        return now + min(self.parts.size, (self.goal - now) / 2)  # leaves no sliver

    def tick(self, history: list[Moment], order: int) -> bool:
        """Note a step just added to `history`, and tell whether it completes one of full size."""
        if self.parts:
            self.parts.tick(history, order)
            self.parts_taken += 1
            if history[0].time < self.goal - max(SAME_TIME * (self.goal - history[1].time), 32 * math.ulp(self.goal)):
                return False
            self.parts, self.are_judged, self.parts_taken, self.must_restart = None, False, 0, True
            self.count += 1
            return bool(self.count % 2**self.halvings == 0)
        self.count += 1
        if self.halvings and self.count % 2 == 0 and len(history) >= 2 * order - 1:
            history[:] = history[::2]
            self.count, self.halvings = self.count // 2, self.halvings - 1
        elif not self.halvings:
            del history[order + 1 :]
        return bool(self.count % 2**self.halvings == 0)

    def divide(self, parts: ControlledClock) -> ControlledClock:
        """Cross what is left of the whole step in these parts, unless it has some already."""
        self.count, self.halvings, self.parts = self.count >> self.halvings, 0, self.parts or parts
        return self.parts

    def restart(self, halvings: int) -> None:
        """Go on with steps halved at least this often."""
        more = max(halvings - self.halvings, 0)
        self.count, self.halvings = self.count * 2**more, self.halvings + more


Clock = FixedClock | ControlledClock


def short_step(time: Time, now: float, usual: float = 2e-8, part: float = 1e-6) -> float:
    """At most `part` of the interval, but `usual` for most: a run that is extended must step like a longer one."""
    return max(min(usual, part * (time.end - time.start)), 1e-11 * abs(now))


def first_size(time: Time, now: float, allowed: Doubles, speeds: Doubles) -> float:
    """A step over which no unknown changes by more than its `allowed` error."""
    moving = speeds > 0
    if moving.any() and (allowed[moving] > 0).all():
        size = min(float(np.min(allowed[moving] / speeds[moving])) / 2, short_step(time, now, 1e-4, 0.1))
        return max(size, 1e-12 * abs(now))
    return short_step(time, now) / 2
