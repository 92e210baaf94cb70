"""Points and weights for the mean over a box that level sets cut into parts.

A level set that varies along one axis is a set of planes, and the box is cut exactly there. For the others the box is
halved until they are nearly flat in each piece, and then a few lines across them are cut exactly. Where level
sets meet, the halving goes on until it has closed in on the shape that they make.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from amrmg.expressions import Expression
from amrmg.geometry.boxes import Indices
from amrmg.rough.crossings import crossings
from amrmg.rough.frame import Frame, Mask, Pieces, holds_zero, moved
from amrmg.rough.shapes import boxes_met, have_corners, may_break, may_jump
from amrmg.spaces.grid import Floats

# The values of some data at points [axis, point], each in the box with that number.
Evaluate = Callable[[Floats, Indices], Floats]

# By the number of axes: the curved pieces of one box at which halving stops, and the lines per axis through each.
_MOST_CURVED = {2: 32, 3: 128}
_FEWEST_AT_CORNERS = {2: 48, 3: 96}  # cut pieces of one box
_LINES = {2: 3, 3: 2}
_FLAT = 0.5  # how much the gradient may vary within a piece, as a part of its size
_GAUSS_POINTS = 4  # even, to avoid the middle, where a formula may be 0/0
# Across a seam, data jump if they change by this part of what they do over a distance _FAR times as long.
_ABRUPT, _FAR = 0.1, 1e4
_NOISE = 1e-13


@dataclass(frozen=True)
class Seams:
    """Points on the cuts, and the smallest step that leads off each."""

    points: Floats
    steps: Floats
    box: Indices

    @classmethod
    def across(cls, frame: Frame, axis: int, points: Floats, box: Indices) -> Seams:
        return cls(points, moved(np.zeros(points.shape), axis, frame.margin[axis]), box)

    @classmethod
    def joined(cls, dimension: int, parts: Sequence[Seams]) -> Seams:
        parts = [cls(np.empty((dimension, 0)), np.empty((dimension, 0)), np.empty(0, dtype=np.int64)), *parts]
        points, steps = np.hstack([part.points for part in parts]), np.hstack([part.steps for part in parts])
        return cls(points, steps, np.hstack([part.box for part in parts]))


@dataclass(frozen=True)
class Lines:
    of_point: Indices
    box: Indices
    weights: Floats


@dataclass(frozen=True)
class Rule:
    """For `count` boxes. With `lines`, the mean is harmonic along each line, and arithmetic over them."""

    count: int
    points: Floats
    box: Indices
    weights: Floats
    seams: Seams
    lines: Lines | None = None
    doubtful: Indices | None = None  # boxes in which the halving gave up, so that the points may miss a shape

    def jumps(self, evaluate: Evaluate) -> Mask:
        """The boxes in which the data do jump. A test may also choose between values that agree, or be overruled."""
        seams, found = self.seams, np.zeros(self.count, dtype=bool)
        if len(seams.box):
            points = np.hstack([seams.points + reach * seams.steps for reach in (-_FAR, -1, 1, _FAR)])
            far_below, below, above, far_above = evaluate(points, np.tile(seams.box, 4)).reshape(4, -1)
            with np.errstate(invalid="ignore"):
                usual = np.fmax(abs(far_below - below), abs(far_above - above))
                is_continuous = abs(above - below) <= _ABRUPT * usual + _NOISE * abs(above)
            found[seams.box[~is_continuous]] = True
        return found

    def ranges(self, values: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest of the values at the points of each box."""
        least, most = np.full(self.count, np.inf), np.full(self.count, -np.inf)
        with np.errstate(invalid="ignore"):
            np.minimum.at(least, self.box, values)
            np.maximum.at(most, self.box, values)
        return least, most

    def means(self, values: Floats) -> Floats:
        """From the values at the points. They stay within the range of those, even after rounding."""
        with np.errstate(all="ignore"):
            if (lines := self.lines) is None:
                means = _weighted_means(self.box, self.weights, values, self.count)
            else:
                along = 1 / _weighted_means(lines.of_point, self.weights, 1 / abs(values), len(lines.box))
                means = _weighted_means(lines.box, lines.weights, along, self.count)
        least, most = self.ranges(values)
        return np.asarray(np.minimum(np.maximum(means, least), most))


def _weighted_means(group: Indices, weights: Floats, values: Floats, count: int) -> Floats:
    return np.asarray(np.bincount(group, weights * values, count) / np.bincount(group, weights, count))


