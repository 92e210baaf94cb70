"""The coarse-fine faces around one level: coarse values for its ghosts, and its fluxes for the coarse cells."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.terms import Term
from amrmg.fields.grid import Floats
from amrmg.fields.level_storage import flag_under
from amrmg.fields.pairing import grown, side_slabs, with_last_face
from amrmg.fields.reductions import is_uniform
from amrmg.fields.transfer import Transfer
from amrmg.geometry.boxes import Boxes
from amrmg.kernels import sides as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.regions import flag_regions
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, FACES, FIRST_FACE, FIRST_TERM, INWARD, TERMS
from amrmg.kernels.simd import LANES, pad
from amrmg.kernels.surveys import keep_same_medium
from amrmg.kernels.tables import STRIDE
from amrmg.operators import jumps
from amrmg.operators.layered import NO_SHIFTS, CoarseCells, Shifts, meet_planes
from amrmg.operators.sides import Sides
from amrmg.operators.tangential import OFFSETS, REACH, interpolation_terms
from amrmg.parallel.copy_plan import CopyPlan, Snapshot
from amrmg.rough.averages import jump_sets
from amrmg.rough.barriers import are_parted

_TANGENTS = ((1, 2), (0, 2), (0, 1))


class Interface:
    """`coarse_faces` has a row per coarse face; the columns are named in the kernels."""

    def __init__(self, transfer: Transfer, sides: Sides) -> None:
        self.transfer, self.sides = transfer, sides
        footprint, ratio = transfer.footprint, transfer.ratio
        dimension = footprint.grid.dimension
        self.usable = footprint.zeros(np.uint8)
        flag_regions(transfer.from_coarse.incoming, self.usable, 0, 1)
        flag_under(footprint, self.usable, footprint.boxes, 0, 0, ghosts=True)
        tables, fineness = [np.empty((0, 8), dtype=np.int64)], [np.empty(0)]
        self.aperture = np.empty(sides.open.stop)
        self._cells: dict[int, NDArray[np.int64]] = {}
        for side, span in sides.open_spans.items():
            axis, outward = side >> 1, 1 if side & 1 else -1
            children = int(ratio.prod() // ratio[axis])
            first = np.arange(span.start, span.stop, children)
            block, cells = sides.block[first], sides.index[first] // ratio
            cells[:, axis] += outward
            strides = footprint.blocks[block, STRIDE : STRIDE + 3]
            table = np.zeros((len(first), 8), dtype=np.int64)
            table[:, COARSE_CELL], table[:, INWARD] = footprint.address(block, cells), -outward * strides[:, axis]
            table[:, [ALONG, ACROSS]] = strides[:, _TANGENTS[axis]]
            table[:, FIRST_FACE], table[:, FACES] = first, children
            tables.append(table)
            fineness.append(np.full(len(first), 1 / ratio[axis]))
            self._cells[side] = cells
            *areas, volume = footprint.grid.measures(axis, cells[:, axis])
            self.aperture[span] = np.repeat(areas[outward < 0] / volume, children)
            for tangent in _TANGENTS[axis]:
                self.aperture[span] *= transfer.shares_along(tangent, sides.index[span, tangent])
        self.coarse_faces, self.fineness = np.concatenate(tables), np.concatenate(fineness)
        self.conductance = np.empty(sides.open.stop)
        self.mismatch = footprint.zeros()
        self.rim_from_coarse = transfer.pairing.plan(side_slabs(dimension, 2, 1, footprint.ghosts))
        self.rim_to_coarse = transfer.pairing.plan(side_slabs(dimension, 1), to_far=True, adds_from=0)
        self.coarse_source = Snapshot(self.rim_to_coarse)
        self._faces_from_coarse: dict[int, CopyPlan] = {}
        self._given: dict[str, Doubles] = {}  # coarse values of the fields that the diffusion refers to
        self._squares: dict[tuple[int, bool], NDArray[np.int64]] = {}
        self.reachable: NDArray[np.int64] | None = None  # patterns of the cells that no blocked face cuts off
        self._had_layers, self._shifts = False, NO_SHIFTS
        self._patterns: list[NDArray[np.int64]] | None = None

    @cached_property
    def residual_to_coarse(self) -> CopyPlan:
        """Copies the footprint and adds its ghosts, in one message."""
        slabs = side_slabs(self.transfer.fine.grid.dimension, 1)

        def parts(boxes: Boxes) -> Boxes:
            return np.concatenate([boxes[:, None], slabs(boxes)], axis=1)

        return self.transfer.pairing.plan(parts, to_far=True, adds_from=1)

    def fetch(self, key: str, coarse: Doubles, face_axis: int | None) -> None:
        """Bring a field's coarse cells, or its faces normal to an axis, to the open faces. Collective."""
        transfer, table = self.transfer, self.coarse_faces
        if key not in self._given:
            self._given[key] = transfer.footprint.zeros()
        values = self._given[key]
        values.fill(np.nan)  # stays wherever the coarse level has no cell
        if face_axis is None:
            self.rim_from_coarse.run(coarse, values)
        else:
            if face_axis not in self._faces_from_coarse:
                plan = transfer.pairing.plan(grown(transfer.footprint.ghosts), with_last_face(face_axis))
                self._faces_from_coarse[face_axis] = plan
            self._faces_from_coarse[face_axis].run(coarse, values)
        self.sides.beyond[key] = values[_places(table, on_faces=face_axis is not None)].repeat(table[:, FACES])

    @cached_property
    def _uncovered_patterns(self) -> NDArray[np.int64]:
        table = self.coarse_faces
        usable = self.usable[table[:, [COARSE_CELL]] + table[:, [ALONG, ACROSS]] @ OFFSETS.T] != 0
        return np.asarray(usable @ (1 << np.arange(len(OFFSETS))))

    def _usable_patterns(self, diffusion: Sequence[Term]) -> list[NDArray[np.int64]]:
        patterns, start = [], 0
        for side, cells in self._cells.items():
            rows = slice(start, start := start + len(cells))
            patterns.append(self._uncovered_patterns[rows].copy())
            if self.reachable is not None:
                patterns[-1] &= self.reachable[rows]
            for term in dict.fromkeys(diffusion[axis] for axis in _TANGENTS[side >> 1] if axis < len(diffusion)):
                # Of a FaceField, the faces parallel to this one lie within the layers that cross it.
                keys = self.sides.field_keys(term, side >> 1)
                if keys is not None:
                    given = {name: self._around(key, rows, on_faces=key != name) for name, key in keys.items()}
                    values = self._on_squares(term, cells, _TANGENTS[side >> 1], given)
                    keep_same_medium(values, jumps.STEEP, math.exp(jumps.NOTICEABLE), patterns[-1])
            for way, axis in enumerate(_TANGENTS[side >> 1]):
                if axis < len(diffusion) and jump_sets(diffusion[axis]):
                    patterns[-1] &= ~self._behind_layers(diffusion[axis], cells, axis, OFFSETS[:, way])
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

    def _around(self, key: str, rows: slice, *, on_faces: bool) -> Floats:
        """A field in the square of cells around each of these coarse faces."""
        table, values = self.coarse_faces[rows], self._given[key]
        if (rows.start, on_faces) not in self._squares:
            steps = table[:, [ALONG, ACROSS]] @ OFFSETS.T
            self._squares[rows.start, on_faces] = _places(table, on_faces=on_faces)[:, None] + steps
        return _filled(values.take(self._squares[rows.start, on_faces]))

    def choose_stencils(self, diffusion: Sequence[Term]) -> None:
        """Interpolate from uncovered coarse cells only, and never across a jump of the diffusion."""
        before, self._patterns = self._patterns, self._usable_patterns(diffusion)
        has_layers = any(map(jump_sets, diffusion))
        if (
            before is not None
            and not (has_layers or self._had_layers)
            and all(map(np.array_equal, before, self._patterns))
        ):
            return
        self._had_layers = has_layers
        offsets, weights = [np.empty((0, 2), dtype=np.int64)], [np.empty((0, LANES))]
        start, terms, shifts = 0, 0, []
        for side, wanted in zip(self._cells, self._patterns, strict=True):
            tangents = _TANGENTS[side >> 1]
            rows = slice(start, start := start + len(wanted))
            table = self.coarse_faces[rows]
            patterns, which = np.unique(wanted, return_inverse=True)
            ratios = int(self.transfer.ratio[tangents[0]]), int(self.transfer.ratio[tangents[1]])
            found = [interpolation_terms(pattern, ratios) for pattern in patterns.tolist()]
            if has_layers:
                is_open = self._uncovered_patterns[rows] & (-1 if self.reachable is None else self.reachable[rows])
                grid, cells = self.transfer.coarse.grid, self._cells[side]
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

    def _on_squares(
        self, diffusion: Term, cells: NDArray[np.int64], tangents: tuple[int, int], given: Mapping[str, Floats]
    ) -> Floats:
        grid, size = self.transfer.coarse.grid, 2 * REACH + 1
        steps = np.arange(-REACH, REACH + 1)
        index = [cells[:, axis, None, None] for axis in range(3)]
        index[tangents[0]], index[tangents[1]] = index[tangents[0]] + steps, index[tangents[1]] + steps[:, None]
        values = diffusion.at([grid.centres(axis, index[axis]) for axis in range(grid.dimension)], given)
        squares = np.empty((len(cells), size, size))
        squares[...] = values
        return squares.reshape(len(cells), -1)

    def set_conductance(self, diffusion: Sequence[Doubles]) -> None:
        self.sides.put_in_series(diffusion)
        faces, spacing = self.sides.faces, self.transfer.fine.grid.spacing
        for side, span in self.sides.open_spans.items():
            values = diffusion[side >> 1]
            self.conductance[span] = (
                self.aperture[span] * values[0 if is_uniform(values) else faces[span]] / spacing[side >> 1]
            )
        # The cell behind a blocked face may be inactive.
        self.sides.shifts = self._shifts.where(self.conductance[self._shifts.others] > 0)

    def interpolate(self, footprint: Reals) -> None:
        """Set the value outside each open face."""
        kernels.interpolate_along(self.coarse_faces, self._offsets, self._weights, footprint, self.sides.outside)

    def match_fluxes(self, u: Reals, footprint: Reals, mismatch: Reals, factor: float, *, with_coarse: bool) -> None:
        sides = self.sides
        kernels.match_fluxes(
            self.coarse_faces,
            sides.cells,
            sides.steps,
            sides.own,
            sides.inner,
            sides.gain,
            sides.outside,
            self.conductance,
            self.fineness,
            u,
            footprint,
            mismatch,
            factor,
            with_coarse,
        )

    def match_shifts(self, u: Doubles) -> None:
        """Add the fluxes of the sides' `shifts` to the mismatch. Only the residual has them; cycles do without."""
        if len(faces := self.sides.shifts.faces):
            rows = self.coarse_faces[:, FIRST_FACE].searchsorted(faces, side="right") - 1
            fluxes = self.conductance[faces] * self.sides.ghost_shifts(u)
            np.subtract.at(self.mismatch, self.coarse_faces[rows, COARSE_CELL], fluxes)


def _places(coarse_faces: NDArray[np.int64], *, on_faces: bool) -> NDArray[np.int64]:
    """The addresses of the uncovered coarse cells, or of their faces that are furthest from the patch."""
    return np.asarray(coarse_faces[:, COARSE_CELL] + on_faces * np.maximum(-coarse_faces[:, INWARD], 0))


def _filled(values: Floats) -> Floats:
    """Rows of values at the OFFSETS as squares, with each missing one replaced by the next towards the middle."""
    squares = values.reshape(-1, 2 * REACH + 1, 2 * REACH + 1)
    if np.isnan(squares).any():
        for lines in (squares.T, squares.swapaxes(0, 1)):
            for step in range(1, REACH + 1):
                for outer, inner in ((REACH + step, REACH + step - 1), (REACH - step, REACH - step + 1)):
                    np.copyto(lines[outer], lines[inner], where=np.isnan(lines[outer]))
    return squares
