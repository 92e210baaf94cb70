"""The coarse-fine faces around one level: coarse values for its ghosts, and its fluxes for the coarse cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.terms import Term
from amrmg.kernels import sides as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.jumps import gather_squares, keep_same_medium
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, FACES, FIRST_FACE, FIRST_TERM, INWARD, TERMS
from amrmg.kernels.simd import LANES, pad
from amrmg.operators.jumps import in_fields_alone
from amrmg.operators.layered import NO_SHIFTS, CoarseCells, Shifts, meet_planes
from amrmg.operators.side_table import TANGENTS
from amrmg.operators.sides import Sides
from amrmg.operators.tangential import OFFSETS, REACH, interpolation_terms
from amrmg.parallel.copy_plan import Snapshot
from amrmg.rough.averages import jump_sets
from amrmg.rough.barriers import are_parted
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import is_uniform
from amrmg.spaces.transfer import Transfer


class Interface:
    """One operator's interpolation and conductances. `coarse_faces` is the `table` of `shared`, with its own terms."""

    def __init__(self, transfer: Transfer, sides: Sides) -> None:
        self.transfer, self.sides = transfer, sides
        self.shared = sides.table.coarse_faces(transfer)
        self.coarse_faces = self.shared.table.copy()
        # What a residual works in: the solution on the footprint, its fluxes' mismatch, and the source that takes that.
        self.coarse_values, self.mismatch = transfer.scratch, self.shared.mismatch
        self.coarse_source = self.shared.coarse_source
        self.conductance = np.empty(sides.open.stop)
        self._given: dict[str, Doubles] = {}  # coarse values of the fields that the diffusion refers to
        self.reachable: NDArray[np.int64] | None = None  # patterns of the cells that no blocked face cuts off
        self._had_layers, self._shifts = False, NO_SHIFTS
        self._patterns: NDArray[np.int64] | None = None

    def stop_sharing_scratch(self) -> None:
        """Operators on one mesh share their work arrays, unless one must find its values there again."""
        if self.coarse_values is self.transfer.scratch:
            self.coarse_values, self.mismatch = self.transfer.footprint.zeros(), self.transfer.footprint.zeros()
            self.coarse_source = Snapshot(self.shared.rim_to_coarse)

    def fetch(self, key: str, coarse: Doubles, face_axis: int | None) -> None:
        """Bring a field's coarse cells, or its faces normal to an axis, to the open faces. Collective."""
        transfer, table = self.transfer, self.coarse_faces
        if key not in self._given:
            self._given[key] = transfer.footprint.zeros()
        values = self._given[key]
        values.fill(np.nan)  # stays wherever the coarse level has no cell
        plan = self.shared.rim_from_coarse if face_axis is None else self.shared.faces_from_coarse(face_axis)
        plan.run(coarse, values)
        places = table[:, COARSE_CELL] if face_axis is None else self.shared.far_faces
        self.sides.jumps.beyond[key] = values.take(places).repeat(table[:, FACES])

    def _usable_patterns(self, diffusion: Sequence[Term]) -> NDArray[np.int64]:
        patterns = self.shared.uncovered_patterns & (-1 if self.reachable is None else self.reachable)
        for normal, rows in self.shared.rows_across.items():
            cells, tangents = self.shared.cells[rows], [axis for axis in TANGENTS[normal] if axis < len(diffusion)]
            for term in dict.fromkeys(diffusion[axis] for axis in tangents):
                # Of a FaceField, the faces parallel to this one lie within the layers that cross it.
                if (keys := self.sides.jumps.field_keys(term, normal)) is not None:
                    keep_same_medium(self._on_squares(term, keys, rows, TANGENTS[normal]), patterns[rows])
            for way, axis in enumerate(tangents):
                if jump_sets(diffusion[axis]):
                    patterns[rows] &= ~self._behind_layers(diffusion[axis], cells, axis, OFFSETS[:, way])
        return patterns

    def _behind_layers(
        self, term: Term, cells: NDArray[np.int64], axis: int, offsets: NDArray[np.int64]
    ) -> NDArray[np.int64]:
        """Patterns of the cells that a plane jump or a thin insulating layer parts from the middle one."""
        found, grid, bits = (
            np.zeros(len(cells), dtype=np.int64),
            self.transfer.coarse.grid,
            1 << np.arange(len(offsets)),
        )
        starts = np.concatenate([cells + offset * (np.arange(3) == axis) for offset in range(-REACH, REACH)])
        parted = are_parted(term, grid, axis, starts) | meet_planes(term, grid, axis, starts)
        for offset, is_parted in enumerate(parted.reshape(2 * REACH, -1), -REACH):
            found[is_parted] |= bits[offsets > offset if offset >= 0 else offsets <= offset].sum()
        return found

    def choose_stencils(self, diffusion: Sequence[Term]) -> None:
        """Interpolate from uncovered coarse cells only, and never across a jump of the diffusion."""
        before, self._patterns = self._patterns, self._usable_patterns(diffusion)
        has_layers = any(map(jump_sets, diffusion))
        if before is not None and not (has_layers or self._had_layers) and np.array_equal(before, self._patterns):
            return
        self._had_layers = has_layers
        offsets, weights = [np.empty((0, 2), dtype=np.int64)], [np.empty((0, LANES))]
        terms, shifts = 0, []
        for normal, rows in self.shared.rows_across.items():
            tangents, wanted, table = TANGENTS[normal], self._patterns[rows], self.coarse_faces[rows]
            patterns, which = np.unique(wanted, return_inverse=True)
            ratios = int(self.transfer.ratio[tangents[0]]), int(self.transfer.ratio[tangents[1]])
            found = [interpolation_terms(pattern, ratios) for pattern in patterns.tolist()]
            if has_layers:
                is_open = self.shared.uncovered_patterns[rows] & (
                    -1 if self.reachable is None else self.reachable[rows]
                )
                grid, cells = self.transfer.coarse.grid, self.shared.cells[rows]
                beside = CoarseCells(grid, cells, table[:, FIRST_FACE], tangents, ratios, is_open, wanted)
                by_row, side_shifts = beside.layered_terms(diffusion)
                shifts.append(side_shifts)
                for row, layered in by_row.items():
                    which[row] = len(found)
                    found.append(layered)
            counts = np.array([len(steps) for steps, _ in found])
            table[:, TERMS], table[:, FIRST_TERM] = counts[which], (terms + counts.cumsum() - counts)[which]
            terms += int(counts.sum())
            offsets += [steps for steps, _ in found]
            weights += [weight for _, weight in found]
        self._offsets, self._weights = np.concatenate(offsets), pad(np.concatenate(weights))
        self._shifts = Shifts.joined(shifts)

    def _on_squares(self, term: Term, keys: Mapping[str, str], rows: slice, tangents: tuple[int, int]) -> Floats:
        """The term in the square of cells around each of these coarse faces."""
        grid, cells, size = self.transfer.coarse.grid, self.shared.cells[rows], 2 * REACH + 1
        given = {name: np.empty((len(cells), size * size)) for name in keys}
        for name, key in keys.items():
            gather_squares(self.coarse_faces[rows], key != name, self._given[key], given[name])
        if (squares := in_fields_alone(term, given)) is not None:
            return squares
        steps = np.arange(-REACH, REACH + 1)
        index = [cells[:, axis, None, None] for axis in range(3)]
        index[tangents[0]], index[tangents[1]] = index[tangents[0]] + steps, index[tangents[1]] + steps[:, None]
        points, squares = (
            [grid.centres(axis, index[axis]) for axis in range(grid.dimension)],
            np.empty((len(cells), size, size)),
        )
        squares[...] = term.at(points, {name: values.reshape(squares.shape) for name, values in given.items()})
        return squares.reshape(len(cells), -1)

    def set_conductance(self, diffusion: Sequence[Doubles]) -> None:
        self.sides.jumps.put_in_series(diffusion)
        faces, spacing = self.sides.faces, self.transfer.fine.grid.spacing
        for axis, span in self.sides.table.open_across.items():
            values = diffusion[axis][0] if is_uniform(diffusion[axis]) else diffusion[axis].take(faces[span])
            self.conductance[span] = self.shared.aperture[span] * values / spacing[axis]
        # The cell behind a blocked face may be inactive.
        shifts = self._shifts
        self.sides.shifts = shifts.where(self.conductance[shifts.others] > 0) if len(shifts.others) else NO_SHIFTS

    def interpolate(self, footprint: Reals) -> None:
        """Set the value outside each open face."""
        kernels.interpolate_along(self.coarse_faces, self._offsets, self._weights, footprint, self.sides.outside)

    def centres(self) -> Floats:
        """The value of the coarse cell beyond each open face."""
        return self.coarse_values[self.coarse_faces[:, COARSE_CELL]].repeat(self.coarse_faces[:, FACES])

    def keep_within(self, least: float, most: float) -> None:
        """Follows `interpolate`. A coarse cell on a bound has that value all along its face, so it loses nothing."""
        centre = self.centres()
        room, outside = np.maximum(np.minimum(centre - least, most - centre), 0), self.sides.outside[self.sides.open]
        outside.clip(centre - room, centre + room, out=outside)

    def coarse_room(self) -> tuple[Floats, Floats]:
        """For each open face: the coarse value beyond, and how far that lies within the range of its neighbours."""
        table = self.coarse_faces
        cells, inward = table[:, COARSE_CELL], table[:, INWARD]
        centre, covered = self.coarse_values[cells], self.coarse_values[cells + inward]
        least, most = np.minimum(centre, covered), np.maximum(centre, covered)
        for step in (-inward, *(sign * table[:, way] for way in (ALONG, ACROSS) for sign in (-1, 1))):
            values = np.where(self.shared.usable[cells + step], self.coarse_values[cells + step], centre)
            least, most = np.minimum(least, values), np.maximum(most, values)
        return centre.repeat(table[:, FACES]), np.minimum(centre - least, most - centre).repeat(table[:, FACES])

    def deliver(self, outflow: Floats, mismatch: Reals) -> None:
        """Give the coarse cells what leaves through the open faces, per area."""
        if len(table := self.coarse_faces):
            mismatch[table[:, COARSE_CELL]] += np.add.reduceat(self.shared.aperture * outflow, table[:, FIRST_FACE])

    def match_fluxes(self, u: Reals, footprint: Reals, mismatch: Reals, factor: float, ghosts: int) -> None:
        """`ghosts` is one of the kernel's modes."""
        sides = self.sides
        faces = self.coarse_faces, sides.cells, sides.steps, sides.own, sides.inner, sides.outside
        kernels.match_fluxes(*faces, self.conductance, self.shared.fineness, u, footprint, mismatch, factor, ghosts)
