"""The functions of position in a system of equations, and where each applies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from typing import Literal

import numpy as np

from amrmg.equations.term import Term
from amrmg.equations.terms import Terms
from amrmg.expressions import Expression, differentiate
from amrmg.expressions.expression import apply, constant
from amrmg.expressions.traversal import operands_first
from amrmg.geometry.boxes import Boxes, Indices
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side
from amrmg.rough.averages import jump_sets
from amrmg.rough.frame import Frame
from amrmg.rough.search import corners
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.layout import Layout

# A "value" is in the unknown's own units. A "derivative" is the factor of du/dn in a wall's condition.
# A "sink", a "film" or a "coating" is a term that jumps, to be judged together with its `medium`.
Role = Literal["source", "value", "diffusion", "derivative", "coefficient", "sink", "film", "coating"]

_SAMPLES = 1 << 10
_TRIMMED = 10  # the largest samples, so that one on a narrow peak does not count
# Points that step by these fill a box evenly, and keep away from the round numbers at which users put peaks.
_STEPS = np.sqrt([2.0, 3.0, 5.0])[:, None]


@dataclass(frozen=True)
class Datum:
    """A term, or a piece of one that needs no unknown, field or function. With a `side`, it applies on that wall."""

    term: Term
    role: Role
    side: Side | None = None
    medium: Expression | None = None  # the diffusion, or on a wall the condition's derivative/value
    partner: Term | None = None  # a term with a Python function or a Field, that may have to balance it in every cell

    @property
    def form(self) -> Expression:
        return self.term.form

    @property
    def axes(self) -> list[int]:
        return [axis for axis in range(len(self.term.axes)) if self.side is None or axis != self.side.axis]

    def boxes(self, layout: Layout) -> tuple[Boxes, Indices]:
        """This rank's cells that it applies to, and the block of each box."""
        boxes = layout.own_boxes.copy()
        if self.side is None:
            return boxes, np.arange(len(boxes))
        axis, upper = self.side.axis, self.side.upper
        end = upper * layout.grid.shape[axis]
        blocks = np.flatnonzero(boxes[:, upper, axis] == end)
        boxes[:, :, axis] = end - upper, end - upper + 1
        return boxes[blocks], blocks

    def onto_wall(self, grid: Grid, points: Floats) -> Floats:
        if self.side is not None:
            points[self.side.axis] = (grid.domain.upper if self.side.upper else grid.domain.lower)[self.side.axis]
        return points

    def corners(self, grid: Grid, boxes: Boxes) -> tuple[Floats, Floats]:
        low, high = corners(grid, boxes)
        return self.onto_wall(grid, low), self.onto_wall(grid, high)

    def measure(self, domain: Domain) -> float:
        """The integral of 1, as `sizes` would give it."""
        lengths, power = np.subtract(domain.upper, domain.lower), domain.radial_power
        inner, outer = domain.lower[0], domain.upper[0]
        if 0 in self.axes:
            lengths[0] = (outer ** (power + 1) - inner ** (power + 1)) / (power + 1)
            return float(lengths[self.axes].prod())
        return float(lengths[self.axes].prod() * (outer if self.side else inner) ** power)

    def sizes(self, frame: Frame) -> tuple[float, float]:
        """Apart from narrow features: how large it gets, and the integral of its size. A value has no natural zero."""
        domain = frame.grid.domain
        lower, lengths = np.array(domain.lower), np.subtract(domain.upper, domain.lower)
        shares = (_STEPS[: domain.dimension] * np.arange(1, _SAMPLES + 1)) % 1
        points = self.onto_wall(frame.grid, lower[:, None] + lengths[:, None] * shares)
        values = np.nan_to_num(frame.values(self.form, points), posinf=0, neginf=0)
        sizes = abs(values - np.sort(values)[_SAMPLES // 2] * (self.role == "value"))
        largest = float(np.sort(sizes)[-1 - _TRIMMED])
        mean = np.mean(np.minimum(sizes, largest) * points[0] ** domain.radial_power)
        return largest, float(mean * lengths[self.axes].prod())


def data_of(system: Sequence[Terms], *, initial: bool = False) -> list[Datum]:
    """With `initial`, the values that a run in time starts from are among them."""
    found = []
    for terms in system:
        for term, role, side in _terms_of(terms, initial):
            if term.form.constant is not None:
                continue
            forms = _in_position(term.form, frozenset(term.axes), frozenset(term.scope.scalars))
            own_role = "source" if role == "value" and forms != (term.form,) else role
            found += [Datum(term.like(form), own_role, side, partner=_partner(terms, term)) for form in forms]
        found += [each for each in _with_media(terms) if jump_sets(each.term)]
    return list(
        {
            (each.term.name, each.form, each.side, each.medium): each for each in found if each.axes or each.medium
        }.values()
    )


def _terms_of(terms: Terms, initial: bool) -> Iterator[tuple[Term, Role, Side | None]]:
    yield terms.source, "source", None
    for term in terms.diffusion:
        yield term, "diffusion", None
    for term in (*terms.velocity, *terms.flux, *terms.carrier, terms.reaction, terms.capacity, terms.inertia):
        yield term, "coefficient", None
    for side, wall in terms.walls.items():
        if wall.table:
            continue
        is_dirichlet = wall.value.form.constant == 1 and wall.derivative.form.constant == 0
        yield wall.equals, "value" if is_dirichlet else "source", side
        yield wall.value, "coefficient", side
        yield wall.derivative, "derivative", side
    if initial and (start := terms.initial or terms.exact):
        yield start, "value", None
    if initial and terms.initial_rate:
        yield terms.initial_rate, "source", None


def _partner(terms: Terms, term: Term) -> Term | None:
    other = terms.source if term is terms.reaction else terms.reaction if term is terms.source else None
    if other is None:
        return None
    calls_function = not (other.needs - other.form.variables).isdisjoint(other.axes)
    return other if calls_function or not other.needs.isdisjoint(other.scope.fields) else None


def _with_media(terms: Terms) -> Iterator[Datum]:
    source, reaction, name = terms.source, terms.reaction, terms.name
    diffusion = reduce(partial(apply, "max"), dict.fromkeys(term.form for term in terms.diffusion))
    if source.form.has_jumps and diffusion.has_jumps:
        yield Datum(at_unit_values(source), "film", medium=at_unit_values(source.like(diffusion)).form)
    for term in (reaction, source.like(-differentiate(source.form, name)) if source.form.has_jumps else reaction):
        if term.form.has_jumps:
            yield Datum(at_unit_values(term), "sink", medium=at_unit_values(term.like(diffusion)).form)
    for side, wall in terms.walls.items():
        value, derivative, medium = wall.value, wall.derivative.form, terms.diffusion[side.axis]
        if derivative.constant == 0:
            continue
        if len(value.axes) > 1 and (value.form.has_jumps or wall.equals.form.has_jumps):
            rate = value.like(apply("abs", value.form - differentiate(wall.equals.form, name)))
            yield Datum(at_unit_values(rate), "sink", side, at_unit_values(value.like(apply("abs", derivative))).form)
        if medium.follows_unknowns and medium.form.has_jumps:
            beyond = constant(0) if wall.equals.follows_unknowns else apply("abs", derivative / value.form)
            yield Datum(at_unit_values(medium), "coating", side, at_unit_values(value.like(beyond)).form)


def at_unit_values(term: Term) -> Term:
    """With 1 for each unknown, field and function."""
    return term.like(term.form.substitute(dict.fromkeys(term.form.variables - {*term.axes, *term.scope.scalars}, 1.0)))


@lru_cache(maxsize=256)
def _in_position(form: Expression, axes: frozenset[str], scalars: frozenset[str]) -> tuple[Expression, ...]:
    """The largest subexpressions that vary in space and need nothing but the coordinates and scalars."""
    known = axes | scalars
    if form.variables <= known:
        return (form,) if form.variables & axes else ()
    parts = (part for node in operands_first([form]) if not node.variables <= known for part in node.operands)
    return tuple(dict.fromkeys(part for part in parts if part.variables <= known and part.variables & axes))
