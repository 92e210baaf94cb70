"""Interpolation along a coarse-fine face through layers: linear in the resistance, where no polynomial can serve.

A fine face takes the coarse neighbour on its own side. At a wall or in the corner between two patches there is none,
and it extrapolates from the other side. To do so through more resistance than lies between those two coarse cells
would magnify their errors without bound, so the fine cells along the face supply the rest of the difference.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.term import Term
from amrmg.expressions import Expression
from amrmg.geometry.boxes import Indices
from amrmg.kernels.simd import LANES
from amrmg.operators.tangential import OFFSETS, interpolation_terms
from amrmg.rough.averages import evaluator, jump_sets, stand_ins, varying_axes
from amrmg.rough.frame import Frame, Mask, Pieces, moved
from amrmg.rough.quadrature import series_rule
from amrmg.rough.series import Surroundings
from amrmg.spaces.grid import Floats, Grid

# As `interpolation_terms` gives them.
Terms = tuple[NDArray[np.int64], Floats]

_BITS = 1 << np.arange(len(OFFSETS))


def _on_line(way: int, steps: Sequence[int]) -> int:
    """The pattern of these cells on one of the two tangents."""
    return int(_BITS[np.isin(OFFSETS[:, way], steps) & (OFFSETS[:, 1 - way] == 0)].sum())


_ALONG = [_on_line(way, (-2, -1, 1, 2)) for way in (0, 1)]
_NEXT = [[_on_line(way, [step]) for step in (-1, 1)] for way in (0, 1)]


class Shifts(NamedTuple):
    """Each adds to the value outside an open face its weight times the face's cell less the other face's cell."""

    faces: Indices
    others: Indices
    weights: Floats

    @classmethod
    def joined(cls, parts: Sequence[Shifts]) -> Shifts:
        return cls(*map(np.concatenate, zip(NO_SHIFTS, *parts, strict=True)))

    def where(self, chosen: Mask) -> Shifts:
        return Shifts(self.faces[chosen], self.others[chosen], self.weights[chosen])


NO_SHIFTS = Shifts(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0))


def _planes(term: Term, frame: Frame, axis: int) -> list[Expression]:
    # At a curved interface the resistance gains no order. It slows cycles by charging one medium with the other's flux.
    return [each for each in jump_sets(term) if frame.axes_of(each) == {axis}]


def meet_planes(term: Term, grid: Grid, axis: int, cells: Indices) -> Mask:
    """Whether a plane jump, however weak, lies on the way from each centre to the next along an axis, ends included."""
    frame, index = Frame(grid, term.scope.scalars), cells[:, axis]
    # Two halves, since the face between them may be the seam of a periodic axis.
    starts = np.hstack([grid.centres(axis, index), grid.position(axis, index + 1, 0.0)])
    points = np.tile([grid.centres(each, cells[:, each]) for each in range(grid.dimension)], 2)
    rim = 2 * frame.margin[axis]
    low, high = moved(points, axis, starts - rim), moved(points, axis, starts + grid.spacing[axis] / 2 + rim)
    halves = Surroundings.within(frame, _planes(term, frame, axis), axis, low, high)
    return np.asarray(halves.jumps(term).reshape(2, -1).any(axis=0))


@dataclass(frozen=True)
class CoarseCells:
    """Beside the patches across one axis, with patterns of the cells `open` to them, and in the `same` medium."""

    grid: Grid
    cells: Indices
    first_faces: Indices
    tangents: tuple[int, int]
    ratios: tuple[int, int]
    open: Indices
    same: Indices

    def layered_terms(self, diffusion: Sequence[Term]) -> tuple[dict[int, Terms], Shifts]:
        """By row, for the cells that a jump runs through, or that jumps leave no neighbour in their own medium."""
        weights, shifts = zip(
            *(
                self._weights(diffusion[axis], way) if self.ratios[way] > 1 else ({}, NO_SHIFTS)
                for way, axis in enumerate(self.tangents)
            ),
            strict=True,
        )
        child, found = np.divmod(np.arange(self.ratios[0] * self.ratios[1]), self.ratios[0])[::-1], {}
        for row in sorted(weights[0].keys() | weights[1].keys()):
            parts = []
            for way in (0, 1):
                if row not in weights[way]:
                    parts.append(interpolation_terms(int(self.same[row]) & _ALONG[way], self.ratios))
                    continue
                used = weights[way][row].any(axis=1)
                table = np.zeros((2, LANES))
                table[:, : len(child[way])] = weights[way][row][:, child[way]]
                parts.append((np.outer([-1, 1], np.arange(2) == way)[used], table[used]))
            found[row] = np.concatenate([steps for steps, _ in parts]), np.concatenate([table for _, table in parts])
        return found, Shifts.joined(shifts)

    def _weights(self, term: Term, way: int) -> tuple[dict[int, Floats], Shifts]:
        """By row: for the neighbour below and that above, its weight at each fine face."""
        grid, axis, ratio = self.grid, self.tangents[way], self.ratios[way]
        frame, spacing = Frame(grid, term.scope.scalars), grid.spacing[axis]
        sets = [each for each in jump_sets(term) if axis in frame.axes_of(each)]
        centres = np.array([grid.centres(each, self.cells[:, each]) for each in range(grid.dimension)])
        low, high = (moved(centres, axis, centres[axis] + step * spacing) for step in (-1.5, 1.5))
        planes, lower, upper = _planes(term, frame, axis), grid.domain.lower[axis], grid.domain.upper[axis]
        wraps = grid.is_periodic(axis) & ((low[axis] < lower) | (high[axis] > upper))
        if not planes or not len(rows := np.flatnonzero(frame.may_be_cut(planes, low, high) | wraps)):
            return {}, NO_SHIFTS
        # The paths: from the centre to each fine face and to both ends, and from those on to the neighbours.
        index, shares = self.cells[rows, axis], (np.arange(ratio) + 0.5) / ratio
        paths = [*((0, share) for share in shares), (0, 0.0), (0, 1.0), (-1, 1.0), (1, 0.0)]
        ends = np.hstack([[grid.centres(axis, index + by), grid.position(axis, index + by, to)] for by, to in paths])
        points = np.tile(centres[:, rows], len(paths))
        lines = Pieces.whole(moved(points, axis, ends.min(axis=0)), moved(points, axis, ends.max(axis=0)))
        rule, evaluate = (
            series_rule(frame, sets, lines, axis, varying_axes(frame, term)),
            evaluator(term, stand_ins(term, len(lines))),
        )
        is_cut = rule.jumps(evaluate).reshape(len(paths), -1)[ratio : ratio + 2].any(axis=0)
        is_open = np.array([self.open[rows] & pattern > 0 for pattern in _NEXT[way]])
        with np.errstate(all="ignore"):
            resistances = abs(ends[1] - ends[0]) / rule.means(np.maximum(evaluate(rule.points, rule.box), 0))
            to_faces, own, beyond = np.split(resistances.reshape(len(paths), -1), [ratio, ratio + 2])
            weights = np.nan_to_num(to_faces / (own + beyond)[:, None], posinf=0)
        is_towards = ((shares > 0.5) == np.arange(2)[:, None])[:, :, None]
        extrapolates = ~is_towards & ~is_open[::-1, None] & is_open[:, None]
        left_over = np.where(extrapolates, 1 - 1 / np.maximum(weights, 1), 0).sum(axis=0) + ~is_open.any(axis=0)
        weights = np.where(is_towards, weights * is_open[:, None], -np.minimum(weights, 1) * extrapolates)
        chosen = np.flatnonzero(is_cut | (self.same[rows] & _ALONG[way] == 0))
        shifts = self._shifts(way, rows[chosen], to_faces[:, chosen], left_over[:, chosen])
        return {int(rows[number]): weights[:, :, number] for number in chosen}, shifts

    def _shifts(self, way: int, rows: Indices, resistances: Floats, shares: Floats) -> Shifts:
        """For these `shares` [fine face, row] of the change from the coarse centre, which has those `resistances`."""
        ratio, stride = self.ratios[way], self.ratios[0] if way else 1
        child = np.arange(self.ratios[0] * self.ratios[1])[:, None]
        along, faces, parts = child // stride % ratio, self.first_faces[rows] + child, []
        # The fine value that is level with the coarse centre lies between those of the middle two faces.
        for middle, opposite in ((ratio // 2 - 1, ratio // 2), (ratio // 2, ratio // 2 - 1)):
            with np.errstate(all="ignore"):
                part = np.nan_to_num(1 / (1 + resistances[middle] / resistances[opposite]))
            weights = (part * shares * np.isfinite(resistances))[along.ravel()]
            shifts = Shifts(faces.ravel(), (faces + (middle - along) * stride).ravel(), weights.ravel())
            parts.append(shifts.where((shifts.weights > 0) & (shifts.faces != shifts.others)))
        return Shifts.joined(parts)