def arithmetic_rule(
    frame: Frame,
    level_sets: Sequence[Expression],
    boxes: Pieces,
    axes: Sequence[int],
    varying: Collection[int],
    forms: Sequence[Expression],
) -> Rule:
    """The boxes extend along `axes`. Between their jumps, the `forms` change only along the axes in `varying`."""
    pieces, seams, doubtful = _parts(frame, level_sets, boxes, axes, forms)
    power = frame.grid.domain.radial_power
    for axis in axes:
        if axis in varying or (power and axis == 0):
            pieces = pieces.at_gauss_points(axis, _GAUSS_POINTS)
    points = pieces.centres
    weights = pieces.weight * points[0] ** (power if 0 in axes else 0)
    return Rule(len(boxes), points, pieces.owner, weights, Seams.joined(len(points), seams), doubtful=doubtful)


def series_rule(
    frame: Frame, level_sets: Sequence[Expression], boxes: Pieces, normal: int, varying: Collection[int]
) -> Rule:
    """For a conductance along `normal`: resistances add along it, and conductances across it.

    Only level sets that are parallel to the normal divide a box into several lines. Lines side by side through an
    oblique layer would not all meet it, and would carry the flux round it.
    """
    across = [axis for axis in range(len(frame.axes)) if axis != normal]
    crossed = [each for each in level_sets if normal in frame.axes_of(each)]
    lines, seams, _ = _parts(frame, [each for each in level_sets if each not in crossed], boxes, across, ())
    power = frame.grid.domain.radial_power
    line_weights = lines.weight * lines.centres[0] ** (power if normal else 0)
    pieces = Pieces.whole(lines.low, lines.high)
    piece, at = crossings(frame, crossed, pieces, normal)
    seams.append(Seams.across(frame, normal, moved(pieces.centres[:, piece], normal, at), lines.owner[piece]))
    pieces, _ = pieces.cut(normal, piece, at)
    if normal in varying or (power and normal == 0):
        pieces = pieces.at_gauss_points(normal, _GAUSS_POINTS)
    points, line = pieces.centres, pieces.owner
    weights = pieces.weight / points[0] ** (0 if normal else power)
    joined = Seams.joined(len(points), seams)
    return Rule(len(boxes), points, lines.owner[line], weights, joined, Lines(line, lines.owner, line_weights))


def _parts(
    frame: Frame, level_sets: Sequence[Expression], boxes: Pieces, axes: Sequence[int], forms: Sequence[Expression]
) -> tuple[Pieces, list[Seams], Indices]:
    pieces, seams = boxes, []
    spans = {each: frame.axes_of(each).intersection(axes) for each in level_sets}
    planes = {axis: [each for each in level_sets if spans[each] == {axis}] for axis in axes}
    for axis in filter(planes.get, axes):
        pieces, _ = pieces.cut(axis, *crossings(frame, planes[axis], pieces, axis))
    for axis in filter(planes.get, axes):
        inner = pieces[pieces.low[axis] > boxes.low[axis, pieces.owner]]
        seams.append(Seams.across(frame, axis, moved(inner.centres, axis, inner.low[axis]), inner.owner))
    oblique = [each for each in level_sets if len(spans[each]) > 1]
    if not oblique or not len(pieces):
        return pieces, seams, np.empty(0, dtype=np.int64)
    axes = sorted(set().union(*(spans[each] for each in oblique)))
    met = boxes_met(frame, level_sets, boxes)
    at_corners, near = have_corners(frame, met, boxes, axes), {each: met[each] for each in oblique if met[each].any()}
    uncut, flat, steepest, doubtful = _flattened(frame, near, pieces, axes, at_corners, forms)
    parts = [uncut]
    for axis in axes:
        lines = flat[steepest == axis]
        for other in (other for other in axes if other != axis):
            lines = lines.at_gauss_points(other, _LINES[len(axes)])
        piece, at = _crossings_near(frame, near, lines, axis)
        seams.append(Seams.across(frame, axis, moved(lines.centres[:, piece], axis, at), lines.owner[piece]))
        parts.append(lines.cut(axis, piece, at)[0])
    return Pieces.joined(parts), seams, doubtful


