"""Looking ahead at the data of a run, so that no step passes over a switch or a pulse."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from amrmg.equations.term import Floats, Term
from amrmg.equations.terms import Terms
from amrmg.expressions import Expression
from amrmg.expressions.operations import COMPARISONS
from amrmg.expressions.traversal import operands_first
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side, sides_of
from amrmg.stepping.options import Time
from amrmg.stepping.signals import ROUNDING, Ranges, Sampled, Signal, Switch, signals_in, time_resolution

_PAST, _AHEAD = -(4.0 ** np.arange(10)), np.arange(2.0, 5)  # where else a step's data are seen, in steps from its start
_FUNCTION_SAMPLES = 500  # over the whole interval
# How far data may stray within a step, as a part of their range. A fixed step is the user's choice, and gets more.
_STRAY, _STRAY_IF_FIXED, _STRAY_NEARBY = 0.02, 0.25, 0.6
_NOTABLE_MOVE = 1e-3  # of an unknown's range in space
_POLYNOMIAL = ("variable", "constant", "+", "-", "*", "negative")


def _place(domain: Domain, side: Side | None) -> Ranges:
    """The domain, or one of its walls."""
    ranges = dict(zip(domain.axes, zip(domain.lower, domain.upper, strict=True), strict=True))
    if side is not None:
        ranges[domain.axes[side.axis]] = (ranges[domain.axes[side.axis]][side.upper],) * 2
    return ranges


class Forcing:
    """All that depends on t. `ranges` are those of the unknowns and Fields; only some data `need_ranges`."""

    def __init__(self, equations: Sequence[Terms], domain: Domain, time: Time) -> None:
        self._time, self._domain, self._equations = time, domain, equations
        # Times nearer to zero are no better resolved than this one.
        self._least = 1e-6 * min(time.end - time.start, 1.0)
        self._places = {side: _place(domain, side) for side in (None, *sides_of(domain.dimension))}
        switches: dict[Expression, Switch] = {}
        signals: dict[tuple[Expression, Side | None], Signal] = {}
        self._functions: list[Sampled] = []
        for term, side in dict.fromkeys(pair for terms in equations for pair in self._timed_terms(terms)):
            for node in operands_first([term.form]):
                if node.operation in COMPARISONS and node.variables == {"t"}:
                    switches[node] = Switch(node)
            for part in signals_in(term.form, frozenset([*domain.axes, "t"])):
                signals[part, None if part.variables == {"t"} else side] = Signal(part, self._places[side])
            if any(
                "t" in term.scope.functions[key].arguments for key in term.form.variables & term.scope.functions.keys()
            ):
                self._functions.append(Sampled(term, self._places[side]))
        self._switches, self._signals = list(switches.values()), list(signals.values())
        names = frozenset([*domain.axes, "t", *equations[0].scope.unknowns])
        windows = {
            (part, name): Signal(part, self._places[None], name)
            for terms in equations
            for term in (terms.source, terms.reaction, *(wall.equals for wall in terms.walls.values()))
            for name in term.scope.unknowns
            for part in signals_in(term.form, names, name)
            if part.variables <= names and not all(node.operation in _POLYNOMIAL for node in operands_first([part]))
        }
        self._windows = list(windows.values())
        self.has_windows = bool(windows)
        self.need_ranges = bool(self._functions) or any(
            each.form.variables - {*domain.axes, "t"} for each in self._signals
        )

    @staticmethod
    def _timed_terms(terms: Terms) -> list[tuple[Term, Side | None]]:
        inside: tuple[Term, ...] = (terms.inertia, terms.capacity, *terms.transport, terms.reaction, terms.source)
        inside += (terms.storage,) if terms.storage else ()
        placed: list[tuple[Term, Side | None]] = [(term, None) for term in inside]
        for side, wall in terms.walls.items():
            placed += [(term, side) for term in (wall.value, wall.derivative, wall.equals)]
        return [(term, side) for term, side in placed if "t" in term.needs]

    def resolution(self, time: float) -> float:
        """Times that differ by less are the same."""
        return float(time_resolution(time, self._least))

    def forces(self, unknown: int) -> bool:
        return bool(self._timed_terms(self._equations[unknown]))

    @property
    def has_functions(self) -> bool:
        return bool(self._functions)

    def _function_times(self, start: float, stop: float) -> Floats:
        share = (stop - start) / (self._time.end - self._time.start)
        return np.linspace(start, stop, math.ceil(_FUNCTION_SAMPLES * min(share, 4)) + 2)

    def last_time_before_switch(self, start: float, stop: float, ranges: Ranges) -> float | None:
        """Of the first jump of any data between these times."""
        found = [switch.last_time_before(start, stop, self._least) for switch in self._switches]
        found += [
            each.last_time_before(self._function_times(start, stop), self._least, self._time, ranges)
            for each in self._functions
        ]
        return min((time for time in found if time is not None), default=None)

    def escapes(self, start: float, stop: float, ranges: Ranges, fixed_step: float | None = None) -> bool:
        """Whether data do more within a step, which has no switch, than its ends show.

        With a `fixed_step` no error is judged, so a pulse that touches an end would count for the whole step. Pulses
        are then looked for in the steps before and after too.
        """
        first = min(self._time.start, start)
        others = np.maximum(start + (fixed_step or stop - start) * np.concatenate([_PAST, _AHEAD]), first)
        part = _STRAY if fixed_step is None else _STRAY_IF_FIXED
        # What moves into a box changes its range abruptly, so only a signal in t alone is held to a line.
        if any(each.strays(start, stop, others, ranges, part, from_line=each.is_univariate) for each in self._signals):
            return True
        if any(each.strays(self._function_times(start, stop), others, ranges, part) for each in self._functions):
            return True
        if fixed_step is None:
            return False
        # Steps end at switches, so what lies beyond one is no concern of this step. Half a pulse may lean on it.
        earlier, later = start - fixed_step, stop + fixed_step
        is_open = earlier >= first and self.last_time_before_switch(earlier, start, ranges) is None
        switch = self.last_time_before_switch(stop, later, ranges)
        if (not is_open or switch is not None) and self._stands_out(start, stop, others, ranges, from_line=True):
            return True
        return self._stands_out(earlier if is_open else start, later if switch is None else switch, others, ranges)

    def _stands_out(
        self, start: float, stop: float, others: Floats, ranges: Ranges, *, from_line: bool = False
    ) -> bool:
        times, part = self._function_times(start, stop), _STRAY_NEARBY
        return any(
            each.strays(start, stop, others, ranges, part, from_line=from_line) for each in self._signals
        ) or any(each.strays(times, others, ranges, part, from_line=from_line) for each in self._functions)

    def skips_window(self, before: Ranges, after: Ranges, time: float) -> bool:
        """Whether a term has a peak in an unknown, such as a reaction's, that all of that has passed in one step."""
        for signal in self._windows:
            for ends in zip(before[signal.along], after[signal.along], strict=True):
                start, stop = sorted(ends)
                least, most = after[signal.along]
                if not stop - start > _NOTABLE_MOVE * (most - least) + ROUNDING * abs(stop):
                    continue
                others = start + (stop - start) * np.concatenate([1 - _AHEAD, _AHEAD])
                if signal.strays(start, stop, others, {**after, "t": (time, time)}, _STRAY_IF_FIXED):
                    return True
        return False

    def reach(self, unknown: int, now: float, step: float, ranges: Ranges, capacity: float) -> float:
        """Very roughly, how far the changes that lie ahead in its source and wall data could move an unknown."""
        terms, domain = self._equations[unknown], self._domain
        times = np.unique(np.minimum(now + step * np.append(0, 2.0 ** np.arange(0, 40, 2)), max(self._time.end, now)))

        def change(term: Term, side: Side | None) -> Floats:
            values = Sampled(term, self._places[side]).at(times, ranges)
            return np.asarray(np.nan_to_num(abs(values - values[0])).max(axis=1))

        found = [0.0]
        if "t" in terms.source.needs and capacity > 0:
            found.append(change(terms.source, None).max() * (now + step - self._time.start) / capacity)
        for side, wall in terms.walls.items():
            value, derivative = wall.value.form.constant, wall.derivative.form.constant
            if "t" in wall.equals.needs and value is not None and derivative is not None:
                length = domain.upper[side.axis] - domain.lower[side.axis]
                found.append(change(wall.equals, side).max() / (abs(value) + abs(derivative) / length))
        return float(max(found))
