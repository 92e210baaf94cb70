"""Keeping a thin wall of zero diffusion tight where it crosses the edge of a patch.

fine     |  coarse
  o ---- | ---- +          A fine face's diffusion is taken on the line from its cell to the point +,
         |      :          but the face couples that cell to the coarse centre O.
         |      O          A wall may pass between the two.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from amrmg.equations.term import Term
from amrmg.geometry.boxes import Indices
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels.compiled import Doubles
from amrmg.operators.sides import Sides
from amrmg.rough.averages import evaluator, jump_sets, reused, stand_ins
from amrmg.rough.barriers import routes
from amrmg.rough.crossings import crossings
from amrmg.rough.frame import Frame, Pieces
from amrmg.spaces.grid import Floats

_OTHER_STAND_IN = np.e  # a diffusion that is zero for two values of the unknowns is taken to be so for all


def _points_on_legs(term: Term, sides: Sides, side: Side, route: Sequence[int]) -> Iterator[tuple[Indices, Floats]]:
    """Faces, with a point in each of the parts into which jumps cut the way from + to O."""
    grid, span, (axis, upper) = sides.layout.grid, sides.open_spans[side], (side.axis, side.upper)
    frame, index, faces = Frame(grid, term.scope.scalars), sides.index[span], sides.faces[span]
    ratio = np.asarray(sides.ratio, dtype=np.int64)
    first = index // ratio * ratio
    first[:, axis] += ratio[axis] * (1 if upper else -1)
    target = np.array([grid.position(each, first[:, each], ratio[each] / 2) for each in range(grid.dimension)])
    here = np.array([grid.centres(each, index[:, each]) for each in range(grid.dimension)])
    here[axis] = target[axis]
    for tangent in route:
        start, here = here, here.copy()
        here[tangent] = target[tangent]
        legs = Pieces.whole(np.minimum(start, here), np.maximum(start, here))
        leg, at = crossings(frame, [each for each in jump_sets(term) if tangent in frame.axes_of(each)], legs, tangent)
        if len(leg):
            parts, _ = legs.cut(tangent, leg, at)
            parts = parts[np.isin(parts.owner, leg)]
            yield faces[parts.owner], parts.centres


def seal_open_faces(term: Term, sides: Sides, axis: int, diffusion: Doubles) -> None:
    """Block the open faces across this axis that zero diffusion parts from the centre of their coarse cell."""
    if not sides.is_auxiliary and sides.open_spans:
        ways = routes(sides.layout.grid, axis, sides.ratio)
        diffusion[reduce(np.intersect1d, [_blocked_faces(term, sides, axis, route) for route in ways])] = 0


def _blocked_faces(term: Term, sides: Sides, axis: int, route: tuple[int, ...]) -> Indices:
    def build() -> Iterator[tuple[Indices, Floats]]:
        for side in sides.open_spans.keys() & set(sides_across(axis)):
            yield from _points_on_legs(term, sides, side, route)

    found = [np.empty(0, dtype=np.int64)]
    for faces, points in reused(sides, ("seals", axis, route), [term], build):
        given, each = stand_ins(term, len(faces)), np.arange(len(faces))
        others = {name: _OTHER_STAND_IN * values for name, values in given.items()}
        found.append(faces[(evaluator(term, given)(points, each) == 0) & (evaluator(term, others)(points, each) == 0)])
    return np.concatenate(found)
