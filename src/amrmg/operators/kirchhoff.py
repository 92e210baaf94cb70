"""A diffusion that depends on the unknowns, on the faces of a level.

A face takes the mean of the diffusion between its own unknown's values on either side, so that the flux is a
difference of Kirchhoff's potential. The value halfway would stop a front wherever the diffusion vanishes there.
The way ends at a Dirichlet wall's datum, or at the coarse value beyond a patch, so it stays in the data's range.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.integrals import degree, mean_between
from amrmg.equations.term import Term
from amrmg.equations.terms import Terms
from amrmg.expressions import Expression, differentiate, variable
from amrmg.expressions.expression import apply
from amrmg.fields.faces import face_key
from amrmg.geometry.side import sides_across
from amrmg.kernels.compiled import Doubles
from amrmg.operators.level import LevelOperator
from amrmg.spaces.chunks import ListedChunk
from amrmg.spaces.grid import Floats

_RESOLVED = 1e-12  # a difference below this part of the values is rounding
_MOST_BEND = 4.0


def _ends(unknown: str) -> tuple[str, str]:
    return f"{unknown} below", f"{unknown} above"


@dataclass(frozen=True, eq=False)
class MeanDiffusion(Term):
    """In the variables `_ends` of its unknown. A jump in the unknown is integrated, so only one in position counts."""

    jumps_in_position: bool = False
    curvature: Term | None = None  # of a polynomial diffusion, halfway between the ends

    @property
    def may_jump(self) -> bool:
        return self.jumps_in_position


def _secant(potential: Term, unknown: str) -> Expression:
    below, above = map(variable, _ends(unknown))
    low, high = (potential.form.substitute({unknown: end}) for end in (below, above))

    def differ(a: Expression, b: Expression) -> Expression:
        return apply(">", apply("abs", b - a), _RESOLVED * apply("abs", a))

    slope = potential.slope(unknown).form.substitute({unknown: (below + above) / 2})
    return apply("where", differ(below, above) * differ(low, high), (high - low) / (above - below), slope)


@lru_cache(maxsize=64)  # each call would add its functions to the scope again
def mean_diffusion(terms: Terms, axis: int) -> Term:
    term, unknown = terms.diffusion[axis], terms.name
    if unknown not in term.needs:
        return term
    factor = terms.conductivity[axis] if terms.potential else term
    if terms.potential and unknown not in factor.needs:
        form = factor.form * _secant(terms.potential, unknown)
    else:
        form = mean_between(term.scope, term.name, term.form, unknown, _ends(unknown))
    jumps = factor.may_jump and not factor.needs.isdisjoint([*term.axes, *term.scope.fields])
    return MeanDiffusion(term.name, term.scope, form, term.non_negative, jumps, _curvature(terms, term))


def _curvature(terms: Terms, term: Term) -> Term | None:
    if terms.potential or not 2 <= degree(term.scope, term.form, terms.name) < math.inf:
        return None
    below, above = map(variable, _ends(terms.name))
    return term.like(
        differentiate(differentiate(term.form, terms.name), terms.name).substitute({terms.name: (below + above) / 2})
    )


def _outer_values(operator: LevelOperator, axis: int) -> Iterator[tuple[slice, NDArray[np.bool_], Floats]]:
    """For each side across an axis: its faces, which of them have a value beyond, and that or else their own."""
    sides, u = operator.sides, operator.u
    for side in sides_across(axis):
        if span := sides.open_spans.get(side):
            yield span, np.ones(span.stop - span.start, dtype=bool), sides.outside[span]
        if span := sides.wall_spans.get(side):
            cells, (value, derivative) = sides.cells[span], sides.robin[side]
            is_held, halfway = (
                np.broadcast_to(derivative == 0, cells.shape),
                (u[cells] + u[cells + sides.steps[span]]) / 2,
            )
            yield span, is_held, np.where(is_held, sides.outside[span] / np.where(is_held, value, 1.0), halfway)


def face_values(name: str, operator: LevelOperator, faces: ListedChunk) -> dict[str, Doubles]:
    """One unknown on the faces across an axis and on either side, as `Pointwise` looks them up. Needs the ghosts."""
    axis, sides, u = faces.face_axis, operator.sides, operator.u
    assert axis is not None
    below, above = np.zeros_like(u), u.copy()
    faces.write(below, faces.read(u, axis, -1))
    on_face = below / 2 + above / 2
    for span, is_held, outer in _outer_values(operator, axis):
        at = sides.faces[span]
        below[at], above[at] = outer, np.where(is_held, u[sides.cells[span]], outer)
        if span.start >= sides.open.stop:
            on_face[at] = outer
    keys = (face_key(each, axis) for each in (name, *_ends(name)))
    return dict(zip(keys, (on_face, below, above), strict=True))


def find_bends(
    term: Term, unknown: str, operator: LevelOperator, faces: ListedChunk, arrays: Mapping[str, Doubles], bends: Floats
) -> None:
    """For the sides across an axis, set `bends` to the mean diffusion between the two cells inside over the face's own.

    With the inner part of each closure scaled by that, its parabola runs through the potential and not through u.
    """
    axis, sides, u = faces.face_axis, operator.sides, operator.u
    assert axis is not None
    parts = [(np.r_[span][held], outer[held]) for span, held, outer in _outer_values(operator, axis) if held.any()]
    if not parts or not isinstance(term, MeanDiffusion):
        return
    chosen, outer = map(np.concatenate, zip(*parts, strict=True))
    cells, at = sides.cells[chosen], sides.faces[chosen]
    given = {name: arrays[name][cells] for name in term.needs & arrays.keys()}
    given |= {name: arrays[key][at] for name in term.needs if (key := face_key(name, axis)) in arrays}
    given |= dict(zip(_ends(unknown), (np.array([outer, u[cells - sides.steps[chosen]]]), u[cells]), strict=True))
    places = np.tile(faces.addresses.searchsorted(at), (2, 1))
    points = [along[places] for along in faces.points]
    own, inner = np.broadcast_to(term.unchecked(points, given), places.shape)
    if term.curvature:
        # The parabola misses the cubic part of the potential. Where u is straight, this gives a wall that part as
        # the faces inside have it, so a linear solution stays exact.
        rise, inner_rise = 2 * (u[cells] - outer), u[cells - sides.steps[chosen]] - u[cells]
        share = np.clip(rise / np.where(inner_rise != 0, inner_rise, np.inf), 0, 1) * (chosen >= sides.open.stop)
        inner = (
            inner
            - np.broadcast_to(term.curvature.unchecked(points, given), places.shape)[0] * inner_rise**2 * share**3 / 2
        )
    usable = (own > 0) & np.isfinite(inner)
    bends[chosen] = np.where(usable, np.clip(inner / np.where(usable, own, 1.0), 0, _MOST_BEND), 1.0)
