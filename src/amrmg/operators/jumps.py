"""Where the diffusion jumps near a level's walls and coarse-fine faces, and what those faces then conduct."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from amrmg.equations.terms import Term
from amrmg.fields.faces import face_key
from amrmg.geometry.boxes import Indices, Vector
from amrmg.geometry.side import Side
from amrmg.kernels.compiled import AxisDoubles, Doubles
from amrmg.kernels.jumps import ON_EDGE, ROUGH, gather_lines, mark_jumps, mark_steep
from amrmg.operators.side_table import SideTable
from amrmg.rough.averages import jump_sets, reused
from amrmg.rough.frame import Frame, Mask, moved
from amrmg.rough.search import as_boxes, corners
from amrmg.rough.series import Surroundings
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.reductions import is_uniform

Evaluate = Callable[[Term, Sequence[Floats], Mapping[str, Floats]], Floats]


class _InExpression(NamedTuple):
    """For each face of a side, where the diffusion's expression jumps."""

    integrated: Mask  # between the face and a centre beside it
    on_face: Mask
    in_closure: Mask  # anywhere between the point outside and the second centre inside


class _Replacement(NamedTuple):
    axis: int
    faces: Indices
    values: Floats


def reaches(side: Side, count: int, beyond: float) -> tuple[Floats, Floats]:
    inside, outside = np.ones(count), np.full(count, beyond)
    return (inside, outside) if side.upper else (outside, inside)


def in_fields_alone(term: Term, given: Mapping[str, Floats]) -> Floats | None:
    """The values of a term that needs no position, unchecked."""
    if term.form.variables != given.keys():
        return None
    return given[term.form.name] if term.form.name else term.form.evaluate(given)


