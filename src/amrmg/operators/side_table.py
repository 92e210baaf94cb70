"""Where a level's walls and coarse-fine faces are. No coefficient enters here, so all operators on a mesh share it."""

from __future__ import annotations

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Boxes, Indices, Vector, grow, volumes
from amrmg.geometry.side import Side
from amrmg.kernels.compiled import Table
from amrmg.kernels.regions import flag_regions
from amrmg.kernels.sides import ACROSS, ALONG, COARSE_CELL, FACES, FIRST_FACE, INWARD
from amrmg.kernels.surveys import CELL, INDEX, OUTWARD, SIDE, SIDE_BLOCK, SIDE_ROWS, list_sides
from amrmg.kernels.tables import STRIDE
from amrmg.operators.tangential import OFFSETS
from amrmg.parallel.copy_plan import CopyPlan, Snapshot
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.level_storage import LevelStorage, flag_under
from amrmg.spaces.pairing import grown, side_slabs, with_last_face
from amrmg.spaces.transfer import Transfer

TANGENTS = ((1, 2), (0, 2), (0, 1))
_THIN = 1.6  # the most that a thin rim adds to the cells under the blocks, as a factor
_AT_ONCE = 2048  # coarse faces, so that their squares stay in cache


class SideTable:
    """The faces with no cell of the level beyond: open faces first, by side and coarse face, then walls by side.

    Each has the `index`, `block` and address (`cells`) of the cell inside, and the `steps` from there to its ghost.
    """

    def __init__(self, storage: LevelStorage, ratio: Floats | Vector) -> None:
        layout, self.grid = storage.layout, storage.layout.grid
        walls, open_parts = self._parts(layout, ratio)
        parts, nothing = np.concatenate([open_parts, walls]), np.empty((0, 0), dtype=np.int64)
        counts = [list_sides(each, layout.blocks, storage.flags, nothing) for each in (open_parts, walls)]
        table = np.empty((SIDE_ROWS, sum(counts)), dtype=np.int64)
        list_sides(parts, layout.blocks, storage.flags, table)
        self.index, self.block, self.side = table[INDEX : INDEX + 3].T, table[SIDE_BLOCK], table[SIDE]
        self.cells, self.steps = table[CELL], table[OUTWARD]
        self.faces: Indices = self.cells + np.maximum(self.steps, 0)  # where their coefficients are stored
        self.open = slice(0, counts[0])
        self.open_spans = self._spans(self.open)
        self.wall_spans = self._spans(slice(self.open.stop, sum(counts)))
        self.open_across = _by_axis(self.open_spans)
        self._wall_points: dict[Side, list[Floats]] = {}
        self._coarse_faces: WeakKeyDictionary[Transfer, CoarseFaces] = WeakKeyDictionary()

    def _parts(self, layout: Layout, ratio: Floats | Vector) -> tuple[Table, Table]:
        """For `list_sides`: the sides of blocks that lie on walls, and the others."""
        grid, count = self.grid, 2 * self.grid.dimension
        side, block = np.divmod(np.arange(count * len(layout.mine)), max(len(layout.mine), 1))
        axis, upper = np.divmod(side, 2)
        is_wall = (layout.own_boxes[block, upper, axis] == upper * grid.shape[axis]) & (grid.period[axis] == 0)
        tangents, parts = np.array(TANGENTS)[axis], np.empty((len(side), 6), dtype=np.int64)
        parts[:, 0], parts[:, 1], parts[:, 2::2] = block, side, tangents
        parts[:, 3::2] = np.where(is_wall[:, None], 1, np.maximum(ratio, 1)[tangents])
        return parts[is_wall], parts[~is_wall]

    def _spans(self, part: slice) -> dict[Side, slice]:
        bounds = (part.start + np.searchsorted(self.side[part], np.arange(7))).tolist()
        return {side: slice(bounds[side], bounds[side + 1]) for side in Side if bounds[side] < bounds[side + 1]}

    @cached_property
    def open_ghosts(self) -> Indices:
        return self.cells[self.open] + self.steps[self.open]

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


