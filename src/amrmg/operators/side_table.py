"""Where a level's walls and coarse-fine faces are. No coefficient enters here, so all operators on a mesh share it."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from amrmg.fields.grid import Floats
from amrmg.fields.level_storage import LevelStorage, flag_under
from amrmg.fields.pairing import grown, side_slabs, with_last_face
from amrmg.fields.transfer import Transfer
from amrmg.geometry.boxes import Boxes, Indices, Vector, list_cells
from amrmg.geometry.side import Side
from amrmg.kernels.regions import flag_regions
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, FACES, FIRST_FACE, INWARD
from amrmg.kernels.tables import SHARED, STRIDE
from amrmg.operators.tangential import OFFSETS
from amrmg.parallel.copy_plan import CopyPlan, Snapshot

TANGENTS = ((1, 2), (0, 2), (0, 1))


class SideTable:
    """The faces with no cell of the level beyond: open faces first, by side and coarse face, then walls by side.

    Each has the `index`, `block` and address (`cells`) of the cell inside, and the `steps` from there to its ghost.
    """

    def __init__(self, storage: LevelStorage, ratio: Floats | Vector) -> None:
        layout, self.grid = storage.layout, storage.layout.grid
        slabs = side_slabs(self.grid.dimension, 0, 1)(layout.own_boxes).swapaxes(0, 1)
        index, origin = list_cells(slabs.reshape(-1, 2, 3))
        side, block = np.divmod(origin, max(len(layout.mine), 1))
        axis, upper = np.divmod(side, 2)
        cells, steps = layout.address(block, index), layout.blocks[block, STRIDE + axis] * (2 * upper - 1)
        exposed = np.flatnonzero(storage.flags[cells + steps] & SHARED == 0)
        index, side, block, axis, upper = (each[exposed] for each in (index, side, block, axis, upper))
        is_last = index[np.arange(len(axis)), axis] == upper * (self.grid.shape[axis] - 1)
        is_wall = is_last & (self.grid.period[axis] == 0)
        children = np.maximum(ratio, 1).astype(np.int64)
        coarse_face = np.where(is_wall, 0, layout.address(block, index // children * children))
        order = np.lexsort((coarse_face, side, is_wall))
        self.index, self.block, self.side = index[order], block[order], side[order]
        self.cells, self.steps = cells[exposed[order]], steps[exposed[order]]
        self.faces: Indices = self.cells + np.maximum(self.steps, 0)  # where their coefficients are stored
        self.open = slice(0, int(np.count_nonzero(~is_wall)))
        self.open_spans = self._spans(self.open)
        self.wall_spans = self._spans(slice(self.open.stop, len(order)))
        self._wall_points: dict[Side, list[Floats]] = {}
        self._coarse_faces: WeakKeyDictionary[Transfer, CoarseFaces] = WeakKeyDictionary()

    def _spans(self, part: slice) -> dict[Side, slice]:
        bounds = (part.start + np.searchsorted(self.side[part], np.arange(7))).tolist()
        return {side: slice(bounds[side], bounds[side + 1]) for side in Side if bounds[side] < bounds[side + 1]}

    def wall_points(self, side: Side) -> list[Floats]:
        if side not in self._wall_points:
            grid, index, (normal, upper) = self.grid, self.index[self.wall_spans[side]], (side.axis, side.upper)
            points = [grid.centres(axis, index[:, axis]) for axis in range(grid.dimension)]
            points[normal] = np.full(len(index), (grid.domain.upper if upper else grid.domain.lower)[normal])
            self._wall_points[side] = points
        return self._wall_points[side]

    def coarse_faces(self, transfer: Transfer) -> CoarseFaces:
        if transfer not in self._coarse_faces:
            self._coarse_faces[transfer] = CoarseFaces(self, transfer)
        return self._coarse_faces[transfer]


def side_table(storage: LevelStorage, ratio: Floats | Vector) -> SideTable:
    """`ratio` is the width of the coarse cells beyond open faces, in this level's cells."""
    return storage.space.derived(("sides", *ratio.tolist()), lambda: SideTable(storage, ratio))


