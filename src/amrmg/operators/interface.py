"""The coarse-fine faces around one level: coarse values for its ghosts, and its fluxes for the coarse cells."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from amrmg.fields.level_storage import flag_under
from amrmg.fields.pairing import side_slabs
from amrmg.fields.reductions import is_uniform
from amrmg.fields.transfer import Transfer
from amrmg.geometry.boxes import Boxes
from amrmg.kernels import sides as kernels
from amrmg.kernels.compiled import Doubles, Reals
from amrmg.kernels.regions import flag_regions
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, FACES, FIRST_FACE, FIRST_TERM, INWARD, TERMS
from amrmg.kernels.simd import LANES, pad
from amrmg.kernels.tables import STRIDE
from amrmg.operators import jumps
from amrmg.operators.sides import Sides
from amrmg.operators.tangential import OFFSETS, REACH, interpolation_terms
from amrmg.operators.terms import Term
from amrmg.parallel.copy_plan import CopyPlan, Snapshot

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

    @cached_property
    def residual_to_coarse(self) -> CopyPlan:
        """Copies the footprint and adds its ghosts, in one message."""
        slabs = side_slabs(self.transfer.fine.grid.dimension, 1)

        def parts(boxes: Boxes) -> Boxes:
            return np.concatenate([boxes[:, None], slabs(boxes)], axis=1)

        return self.transfer.pairing.plan(parts, to_far=True, adds_from=1)

    def choose_stencils(self, diffusion: Sequence[Term]) -> None:
        """Interpolate from uncovered coarse cells only, and never across a jump of the diffusion."""
        offsets, weights = [np.empty((0, 2), dtype=np.int64)], [np.empty((0, LANES))]
        start = terms = 0
        dimension = len(diffusion)
        for side, cells in self._cells.items():
            tangents = _TANGENTS[side >> 1]
            table = self.coarse_faces[start : start + len(cells)]
            start += len(cells)
            usable = self.usable[table[:, [COARSE_CELL]] + table[:, [ALONG, ACROSS]] @ OFFSETS.T] != 0
            for number, term in enumerate(diffusion[axis] if axis < dimension else None for axis in tangents):
                if term is not None and term.has_profile and (number == 0 or term is not diffusion[tangents[0]]):
                    usable &= self._same_medium(term, cells, tangents)
            patterns, which = np.unique(usable @ (1 << np.arange(len(OFFSETS))), return_inverse=True)
            ratios = int(self.transfer.ratio[tangents[0]]), int(self.transfer.ratio[tangents[1]])
            found = [interpolation_terms(pattern, ratios) for pattern in patterns.tolist()]
            counts = np.array([len(steps) for steps, _ in found])
            table[:, TERMS], table[:, FIRST_TERM] = counts[which], (terms + counts.cumsum() - counts)[which]
            terms += int(counts.sum())
            offsets += [steps for steps, _ in found]
            weights += [weight for _, weight in found]
        self._offsets, self._weights = np.concatenate(offsets), pad(np.concatenate(weights))

    def _same_medium(self, diffusion: Term, cells: NDArray[np.int64], tangents: tuple[int, int]) -> NDArray[np.bool_]:
        grid, size = self.transfer.coarse.grid, 2 * REACH + 1
        steps = np.arange(-REACH, REACH + 1)
        index = [cells[:, axis, None, None] for axis in range(3)]
        index[tangents[0]], index[tangents[1]] = index[tangents[0]] + steps, index[tangents[1]] + steps[:, None]
        values = diffusion.at([grid.centres(axis, index[axis]) for axis in range(grid.dimension)])
        logs = np.broadcast_to(jumps.logarithm(values), (len(cells), size, size))
        along, across = (_reachable(jumps.jumps_between(line)) for line in (logs[:, REACH], logs[:, :, REACH]))
        mixed = logs - logs[:, [REACH]] - logs[:, :, [REACH]] + logs[:, REACH, REACH, None, None]
        return np.asarray(
            (along[:, None] & across[:, :, None] & (abs(mixed) < np.log(jumps.STEEP))).reshape(len(cells), -1)
        )

    def set_conductance(self, diffusion: Sequence[Doubles]) -> None:
        self.sides.put_in_series(diffusion)
        faces, spacing = self.sides.faces, self.transfer.fine.grid.spacing
        for side, span in self.sides.open_spans.items():
            values = diffusion[side >> 1]
            self.conductance[span] = (
                self.aperture[span] * values[0 if is_uniform(values) else faces[span]] / spacing[side >> 1]
            )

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


def _reachable(jumps_on_line: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Which cells of a line have no jump between them and the middle one."""
    crossed = np.hstack([np.zeros((len(jumps_on_line), 1), dtype=np.int64), jumps_on_line.cumsum(axis=1)])
    return np.asarray(crossed == crossed[:, [REACH]])