def _by_axis(spans: dict[Side, slice]) -> dict[int, slice]:
    """The two sides across an axis lie next to each other."""
    joined: dict[int, slice] = {}
    for side, span in spans.items():
        joined[side.axis] = slice(joined.get(side.axis, span).start, span.stop)
    return joined


def side_table(storage: LevelStorage, ratio: Floats | Vector) -> SideTable:
    """`ratio` is the width of the coarse cells beyond open faces, in this level's cells."""
    return storage.space.derived(("sides", *ratio.tolist()), lambda: SideTable(storage, ratio))


class CoarseFaces:
    """The open faces as the coarser level sees them, and the plans that reach its cells beside them.

    `table` has a row per coarse face; the columns are named in the kernels. Those across one axis are `rows_across` it,
    and `cells` has the indices of the coarse cells outside. `usable` marks the cells of the footprint that the coarse
    level has and no patch covers.
    """

    def __init__(self, sides: SideTable, transfer: Transfer) -> None:
        self._footprint, self._pairing = footprint, pairing = transfer.footprint, transfer.pairing
        ratio, dimension = transfer.ratio, footprint.grid.dimension
        self.usable = footprint.zeros(np.uint8)
        flag_regions(transfer.from_coarse.incoming, self.usable, 0, 1)
        flag_under(footprint, self.usable, footprint.boxes, 0, 0, ghosts=True)
        tables, cells_outside, fineness = (
            [np.empty((0, 8), dtype=np.int64)],
            [np.empty((0, 3), dtype=np.int64)],
            [np.empty(0)],
        )
        self.aperture = np.empty(sides.open.stop)
        self.rows_across: dict[int, slice] = {}
        for axis, span in sides.open_across.items():
            children = int(ratio.prod() // ratio[axis])
            first = np.arange(span.start, span.stop, children)
            block, cells, outward = sides.block[first], sides.index[first] // ratio, np.sign(sides.steps[first])
            cells[:, axis] += outward
            strides = footprint.blocks[:, STRIDE : STRIDE + 3].take(block, axis=0)
            table = np.zeros((len(first), 8), dtype=np.int64)
            table[:, COARSE_CELL], table[:, INWARD] = footprint.address(block, cells), -outward * strides[:, axis]
            table[:, ALONG], table[:, ACROSS] = (strides[:, tangent] for tangent in TANGENTS[axis])
            table[:, FIRST_FACE], table[:, FACES] = first, children
            start = sum(map(len, tables))
            self.rows_across[axis] = slice(start, start + len(first))
            tables.append(table)
            cells_outside.append(cells)
            fineness.append(np.full(len(first), 1 / ratio[axis]))
            lower_area, upper_area, volume = footprint.grid.measures(axis, cells[:, axis])
            self.aperture[span] = np.repeat(np.where(outward > 0, lower_area, upper_area) / volume, children)
            for tangent in TANGENTS[axis]:
                self.aperture[span] *= transfer.shares_along(tangent, sides.index[span, tangent])
        self.table, self.cells = np.concatenate(tables), np.concatenate(cells_outside)
        self.fineness = np.concatenate(fineness)
        self.mismatch = footprint.zeros()
        # Small blocks are nearly all rim, and then one box is copied sooner than a slab for each side.
        is_thin = volumes(grow(footprint.boxes, footprint.ghosts)).sum() < _THIN * volumes(footprint.boxes).sum()
        self.rim_from_coarse = (
            pairing.plan(side_slabs(dimension, 2, 1, footprint.ghosts)) if is_thin else transfer.from_coarse
        )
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
        table, patterns = self.table, np.empty(len(self.table), dtype=np.int64)
        for start in range(0, len(table), _AT_ONCE):
            cell, along, across = table[start : start + _AT_ONCE, [COARSE_CELL, ALONG, ACROSS], None].swapaxes(0, 1)
            usable = self.usable.take(cell + along * OFFSETS[:, 0] + across * OFFSETS[:, 1])
            patterns[start : start + _AT_ONCE] = np.packbits(usable, axis=1, bitorder="little").view("<u4")[:, 0]
        return patterns

    @cached_property
    def far_faces(self) -> Indices:
        """The addresses of the coarse cells' faces that are furthest from the patch."""
        return np.asarray(self.table[:, COARSE_CELL] + np.maximum(-self.table[:, INWARD], 0))
