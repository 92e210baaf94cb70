"""Interpolation to a finer level that keeps every coarse cell's integral and makes no new extremes.

Along each axis, the children take the values of the quartic whose means over five coarse cells are the coarse values.
Next to a wall it is a cubic, then a parabola. Volumes are products of one factor per axis, so the tensor product
is conservative too. A limiter then keeps the children within the range of the coarse cells around their parent,
except where a smooth trend runs into a wall and, if peaks are to be kept, at a smooth extremum.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from amrmg.geometry.boxes import Indices, coarsen, grow
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.limiting import SURVEY_REACH, limit_children
from amrmg.kernels.refining import REACH, WIDTH, refine_cells
from amrmg.kernels.simd import LANES, pad, padded
from amrmg.kernels.tables import EXTENT
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing, grown
from amrmg.spaces.transfer import Transfer

_OFFSETS = np.arange(-REACH, REACH + 1)


class Prolongation:
    def __init__(self, transfer: Transfer) -> None:
        self.transfer = transfer
        centres, weights = [], []
        for axis, (block, index) in enumerate(transfer.fine.slots):
            centres.append(index // transfer.ratio[axis] - transfer.footprint.own_boxes[block, 0, axis])
            weights.append(self._weights_along(axis, index))
        self._centres, self._weights = np.concatenate(centres), pad(np.concatenate(weights))
        self._line = padded(int(transfer.footprint.blocks[:, EXTENT].max(initial=0)) + 2 * LANES, np.float64)
        self._limiter = _Limiter(transfer)

    def run(self, coarse: Sequence[Doubles], fine: Sequence[Doubles], *, keep_peaks: bool) -> None:
        transfer = self.transfer
        transfer.from_coarse.run_each(coarse, scratches := transfer.scratches(len(coarse)))
        tables = transfer.fine.blocks, transfer.footprint.blocks, self._centres, self._weights
        for parents, scratch, children in zip(coarse, scratches, fine, strict=True):
            refine_cells(*tables, scratch, children, self._line)
            self._limiter.run(parents, children, keep_peaks)

    def _weights_along(self, axis: int, index: Indices) -> Floats:
        grid, ratio = self.transfer.coarse.grid, int(self.transfer.ratio[axis])
        if ratio == 1:
            return np.tile(1.0 * (_OFFSETS == 0), (len(index), 1))
        parent, child = np.divmod(index, ratio)
        below, above = np.minimum(parent, REACH), np.minimum(grid.shape[axis] - 1 - parent, REACH)
        if grid.is_periodic(axis):
            below = above = np.full(len(index), REACH)
        if axis or not grid.domain.radial_power:
            return np.asarray(_even_weights(ratio)[below, above, child])
        cells = (parent[:, None] + _OFFSETS)[:, :, None] * ratio + np.arange(ratio)
        sizes = self.transfer.fine.grid.measures(axis, cells)[2]
        return _fit(sizes / sizes.sum(axis=2, keepdims=True), below, above)[np.arange(len(index)), child]


class _Limiter:
    """It looks further than the footprint reaches, so it has its own copy of the coarse cells."""

    def __init__(self, transfer: Transfer) -> None:
        self.transfer, fine, grid = transfer, transfer.fine, transfer.coarse.grid
        self._counts = np.where(grid.period > 0, 0, grid.shape)
        self._is_tight = len(transfer.coarse.lacking(grow(transfer.footprint.own_boxes, REACH * grid.used))[0]) > 0
        # Near a wall, the cells that judge smoothness all lie to one side.
        boxes, depth = coarsen(fine.boxes, transfer.ratio), np.minimum(self._counts, SURVEY_REACH + 1)
        boxes[:, 0], boxes[:, 1] = np.minimum(boxes[:, 0], grid.shape - depth), np.maximum(boxes[:, 1], depth)
        self._layout = Layout(fine.comm, grid, boxes, fine.owners, SURVEY_REACH)
        self._from_coarse = Pairing(self._layout, transfer.coarse).plan(grown(self._layout.ghosts))
        self._surveyed = self._layout.zeros()
        self._surveyed.fill(np.nan)  # stays so beyond the walls and the coarse level's patches
        self._offsets = fine.per_slot(transfer.centroid_offsets)

    def run(self, coarse: Doubles, fine: Doubles, keep_peaks: bool) -> None:
        self._from_coarse.run(coarse, self._surveyed)
        tables = self.transfer.fine.blocks, self._layout.blocks, self.transfer.ratio, self._counts
        limit_children(*tables, self._offsets, keep_peaks, self._is_tight, self._surveyed, fine)


@lru_cache
def _even_weights(ratio: int) -> Floats:
    """Indexed by the coarse cells below and above the parent, the child, and the coarse cell."""
    below, above = np.indices((REACH + 1, REACH + 1)).reshape(2, -1)
    weights = _fit(np.full((len(below), WIDTH, ratio), 1 / ratio), below, above)
    return weights.reshape(REACH + 1, REACH + 1, ratio, WIDTH)


def _fit(shares: Floats, below: Indices, above: Indices) -> Floats:
    """Weights [case, child, coarse cell], given the children's shares of volume [case, coarse cell, child]."""
    ratio = shares.shape[2]
    powers = (_OFFSETS[:, None] + (np.arange(ratio) + 0.5) / ratio - 0.5)[:, :, None] ** np.arange(WIDTH)
    means = (shares[..., None] * powers).sum(axis=2)
    weights = np.zeros((len(shares), ratio, WIDTH))
    for low, high in set(zip(below.tolist(), above.tolist(), strict=True)):
        cases, nodes, count = (below == low) & (above == high), slice(REACH - low, REACH + high + 1), low + high + 1
        inverse = np.linalg.inv(means[cases, nodes, :count])
        weights[cases, :, nodes] = (powers[REACH, None, :, :count, None] * inverse[:, None]).sum(axis=2)
    # Rounding in the inverse would otherwise make the integral drift over many regrids.
    defect = (_OFFSETS == 0) - (shares[:, REACH, :, None] * weights).sum(axis=1)
    return np.asarray(weights + defect[:, None])
