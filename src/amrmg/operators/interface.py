"""The coarse-fine faces around one level: coarse values for its ghosts, and its fluxes for the coarse cells."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.terms import Term
from amrmg.fields.grid import Floats
from amrmg.fields.reductions import is_uniform
from amrmg.fields.transfer import Transfer
from amrmg.kernels import sides as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, FACES, FIRST_FACE, FIRST_TERM, INWARD, TERMS
from amrmg.kernels.simd import LANES, pad
from amrmg.kernels.surveys import keep_same_medium
from amrmg.operators import jumps
from amrmg.operators.layered import NO_SHIFTS, CoarseCells, Shifts, meet_planes
from amrmg.operators.side_table import TANGENTS
from amrmg.operators.sides import Sides
from amrmg.operators.tangential import OFFSETS, REACH, interpolation_terms
from amrmg.rough.averages import jump_sets
from amrmg.rough.barriers import are_parted


class Interface:
    """One operator's interpolation and conductances. `coarse_faces` is the `table` of `shared`, with its own terms."""

    def __init__(self, transfer: Transfer, sides: Sides) -> None:
        self.transfer, self.sides = transfer, sides
        self.shared = sides.table.coarse_faces(transfer)
        self.coarse_faces = self.shared.table.copy()
        self.conductance = np.empty(sides.open.stop)
        self._given: dict[str, Doubles] = {}  # coarse values of the fields that the diffusion refers to
        self._squares: dict[tuple[int, bool], NDArray[np.int64]] = {}
        self.reachable: NDArray[np.int64] | None = None  # patterns of the cells that no blocked face cuts off
        self._had_layers, self._shifts = False, NO_SHIFTS
        self._patterns: list[NDArray[np.int64]] | None = None

    def fetch(self, key: str, coarse: Doubles, face_axis: int | None) -> None:
        """Bring a field's coarse cells, or its faces normal to an axis, to the open faces. Collective."""
        transfer, table = self.transfer, self.coarse_faces
        if key not in self._given:
            self._given[key] = transfer.footprint.zeros()
        values = self._given[key]
        values.fill(np.nan)  # stays wherever the coarse level has no cell
        plan = self.shared.rim_from_coarse if face_axis is None else self.shared.faces_from_coarse(face_axis)
        plan.run(coarse, values)
        self.sides.beyond[key] = values[_places(table, on_faces=face_axis is not None)].repeat(table[:, FACES])

    def _usable_patterns(self, diffusion: Sequence[Term]) -> list[NDArray[np.int64]]:
        patterns, start = [], 0
        for side, cells in self.shared.cells.items():
            rows = slice(start, start := start + len(cells))
            patterns.append(self.shared.uncovered_patterns[rows].copy())
            if self.reachable is not None:
                patterns[-1] &= self.reachable[rows]
            for term in dict.fromkeys(diffusion[axis] for axis in TANGENTS[side.axis] if axis < len(diffusion)):
                # Of a FaceField, the faces parallel to this one lie within the layers that cross it.
                keys = self.sides.field_keys(term, side.axis)
                if keys is not None:
                    given = {name: self._around(key, rows, on_faces=key != name) for name, key in keys.items()}
                    values = self._on_squares(term, cells, TANGENTS[side.axis], given)
                    keep_same_medium(values, jumps.STEEP, math.exp(jumps.NOTICEABLE), patterns[-1])
            for way, axis in enumerate(TANGENTS[side.axis]):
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
        for side, wanted in zip(self.shared.cells, self._patterns, strict=True):
            tangents = TANGENTS[side.axis]
            rows = slice(start, start := start + len(wanted))
            table = self.coarse_faces[rows]
            patterns, which = np.unique(wanted, return_inverse=True)
            ratios = int(self.transfer.ratio[tangents[0]]), int(self.transfer.ratio[tangents[1]])
            found = [interpolation_terms(pattern, ratios) for pattern in patterns.tolist()]
            if has_layers:
                is_open = self.shared.uncovered_patterns[rows] & (
                    -1 if self.reachable is None else self.reachable[rows]
                )
                grid, cells = self.transfer.coarse.grid, self.shared.cells[side]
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
            values = diffusion[side.axis]
            self.conductance[span] = (
                self.shared.aperture[span] * values[0 if is_uniform(values) else faces[span]] / spacing[side.axis]
            )
        # The cell behind a blocked face may be inactive.
        self.sides.shifts = self._shifts.where(self.conductance[self._shifts.others] > 0)

    def interpolate(self, footprint: Reals) -> None:
        """Set the value outside each open face."""
        kernels.interpolate_along(self.coarse_faces, self._offsets, self._weights, footprint, self.sides.outside)

    def match_fluxes(
        self, u: Reals, footprint: Reals, mismatch: Reals, factor: float, *, with_coarse: bool, has_ghosts: bool = False
    ) -> None:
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
            self.shared.fineness,
            u,
            footprint,
            mismatch,
            factor,
            with_coarse,
            has_ghosts,
        )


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
