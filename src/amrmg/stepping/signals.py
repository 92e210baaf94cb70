"""Ways to look between two values of the time: for a test that turns, or for a term that strays from its ends.

Nothing here depends on the mesh: position, unknowns and Fields enter as a few boxes that cover their ranges.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from amrmg.equations.term import Floats, Term
from amrmg.expressions import Expression
from amrmg.expressions.bounds import bounds
from amrmg.expressions.traversal import operands_first
from amrmg.stepping.options import Time

Ranges = Mapping[str, tuple[float, float]]

ROUNDING = 1e-12
_BOXES = 256
_SLICES, _ROUNDS, _KEPT = 8, 16, 32
_NEARBY = 0.02  # of the interval


def time_resolution(times: ArrayLike, least: float) -> Floats:
    return np.asarray(16 * np.spacing(np.maximum(np.abs(times), least)))


def _boxes(ranges: Ranges) -> dict[str, tuple[Floats, Floats]]:
    """The two ends along each variable, as flat arrays."""
    count = round(_BOXES ** (1 / max(sum(low < high for low, high in ranges.values()), 1)))
    edges = [np.linspace(low, high, count + 1 if low < high else 2) for low, high in ranges.values()]
    lows, highs = (np.meshgrid(*(each[part] for each in edges)) for part in (slice(-1), slice(1, None)))
    return {name: (low.ravel(), high.ravel()) for name, low, high in zip(ranges, lows, highs, strict=True)}


def _sliced(starts: Floats, stops: Floats) -> Floats:
    """A row for each interval, with the ends of its slices."""
    return np.linspace(starts, stops, _SLICES + 1, axis=1)


@dataclass(frozen=True)
class Switch:
    """A comparison in the time alone."""

    test: Expression

    def last_time_before(self, start: float, stop: float, least: float) -> float | None:
        first = self.test.evaluate({"t": start})
        starts, stops, found = np.array([start]), np.array([stop]), None
        while len(starts):
            low, high = bounds(self.test, {"t": (starts, stops)})
            differs = self.test.evaluate({"t": stops}) == 1 - first
            if differs.any():
                found = float(starts[differs.argmax()])
            # Of the slices before the first sure change, any that the bounds leave open may hold a whole pulse.
            is_open = ((low < high) & (differs.cumsum() == 0)).nonzero()[0][:_KEPT]
            chosen = np.append(is_open, differs.nonzero()[0][:1])
            chosen = chosen[stops[chosen] - starts[chosen] > time_resolution(stops[chosen], least) / 8]
            ends = _sliced(starts[chosen], stops[chosen])
            starts, stops = ends[:, :-1].ravel(), ends[:, 1:].ravel()
        return found


@dataclass(frozen=True)
class Signal:
    """A part of a term, in a `place`, as the variable `along` runs."""

    form: Expression
    place: Ranges
    along: str = "t"

    @property
    def is_univariate(self) -> bool:
        return self.form.variables == {self.along}

    def strays(
        self, start: float, stop: float, others: Floats, ranges: Ranges, part: float, *, from_line: bool = False
    ) -> bool:
        """Whether it leaves its ends' range, or the line between them, by this part of its range at `others`."""
        known = {**ranges, **self.place}
        boxes = _boxes({name: known[name] for name in sorted(self.form.variables & known.keys() - {self.along})})

        def range_over(starts: Floats, stops: Floats) -> Floats:
            """[least or most, slice, box]"""
            found = bounds(self.form, {**boxes, self.along: (starts[:, None], stops[:, None])})
            return np.array(np.broadcast_arrays(*found, starts[:, None])[:2])

        points = np.concatenate([[start, stop], others])
        seen = range_over(points, points)
        seen[~np.isfinite(seen)] = np.nan
        highest, lowest = np.fmax.reduce(seen, axis=1), np.fmin.reduce(seen, axis=1)
        allowed = part * np.nan_to_num(highest - lowest).max() + ROUNDING * np.nan_to_num(abs(seen)).max()

        def excess(starts: Floats, stops: Floats) -> Floats:
            least, most = range_over(starts, stops)
            low, high = seen[0, :2].min(axis=0), seen[1, :2].max(axis=0)
            if from_line:
                shares = (np.array([starts, stops])[..., None] - start) / (stop - start)
                lower, upper = (ends[0] + shares * (ends[1] - ends[0]) for ends in seen)
                low, high = lower.min(axis=0), upper.max(axis=0)
            return np.asarray(np.nan_to_num(np.fmax(most - high, low - least)).max(axis=1))

        starts, stops = np.array([start]), np.array([stop])
        # Bounds may be loose, so they only tell where to look closer. A value at one point is proof.
        for _ in range(_ROUNDS):
            ends = _sliced(starts, stops)
            starts, stops = ends[:, :-1].ravel(), ends[:, 1:].ravel()
            doubts = excess(starts, stops)
            worst = np.argsort(-doubts, kind="stable")[: min(_KEPT, np.count_nonzero(doubts > allowed))]
            if not len(worst):
                return False
            starts, stops = starts[worst], stops[worst]
            proofs = excess(stops, stops)
            if ((allowed < proofs) & (proofs < np.finfo(np.float64).max)).any():
                return True
        return False