def _crossings_near(frame: Frame, near: Mapping[Expression, Mask], lines: Pieces, axis: int) -> tuple[Indices, Floats]:
    found = [(np.empty(0, dtype=np.int64), np.empty(0))]
    for level_set, is_near in near.items():
        if len(asked := np.flatnonzero(is_near[lines.owner])):
            piece, at = crossings(frame, [level_set], lines[asked], axis)
            found.append((asked[piece], at))
    pieces, places = zip(*found, strict=True)
    return np.hstack(pieces), np.hstack(places)


def _flattened(
    frame: Frame,
    near: Mapping[Expression, Mask],
    pieces: Pieces,
    axes: Sequence[int],
    at_corners: Mask,
    forms: Sequence[Expression],
) -> tuple[Pieces, Pieces, Indices, Indices]:
    """Uncut pieces, those with nearly flat cuts, the axis that best crosses each of these, and the doubtful boxes."""
    uncut, flat, steepest, doubtful = [], [], [], []
    finished = np.zeros(len(at_corners), dtype=np.int64)
    while len(pieces):
        is_cut, is_curved, steepness = _shapes(frame, near, pieces, axes)
        if forms and (asked := is_cut & at_corners[pieces.owner]).any():
            is_cut[asked] = may_jump(frame, forms, pieces.low[:, asked], pieces.high[:, asked])
        is_curved &= is_cut
        is_crowded = np.bincount(pieces.owner, is_curved)[pieces.owner] >= _MOST_CURVED[len(axes)]
        counts = finished + np.bincount(pieces.owner[is_cut], minlength=len(finished))
        is_rough = is_cut & (at_corners & (counts < _FEWEST_AT_CORNERS[len(axes)]))[pieces.owner]
        doubtful.append(pieces.owner[(is_curved & is_crowded | is_cut & at_corners[pieces.owner]) & ~is_rough])
        is_curved = is_curved & ~is_crowded | is_rough
        is_curved &= ((pieces.high - pieces.low)[axes] > 16 * frame.margin[axes, None]).any(axis=0)
        finished += np.bincount(pieces.owner[is_cut & ~is_curved], minlength=len(finished))
        uncut.append(pieces[~is_cut])
        flat.append(pieces[is_cut & ~is_curved])
        steepest.append(np.take(axes, steepness[:, is_cut & ~is_curved].argmax(axis=0)))
        pieces = pieces[is_curved].halved(axes)
    return Pieces.joined(uncut), Pieces.joined(flat), np.hstack(steepest), np.unique(np.hstack(doubtful))


def _shapes(
    frame: Frame, near: Mapping[Expression, Mask], pieces: Pieces, axes: Sequence[int]
) -> tuple[Mask, Mask, Floats]:
    """Whether each piece may be cut, whether by something curved, and the level sets' change along each axis."""
    low, high = frame.inset(pieces.low, pieces.high)
    is_cut, is_curved = np.zeros((2, len(pieces)), dtype=bool)
    steepness = np.zeros((len(axes), len(pieces)))
    # The bias makes neighbours choose alike at 45 degrees, so that their lines join up.
    widths = (high - low)[list(axes)] * (1 + 1e-3 * np.arange(len(axes)))[:, None]
    for level_set, is_near in near.items():
        if len(cut := np.flatnonzero(is_near[pieces.owner])):
            cut = cut[holds_zero(frame.bounds([level_set], low[:, cut], high[:, cut])[0])]
        if not len(cut):
            continue
        least, most = np.empty((2, len(axes), len(cut)))
        slopes = frame.bounds([frame.slope(level_set, axis) for axis in axes], low[:, cut], high[:, cut])
        for row, slope in enumerate(slopes):
            least[row], most[row] = slope
        with np.errstate(all="ignore"):
            spread, change = (most - least) * widths[:, cut], np.maximum(-least, most) * widths[:, cut]
            is_flat = spread.sum(axis=0) < _FLAT * (change - spread / 2).sum(axis=0)
            steepness[:, cut] += np.nan_to_num(change / change.sum(axis=0), nan=1.0)
            if not may_break(level_set):
                # By the mean value theorem, which is tighter where the terms of a sum cancel.
                is_clear = 2 * abs(frame.values(level_set, (low[:, cut] + high[:, cut]) / 2)) > change.sum(axis=0)
                cut, is_flat = cut[~is_clear], is_flat[~is_clear]
        is_cut[cut] = True
        is_curved[cut] |= ~is_flat | level_set.has_jumps
    return is_cut, is_curved, steepness
