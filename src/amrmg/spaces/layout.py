"""How one level's values lie in one flat array per rank.

Patches of one owner that form a box together are stored as one *block*, with x running fastest and layers of
ghost cells around it. Kernels see blocks, not patches, so small patches cost little.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from amrmg.geometry.algebra import subtract_periodic
from amrmg.geometry.boxes import Boxes, Indices, count_off, extents, no_boxes, volumes
from amrmg.kernels.compiled import Table
from amrmg.kernels.simd import LANES, pad, padded
from amrmg.kernels.tables import (
    BLOCK,
    BLOCK_COLUMNS,
    EXTENT,
    FIRST_ROW,
    HIGH,
    LOW,
    ORIGIN,
    SLOT,
    START,
    STRIDE,
    TILE_COLUMNS,
)
from amrmg.parallel.communicator import Communicator
from amrmg.spaces.grid import Floats, Grid

_ALIGNED_FROM = 3 * LANES  # shorter rows would waste too much memory on padding
_CACHE_LINE_CELLS = 8  # in float64; aligning float32 rows too would cost a twentieth more memory
_CELLS_PER_THREAD = 1 << 16  # less work than this does not pay for waking a thread


def stored_shapes(boxes: Boxes, ghosts: Indices) -> NDArray[np.int64]:
    """Cells stored along each axis for these blocks, with ghosts and padding."""
    shapes = extents(boxes) + 2 * ghosts
    shapes[:, 0] += np.where(shapes[:, 0] >= _ALIGNED_FROM, -shapes[:, 0] % _CACHE_LINE_CELLS, 0)
    return shapes


class Layout:
    """Every rank knows all blocks (`boxes`, `owners`); `blocks` describes the storage of its own."""

    def __init__(self, comm: Communicator, grid: Grid, boxes: Boxes, owners: Indices, ghosts: int = 1) -> None:
        self.comm, self.grid, self.boxes, self.owners = comm, grid, boxes, owners
        self.ghosts = ghosts * grid.used
        self.mine = np.flatnonzero(owners == comm.rank)
        self.own_boxes = own = boxes[self.mine]
        sides, shapes = extents(own), stored_shapes(own, self.ghosts)
        lead = -(-max(ghosts, 1) // LANES) * LANES  # holds the first ghosts, and puts the first cell on a whole vector
        sizes = shapes.prod(axis=1) + lead
        sizes += -sizes % LANES
        self.size = int(sizes.sum()) + 2 * LANES
        self.blocks = blocks = np.empty((len(own), BLOCK_COLUMNS), dtype=np.int64)
        blocks[:, STRIDE] = 1
        blocks[:, STRIDE + 1 : STRIDE + 3] = shapes[:, :2].cumprod(axis=1) * grid.used[1:]
        self._starts = sizes.cumsum() - sizes
        blocks[:, ORIGIN] = self._starts + lead + blocks[:, STRIDE + 1 : STRIDE + 3] @ self.ghosts[1:]
        blocks[:, EXTENT : EXTENT + 3] = sides
        blocks[:, START : START + 3] = own[:, 0]
        blocks[:, SLOT : SLOT + 3] = (sides.T.cumsum() - sides.T.ravel()).reshape(3, -1).T
        rows = sides[:, 1] * sides[:, 2]
        blocks[:, FIRST_ROW] = rows.cumsum() - rows
        self.rows = int(rows.sum())
        self.cells = int(rows @ sides[:, 0])
        self.all_cells = int(volumes(boxes).sum())

    def subdivided(self, pieces: Boxes, origin: Indices) -> Layout:
        """The same storage seen as more blocks: `pieces` of the blocks `origin`, cut across z."""
        result = Layout(self.comm, self.grid, pieces, self.owners[origin], int(self.ghosts[0]))
        block, corner = self.local(origin[result.mine]), result.own_boxes[:, 0]
        planes = corner[:, 2] - self.blocks[block, START + 2]
        result.blocks[:, ORIGIN] = self.address(block, corner)
        result.blocks[:, FIRST_ROW] = self.blocks[block, FIRST_ROW] + planes * self.blocks[block, EXTENT + 1]
        return result

    def zeros(self, dtype: DTypeLike = np.float64) -> NDArray[Any]:
        return padded(self.size, dtype)

    def components(self, count: int, dtype: DTypeLike = np.float64) -> tuple[NDArray[Any], list[NDArray[Any]]]:
        """One array that holds `count` components end to end, and each of them as an array of this layout."""
        whole = padded(count * self.size, dtype)
        return whole, list(whole.reshape(count, -1))

    def lacking(self, boxes: Boxes) -> tuple[Boxes, Indices]:
        """The parts of these boxes inside the domain where the level has no cell, and the box that each is of."""
        grid = self.grid
        if self.all_cells == grid.shape.prod(dtype=float):
            return no_boxes(), np.empty(0, dtype=np.int64)
        return subtract_periodic(np.where(grid.period > 0, boxes, boxes.clip(0, grid.shape)), self.boxes, grid.period)

    def local(self, block: Indices) -> Indices:
        """The rows of `blocks` for these numbers among all blocks."""
        return np.searchsorted(self.mine, block)

    def address(self, block: Indices, cells: NDArray[np.int64]) -> Indices:
        """Where cells with these level indices are stored in these rows of `blocks`."""
        result = self.blocks[:, ORIGIN].take(block)
        for axis in range(self.grid.dimension):
            offset = cells[:, axis] - self.blocks[:, START + axis].take(block)
            result += offset * self.blocks[:, STRIDE + axis].take(block)
        return result

    def block_at(self, addresses: Indices) -> Indices:
        """The rows of `blocks` that hold these addresses."""
        return self._starts.searchsorted(addresses, side="right") - 1

    def index_at(self, addresses: Indices, axis: int) -> Indices:
        """The reverse of `address` along one axis, for cells and for the faces above the last."""
        block = self.block_at(addresses)
        offset = addresses - self.blocks[:, ORIGIN].take(block)
        if axis + 1 < self.grid.dimension:
            offset %= self.blocks[:, STRIDE + axis + 1].take(block)
        return offset // self.blocks[:, STRIDE + axis].take(block) + self.blocks[:, START + axis].take(block)

    def view(self, array: NDArray[Any], block: int, box: NDArray[np.int64]) -> NDArray[Any]:
        """The cells of `box` in one block, indexed [k, j, i]."""
        row = self.blocks[block].tolist()
        (i, j, k), (i_stop, j_stop, k_stop) = box.tolist()
        sy, sz = row[STRIDE + 1], row[STRIDE + 2]
        first = row[ORIGIN] + i - row[START] + (j - row[START + 1]) * sy + (k - row[START + 2]) * sz
        size = array.itemsize
        return np.ndarray(
            (k_stop - k, j_stop - j, i_stop - i), array.dtype, array.data, first * size, (sz * size, sy * size, size)
        )

    def window(self, array: NDArray[Any], block: int, box: NDArray[np.int64], components: int | None) -> NDArray[Any]:
        """As users see the cells of `box`: indexed [i, j, k] by the problem's axes, and then by any components."""
        row, (first, stop), dimension = self.blocks[block].tolist(), box.tolist(), self.grid.dimension
        steps = row[STRIDE : STRIDE + dimension]
        start = row[ORIGIN] + sum((first[axis] - row[START + axis]) * step for axis, step in enumerate(steps))
        shape = [stop[axis] - first[axis] for axis in range(dimension)]
        if components is not None:
            shape, steps = [*shape, components], [*steps, self.size]
        size = array.itemsize
        return np.ndarray(shape, array.dtype, array.data, start * size, [step * size for step in steps])

    @cached_property
    def slots(self) -> list[tuple[Indices, Indices]]:
        """For each axis, the block and the level index of each of its slots."""
        counted = (count_off(self.blocks[:, EXTENT + axis]) for axis in range(3))
        return [(block, offset + self.own_boxes[block, 0, axis]) for axis, (block, offset) in enumerate(counted)]

    def per_slot(self, value: Callable[[int, Indices], Floats]) -> Floats:
        """value(axis, level indices) for every slot."""
        return pad(np.concatenate([value(axis, index) for axis, (_, index) in enumerate(self.slots)]))

    @cached_property
    def tiles(self) -> Table:
        """One tile per block."""
        tiles = np.zeros((len(self.blocks), TILE_COLUMNS), dtype=np.int64)
        tiles[:, BLOCK] = np.arange(len(tiles))
        tiles[:, HIGH : HIGH + 3] = self.blocks[:, EXTENT : EXTENT + 3]
        return tiles

    def shared_tiles(self, threads: int) -> list[Table]:
        """The blocks in nearly equal shares for up to this many threads, cut across the slowest axis."""
        threads = min(threads, self.cells // _CELLS_PER_THREAD)
        axis = self.grid.dimension - 1
        if threads < 2 or axis == 0:
            return [self.tiles]
        sizes = extents(self.own_boxes).prod(axis=1)
        length = self.tiles[:, HIGH + axis]
        fraction = (np.arange(threads + 1)[:, None] * self.cells / threads - (sizes.cumsum() - sizes)) / sizes
        # Multiples of 4 never split a coarse cell between two threads.
        cuts = np.where(fraction >= 1, length, np.maximum(fraction * length, 0).astype(np.int64) & -4)
        shares = []
        for thread in range(threads):
            tiles = self.tiles.copy()
            tiles[:, LOW + axis], tiles[:, HIGH + axis] = cuts[thread], cuts[thread + 1]
            shares.append(tiles[cuts[thread] < cuts[thread + 1]])
        return shares
