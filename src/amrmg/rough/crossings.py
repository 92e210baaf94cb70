"""All the places on a line at which a level set changes its sign, however close together they lie."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.expressions import Expression
from amrmg.expressions.traversal import operands_first
from amrmg.geometry.boxes import Indices
from amrmg.rough.frame import Frame, Pieces, holds_zero, moved
from amrmg.spaces.grid import Floats

# A line with more undecided segments than this is only sampled: bounds cannot tell that x - x is zero.
_MOST_SEGMENTS = 128
_SECANT_STEPS, _MOST_STEPS = 8, 64


def crossings(frame: Frame, level_sets: Sequence[Expression], pieces: Pieces, axis: int) -> tuple[Indices, Floats]:
    """On the line along `axis` through the middle of each piece: the piece and coordinate of every crossing."""
    centres, (low, high) = pieces.centres, frame.inset(pieces.low, pieces.high)
    lines = Pieces.whole(moved(centres, axis, low[axis]), moved(centres, axis, high[axis]))
    found = [(np.empty(0, dtype=np.int64), np.empty(0))]
    for level_set, interval in zip(level_sets, frame.bounds(level_sets, lines.low, lines.high), strict=True):
        if not len(undecided := np.flatnonzero(holds_zero(interval))):
            continue
        if (slope := frame.slope(level_set, axis).constant) and not level_set.has_jumps:
            at = centres[axis, undecided] - frame.values(level_set, centres[:, undecided]) / slope
            is_inside = (low[axis, undecided] <= at) & (at <= high[axis, undecided])
            found.append((undecided[is_inside], at[is_inside]))
        else:
            brackets = _brackets(frame, level_set, lines[undecided], axis)
            found.append(_roots(frame, level_set, brackets, axis))
    piece, at = zip(*found, strict=True)
    return np.hstack(piece), np.hstack(at)


def _brackets(frame: Frame, level_set: Expression, segments: Pieces, axis: int) -> Pieces:
    """Bisect until each segment is free of zeros, or is monotonic and so has one at most."""
    settled, slope = [], frame.slope(level_set, axis)
    angles = [node for node in operands_first([level_set]) if node.operation == "atan2"]
    while len(segments):
        value, (least, most), *turns = frame.bounds([level_set, slope, *angles], segments.low, segments.high)
        is_continuous = np.isfinite(value[1] - value[0]) & (not level_set.has_jumps)
        for first, last in turns:
            is_continuous &= last - first <= np.pi
        is_settled = is_continuous & ((least >= 0) | (most <= 0))
        is_settled |= segments.high[axis] - segments.low[axis] <= frame.margin[axis]
        is_settled |= np.bincount(segments.owner)[segments.owner] > _MOST_SEGMENTS
        settled.append(segments[holds_zero(value) & is_settled])
        segments = segments[holds_zero(value) & ~is_settled]
        if len(segments):
            segments = segments.halved([axis])
    return Pieces.joined(settled)


def _roots(frame: Frame, level_set: Expression, brackets: Pieces, axis: int) -> tuple[Indices, Floats]:
    """The secant method, kept inside each bracket by bisection."""
    first, last = frame.values(level_set, brackets.low), frame.values(level_set, brackets.high)
    changes = (np.sign(first) != np.sign(last)) & ~np.isnan(first + last)
    brackets, sign = brackets[changes], np.sign(first[changes])
    roots, active, tolerance = brackets.centres[axis], np.arange(len(brackets)), frame.margin[axis] / 8
    left, right = brackets.low[axis], brackets.high[axis]
    older, older_value, newer, newer_value = left, first[changes], right, last[changes]
    for step in range(_MOST_STEPS):
        if not len(active):
            break
        with np.errstate(all="ignore"):
            guess = newer - newer_value * (newer - older) / (newer_value - older_value)
        guess = np.where((left <= guess) & (guess <= right) & (step < _SECANT_STEPS), guess, (left + right) / 2)
        roots[active], points = guess, brackets.low[:, active]
        below = frame.values(level_set, moved(points, axis, np.maximum(guess - tolerance, left)))
        above = frame.values(level_set, moved(points, axis, np.minimum(guess + tolerance, right)))
        is_short, is_beyond = np.sign(above) == sign[active], np.sign(below) != sign[active]
        left, right = np.where(is_short, guess, left), np.where(is_short, right, guess)
        goes_on = (is_short != is_beyond) & (right - left > tolerance)
        state = active, left, right, newer, newer_value, guess, (below + above) / 2
        active, left, right, older, older_value, newer, newer_value = (array[goes_on] for array in state)
    return brackets.owner, roots
