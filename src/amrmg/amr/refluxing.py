"""Keeping a level conservative beside a finer one that takes steps of its own (Berger and Colella's refluxing)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.geometry.boxes import Indices, list_cells
from amrmg.geometry.side import sides_of
from amrmg.kernels.compiled import AxisDoubles, Doubles
from amrmg.kernels.conserving import add_fine_fluxes, subtract_outflow
from amrmg.kernels.tables import STRIDE, UNCOVERED
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import interior, side_slabs
from amrmg.spaces.storage import Storage

# One level's fluxes by component; each has three axes, the last repeated if the problem has fewer.
Fluxes = Sequence[AxisDoubles]


def advance(storage: Storage, level: int, arrays: Sequence[Doubles], faces: Layout, fluxes: Fluxes, dt: float) -> None:
    """Subtract dt times the divergence of the fluxes."""
    space = storage.space(level)
    low, high = space.metric.apertures
    for array, flux in zip(arrays, fluxes, strict=True):
        subtract_outflow(space.layout.blocks, faces.blocks, faces.grid.dimension, low, high, flux, dt, array)


class Register:
    """The correction for the cells of `level` that lie beside the next finer one.

    The fine faces' part builds up on their owner, in the footprint; the coarse faces' part on theirs, in a list.
    """

    def __init__(self, storage: Storage, faces: Sequence[Layout], level: int, count: int) -> None:
        self._transfer = transfer = storage.transfers[level]
        self._fine_flags, self._fine_faces = storage.levels[level + 1].flags, faces[level + 1]
        coarse, slabs = transfer.coarse, side_slabs(transfer.coarse.grid.dimension, 1)
        self._deliver = transfer.pairing.plan(slabs, to_far=True, adds_from=0)
        self._footprint, self._fine_sums = transfer.footprint.components(count)
        beside, sides = slabs(transfer.footprint.own_boxes)[:, :, 0], sides_of(coarse.grid.dimension)
        self._fine_apertures = np.column_stack(
            [side.outward * _aperture(coarse, side.axis, beside[:, side, side.axis], 1 - side.upper) for side in sides]
        )

        pair, side, boxes = transfer.pairing.meetings(slabs, interior)
        block = transfer.pairing.second[pair]
        own = coarse.owners[block] == coarse.comm.rank
        index, box = list_cells(boxes[own] - transfer.pairing.shift[pair[own], None])
        block, side = coarse.local(block[own])[box], side[own][box]
        cells = coarse.address(block, index)
        kept = storage.levels[level].flags[cells] == UNCOVERED
        self._cells, index, block, (axis, upper) = cells[kept], index[kept], block[kept], np.divmod(side[kept], 2)
        # A cell below the patch meets it by its upper face.
        self._faces = faces[level].address(block, index) + (1 - upper) * faces[level].blocks[block, STRIDE + axis]
        ends = axis.searchsorted(range(coarse.grid.dimension + 1)).tolist()
        self._spans, self._apertures = list(map(slice, ends, ends[1:])), np.empty(len(axis))
        for number, span in enumerate(self._spans):
            lower, higher = (_aperture(coarse, number, index[span, number], end) for end in (0, 1))
            self._apertures[span] = np.where(upper[span], -lower, higher)
        self._coarse_sums = np.zeros((count, len(self._cells)))

    def add_coarse(self, fluxes: Fluxes, dt: float) -> None:
        for sums, flux in zip(self._coarse_sums, fluxes, strict=True):
            values = np.concatenate([flux[axis].take(self._faces[span]) for axis, span in enumerate(self._spans)])
            with np.errstate(all="ignore"):  # an error on one rank would leave the others waiting
                sums += dt * self._apertures * values

    def add_fine(self, fluxes: Fluxes, dt: float) -> None:
        transfer = self._transfer
        tables = transfer.fine.blocks, self._fine_faces.blocks, transfer.footprint.blocks, transfer.ratio
        for sums, flux in zip(self._fine_sums, fluxes, strict=True):
            add_fine_fluxes(*tables, transfer.shares, self._fine_apertures, self._fine_flags, flux, dt, sums)

    def reflux(self, coarse: Sequence[Doubles]) -> None:
        """A cell takes its sides in their order, whoever sends them. Collective."""
        with np.errstate(all="ignore"):
            for array, sums in zip(coarse, self._coarse_sums, strict=True):
                np.add.at(array, self._cells, sums)
        self._deliver.run_each(self._fine_sums, coarse)
        self.clear()

    def clear(self) -> None:
        self._footprint.fill(0)
        self._coarse_sums.fill(0)


def _aperture(layout: Layout, axis: int, index: Indices, upper: int) -> Doubles:
    """Area over volume, for the lower or the upper face of these cells."""
    *areas, volume = layout.grid.measures(axis, index)
    return np.asarray(areas[upper] / volume * (layout.grid.period[axis] != 1), dtype=np.float64)
