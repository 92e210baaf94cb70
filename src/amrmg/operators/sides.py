"""The faces of a level with no cell of that level beyond them, and the closure that gives each a ghost value.

A face is *open* if a coarser level lies beyond it, and a *wall* otherwise. Either way the normal derivative is that
of the parabola through the two cells inside and one point outside: the wall itself, or the coarse cell's centre.
Where the diffusion jumps, the straight line through the nearer two takes its place: a parabola would pass the large
fluxes of one medium to a cell of the other.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.term import NOTHING
from amrmg.equations.terms import Term, Wall
from amrmg.errors import InputError
from amrmg.geometry.boxes import Vector
from amrmg.geometry.side import Side, sides_across
from amrmg.kernels.compiled import AxisDoubles, Doubles
from amrmg.kernels.sides import fill_ghosts
from amrmg.kernels.simd import padded
from amrmg.kernels.tables import SHADED
from amrmg.operators.jumps import SideJumps, reaches
from amrmg.operators.layered import NO_SHIFTS
from amrmg.operators.side_table import side_table
from amrmg.rough.averages import jump_sets
from amrmg.rough.barriers import OpenFaces
from amrmg.rough.series import Reach
from amrmg.rough.walls import WallFaces
from amrmg.spaces.grid import Floats
from amrmg.spaces.level_storage import LevelStorage
from amrmg.spaces.transfer import Transfer

_ASIDE = 1e-4  # of the way to the domain's lower corner


@lru_cache(maxsize=64)
def _as_array(number: float) -> Floats:
    """The same object for the same number, by which a wall is seen to be unchanged."""
    return np.array(number)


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
        self._lone = np.zeros(len(self.cells), dtype=np.bool_)
        if len(storage.covered):
            self._lone = storage.flags.take(self.cells - self.steps) & ~storage.flags.take(self.cells) & SHADED > 0
        self.shifts = NO_SHIFTS
        self.blocked_inside: NDArray[np.bool_] | None = None  # whether a blocked face parts the two cells inside
        count = len(self.cells)
        self.outside = padded(count, np.float64)
        self.own, self.inner, self.gain = np.zeros((3, count))
        self.lost = np.zeros(count - self.open.stop)  # of the steps to the walls' ghosts, by rounding
        self.robin: dict[Side, tuple[Floats, Floats]] = {}
        self.influx_spans: dict[Side, slice] = {}  # their ghosts mirror the cells, and `outside` is the flux itself
        self.jumps = SideJumps(table, self.layout, ratio)
        self._closed_with: bytes | None = None  # which faces took the straight line, with the present `robin`
        self._walls_are_averaged = False
        self._parabola: Floats | None = None  # `own` and `inner` at the open faces, before any `straighten`
        self.is_auxiliary = False  # whether the grid is the solver's own, and not one of the user's mesh
        self.on_walls: dict[Side, dict[str, Floats]] = {side: {} for side in self.wall_spans}  # the terms' fields
        self._wall_faces = {side: WallFaces(grid, side, self.index[span]) for side, span in self.wall_spans.items()}
        self._diffusion: Sequence[Term] = ()
        self._velocity: Sequence[Term] = ()

    def fill(self, u: Doubles, first: int = 0) -> bool:
        """Set the ghosts from face `first` on, and tell whether any of `lost` is not zero."""
        closures = self.own, self.inner, self.gain, self.outside
        has_lost = fill_ghosts(self.cells, self.steps, *closures, u, first, self.open.stop, self.lost)
        faces, others, weights = self.shifts
        if len(faces):
            shifts = self.gain[faces] * weights * (u[self.cells[faces]] - u[self.cells[others]])
            np.add.at(u, self.cells[faces] + self.steps[faces], shifts)
        return has_lost

    def lost_at(self, span: slice) -> Floats:
        return self.lost[span.start - self.open.stop : span.stop - self.open.stop]

    def values(self, term: Term, points: Sequence[Floats], given: Mapping[str, Floats] = NOTHING) -> Floats:
        """An auxiliary grid steps aside from a point such as the 0/0 of sin(x)/x, which the user's mesh avoids."""
        if term.form.constant is not None:
            return _as_array(term.form.constant)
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
        diffusion = wall.derivative if wall.is_influx else self._diffusion[side.axis]
        return self._wall_faces[side].averaged(term, wall, diffusion, velocity, values, given)

    def reach(self, axis: int, *, skin_at_walls: bool = False) -> Reach:
        """With `skin_at_walls`, a face whose condition has a du/dn takes the diffusion at the wall itself."""
        parts = [(np.empty(0, dtype=np.int64), np.empty(0), np.empty(0))]
        for side in sides_across(axis):
            if side in self.open_spans:
                faces = self.faces[self.open_spans[side]]
                parts.append((faces, *reaches(side, len(faces), self.ratio[axis])))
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
        self._walls_are_averaged, self._closed_with = self.is_auxiliary, None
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
        influx_spans = {side: span for side, span in self.wall_spans.items() if walls[side].is_influx}
        if influx_spans != self.influx_spans:
            self.influx_spans, self._closed_with = influx_spans, None
        if self._walls_are_averaged:
            return
        for side, faces in self._wall_faces.items():
            value, derivative = self._wall_kind(side, walls[side])
            if jump_sets(diffusion[side.axis]) and derivative.any() and not (self.is_auxiliary or side in influx_spans):
                derivative = np.asarray(derivative * faces.coating(diffusion[side.axis]))
            if self.robin.get(side, (None,))[0] is not value or self.robin[side][1] is not derivative:
                self.robin[side], self._closed_with = (value, derivative), None

    def _wall_kind(self, side: Side, wall: Wall) -> tuple[Floats, Floats]:
        constants = wall.value.form.constant, wall.derivative.form.constant
        if None not in constants and any(constants):
            return _as_array(constants[0]), _as_array(constants[1])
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

    def find_jumps(self, diffusion: Sequence[Term]) -> None:
        self.jumps.find(diffusion, self.values, in_expressions=not self.is_auxiliary)

    def close(self, diffusion: AxisDoubles, *, anew: bool = False) -> None:
        """Work out each ghost's dependence on its two cells and on the value outside.

        That is skipped if nothing it rests on has changed, unless it is wanted `anew`.
        """
        straight = self.jumps.straight_faces(diffusion) | ~self.has_second_cell(slice(None))
        if self._closed_with == (pattern := straight.tobytes()) and not anew:
            return
        self._closed_with, grid, is_any_straight = pattern, self.layout.grid, straight.any()
        for is_wall, spans in enumerate((self.open_spans, self.wall_spans)):
            for side, span in spans.items():
                axis = side.axis
                width, next_width = grid.widths_at(side) if is_wall else (1.0, 1.0)
                # Distances from the face, in cell widths: to the point outside, and to the two centres inside.
                reach, near, far = 0.0 if is_wall else self.ratio[axis] / 2, 0.5, 1 + next_width / width / 2
                blend = (near + far) / (reach + far) if grid.shape[axis] > 1 else 1.0
                own: float | Floats = blend / (reach + near)
                inner: float | Floats = (1 - blend) / (far - near)
                if is_any_straight and (chosen := straight[span]).any():
                    own, inner = np.where(chosen, 1 / (reach + near), own), np.where(chosen, 0.0, inner)
                if is_wall:
                    value, derivative = self.robin[side]
                    length = width * grid.spacing[axis]
                    gain = own / (value + derivative * own / length)
                    own, inner = gain * value, inner * gain * value / own
                self.own[span], self.inner[span], self.gain[span] = own, inner, gain if is_wall else own
        for span in self.influx_spans.values():
            self.gain[span] = 0
        self._parabola = None

    def straighten(self, u: Doubles, room: Floats) -> None:
        """Turn each open face's parabola towards the straight line, until they differ by less than this `room`."""
        chosen = self.open
        if self._parabola is None:
            self._parabola = np.array([self.own[chosen], self.inner[chosen]])
        (own, inner), inside = self._parabola, u[self.cells[chosen]]
        straight = 2 / (1 + self.ratio[self.side[chosen] // 2])
        bend = (own - straight) * (self.outside[chosen] - inside) + inner * (
            inside - u[self.cells[chosen] - self.steps[chosen]]
        )
        share = np.where(abs(bend) > room, room / np.where(bend, abs(bend), 1.0), 1.0)
        self.own[chosen] = self.gain[chosen] = straight + share * (own - straight)
        self.inner[chosen] = share * inner

    def has_second_cell(self, span: slice) -> NDArray[np.bool_]:
        """Whether the cell inside each face has an unknown behind it, and no blocked face between."""
        return ~(self._lone[span] if self.blocked_inside is None else self._lone[span] | self.blocked_inside[span])
