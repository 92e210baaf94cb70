"""The faces of a level with no cell of that level beyond them, and the closure that gives each a ghost value.

A face is *open* if a coarser level lies beyond it, and a *wall* otherwise. Either way the normal derivative is that
of the parabola through the two cells inside and one point outside: the wall itself, or the coarse cell's centre.
Where the diffusion jumps, the straight line through the nearer two takes its place: a parabola would pass the large
fluxes of one medium to a cell of the other.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.term import NOTHING
from amrmg.equations.terms import Term, Wall
from amrmg.errors import InputError
from amrmg.fields.faces import face_key
from amrmg.fields.grid import Floats
from amrmg.fields.level_storage import LevelStorage
from amrmg.fields.reductions import is_uniform
from amrmg.fields.transfer import Transfer
from amrmg.geometry.boxes import Vector
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.sides import fill_ghosts
from amrmg.kernels.simd import padded
from amrmg.kernels.tables import EXTENT, SHADED
from amrmg.operators import jumps
from amrmg.operators.layered import NO_SHIFTS
from amrmg.operators.side_table import side_table
from amrmg.rough.averages import jump_sets, reused
from amrmg.rough.barriers import OpenFaces
from amrmg.rough.frame import Frame, Mask, moved
from amrmg.rough.search import as_boxes, corners
from amrmg.rough.series import Reach, Surroundings
from amrmg.rough.walls import WallFaces

_ASIDE = 1e-4  # of the way to the domain's lower corner


class _Jumps(NamedTuple):
    """For each face of a side, where the diffusion's expression jumps."""

    integrated: Mask  # between the face and a centre beside it
    on_face: Mask
    in_closure: Mask  # anywhere between the point outside and the second centre inside


