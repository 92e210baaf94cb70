"""The diffusion of a face as the conductance between its two cell centres, where it jumps between them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import Expression
from amrmg.geometry.boxes import Boxes, Indices
from amrmg.kernels.compiled import Doubles
from amrmg.rough.averages import (
    Arguments,
    batches,
    checked_means,
    evaluator,
    jump_sets,
    reused,
    stand_ins,
    varying_axes,
)
from amrmg.rough.barriers import OpenFaces
from amrmg.rough.frame import Frame, Mask, Pieces
from amrmg.rough.quadrature import Evaluate, Rule, series_rule
from amrmg.rough.search import as_boxes, corners
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.layout import Layout

# For the side below and the side above some faces: how far away the cell centre is, in half widths of this level.
Reaches = tuple[Floats, Floats]


@dataclass(frozen=True)
class HalfCells:
    """The stretches from some faces to the cell centres on one side of them."""

    rule: Rule
    centres: Floats
    lengths: Floats  # the resistance of each for a unit diffusion, up to a factor

    @classmethod
    def of(
        cls, term: Term, frame: Frame, axis: int, cells: Indices, upper: Mask | bool, reach: Floats | float = 1.0
    ) -> HalfCells:
        """From the `upper` or else the lower face of each cell, over `reach` times half its width."""
        low, high = corners(frame.grid, as_boxes(cells))
        face, inward = np.where(upper, high[axis], low[axis]), np.where(upper, -1, 1)
        length = np.maximum(reach * (high[axis] - low[axis]) / 2, 4 * frame.margin[axis])
        low[axis], high[axis] = np.sort([face, face + inward * length], axis=0)
        centres = (low + high) / 2
        area = centres[0] ** (0 if axis else frame.grid.domain.radial_power)
        centres[axis] = face + inward * (length - frame.margin[axis])
        rule = series_rule(frame, jump_sets(term), Pieces.whole(low, high), axis, varying_axes(frame, term))
        return cls(rule, centres, length / area)

    def means(self, term: Term, evaluate: Evaluate, jumps: Mask) -> Floats:
        means = checked_means(term, self.rule, evaluate(self.rule.points, self.rule.box), jumps)
        # A cell whose centre does not conduct is cut off wholly. Slivers of such cells could form islands.
        return np.where(evaluate(self.centres, np.arange(self.rule.count)) == 0, 0.0, means)


@dataclass(frozen=True)
class Reach:
    """The faces across one axis whose cell centres are not half a cell away: a coarse cell may lie beyond."""

    addresses: Indices
    below: Floats
    above: Floats
    open_faces: Sequence[OpenFaces] = ()

    @property
    def longest(self) -> float:
        return float(max(self.below.max(initial=1), self.above.max(initial=1)))

    def at(self, addresses: Indices) -> Reaches:
        below, above = np.ones((2, len(addresses)))
        _, ours, theirs = np.intersect1d(self.addresses, addresses, assume_unique=True, return_indices=True)
        below[theirs], above[theirs] = self.below[ours], self.above[ours]
        return below, above


def average_diffusion(term: Term, layout: Layout, axis: int, reach: Reach, out: Doubles, arguments: Arguments) -> None:
    """Replace the values in `out`, on the faces normal to `axis`."""
    sets, frame = jump_sets(term), Frame(layout.grid, term.scope.scalars)

    def may_hold(boxes: Boxes) -> Mask:
        return frame.may_be_cut(sets, *_around_faces(layout.grid, boxes, axis, reach.longest))

    def build() -> Iterator[tuple[Indices, Indices, list[HalfCells]]]:
        for faces, addresses, steps in batches(layout, axis, may_hold):
            yield addresses, steps, halves_around(term, frame, axis, faces, reach.at(addresses))

    key = axis, reach.addresses.tobytes(), reach.longest
    for addresses, steps, halves in reused(layout, key, [term], build):
        evaluators = [evaluator(term, arguments(addresses, steps, side)) for side in (0, 1)]
        jumps = halves[0].rule.jumps(evaluators[0]) | halves[1].rule.jumps(evaluators[1])
        if jumps.any():
            below, above = (half.means(term, each, jumps) for half, each in zip(halves, evaluators, strict=True))
            out[addresses[jumps]] = in_series(below, above, halves[0].lengths, halves[1].lengths)[jumps]
    for faces in reach.open_faces:
        faces.add_barriers(term, out, arguments)


@dataclass(frozen=True)
class Surroundings:
    """Rules for those of `count` places that a jump may be near."""

    count: int
    near: Indices
    rules: list[Rule]

    @classmethod
    def of(cls, term: Term, grid: Grid, axis: int, faces: Indices, reaches: Reaches) -> Surroundings:
        """The half cells around some faces. Those with a jump are the ones that `average_diffusion` gives a mean."""
        frame = Frame(grid, term.scope.scalars)
        around = _around_faces(grid, as_boxes(faces), axis, float(np.max(reaches, initial=1)))
        near = np.flatnonzero(frame.may_be_cut(jump_sets(term), *around))
        halves = (
            halves_around(term, frame, axis, faces[near], (reaches[0][near], reaches[1][near])) if len(near) else []
        )
        return cls(len(faces), near, [half.rule for half in halves])

    @classmethod
    def within(cls, frame: Frame, sets: Sequence[Expression], axis: int, low: Floats, high: Floats) -> Surroundings:
        """Whole boxes, so that a jump on a face or a centre inside them counts too."""
        near = np.flatnonzero(frame.may_be_cut(sets, low, high))
        rules = [series_rule(frame, sets, Pieces.whole(low[:, near], high[:, near]), axis, ())] if len(near) else []
        return cls(low.shape[1], near, rules)

    def jumps(self, term: Term) -> Mask:
        found, evaluate = np.zeros(self.count, dtype=bool), evaluator(term, stand_ins(term, len(self.near)))
        for rule in self.rules:
            found[self.near] |= rule.jumps(evaluate)
        return found


def halves_around(term: Term, frame: Frame, axis: int, faces: Indices, reaches: Reaches) -> list[HalfCells]:
    """Below and above each face. At a wall, both are the half cell inside."""
    halves, grid = [], frame.grid
    for side, reach in enumerate(reaches):
        is_wall = (faces[:, axis] == side * grid.shape[axis]) & (not grid.is_periodic(axis))
        is_upper, cells = is_wall == bool(side), faces.copy()
        cells[:, axis] -= is_upper
        halves.append(HalfCells.of(term, frame, axis, cells, is_upper, reach))
    return halves


def in_series(a: Floats, b: Floats, length_a: Floats, length_b: Floats) -> Floats:
    with np.errstate(all="ignore"):
        mean = (length_a + length_b) / (length_a / a + length_b / b)
    return np.asarray(np.minimum(np.maximum(mean, np.minimum(a, b)), np.maximum(a, b)))


def _around_faces(grid: Grid, boxes: Boxes, axis: int, reach: float) -> tuple[Floats, Floats]:
    low, high = corners(grid, boxes, axis)
    low[axis] -= reach * grid.spacing[axis] / 2
    high[axis] += reach * grid.spacing[axis] / 2
    lower, upper = grid.domain.lower[axis], grid.domain.upper[axis]
    wraps = grid.is_periodic(axis) & ((low[axis] < lower) | (high[axis] > upper))
    low[axis] = np.where(wraps, lower, np.maximum(low[axis], lower))
    high[axis] = np.where(wraps, upper, np.minimum(high[axis], upper))
    return low, high