@dataclass(frozen=True)
class Sampled:
    """A whole term at the middles of the boxes, and of the ranges of unknowns and Fields."""

    term: Term
    place: Ranges

    @cached_property
    def _points(self) -> dict[str, Floats]:
        return {axis: (low + high) / 2 for axis, (low, high) in _boxes(self.place).items()}

    def at(self, times: Floats, ranges: Ranges) -> Floats:
        """[time, box], and NaN where the term has no value."""
        scope, form = self.term.scope, self.term.form
        values: dict[str, Any] = {name: np.mean(ranges.get(name, 0.0)) for name in self.term.needs} | self._points
        shape = len(times), len(values[scope.axes[0]])
        for key in sorted(form.variables & scope.functions.keys()):
            values[key] = np.full(shape, np.nan)
            for row, at in zip(values[key], times, strict=True):
                with suppress(Exception):  # these are not the mesh's points; the step itself will name a real fault
                    row[:] = scope.functions[key](values | {"t": at}, shape[1:])
        found = np.broadcast_to(form.evaluate(values | {"t": times[:, None]}), shape)
        return np.where(np.isfinite(found), found, np.nan)

    def last_time_before(self, times: Floats, least: float, time: Time, ranges: Ranges) -> float | None:
        """Of a jump between these times: a change that bisection does not wear down."""
        values = self.at(times, ranges)
        changes = np.nan_to_num(abs(np.diff(values, axis=0))).max(axis=1)
        for number in np.flatnonzero(changes > max(changes.max() / 2, ROUNDING * np.nan_to_num(abs(values)).max())):
            (start, stop), (before, after) = times[number : number + 2], values[number : number + 2]
            if self._travels(start, abs(after - before), time, ranges):
                continue
            while stop - start > time_resolution(stop, least) / 8:
                (middle,) = self.at(np.array([(start + stop) / 2]), ranges)
                early, late = (np.nan_to_num(abs(middle - end)).max() for end in (before, after))
                if max(early, late) < 0.75 * changes[number]:
                    break
                if early >= late:
                    stop, after = (start + stop) / 2, middle
                else:
                    start, before = (start + stop) / 2, middle
            else:
                return float(start)
        return None

    def _travels(self, at: float, jumps: Floats, time: Time, ranges: Ranges) -> bool:
        """Whether other boxes jump at other times nearby. The mesh then meets the jump at times of its own."""
        around = np.clip(at + _NEARBY * (time.end - time.start) * np.array([-1, 0, 1]), time.start, time.end)
        notable = np.nanmax(jumps) / 2
        changing = (abs(np.diff(self.at(around, ranges), axis=0)) > notable).any(axis=0)
        return bool(np.count_nonzero(changing) > 2 * np.count_nonzero(jumps > notable))

    def strays(self, times: Floats, others: Floats, ranges: Ranges, part: float, *, from_line: bool = False) -> bool:
        values = self.at(np.concatenate([times, others]), ranges)
        inside, ends = values[: len(times)], values[[0, len(times) - 1]]
        spread = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values)).max()
        if from_line:
            ends = np.linspace(ends[0], ends[1], len(times))[None]
        excess = np.nan_to_num(np.fmax(inside - ends.max(axis=0), ends.min(axis=0) - inside)).max()
        return bool(excess > part * spread + ROUNDING * np.nan_to_num(abs(values)).max())


def signals_in(form: Expression, plain: frozenset[str], along: str = "t") -> Iterator[Expression]:
    """The summands that hold the variable `along`, without the factors that do not.

    One with more than `plain` names, such as an unknown, has looser bounds, so its own parts are signals too.
    """

    def varying(node: Expression) -> list[Expression]:
        return [operand for operand in node.operands if along in operand.variables]

    def is_linear(node: Expression) -> bool:
        is_factor = node.operation == "*" or (node.operation == "/" and along in node.operands[0].variables)
        return (is_factor and len(varying(node)) == 1) or node.operation in ("+", "-", "negative")

    for node in operands_first([form], lambda node: varying(node) if is_linear(node) or node.variables - plain else ()):
        # Two fronts that each only rise may together make a travelling pulse.
        is_slab = len(varying(node)) == 2 and node.variables != {along}
        if varying(node) and (is_slab or not is_linear(node)):
            yield node