class SideJumps:
    """`ratio` is the width of the coarse cells beyond open faces, in this level's cells."""

    def __init__(self, table: SideTable, layout: Layout, ratio: Floats | Vector) -> None:
        self._table, self._layout, self._ratio = table, layout, ratio
        # The fields that the diffusion refers to: on this level, and just beyond each open face.
        self.given: Mapping[str, Doubles] = {}
        self.beyond: dict[str, Floats] = {}
        self._in_expression, self._in_values = np.zeros((2, len(table.cells)), dtype=np.uint8)
        self._on_walls: list[_Replacement] = []
        self._in_series: list[_Replacement] = []

    def field_keys(self, term: Term, axis: int) -> dict[str, str] | None:
        """Where in `given` the fields of a varying term are. None if it is uniform, or needs anything else."""
        if term.form.constant is not None or term.follows_unknowns:
            return None
        names = term.needs.difference(term.scope.scalars, term.axes)
        keys = {name: name if name in self.given else face_key(name, axis) for name in names}
        return keys if all(key in self.given for key in keys.values()) and (keys or term.has_profile) else None

    def find(self, diffusion: Sequence[Term], evaluate: Evaluate, *, in_expressions: bool) -> None:
        """Look at the diffusion on a line through each face."""
        self._in_expression[:] = self._in_values[:] = 0
        self._on_walls, self._in_series = [], []
        all_keys = [self.field_keys(term, axis) for axis, term in enumerate(diffusion)]
        for is_wall, spans in ((False, self._table.open_spans), (True, self._table.wall_spans)):
            for side, span in spans.items():
                term, keys, known = diffusion[side.axis], all_keys[side.axis], None
                if in_expressions and jump_sets(term):
                    known = self._jumps_around(term, side, span, is_wall)
                    self._in_expression[span] = known.integrated | known.in_closure
                if keys is not None:
                    lines = self._marked_lines(term, keys, side, span, is_wall, evaluate)
                    if lines is not None:
                        self._note(keys, side, span, is_wall, lines, known)

    def _jumps_around(self, term: Term, side: Side, span: slice, is_wall: bool) -> _InExpression:
        def build() -> Iterator[Surroundings]:
            grid, axis, beyond = self._layout.grid, side.axis, 0.0 if is_wall else self._ratio[side.axis]
            index = self._table.index[span]
            frame, faces = Frame(grid, term.scope.scalars), index + side.upper * (np.arange(3) == axis)
            yield Surroundings.of(term, grid, axis, faces, reaches(side, len(faces), beyond or 1.0))
            low, high = corners(grid, as_boxes(index))
            face, outward = (high[axis], 1) if side.upper else (low[axis], -1)
            half, rim = grid.spacing[axis] / 2, 2 * frame.margin[axis]
            for inside, outside in ((rim, rim), (3 * half, beyond * half)):
                ends = np.sort([face - outward * inside, face + outward * outside], axis=0)
                start, end = np.clip(ends, grid.domain.lower[axis], grid.domain.upper[axis])
                yield Surroundings.within(frame, jump_sets(term), axis, moved(low, axis, start), moved(high, axis, end))

        return _InExpression(*(each.jumps(term) for each in reused(self, span.start, [term], build)))

    def _marked_lines(
        self, term: Term, keys: Mapping[str, str], side: Side, span: slice, is_wall: bool, evaluate: Evaluate
    ) -> Floats | None:
        """The term beyond each face, unless it is a wall, and then further in. None if it is surely smooth."""
        table, axis, given = self._table, side.axis, {}
        # A field is at hand in three cells, the last of which may be a ghost, or on three faces.
        shape = span.stop - span.start, 3 if is_wall and keys else 4
        for name, key in keys.items():
            firsts, given[name] = (table.cells if key == name else table.faces)[span], np.empty(shape)
            where = firsts, table.steps[span], table.block[span], self._layout.blocks, axis
            gather_lines(*where, self.given[key], given[name])
            if not is_wall:
                given[name][:, 0] = self.beyond[key][span]
        rule = 0.0 if is_wall else float(self._ratio[axis]), _is_on_faces(keys), self._in_values[span]
        lines = in_fields_alone(term, given)
        if lines is None or (found := mark_jumps(lines, *rule)) < 0:
            values = evaluate(term, self._normal_points(term, side, span, is_wall, shape[1]), given)
            lines = np.empty(shape)
            lines[...] = values
            found = mark_jumps(lines, *rule)
        return lines if found or term.form.has_jumps else None

    def _normal_points(self, term: Term, side: Side, span: slice, is_wall: bool, count: int) -> list[Floats]:
        grid, index, axis, outward = self._layout.grid, self._table.index[span], side.axis, side.outward
        points = [grid.centres(other, index[:, other, None]) for other in range(grid.dimension)]
        count -= not is_wall
        points[axis] = grid.centres(axis, index[:, axis, None] - outward * np.arange(count))
        if not is_wall:
            # The middle of the coarse cell is on a face of this level's grid, or at a centre for ratio 1.
            depth = 0.5 + outward * (0.5 + self._ratio[axis] / 2)
            beyond = grid.position(axis, index[:, axis, None] + int(np.floor(depth)), depth % 1)
            points[axis] = np.hstack([beyond, points[axis]])
        if jump_sets(term):  # a jump exactly at a centre is none between that centre and the face
            shift = 2 * Frame(grid, {}).margin[axis] * outward
            points[axis] += np.array([-shift] * (not is_wall) + [shift] * count)
        return points

    def _note(
        self,
        keys: Mapping[str, str],
        side: Side,
        span: slice,
        is_wall: bool,
        lines: Floats,
        known: _InExpression | None,
    ) -> None:
        """The jumps that only the sampled values tell of. A face that was integrated has its right value already."""
        marks, on_faces = self._in_values[span], _is_on_faces(keys)
        if known and not on_faces:
            marks[known.on_face] = ROUGH
        # Of a diffusion on faces, only a jump on the edge itself has two sides. Any other leaves the face as it is.
        counts = marks == (ON_EDGE if on_faces else ROUGH)
        (rough,) = (counts & ~known.integrated if known else counts).nonzero()
        if not len(rough):
            return
        faces, ratio = self._table.faces[span][rough], self._ratio[side.axis]
        if not is_wall:
            beyond, inside = lines[rough, 0], lines[rough, 1 + on_faces]
            with np.errstate(divide="ignore"):
                self._in_series.append(_Replacement(side.axis, faces, (ratio + 1) / (ratio / beyond + 1 / inside)))
        elif keys:
            self._on_walls.append(_Replacement(side.axis, faces, lines[rough, 0]))

    def straight_faces(self, diffusion: AxisDoubles) -> Mask:
        """Where a parabola would reach across a jump. The diffusion must be final."""
        marks, table = self._in_expression.copy(), self._table
        if not all(map(is_uniform, diffusion)):
            # A field's ghost is extrapolated, which must not reach across a jump.
            for axis, faces, values in self._on_walls:
                diffusion[axis][faces] = values
            marks |= self._in_values
            mark_steep(table.side, table.faces, table.steps, diffusion, marks)
        return marks > 0

    def put_in_series(self, diffusion: Sequence[Doubles]) -> None:
        """Give open faces near a jump the diffusion of the two half cells in series, which keeps layers exact.

        It replaces the face's own value so that coarser grids, which average it, see the same coupling.
        """
        for axis, faces, values in self._in_series:
            diffusion[axis][faces] = np.where(diffusion[axis][faces] != 0, values, 0.0)  # a blocked face stays so


def _is_on_faces(keys: Mapping[str, str]) -> bool:
    return any(key != name for name, key in keys.items())
