"""Finding where a formula changes faster than a grid can follow.

A narrow feature comes from one nonlinear operation, such as the exp of a Gaussian. Each such *part* of a formula is
judged against its own range. So a weak peak is found beside a strong one, and the bounds stay tight however long the
whole formula is.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from amrmg.expressions import Expression
from amrmg.expressions.bounds import RULES, Interval, bounds, bounds_all
from amrmg.expressions.level_sets import stepwise_nodes
from amrmg.expressions.operations import COMPARISONS
from amrmg.expressions.traversal import operands_first
from amrmg.geometry.boxes import Indices, count_off, vector
from amrmg.geometry.domain import Domain
from amrmg.rough.frame import Frame, Mask, Pieces, derivative
from amrmg.spaces.grid import Floats, Grid

_GENTLE = ("+", "-", "*", "chain", "negative", "abs", *COMPARISONS)
_GENTLE_POWERS = (2, 3, 4)
# As shares of a part's range: what it changes by in a steep cell, and at most in a piece that is small enough.
CELL_CHANGE, _PIECE_CHANGE = 0.45, 0.125
_PIECES_PER_CELL = 24
_RANGE_BOXES, _RANGE_HALVINGS = 128, 30


@lru_cache(maxsize=256)
def nonlinear_parts(form: Expression, axes: frozenset[str]) -> tuple[Expression, ...]:
    nodes, stepwise = operands_first([form]), stepwise_nodes(form, axes)

    def is_gentle(node: Expression) -> bool:
        last = node.operands[-1]
        match node.operation:
            case "/":
                return not last.variables & axes
            case "**":
                return last.constant in _GENTLE_POWERS
            case "where":
                return node in stepwise
        return node.operation in _GENTLE

    return tuple(node for node in nodes if node.operands and node.variables & axes and not is_gentle(node))


def _scalars_of(part: Expression, frame: Frame) -> tuple[tuple[str, float], ...]:
    return tuple((name, value) for name, value in frame.scalars.items() if name in part.variables)


@lru_cache(maxsize=1024)
def _steepest(part: Expression, domain: Domain, scalars: tuple[tuple[str, float], ...]) -> tuple[float, ...]:
    """A bound on the slope along each axis in the whole domain. It clears most parts at once, on every mesh."""
    ranges = {name: (value, value) for name, value in scalars}
    ranges |= dict(zip(domain.axes, zip(domain.lower, domain.upper, strict=True), strict=True))
    slopes = bounds_all([derivative(part, axis) for axis in domain.axes], ranges)
    return tuple(max(-float(low), float(high)) for low, high in slopes)


def range_of(part: Expression, frame: Frame) -> float:
    """Its greatest less its least value; infinite for a singular one, which the cell centres do notice."""
    scalars = _scalars_of(part, frame)
    # A peak that lies outside the domain is judged by its height, not by the tail that reaches in.
    if (anywhere := _range_anywhere(part, scalars)) < np.inf:
        return anywhere
    return _range_within(part, frame.grid.domain, scalars)


@lru_cache(maxsize=1024)
def _range_anywhere(part: Expression, scalars: tuple[tuple[str, float], ...]) -> float:
    low, high = bounds(part, {name: (value, value) for name, value in scalars})
    return float(high) - float(low)


@lru_cache(maxsize=1024)
def _range_within(part: Expression, domain: Domain, scalars: tuple[tuple[str, float], ...]) -> float:
    """Branch and bound: halve the boxes whose bounds reach well beyond all values seen so far."""
    lower, upper = np.array(domain.lower), np.array(domain.upper)
    frame = Frame(Grid(domain, vector(domain.cells), (upper - lower) / domain.cells, np.ones(3)), dict(scalars))
    ends = np.array(np.meshgrid(*zip(lower, (lower + upper) / 2, upper, strict=True))).reshape(len(lower), -1)
    values, boxes = frame.values(part, ends), Pieces.whole(lower[:, None], upper[:, None])
    least, most = np.inf, -np.inf
    for _ in range(_RANGE_HALVINGS):
        if not np.isfinite(values).all():
            return np.inf
        least, most = values.min(initial=least), values.max(initial=most)
        low, high = _tight_bounds(frame, part, boxes.low, boxes.high)
        excess = np.broadcast_to(np.maximum(high - most, least - low), len(boxes))
        if excess.max() <= (most - least) / 8:
            break
        chosen = np.argsort(-excess, kind="stable")[:_RANGE_BOXES]
        boxes = boxes[chosen[excess[chosen] > (most - least) / 8]].halved(sorted(frame.axes_of(part)))
        values = frame.values(part, boxes.centres)
    return float(most - least) if excess.max() < np.inf else np.inf


def _tight_bounds(frame: Frame, part: Expression, low: Floats, high: Floats) -> Interval:
    """Also by the mean value theorem for its argument, which may be a sum whose terms cancel, as x*x - 2*x + 1."""
    argument, axes = part.operands[0], sorted(frame.axes_of(part))
    if len(part.operands) > 1 or argument.has_jumps:
        return frame.bounds([part], low, high)[0]
    (least, most), *slopes = frame.bounds([argument, *(frame.slope(argument, axis) for axis in axes)], low, high)
    middle = frame.values(argument, (low + high) / 2)
    with np.errstate(all="ignore"):
        radius = sum(np.maximum(-a, b) * (high - low)[axis] / 2 for axis, (a, b) in zip(axes, slopes, strict=True))
        least, most = RULES[part.operation]((np.fmax(least, middle - radius), np.fmin(most, middle + radius)))
    return np.fmax(least, -np.inf), np.fmin(most, np.inf)


class Steepness:
    """A part is steep where its slope along one of `axes` would take it through `limit` times its range in one cell."""

    def __init__(self, frame: Frame, part: Expression, axes: Sequence[int], limit: float) -> None:
        self.frame, self.part, self.axes = frame, part, [axis for axis in axes if axis in frame.axes_of(part)]
        self.range = range_of(part, frame) if self.axes else np.inf
        self._is_loose = _range_anywhere(part, ()) == np.inf
        self._limits = limit * self.range / frame.grid.spacing[self.axes, None]

    @property
    def is_possible(self) -> bool:
        if not 0 < self.range < np.inf:
            return False
        slopes = _steepest(self.part, self.frame.grid.domain, _scalars_of(self.part, self.frame))
        return any(slopes[axis] > limit for axis, limit in zip(self.axes, self._limits[:, 0], strict=True))

    def _bounded(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """For each box, the most that the part changes by, and its greatest slope along each axis."""
        wanted = [self.part, *(self.frame.slope(self.part, axis) for axis in self.axes)]
        (least, most), *slopes = self.frame.bounds(wanted, low, high)
        if self._is_loose:
            least, most = _tight_bounds(self.frame, self.part, low, high)
        with np.errstate(invalid="ignore"):
            change = np.broadcast_to(most - least, low.shape[1:])
        return change, np.array([np.broadcast_to(np.maximum(-a, b), change.shape) for a, b in slopes])

    def may_be_steep(self, low: Floats, high: Floats, least_change: float = CELL_CHANGE) -> Mask:
        change, slopes = self._bounded(low, high)
        return np.asarray((change > least_change * self.range) & (slopes > self._limits).any(axis=0))

    def divide(self, cells: Pieces, form: Expression, floor: float) -> tuple[Pieces, Mask]:
        """Pieces in which the part changes little, and which of them are steep. `form` is the whole formula.

        A thin ridge would need too many. So some pieces are followed, and take on the weight of the others.
        """
        done, steep, pieces = [], [], cells
        while len(pieces):
            change, slopes = self._bounded(pieces.low, pieces.high)
            is_steep = (slopes > self._limits).any(axis=0) & varies(self.frame, form, pieces.low, pieces.high, floor)
            widths = (pieces.high - pieces.low)[self.axes]
            with np.errstate(all="ignore"):
                rises = np.where(widths > 16 * self.frame.margin[self.axes, None], slopes * widths, 0.0)
            is_open = is_steep & (np.minimum(change, rises.sum(axis=0)) > _PIECE_CHANGE * self.range)
            done.append(pieces[~is_open])
            steep.append(is_steep[~is_open])
            pieces, kept = _thinned(pieces[is_open], change[is_open])
            is_long = (4 * rises >= rises.max(axis=0))[:, is_open][:, kept]
            for row, axis in enumerate(self.axes):
                chosen = np.flatnonzero(is_long[row])
                pieces, origin = pieces.cut(axis, chosen, pieces.centres[axis, chosen])
                is_long = is_long[:, origin]
        pieces = Pieces.joined(done)
        # Bounds may overstate a slope, so the values have the last word.
        slopes = np.array([self.frame.values(self.frame.slope(self.part, axis), pieces.centres) for axis in self.axes])
        return pieces, np.hstack(steep) & (abs(slopes) > self._limits).any(axis=0)


def varies(frame: Frame, form: Expression, low: Floats, high: Floats, floor: float) -> Mask:
    ((least, most),) = frame.bounds([form], low, high)
    return np.broadcast_to(most > least + floor, low.shape[1:])


def _thinned(pieces: Pieces, merit: Floats) -> tuple[Pieces, Indices]:
    order, counts = np.lexsort((-merit, pieces.owner)), np.bincount(pieces.owner)
    chosen = order[count_off(counts)[1] < _PIECES_PER_CELL]
    kept = pieces[chosen]
    kept.weight[:] *= (
        np.bincount(pieces.owner, pieces.weight)[kept.owner] / np.bincount(kept.owner, kept.weight)[kept.owner]
    )
    return kept, chosen
