"""Conditions value*u + derivative*du/dn = equals on wall faces in which they, or the diffusion, jump.

At each point of a face the flux is w*(equals - value*u) for the u of the cell, with a weight
w = diffusion/(derivative + value*h/2). Means with that weight give the face the sum of these fluxes.
The part of the value that only states what a flow carries is left out of w, so that a total flux stays one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from amrmg.equations.term import Term
from amrmg.equations.terms import Wall
from amrmg.expressions import Expression
from amrmg.geometry.boxes import Indices
from amrmg.geometry.side import Side
from amrmg.rough.averages import evaluator, jump_sets, reused, stand_ins, varying_axes
from amrmg.rough.background import background_bend
from amrmg.rough.frame import Frame, Mask, Pieces, moved
from amrmg.rough.quadrature import Rule, arithmetic_rule
from amrmg.rough.search import as_boxes, corners
from amrmg.rough.series import HalfCells
from amrmg.rough.trades import CONTRAST, STEPS, find_stranded
from amrmg.spaces.grid import Floats, Grid


@dataclass(frozen=True, eq=False)
class WallFaces:
    """One side of the domain, next to these cells."""

    grid: Grid
    side: Side
    cells: Indices

    def _boxes(self) -> tuple[Floats, Floats]:
        axis, domain = self.side.axis, self.grid.domain
        low, high = corners(self.grid, as_boxes(self.cells))
        low[axis] = high[axis] = (domain.upper if self.side.upper else domain.lower)[axis]
        return low, high

    def _rule(self, frame: Frame, sets: Sequence[Expression], boxes: Pieces, terms: Sequence[Term]) -> Rule:
        axes = [axis for axis in range(self.grid.dimension) if axis != self.side.axis]
        return arithmetic_rule(frame, sets, boxes, axes, varying_axes(frame, *terms), [term.form for term in terms])

    def _rules(self, wall: Wall, diffusion: Term) -> Iterator[tuple[Indices, Rule]]:
        terms, frame = (wall.value, wall.derivative, wall.equals), Frame(self.grid, wall.equals.scope.scalars)
        own = [each for term in terms for each in jump_sets(term) if set(frame.axes_of(each)) - {self.side.axis}]
        low, high = self._boxes()
        if own and len(faces := np.flatnonzero(frame.may_be_cut(own, low, high))):
            sets = list(dict.fromkeys([*own, *jump_sets(diffusion)]))
            yield faces, self._rule(frame, sets, Pieces.whole(low[:, faces], high[:, faces]), [*terms, diffusion])

    def _just_inside(self, term: Term, points: Floats) -> Floats:
        axis, count = self.side.axis, points.shape[1]
        step = Frame(self.grid, {}).margin[axis] * (-2 if self.side.upper else 2)
        inside = moved(points, axis, points[axis] + step)
        return evaluator(term, stand_ins(term, count))(inside, np.arange(count))

    def _conductivities(self, diffusion: Term, faces: Indices, rule: Rule) -> Floats:
        """At the rule's points. The conductor in a stranded cell has its flux from the neighbour's face."""
        is_stranded = find_stranded(diffusion, self.grid, self.cells[faces]) @ (STEPS[:, self.side.axis] == 0)
        at_centres = self._just_inside(diffusion, np.mean(self._boxes(), axis=0)[:, faces])[rule.box]
        values = self._just_inside(diffusion, rule.points)
        return np.where(is_stranded[rule.box] & (values > CONTRAST * at_centres), 0.0, values)

    def _weights(
        self, wall: Wall, diffusion: Term, velocity: Term | None, faces: Indices, rule: Rule
    ) -> tuple[Floats, Floats]:
        """Their size, and their sign: a condition may be written with either, and that of the centre prevails."""
        low, high = self._boxes()
        points = np.hstack([rule.points, (low + high)[:, faces] / 2])
        value, derivative = (
            evaluator(term, {})(points, np.arange(points.shape[1])) for term in (wall.value, wall.derivative)
        )
        signs, count = np.where(derivative == 0, np.sign(value), np.sign(derivative)), len(rule.box)
        value, derivative = value[:count], derivative[:count]
        conductivity = self._conductivities(diffusion, faces, rule)
        if velocity:
            with np.errstate(all="ignore"):
                carried = -self.side.outward * self._just_inside(velocity, rule.points) * derivative / conductivity
            value = np.fmin(abs(value), abs(value - carried))
        conductivity = np.where((rule.means(conductivity) > 0)[rule.box], conductivity, 1.0)
        resistance = abs(derivative) + abs(value) * self.grid.spacing[self.side.axis] / 2
        with np.errstate(all="ignore"):
            return conductivity / resistance, signs[:count] * signs[count:][rule.box]

    def _ends_held_part(self, wall: Wall, faces: Indices, rule: Rule) -> Mask:
        """The faces in which a Dirichlet part ends that the face centres see.

        They keep their point values: the flux is singular there, so that a mean of it would gain no order.
        """
        derivative, axis = evaluator(wall.derivative, {}), self.side.axis
        is_held = derivative(rule.points, rule.box) == 0
        is_mixed = (np.bincount(rule.box, is_held) > 0) & (np.bincount(rule.box, ~is_held) > 0)
        seen = []
        for step in product(*((0,) if each == axis else (-1, 0, 1) for each in range(self.grid.dimension))):
            points = np.array([self.grid.centres(each, self.cells[faces, each] + by) for each, by in enumerate(step)])
            seen.append(derivative(moved(points, axis, rule.points[axis, 0]), faces) == 0)
        return np.asarray(is_mixed & np.any(seen, axis=0) & ~np.all(seen, axis=0))

    def averaged(
        self,
        term: Term,
        wall: Wall,
        diffusion: Term,
        velocity: Term | None,
        values: Floats,
        given: Mapping[str, Floats],
    ) -> Floats:
        """The point `values` of one of the wall's terms, or of a slope of one, with means where they jump."""
        terms = [wall.equals, wall.value, wall.derivative]
        if not any(map(jump_sets, terms)):
            return values
        for faces, rule in reused(self, None, [*terms, diffusion], lambda: self._rules(wall, diffusion)):
            on_faces = {name: array[faces] for name, array in given.items()}
            evaluate = evaluator(term, on_faces)
            kind_jumps = rule.jumps(evaluator(wall.value, {})) | rule.jumps(evaluator(wall.derivative, {}))
            jumps = kind_jumps | rule.jumps(evaluate)
            if wall.derivative.form.has_jumps:
                jumps &= ~self._ends_held_part(wall, faces, rule)
            if not jumps.any():
                continue
            at_points = evaluate(rule.points, rule.box)
            if not wall.equals.follows_unknowns:
                term.checked(np.where(jumps[rule.box], at_points, 0.0), list(rule.points))
            # Where the data alone jump, their background must still balance the point values of the other two terms.
            bend = background_bend(term, rule, np.mean(self._boxes(), axis=0)[:, faces], on_faces)
            at_points = np.where(kind_jumps[rule.box], at_points, at_points - bend)
            sizes, signs = self._weights(wall, diffusion, velocity, faces, rule)
            means = replace(rule, weights=rule.weights * sizes).means(signs * at_points)
            values = np.broadcast_to(values, len(self.cells)).copy()
            values[faces[jumps]] = means[jumps]
        return values

    def coating(self, diffusion: Term) -> Floats | float:
        """The diffusion between each face and its cell's centre, over that at the face itself, where it jumps between.

        A face's flux is computed with the first, but a condition's du/dn is that in the second.
        """
        if diffusion.follows_unknowns or not (sets := jump_sets(diffusion)):
            return 1.0
        frame, axis, upper = Frame(self.grid, diffusion.scope.scalars), self.side.axis, bool(self.side.upper)
        sets = tuple(each for each in sets if axis in frame.axes_of(each))
        faces = np.flatnonzero(frame.may_be_cut(sets, *corners(self.grid, as_boxes(self.cells))))
        if not len(faces):
            return 1.0
        evaluate = evaluator(diffusion, stand_ins(diffusion, len(faces)))
        half, skin = (HalfCells.of(diffusion, frame, axis, self.cells[faces], upper, reach) for reach in (1.0, 0.0))
        jumps: Mask = half.rule.jumps(evaluate)
        inside, at_face = half.means(diffusion, evaluate, jumps), skin.means(diffusion, evaluate, jumps)
        if oblique := [each for each in sets if len(frame.axes_of(each)) > 1]:
            # The skin has one line through an oblique jump, but the condition is averaged over the whole face.
            low, high = (ends[:, faces] for ends in self._boxes())
            rule = self._rule(frame, jump_sets(diffusion), Pieces.whole(low, high), [diffusion])
            is_cut = frame.may_be_cut(oblique, low, high) & rule.jumps(evaluate)
            at_face = np.where(is_cut, rule.means(self._conductivities(diffusion, faces, rule)), at_face)
            jumps = jumps | is_cut
        ratios = np.ones(len(self.cells))
        ratios[faces] = np.divide(inside, at_face, out=np.ones(len(faces)), where=jumps & (inside > 0) & (at_face > 0))
        return ratios
