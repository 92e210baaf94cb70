"""Where a step ends: where its clock says, or sooner, so that it passes over nothing in the data."""

from __future__ import annotations

from amrmg.equations.system import System
from amrmg.geometry.domain import Domain
from amrmg.stepping import inertia
from amrmg.stepping.clocks import HALVINGS, Clock, ControlledClock, FixedClock, short_step
from amrmg.stepping.control import ErrorControl
from amrmg.stepping.forcing import Forcing
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep
from amrmg.stepping.options import Time
from amrmg.stepping.signals import Ranges

_RETREAT = 0.25
_SHORTEST_PART, _MOST_PARTS = 2.0**-30, 2000


def judging_clock(clock: Clock) -> ControlledClock | None:
    if isinstance(clock, ControlledClock):
        return clock
    return clock.parts if clock.are_judged else None


class Pacer:
    """Methods change the clock that they are given.

    A fixed count of Newton steps asks for one exact scheme, and can judge no error. If it `is_literal`, only a switch
    divides a fixed step, and `warnings` tells of data that a step does not resolve.
    """

    def __init__(self, system: System, domain: Domain, time: Time, forcing: Forcing, *, is_literal: bool) -> None:
        self._is_literal = is_literal
        self.warnings: list[str] = []
        self._system, self._time, self._forcing = system, time, forcing
        self.control = ErrorControl(system, domain, time, forcing)

    def _switch(self, implicit: ImplicitStep, start: float, stop: float, ranges: Ranges) -> float | None:
        found = self._forcing.last_time_before_switch(start, stop + self._forcing.resolution(stop), ranges)
        if self._forcing.has_functions:  # which may differ between ranks
            return min((each for each in implicit.engine.comm.allgather(found) if each is not None), default=None)
        return found

    def _escapes(
        self, implicit: ImplicitStep, start: float, stop: float, ranges: Ranges, fixed_step: float | None = None
    ) -> bool:
        found = self._forcing.escapes(start, stop, ranges, fixed_step)
        return bool(implicit.engine.comm.max(found)) if self._forcing.has_functions else found

    def _ranges(self, implicit: ImplicitStep, moment: Moment) -> Ranges:
        return implicit.ranges(moment.values) if self._forcing.need_ranges else {}

    def is_eventless(self, implicit: ImplicitStep, moment: Moment, times: list[float]) -> bool:
        """Whether fixed steps to these times would need no parts."""
        ranges = self._ranges(implicit, moment)
        return not any(
            self._switch(implicit, start, stop, ranges) is not None
            or self._escapes(implicit, start, stop, ranges, self._time.step)
            for start, stop in zip([moment.time, *times], times, strict=False)
        )

    def next_time(self, implicit: ImplicitStep, clock: Clock, history: list[Moment]) -> tuple[float, bool]:
        """The end of the next step, and whether data jump right after it."""
        now, ranges = history[0].time, self._ranges(implicit, history[0])
        target, start = clock.next_time(now, self._time), now + self._forcing.resolution(now)
        switch = self._switch(implicit, start, target, ranges)
        target = target if switch is None else switch
        if isinstance(clock, FixedClock) and not clock.are_judged:
            escapes = self._escapes(implicit, start, target, ranges, clock.step)
            if escapes and self._is_literal and not self.warnings:
                self.warnings.append(
                    f"near t = {now:.4g} the data change faster than time.step resolves, and with solver.newton_steps "
                    "no step is divided; take a smaller step"
                )
            if escapes and not self._is_literal:
                clock.parts, clock.are_judged = None, True
                parts = clock.divide(self.control.clock_at(implicit, history[0], target - now))
                if len(history) == 1:
                    self.control.restart(implicit, parts, history)
                    target = min(target, clock.next_time(now, self._time))
            elif target < clock.goal - self._forcing.resolution(target):
                clock.divide(ControlledClock(target - now))
        shortest = short_step(self._time, now)
        while judging_clock(clock) and target - now > shortest and self._escapes(implicit, start, target, ranges):
            target = now + (target - now) / 2
        return target, target == switch

    def retreats(self, clock: Clock, now: float, size: float) -> bool:
        """After a step of this size has failed to converge: choose a shorter one, unless that is in vain."""
        if isinstance(clock, ControlledClock):
            clock.size = _RETREAT * size
            return self.can_go_on(clock, now)
        if self._is_literal:
            return False
        clock.divide(ControlledClock(size)).size = _RETREAT * size
        return self.can_go_on(clock, now) and (clock.are_judged or clock.parts_taken < _MOST_PARTS)

    def can_go_on(self, clock: Clock, now: float) -> bool:
        """Whether the step is still long enough to get anywhere."""
        least = 1e-13 * max(abs(now), 1e-9 * min(self._time.end - self._time.start, 1.0))
        if isinstance(clock, ControlledClock):
            return clock.size > least
        return not clock.parts or clock.parts.size > (least if clock.are_judged else _SHORTEST_PART * clock.step)

    def clear_size(self, implicit: ImplicitStep, moment: Moment, size: float) -> float:
        """At most `size`, and short of the next switch."""
        now = moment.time
        switch = self._switch(implicit, now + self._forcing.resolution(now), now + size, self._ranges(implicit, moment))
        return size if switch is None else (switch - now) / 2

    def restarted(self, implicit: ImplicitStep, clock: Clock, history: list[Moment]) -> list[Moment]:
        """The history for a new start-up: after a jump in the data, earlier steps say nothing of the next."""
        has_inertia, now = self._system.has_inertia, history[0].time
        halvings = inertia.HALVINGS if has_inertia else HALVINGS[self._time.order]
        if isinstance(clock, FixedClock) and clock.parts is None:
            clock.restart(halvings)
            size = clock.goal - now
        else:
            size = max((clock.step if isinstance(clock, FixedClock) else clock.size) / 2**halvings, 1e-11 * abs(now))
        kept = history[:1]
        if has_inertia:
            rates, is_fixed = inertia.rates_of(history), judging_clock(clock) is None
            size = self.clear_size(implicit, history[0], size)
            kept.append(inertia.earlier_moment(implicit, history[0], rates, size, is_fixed=is_fixed))
        clock.must_restart = False
        if judge := judging_clock(clock):
            self.control.restart(implicit, judge, kept)
        elif isinstance(clock, FixedClock) and clock.parts:
            clock.parts.size = size
        return kept
