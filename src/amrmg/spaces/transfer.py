"""Moving values between a level and the next coarser one.

The *footprint* holds the coarse cells under each fine block and two more around it, on the fine block's owner.
Kernels work between a block and its footprint; copy plans connect the footprint with the coarse level.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from amrmg.geometry.boxes import Indices, Vector, coarsen
from amrmg.kernels import transfers
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import LANES, pad, padded
from amrmg.kernels.tables import EXTENT
from amrmg.parallel.copy_plan import CopyPlan
from amrmg.parallel.program import perform
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing, grown, interior, with_last_face

FOOTPRINT_GHOSTS = 2
_REACHES = {axis: (np.arange(3) == axis).astype(np.int64) for axis in (None, 0, 1, 2)}


def _shares(fine: Grid, coarse: Grid, ratio: Vector, axis: int, index: Indices) -> Floats:
    """The part of the parent's measure along this axis that each fine cell has."""
    if fine.has_equal_cells(axis) and coarse.has_equal_cells(axis):
        return np.full(index.shape, 1 / ratio[axis])
    return fine.measures(axis, index)[2] / coarse.measures(axis, index // ratio[axis])[2]


def _offsets(fine: Grid, coarse: Grid, ratio: Vector, axis: int, index: Indices) -> Floats:
    """From the parent's centre to each fine cell's, in coarse spacings."""
    fine_centre = (index % ratio[axis] + fine.fractions(axis, index) / 2) / ratio[axis]
    return np.asarray(fine_centre - coarse.fractions(axis, index // ratio[axis]) / 2)


def centroid_offsets(fine: Grid, coarse: Grid, ratio: Vector, axis: int, index: Indices) -> Floats:
    """From the centroid of each fine cell's family. A slope times these adds nothing to the parent's integral."""
    grids = fine, coarse, ratio, axis
    if fine.has_equal_cells(axis) and coarse.has_equal_cells(axis):
        return _offsets(*grids, index)
    siblings = (index - index % ratio[axis])[:, None] + np.arange(ratio[axis])
    return np.asarray(_offsets(*grids, index) - (_shares(*grids, siblings) * _offsets(*grids, siblings)).sum(axis=1))


class Transfer:
    def __init__(self, fine: Layout, coarse: Layout, ratio: Vector) -> None:
        self.fine, self.coarse, self.ratio = fine, coarse, np.array(ratio)
        grids = fine.grid, coarse.grid, self.ratio
        self.shares_along, self.offsets = partial(_shares, *grids), partial(_offsets, *grids)
        self.centroid_offsets = partial(centroid_offsets, *grids)
        self.footprint = Layout(fine.comm, coarse.grid, coarsen(fine.boxes, ratio), fine.owners, FOOTPRINT_GHOSTS)
        self.pairing = Pairing(self.footprint, coarse)
        self.to_coarse = self.pairing.plan(interior, to_far=True)
        self.shares = fine.per_slot(self.shares_along)
        self.scratch = self.footprint.zeros()
        self._scratches = [self.scratch]
        self._face_plans: dict[int, CopyPlan] = {}

    @cached_property
    def from_coarse(self) -> CopyPlan:
        return self.pairing.plan(grown(self.footprint.ghosts))

    def scratches(self, count: int) -> list[Doubles]:
        self._scratches += [self.footprint.zeros() for _ in range(count - len(self._scratches))]
        return self._scratches[:count]

    @cached_property
    def pulls(self) -> tuple[Doubles, Indices]:
        """The weights of a parent's lower and then upper neighbour in linear interpolation, for each slot.

        Where the neighbour is a wall that holds the value at zero, its side is given with it; elsewhere -1.
        """
        grid, pulls, walls = self.coarse.grid, [], []
        for axis, (_, index) in enumerate(self.fine.slots):
            parent, outward = index // self.ratio[axis], np.array([[-1], [1]])
            offset, neighbour = np.maximum(self.offsets(axis, index) * outward, 0), parent + outward
            at_wall = ((neighbour < 0) | (neighbour == grid.shape[axis])) & (not grid.is_periodic(axis))
            pulls.append(2 * offset / (grid.fractions(axis, parent) + grid.fractions(axis, neighbour) * ~at_wall))
            walls.append(np.where(at_wall, 2 * axis + (outward > 0), -1))
        return np.hstack(pulls).ravel(), np.hstack(walls).ravel()

    def face_plan(self, axis: int) -> CopyPlan:
        if axis not in self._face_plans:
            self._face_plans[axis] = self.pairing.plan(with_last_face(axis), with_last_face(axis), to_far=True)
        return self._face_plans[axis]

    def restrict(self, fine: Doubles, coarse: Doubles, face_axis: int | None = None) -> None:
        """Replace covered coarse cells, or faces, by the mean of the fine ones."""
        tables = self.fine.blocks, self.footprint.blocks, self.ratio, _REACHES[face_axis]
        perform(transfers.average, *tables, self.shares, fine, self.scratch)
        (self.to_coarse if face_axis is None else self.face_plan(face_axis)).run(self.scratch, coarse)

    def restrict_each(self, fine: Sequence[Doubles], coarse: Sequence[Doubles], face_axis: int | None = None) -> None:
        """Several arrays, in the same messages."""
        tables = self.fine.blocks, self.footprint.blocks, self.ratio, _REACHES[face_axis], self.shares
        for array, scratch in zip(fine, scratches := self.scratches(len(fine)), strict=True):
            transfers.average(*tables, array, scratch)
        (self.to_coarse if face_axis is None else self.face_plan(face_axis)).run_each(scratches, coarse)

    def interpolate(self, coarse: Doubles, fine: Doubles) -> None:
        """Replace the fine cells by cubic interpolation, quadratic in the coarse cells along a wall."""
        self.from_coarse.run(coarse, self.scratch)
        firsts, weights, line = self.cubic_tables
        transfers.interpolate(self.fine.blocks, self.footprint.blocks, firsts, weights, self.scratch, fine, line)

    @cached_property
    def cubic_tables(self) -> tuple[Indices, Doubles, Doubles]:
        firsts, weights = [], []
        for axis, (block, index) in enumerate(self.fine.slots):
            first, weight = self._cubic(axis, index)
            firsts.append(first - self.footprint.own_boxes[block, 0, axis])
            weights.append(weight)
        longest = int(self.footprint.blocks[:, EXTENT].max(initial=0))
        return np.concatenate(firsts), pad(np.concatenate(weights)), padded(longest + 2 * LANES, np.float64)

    def _cubic(self, axis: int, index: Indices) -> tuple[Indices, Floats]:
        grid, parent, offset = self.coarse.grid, index // self.ratio[axis], self.offsets(axis, index)
        first = parent - 1 - (offset < 0)
        if not grid.is_periodic(axis):
            first = np.maximum(np.minimum(first, grid.shape[axis] - transfers.NODES), 0)
        nodes = first[:, None] + np.arange(transfers.NODES)
        known = abs(nodes - parent[:, None]) <= FOOTPRINT_GHOSTS
        if not grid.is_periodic(axis):
            known &= nodes < grid.shape[axis]
        widths = grid.fractions(axis, nodes)
        centres = widths.cumsum(axis=1) - widths / 2
        point = centres[np.arange(len(index)), parent - first] + offset
        # Lagrange's factors, by slot, node and other node.
        counts = known[:, None] & ~np.eye(transfers.NODES, dtype=np.bool_)
        gaps = np.where(counts, centres[:, :, None] - centres[:, None], 1.0)
        return first, known * np.where(counts, (point[:, None] - centres)[:, None] / gaps, 1.0).prod(axis=2)