class Sides:
    """One operator's closures, with an entry for each face of its `SideTable`.

    `ratio` is the width of the coarse cells beyond open faces, in this level's cells.
    """

    def __init__(self, storage: LevelStorage, ratio: Floats | Vector) -> None:
        self.layout, self.ratio, grid = storage.layout, ratio, storage.layout.grid
        self.table = table = side_table(storage, ratio)
        self.index, self.block, self.side = table.index, table.block, table.side
        self.cells, self.steps, self.faces = table.cells, table.steps, table.faces
        self.open, self.open_spans, self.wall_spans = table.open, table.open_spans, table.wall_spans
        self.wall_points = table.wall_points
        # Under a finer level the second cell inside holds no unknown. Only a host's own boxes can bring that about.
        self._lone = (storage.flags[self.cells - self.steps] & SHADED > 0) & (storage.flags[self.cells] & SHADED == 0)
        self.shifts = NO_SHIFTS
        self.blocked_inside: NDArray[np.bool_] | None = None  # whether a blocked face parts the two cells inside
        count = len(self.cells)
        self.outside = padded(count, np.float64)
        self.own, self.inner, self.gain = np.zeros((3, count))
        self.lost = np.zeros(count - self.open.stop)  # of the steps to the walls' ghosts, by rounding
        self.robin: dict[Side, tuple[Floats, Floats]] = {}
        self._rough: dict[int, tuple[NDArray[np.bool_], Floats, Floats]] = {}
        self._walls_are_averaged = False
        self.is_auxiliary = False  # whether the grid is the solver's own, and not one of the user's mesh
        # The fields that terms refer to: on this level, on each wall, and just beyond each open face.
        self.given: Mapping[str, Doubles] = {}
        self.on_walls: dict[Side, dict[str, Floats]] = {side: {} for side in self.wall_spans}
        self.beyond: dict[str, Floats] = {}
        self._walls_from_cells: list[slice] = []
        self._normals: dict[tuple[int, int], list[Floats]] = {}
        self._wall_faces = {side: WallFaces(grid, side, self.index[span]) for side, span in self.wall_spans.items()}
        self._diffusion: Sequence[Term] = ()
        self._velocity: Sequence[Term] = ()
        self._jumps: dict[int, _Jumps] = {}

    def fill(self, u: Doubles) -> bool:
        """Set the ghosts, and tell whether any of `lost` is not zero."""
        closures = self.own, self.inner, self.gain, self.outside
        has_lost = fill_ghosts(self.cells, self.steps, *closures, u, self.open.stop, self.lost)
        faces, others, weights = self.shifts
        if len(faces):
            shifts = self.gain[faces] * weights * (u[self.cells[faces]] - u[self.cells[others]])
            np.add.at(u, self.cells[faces] + self.steps[faces], shifts)
        return has_lost

    def values(self, term: Term, points: Sequence[Floats], given: Mapping[str, Floats] = NOTHING) -> Floats:
        """An auxiliary grid steps aside from a point such as the 0/0 of sin(x)/x, which the user's mesh avoids."""
        values = term.unchecked(points, given)
        if self.is_auxiliary and not np.isfinite(values).all():
            lower = self.layout.grid.domain.lower
            aside = [along + _ASIDE * (low - along) for along, low in zip(points, lower, strict=True)]
            values = np.where(np.isfinite(values), values, term.unchecked(aside, given))
        return term.checked(values, points)

    def set_wall_data(self, walls: Mapping[Side, Wall]) -> None:
        for side in self.wall_spans:
            data = walls[side].equals
            if not data.follows_unknowns and data.needs & data.scope.fields.keys() <= self.on_walls[side].keys():
                self.set_side_data(side, walls[side], self.on_walls[side])

    def set_side_data(self, side: Side, wall: Wall, given: Mapping[str, Floats]) -> None:
        values = self.values(wall.equals, self.wall_points(side), given)
        self.outside[self.wall_spans[side]] = self._averaged(side, wall, wall.equals, values, given)

    def on_wall(self, side: Side, wall: Wall, term: Term, given: Mapping[str, Floats]) -> Floats:
        """The wall's data or a slope of them, for an iterate that may make them undefined."""
        return self._averaged(side, wall, term, term.unchecked(self.wall_points(side), given), given)

    def _averaged(self, side: Side, wall: Wall, term: Term, values: Floats, given: Mapping[str, Floats]) -> Floats:
        if self.is_auxiliary:
            return values
        velocity = self._velocity[side.axis] if self._velocity else None
        return self._wall_faces[side].averaged(term, wall, self._diffusion[side.axis], velocity, values, given)

    def _reaches(self, side: Side, count: int, beyond: float) -> tuple[Floats, Floats]:
        inside, outside = np.ones(count), np.full(count, beyond)
        return (inside, outside) if side.upper else (outside, inside)

    def reach(self, axis: int, *, skin_at_walls: bool = False) -> Reach:
        """With `skin_at_walls`, a face whose condition has a du/dn takes the diffusion at the wall itself."""
        parts = [(np.empty(0, dtype=np.int64), np.empty(0), np.empty(0))]
        for side in sides_across(axis):
            if side in self.open_spans:
                faces = self.faces[self.open_spans[side]]
                parts.append((faces, *self._reaches(side, len(faces), self.ratio[axis])))
            if side in self.wall_spans and skin_at_walls:
                faces = self.faces[self.wall_spans[side]]
                faces = faces[np.broadcast_to(self.robin[side][1] != 0, faces.shape)]
                parts.append((faces, np.zeros(len(faces)), np.zeros(len(faces))))
        addresses, below, above = map(np.concatenate, zip(*parts, strict=True))
        return Reach(addresses, below, above, [faces for faces in self._open_faces if faces.side.axis == axis])

    @cached_property
    def _open_faces(self) -> list[OpenFaces]:
        return [
            OpenFaces(self.layout.grid, side, self.ratio, self.index[span], self.faces[span], abs(self.steps[span]))
            for side, span in self.open_spans.items()
            if not self.is_auxiliary
        ]

    def _wall_conductances(self, axis: int) -> Doubles:
        """On the wall faces across this axis: the flux for unit diffusion and a unit value in the cell."""
        values, half = self.layout.zeros(), self.layout.grid.spacing[axis] / 2
        for side in self.wall_spans.keys() & set(sides_across(axis)):
            value, derivative = map(abs, self.robin[side])
            values[self.faces[self.wall_spans[side]]] = value / (derivative + half * value)
        return values

    def take_wall_kinds(self, finer: Sides, transfer: Transfer) -> None:
        """Under a finer grid, average its walls: this grid's own points may miss where they are held. Collective."""
        self._walls_are_averaged = self.is_auxiliary
        for axis in range(self.layout.grid.dimension):
            values, half = self._wall_conductances(axis), self.layout.grid.spacing[axis] / 2
            own = values.copy()
            transfer.restrict(finer._wall_conductances(axis), values, axis)
            for side in self.wall_spans.keys() & set(sides_across(axis)):
                faces, (value, derivative) = self.faces[self.wall_spans[side]], self.robin[side]
                held, kept = np.minimum(half * values[faces], 1), values[faces] == own[faces]
                self.robin[side] = np.where(kept, value, held), np.where(kept, derivative, half * (1 - held))

    def set_wall_kinds(self, walls: Mapping[Side, Wall], diffusion: Sequence[Term], velocity: Sequence[Term]) -> None:
        self._diffusion, self._velocity = diffusion, velocity
        if self._walls_are_averaged:
            return
        for side, faces in self._wall_faces.items():
            value, derivative = self._wall_kind(side, walls[side])
            if jump_sets(diffusion[side.axis]) and derivative.any() and not self.is_auxiliary:
                derivative = np.asarray(derivative * faces.coating(diffusion[side.axis]))
            self.robin[side] = value, derivative

    def _wall_kind(self, side: Side, wall: Wall) -> tuple[Floats, Floats]:
        constants = wall.value.form.constant, wall.derivative.form.constant
        if None not in constants and any(constants):
            return np.array(constants[0]), np.array(constants[1])
        points = self.wall_points(side)
        value, derivative = self.values(wall.value, points), self.values(wall.derivative, points)
        empty = np.broadcast_to((value == 0) & (derivative == 0), points[0].shape)
        if empty.any():
            place = ", ".join(
                f"{axis} = {along[empty.argmax()]:.6g}" for axis, along in zip(wall.value.axes, points, strict=True)
            )
            raise InputError(f"{wall.name}: the Robin value and derivative are both zero at {place}")
        return (
            self._averaged(side, wall, wall.value, value, NOTHING),
            self._averaged(side, wall, wall.derivative, derivative, NOTHING),
        )

    def field_keys(self, term: Term, axis: int) -> dict[str, str] | None:
        """Where in `given` the fields of a varying term are. None if it is uniform, or needs anything else."""
        names = term.needs - term.scope.scalars.keys() - set(term.axes)
        keys = {name: name if name in self.given else face_key(name, axis) for name in names}
        at_hand = not term.follows_unknowns and all(key in self.given for key in keys.values())
        return keys if at_hand and (keys or term.has_profile) else None

    def find_jumps(self, diffusion: Sequence[Term]) -> None:
        """Look at the diffusion on a line through each face."""
        self._rough, self._walls_from_cells, self._jumps = {}, [], {}
        for is_wall, spans in zip((False, True), (self.open_spans, self.wall_spans), strict=True):
            for side, span in spans.items():
                term = diffusion[side.axis]
                if jump_sets(term) and not self.is_auxiliary:
                    self._jumps[span.start] = self._jumps_around(term, side, span, is_wall)
                keys = self.field_keys(term, side.axis)
                if keys is None:
                    continue
                values = self._along_normal(term, keys, side, span, is_wall)
                on_face = span.start in self._jumps and self._jumps[span.start].on_face
                if jumps.is_gentle(values) and not np.any(on_face):
                    continue
                logs = jumps.logarithm(values)
                if any(key != name for name, key in keys.items()):
                    self._rough[span.start] = _jumps_of_faces(values, logs, None if is_wall else self.ratio[side.axis])
                    continue
                rough = jumps.jumps_between(logs)[:, : 1 if is_wall else 2].any(axis=1) | on_face
                self._rough[span.start] = np.asarray(rough), values[:, 0].copy(), values[:, 1].copy()
                if is_wall and keys:
                    self._walls_from_cells.append(span)

    def _jumps_around(self, term: Term, side: Side, span: slice, is_wall: bool) -> _Jumps:
        def build() -> Iterator[Surroundings]:
            grid, axis, beyond = self.layout.grid, side.axis, 0.0 if is_wall else self.ratio[side.axis]
            frame, faces = Frame(grid, term.scope.scalars), self.index[span] + side.upper * (np.arange(3) == axis)
            yield Surroundings.of(term, grid, axis, faces, self._reaches(side, len(faces), beyond or 1.0))
            low, high = corners(grid, as_boxes(self.index[span]))
            face, outward = (high[axis], 1) if side.upper else (low[axis], -1)
            half, rim = grid.spacing[axis] / 2, 2 * frame.margin[axis]
            for inside, outside in ((rim, rim), (3 * half, beyond * half)):
                ends = np.sort([face - outward * inside, face + outward * outside], axis=0)
                start, end = np.clip(ends, grid.domain.lower[axis], grid.domain.upper[axis])
                yield Surroundings.within(frame, jump_sets(term), axis, moved(low, axis, start), moved(high, axis, end))

        return _Jumps(*(each.jumps(term) for each in reused(self, span.start, [term], build)))

    def _along_normal(self, term: Term, keys: Mapping[str, str], side: Side, span: slice, is_wall: bool) -> Floats:
        """The term beyond each face, unless it is a wall, and then further and further in."""
        # A field is at hand in three cells, the last of which may be a ghost, or on three faces.
        count = 4 if is_wall and not keys else 3
        points, given = self._normal_points(side, span, is_wall, count), {}
        if jump_sets(term):  # a jump exactly at a centre is none between that centre and the face
            axis, shift = side.axis, 2 * Frame(self.layout.grid, {}).margin[side.axis] * side.outward
            shifts = np.array([-shift] * (not is_wall) + [shift] * count)
            points = [*points[:axis], points[axis] + shifts, *points[axis + 1 :]]
        for name, key in keys.items():
            first, steps = (self.cells if key == name else self.faces)[span], self.steps[span]
            # A block that is one cell thick ends sooner.
            thick = self.layout.blocks[:, EXTENT + side.axis].take(self.block[span]) > 1
            inside = [self.given[key].take(at) for at in (first, first - steps, first - steps * (1 + thick))]
            given[name] = np.array(inside if is_wall else [self.beyond[key][span], *inside]).T
        shape = span.stop - span.start, count + (not is_wall)
        return np.broadcast_to(self.values(term, points, given), shape)

    def _normal_points(self, side: Side, span: slice, is_wall: bool, count: int) -> list[Floats]:
        if (span.start, count) not in self._normals:
            grid, index, axis, outward = self.layout.grid, self.index[span], side.axis, side.outward
            points = [grid.centres(other, index[:, [other]]) for other in range(grid.dimension)]
            points[axis] = grid.centres(axis, index[:, [axis]] - outward * np.arange(count))
            if not is_wall:
                # The middle of the coarse cell is on a face of this level's grid, or at a centre for ratio 1.
                depth = 0.5 + outward * (0.5 + self.ratio[axis] / 2)
                beyond = grid.position(axis, index[:, [axis]] + int(np.floor(depth)), depth % 1)
                points[axis] = np.hstack([beyond, points[axis]])
            self._normals[span.start, count] = points
        return self._normals[span.start, count]

    def close(self, diffusion: Sequence[Doubles]) -> None:
        """Work out each ghost's dependence on its two cells and on the value outside."""
        grid = self.layout.grid
        for span in self._walls_from_cells:
            # A field's ghost is extrapolated, which must not reach across a jump.
            rough, inside, _ = self._point_sampled(span)
            values = diffusion[Side(self.side[span.start]).axis]
            if not is_uniform(values):
                values[self.faces[span][rough]] = inside[rough]
        for is_wall, spans in enumerate((self.open_spans, self.wall_spans)):
            for side, span in spans.items():
                axis = side.axis
                end = np.array([grid.shape[axis] - 1, grid.shape[axis] - 2] if side.upper else [0, 1])
                width, next_width = grid.fractions(axis, end) if is_wall else (1.0, 1.0)
                # Distances from the face, in cell widths: to the point outside, and to the two centres inside.
                reach, near, far = 0.0 if is_wall else self.ratio[axis] / 2, 0.5, 1 + next_width / width / 2
                blend = (near + far) / (reach + far) if grid.shape[axis] > 1 else 1.0
                own: float | Floats = blend / (reach + near)
                inner: float | Floats = (1 - blend) / (far - near)
                straight = ~self.has_second_cell(span)
                if span.start in self._jumps:
                    straight = straight | self._jumps[span.start].integrated | self._jumps[span.start].in_closure
                if not is_uniform(diffusion[axis]):
                    straight = straight | self._is_rough(span, diffusion[axis])
                if straight.any():
                    own, inner = np.where(straight, 1 / (reach + near), own), np.where(straight, 0.0, inner)
                if is_wall:
                    value, derivative = self.robin[side]
                    length = width * grid.spacing[axis]
                    gain = own / (value + derivative * own / length)
                    own, inner = gain * value, inner * gain * value / own
                self.own[span], self.inner[span], self.gain[span] = own, inner, gain if is_wall else own

    def has_second_cell(self, span: slice) -> NDArray[np.bool_]:
        """Whether the cell inside each face has an unknown behind it, and no blocked face between."""
        return ~(self._lone[span] if self.blocked_inside is None else self._lone[span] | self.blocked_inside[span])

    def _point_sampled(self, span: slice) -> tuple[NDArray[np.bool_], Floats, Floats]:
        """The jumps that only the cell centres tell of. A face that was integrated has its right value already."""
        rough, first, second = self._rough[span.start]
        return rough & ~self._jumps[span.start].integrated if span.start in self._jumps else rough, first, second

    def _is_rough(self, span: slice, diffusion: Doubles) -> NDArray[np.bool_]:
        face, next_face = diffusion.take(self.faces[span]), diffusion.take(self.faces[span] - self.steps[span])
        steep = (face > jumps.STEEP * next_face) | (next_face > jumps.STEEP * face)
        return np.asarray(steep | self._rough[span.start][0] if span.start in self._rough else steep)

    def put_in_series(self, diffusion: Sequence[Doubles]) -> None:
        """Give open faces near a jump the diffusion of the two half cells in series, which keeps layers exact.

        It replaces the face's own value so that coarser grids, which average it, see the same coupling.
        """
        faces = self.faces
        for side, span in self.open_spans.items():
            if span.start in self._rough:
                rough, beyond, inside = self._point_sampled(span)
                ratio = self.ratio[side.axis]
                rough = rough & (diffusion[side.axis][faces[span]] != 0)  # a blocked face stays so
                with np.errstate(divide="ignore"):
                    diffusion[side.axis][faces[span][rough]] = (ratio + 1) / (ratio / beyond[rough] + 1 / inside[rough])


def _jumps_of_faces(values: Floats, logs: Floats, ratio: float | None) -> tuple[NDArray[np.bool_], Floats, Floats]:
    """From a diffusion known on faces only: where it jumps, and its value in the cells beyond and inside.

    A jump shows as two changes, to and from the mean on its own face. An open face's row starts with the far face
    of the coarse cell, which is `ratio` cells away.
    """
    change = abs(np.diff(logs)).T
    if ratio is None:
        return change[0] + change[1] > np.log(jumps.STEEP), values[:, 0], values[:, 0]
    on_edge = jumps.stands_out(change[0], ratio * change[2]) & jumps.stands_out(change[1], change[2])
    on_edge &= (logs[:, 0] < logs[:, 1]) == (logs[:, 1] < logs[:, 2])
    rough = on_edge | jumps.stands_out(change[1] + change[2], 2 * change[0] / ratio)
    return rough, np.where(on_edge, values[:, 0], values[:, 1]), np.where(on_edge, values[:, 2], values[:, 1])
