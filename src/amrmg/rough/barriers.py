"""Thin insulating layers that cross a patch edge, between a fine cell's centre and the coarse one's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from amrmg.equations.term import Term
from amrmg.geometry.boxes import Indices, Vector
from amrmg.geometry.side import Side
from amrmg.kernels.compiled import Doubles
from amrmg.rough.averages import Arguments, evaluator, jump_sets, reused, stand_ins, varying_axes
from amrmg.rough.frame import Frame, Mask, Pieces, moved
from amrmg.rough.quadrature import Evaluate, Rule, series_rule
from amrmg.spaces.grid import Floats, Grid

# A path that resists this many times more than its ends say has a layer across it.
_BARRIER = 1.01


@dataclass(frozen=True)
class _Paths:
    """Those of some straight paths along one axis that a jump may cross."""

    chosen: Indices
    starts: Floats
    ends: Floats
    rule: Rule

    @classmethod
    def of(cls, term: Term, frame: Frame, axis: int, starts: Floats, ends: Floats) -> Iterator[_Paths]:
        sets = [each for each in jump_sets(term) if axis in frame.axes_of(each)]
        low, high = np.minimum(starts, ends), np.maximum(starts, ends)
        if sets and len(chosen := np.flatnonzero(frame.may_be_cut(sets, low, high) & (low[axis] < high[axis]))):
            rule = series_rule(
                frame, sets, Pieces.whole(low[:, chosen], high[:, chosen]), axis, varying_axes(frame, term)
            )
            yield cls(chosen, starts[:, chosen], ends[:, chosen], rule)

    def at(self, evaluate: Evaluate, points: Floats) -> Floats:
        return evaluate(points, np.arange(len(self.chosen)))

    def excess(self, evaluate: Evaluate, reference: Floats) -> Floats:
        """The resistance beyond that of a path with the `reference` diffusion."""
        rule, lengths = self.rule, abs(self.ends - self.starts).sum(axis=0)
        mean = rule.means(np.maximum(evaluate(rule.points, rule.box), 0))
        with np.errstate(all="ignore"):
            return np.where(
                rule.jumps(evaluate) & (_BARRIER * mean < reference), lengths * (1 / mean - 1 / reference), 0.0
            )


def routes(grid: Grid, normal: int, ratio: Floats | Vector) -> list[tuple[int, ...]]:
    """The orders in which a path along a patch's side may take the axes. The easiest counts, so none is preferred."""
    return list(permutations(axis for axis in range(grid.dimension) if axis != normal and ratio[axis] > 1))


@dataclass(frozen=True, eq=False)
class OpenFaces:
    """The faces on one side of a level's patches, next to `cells`. The cells beyond are `ratio` times as wide."""

    grid: Grid
    side: Side
    ratio: Floats | Vector
    cells: Indices
    addresses: Indices
    steps: Indices

    def _paths(self, term: Term, route: Sequence[int]) -> Iterator[_Paths]:
        """From beside each fine cell to the centre of the coarse one, an axis at a time."""
        grid, normal, frame = self.grid, self.side.axis, Frame(self.grid, term.scope.scalars)
        starts = np.array([grid.centres(axis, self.cells[:, axis]) for axis in range(grid.dimension)])
        upper = self.side.upper
        face = grid.position(normal, self.cells[:, normal] + 2 * upper - 1, 1.0 - upper)
        starts[normal] = face + (upper - 0.5) * self.ratio[normal] * grid.spacing[normal]
        for axis in route:
            ratio = int(self.ratio[axis])
            ends = moved(starts, axis, grid.position(axis, self.cells[:, axis] // ratio * ratio, 0.0))
            ends[axis] += ratio * grid.spacing[axis] / 2
            yield from _Paths.of(term, frame, axis, starts, ends)
            starts = ends

    def add_barriers(self, term: Term, out: Doubles, arguments: Arguments) -> None:
        """Put such layers in series with the faces' diffusion, or else the coarse cell would join their two sides."""
        distance = (1 + self.ratio[self.side.axis]) * self.grid.spacing[self.side.axis] / 2
        by_route = [self._excess(term, route, arguments) for route in routes(self.grid, self.side.axis, self.ratio)]
        excess = np.min(by_route, axis=0)
        at = self.addresses[excess > 0]
        with np.errstate(all="ignore"):
            out[at] = 1 / (1 / out[at] + excess[excess > 0] / distance)

    def _excess(self, term: Term, route: tuple[int, ...], arguments: Arguments) -> Floats:
        total = np.zeros(len(self.cells))
        for paths in reused(self, route, [term], lambda: self._paths(term, route)):
            at = self.addresses[paths.chosen]
            evaluate = evaluator(term, arguments(at, self.steps[paths.chosen], 1 - self.side.upper))
            # The coarse centre may lie within the layer, so the other side is also looked at from as far beyond it.
            far = np.maximum(paths.at(evaluate, paths.ends), paths.at(evaluate, 2 * paths.ends - paths.starts))
            total[paths.chosen] += np.fmax(paths.excess(evaluate, np.minimum(paths.at(evaluate, paths.starts), far)), 0)
        return total


def are_parted(term: Term, grid: Grid, axis: int, cells: Indices) -> Mask:
    """Whether a layer that neither centre lies in parts each cell from the next along an axis."""
    frame, found = Frame(grid, term.scope.scalars), np.zeros(len(cells), dtype=bool)
    centres = np.array([grid.centres(each, cells[:, each]) for each in range(grid.dimension)])
    index = cells[:, axis]
    others = moved(centres, axis, grid.centres(axis, index + 1))
    # Two halves, since the face between them may be the seam of a periodic axis.
    halves = (centres, grid.position(axis, index, 1.0)), (others, grid.position(axis, index + 1, 0.0))
    for starts, face in halves:
        for paths in _Paths.of(term, frame, axis, starts, moved(starts, axis, face)):
            evaluate = evaluator(term, stand_ins(term, len(paths.chosen)))
            ends = (paths.at(evaluate, points[:, paths.chosen]) for points in (centres, others))
            found[paths.chosen] |= paths.excess(evaluate, np.minimum(*ends)) > 0
    return found