class CoarseFaces:
    """The open faces as the coarser level sees them, and the plans that reach its cells beside them.

    `table` has a row per coarse face; the columns are named in the kernels. `cells` has, by side, the indices of the
    coarse cells outside. `usable` marks the cells of the footprint that the coarse level has and no patch covers.
    """

    def __init__(self, sides: SideTable, transfer: Transfer) -> None:
        self._footprint, self._pairing = footprint, pairing = transfer.footprint, transfer.pairing
        ratio, dimension = transfer.ratio, footprint.grid.dimension
        self.usable = footprint.zeros(np.uint8)
        flag_regions(transfer.from_coarse.incoming, self.usable, 0, 1)
        flag_under(footprint, self.usable, footprint.boxes, 0, 0, ghosts=True)
        tables, fineness = [np.empty((0, 8), dtype=np.int64)], [np.empty(0)]
        self.aperture = np.empty(sides.open.stop)
        self.cells: dict[Side, NDArray[np.int64]] = {}
        for side, span in sides.open_spans.items():
            axis, upper = side.axis, side.upper
            outward, children = 2 * upper - 1, int(ratio.prod() // ratio[axis])
            first = np.arange(span.start, span.stop, children)
            block, cells = sides.block[first], sides.index[first] // ratio
            cells[:, axis] += outward
            strides = footprint.blocks[block, STRIDE : STRIDE + 3]
            table = np.zeros((len(first), 8), dtype=np.int64)
            table[:, COARSE_CELL], table[:, INWARD] = footprint.address(block, cells), -outward * strides[:, axis]
            table[:, [ALONG, ACROSS]] = strides[:, TANGENTS[axis]]
            table[:, FIRST_FACE], table[:, FACES] = first, children
            tables.append(table)
            fineness.append(np.full(len(first), 1 / ratio[axis]))
            self.cells[side] = cells
            *areas, volume = footprint.grid.measures(axis, cells[:, axis])
            self.aperture[span] = np.repeat(areas[1 - upper] / volume, children)
            for tangent in TANGENTS[axis]:
                self.aperture[span] *= transfer.shares_along(tangent, sides.index[span, tangent])
        self.table, self.fineness = np.concatenate(tables), np.concatenate(fineness)
        self.mismatch = footprint.zeros()
        self.rim_from_coarse = pairing.plan(side_slabs(dimension, 2, 1, footprint.ghosts))
        self.rim_to_coarse = pairing.plan(side_slabs(dimension, 1), to_far=True, adds_from=0)
        self.coarse_source = Snapshot(self.rim_to_coarse)
        self._faces_from_coarse: dict[int, CopyPlan] = {}

    @cached_property
    def residual_to_coarse(self) -> CopyPlan:
        """Copies the footprint and adds its ghosts, in one message."""
        slabs = side_slabs(self._footprint.grid.dimension, 1)

        def parts(boxes: Boxes) -> Boxes:
            return np.concatenate([boxes[:, None], slabs(boxes)], axis=1)

        return self._pairing.plan(parts, to_far=True, adds_from=1)

    def faces_from_coarse(self, axis: int) -> CopyPlan:
        if axis not in self._faces_from_coarse:
            self._faces_from_coarse[axis] = self._pairing.plan(grown(self._footprint.ghosts), with_last_face(axis))
        return self._faces_from_coarse[axis]

    @cached_property
    def uncovered_patterns(self) -> NDArray[np.int64]:
        """As in `tangential`."""
        usable = self.usable[self.table[:, [COARSE_CELL]] + self.table[:, [ALONG, ACROSS]] @ OFFSETS.T] != 0
        return np.asarray(usable @ (1 << np.arange(len(OFFSETS))))
