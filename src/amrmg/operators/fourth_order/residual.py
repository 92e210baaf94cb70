"""The fourth-order residual of one or more equations on the composite grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from amrmg.equations.terms import Term, Terms
from amrmg.fields.faces import FaceField, face_arrays
from amrmg.fields.field import Field
from amrmg.geometry.boxes import extents
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels import fourth_order as kernels
from amrmg.kernels.compiled import AxisDoubles, Doubles, Reals
from amrmg.kernels.fourth_order import GHOSTS
from amrmg.mesh.memory import require_memory
from amrmg.operators.fourth_order.point_values import UnsuitedError, WideLevel, point_values_of
from amrmg.operators.fourth_order.walls import WallLines
from amrmg.operators.level import LevelOperator
from amrmg.spaces.chunks import BoxChunk, box_chunks
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import stored_shapes
from amrmg.spaces.reductions import is_uniform, uniform
from amrmg.spaces.storage import Storage, storage_of

KERNELS = "fourth order"
DESCRIPTION = "fourth order by deferred correction, "
# A step between two cells is a jump if it is this many times those beside it, and this part of the value itself.
_ABRUPT, _NOTICEABLE = 8.0, 0.01
_WORK_ARRAYS = 10  # per unknown: those of the second-order solver, the wide copy, and two for transfers


class _Level:
    """`values` holds the unknowns and the fields that terms refer to, with wide ghosts."""

    def __init__(self, wide: WideLevel, equations: Sequence[Terms]) -> None:
        self.wide, self.layout, self.equations = wide, wide.layout, equations
        lines = {side: WallLines(self.layout, side) for side in equations[0].walls}
        self.walls = {side: each for side, each in lines.items() if each.count}
        self.values = {terms.name: self.layout.zeros() for terms in equations}
        self._coefficients: dict[Term, Doubles] = {}
        self._on_walls: dict[tuple[int, Term], Floats] = {}
        self._line = np.empty(extents(self.layout.own_boxes)[:, 0].max(initial=0))

    def forget(self) -> None:
        """Drop the samples of the terms that follow the time or a parameter."""
        self._coefficients = {term: array for term, array in self._coefficients.items() if not term.follows_scalars}
        self._on_walls = {key: array for key, array in self._on_walls.items() if not key[1].follows_scalars}

    def _on_wall(self, side: Side, term: Term) -> Floats:
        if term.follows_unknowns or (side, term) not in self._on_walls:
            lines = self.walls[side]
            given = {name: lines.at_wall(self.values[name]) for name in term.needs & self.values.keys()}
            self._on_walls[side, term] = (term.unchecked if term.follows_unknowns else term.at)(lines.points, given)
        return self._on_walls[side, term]

    def _sampled(self, term: Term, arrays: Mapping[str, Doubles]) -> Doubles:
        if term.constant is not None:
            return uniform(term.constant)
        array = self.layout.zeros()
        for chunk in (each.within(self.layout) for each in box_chunks(self.wide.reach)):
            given = {name: chunk.read(arrays[name]) for name in term.needs & arrays.keys()}
            evaluate = term.unchecked if term.follows_unknowns or given else term.at
            values = evaluate(chunk.points, given)
            chunk.write(array, np.maximum(values, 0) if term.non_negative else values)
        return array

    def _require_smooth(self, term: Term, axis: int, array: Doubles) -> None:
        if term.follows_unknowns:  # an iterate may be rough in passing, so only the dependence on position is judged
            array = self._sampled(term, self.values | dict.fromkeys(term.scope.unknowns, np.ones_like(array)))
        last = self.layout.grid.shape[axis]
        for block, reach in enumerate(self.wide.reach.own_boxes):
            box = self.layout.own_boxes[block].copy()
            box[:, axis] = reach[:, axis]
            values = np.moveaxis(self.layout.view(array, block, box), 2 - axis, 0)
            steps = abs(np.diff(values, axis=0))
            # A step beside a wall is held against the next two; one at the end of the ghosts is another block's.
            ends = [
                steps[[inner]] + (0 if box[end, axis] == end * last else np.inf) for end, inner in ((0, 2), (1, -3))
            ]
            beside = np.concatenate([ends[0], steps, ends[1]])
            if (steps > _ABRUPT * np.maximum(beside[:-2], beside[2:]) + _NOTICEABLE * values[:-1]).any():
                raise UnsuitedError(
                    f"solver.order = 4 needs a smooth diffusion, but {term.name} jumps from one cell to the next "
                    f"along {term.axes[axis]}; use order 2, which is made for jumps"
                )

    def prepare(self) -> None:
        """Once `values` are in place: set the ghosts beyond walls, and sample what is not known."""
        for terms in self.equations:
            for side, lines in self.walls.items():
                wall = terms.walls[side]
                data = (self._on_wall(side, term) for term in (wall.value, wall.derivative, wall.equals))
                lines.impose(self.values[terms.name], *data)
            for term in dict.fromkeys((*terms.diffusion, *terms.velocity)):
                is_new = term not in self._coefficients
                if not is_new and not term.follows_unknowns:
                    continue
                array = self._coefficients[term] = self._sampled(term, self.values)
                for axis in (axis for axis, each in enumerate(terms.diffusion) if each is term):
                    if is_uniform(array):
                        break
                    if term.may_jump and is_new:
                        self._require_smooth(term, axis, array)
                    for side in self.walls.keys() & sides_across(axis):
                        self.walls[side].extrapolate(array)

    def gradient(self, name: str, axis: int, chunk: BoxChunk) -> Floats:
        far_below, below, above, far_above = (chunk.read(self.values[name], axis, shift) for shift in (-2, -1, 1, 2))
        return np.asarray((8 * (above - below) - (far_above - far_below)) / (12 * self.layout.grid.spacing[axis]))

    def fluxes(self, terms: Terms, axis: int, chunk: BoxChunk) -> Floats:
        """At the centres of the faces below these cells."""

        def around(array: Doubles) -> list[Floats]:
            return [chunk.read(array, axis, shift) for shift in (-2, -1, 0, 1)]

        far_below, below, above, far_above = around(self.values[terms.name])
        slope = (27 * (above - below) - (far_above - far_below)) / (24 * self.layout.grid.spacing[axis])
        diffusion = self._coefficients[terms.diffusion[axis]]
        if is_uniform(diffusion):
            return np.asarray(-diffusion[0] * slope)
        far_below, below, above, far_above = around(diffusion)
        return np.asarray(-(9 * (below + above) - (far_below + far_above)) / 16 * slope)

    def _per_axis(self, terms: Sequence[Term]) -> AxisDoubles:
        x, y, z = (self._coefficients[terms[axis]] if axis < len(terms) else uniform(0.0) for axis in range(3))
        return x, y, z

    def residual(self, terms: Terms, operator: LevelOperator, out: Reals, scale: float) -> float:
        grid = self.layout.grid
        return kernels.residual(
            self.layout.blocks,
            grid.spacing[: grid.dimension],
            grid.shape - grid.period,
            grid.domain.radial_power,
            float(grid.domain.lower[0]),
            self._per_axis(terms.diffusion),
            self._per_axis(terms.velocity),
            self.values[terms.name],
            self._line,
            operator.layout.blocks,
            operator.storage.flags,
            operator.reaction,
            operator.source,
            out,
            scale,
        )


def _require_room(equations: Sequence[Terms], storage: Storage) -> None:
    varying = {term for terms in equations for term in (*terms.diffusion, *terms.velocity) if term.constant is None}
    arrays = _WORK_ARRAYS * len(equations) + len(varying) + len(equations[0].scope.fields)
    stored = sum(
        int(stored_shapes(each.own_boxes, GHOSTS * each.grid.used).prod(axis=1).sum()) for each in storage.layouts
    )
    require_memory(storage.comm, 8 * arrays * stored, sum(layout.all_cells for layout in storage.layouts))


class FourthOrder:
    """Takes the unknowns, reactions and sources from the second-order operators, one per equation and level."""

    def __init__(
        self, equations: Sequence[Terms], storage: Storage, operators: Sequence[Sequence[LevelOperator]]
    ) -> None:
        self._equations, self._operators, self._comm = equations, operators, storage.comm
        _require_room(equations, storage)
        self._points = point_values_of(storage)
        self.levels = [_Level(wide, equations) for wide in self._points.levels]
        for name, field in equations[0].scope.fields.items():
            if not isinstance(field, Field):
                raise UnsuitedError("solver.order = 4 takes its terms at cell centres, so none can be a FaceField")
            arrays = self._points.zeros()
            self._points.fill([operator.given[name] for operator in operators[0]], arrays)
            for level, array in zip(self.levels, arrays, strict=True):
                level.values[name] = array

    def refresh(self) -> None:
        """Call when the time or a parameter has changed."""
        for level in self.levels:
            level.forget()

    def _load(self) -> None:
        """Read the unknowns. Collective."""
        for terms, operators in zip(self._equations, self._operators, strict=True):
            self._points.fill([each.u for each in operators], [level.values[terms.name] for level in self.levels])
        with self._comm.together():
            for level in self.levels:
                level.prepare()

    def _set_sources(self, net_sources: Sequence[Term], given: Sequence[Mapping[str, Doubles]]) -> None:
        """Evaluate anew the sources that use gradients. `given` holds all else, level by level."""
        for net_source, operators in zip(net_sources, self._operators, strict=True):
            gradients = {
                name: net_source.scope.gradients[name] for name in net_source.needs & net_source.scope.gradients.keys()
            }
            if gradients:
                for level, operator, arrays in zip(self.levels, operators, given, strict=True):
                    for chunk in box_chunks(operator.layout):
                        values = {name: chunk.read(arrays[name]) for name in net_source.needs & arrays.keys()}
                        wide = chunk.within(level.layout)
                        values |= {name: level.gradient(*which, wide) for name, which in gradients.items()}
                        chunk.write(operator.source, net_source.unchecked(chunk.points, values))

    def _residual(self, number: int, out: Sequence[Reals], scale: float) -> float:
        parts = zip(self.levels, self._operators[number], out, strict=True)
        return max(level.residual(self._equations[number], operator, array, scale) for level, operator, array in parts)

    def write_fluxes(self, out: Mapping[str, FaceField]) -> None:
        """Point values of -diffusion*grad(u), for the unknowns that `out` names. Collective."""
        self._load()
        for terms in (terms for terms in self._equations if terms.name in out):
            storage = storage_of(out[terms.name].mesh)
            for axis, arrays in enumerate(face_arrays(out[terms.name], storage)):
                for level, layout, array in zip(self.levels, storage.layouts, arrays, strict=True):
                    for chunk in box_chunks(layout, axis):
                        chunk.write(array, level.fluxes(terms, axis, chunk.within(level.layout)))

    def linear_residual(self, out: Sequence[Reals], scale: float) -> float:
        """out = scale*(source - A u) for the one equation. Returns this rank's largest size."""
        self._load()
        return self._residual(0, out, scale)

    def system_residual(
        self, net_sources: Sequence[Term], given: Sequence[Mapping[str, Doubles]], out: Sequence[Sequence[Doubles]]
    ) -> Doubles:
        """The residuals of all equations, whose sources hold the `net_sources` to second order, and their max norms."""
        self._load()
        if any(not net_source.needs.isdisjoint(net_source.scope.gradients) for net_source in net_sources):
            with self._comm.together():
                self._set_sources(net_sources, given)
        return self._comm.maxima([self._residual(number, arrays, 1.0) for number, arrays in enumerate(out)])
