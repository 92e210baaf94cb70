"""Cache-sized sets of a level's cells or faces, with their positions and their places in its arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Indices, list_cells
from amrmg.kernels.tables import STRIDE
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout

# How far to either side of a face, in cell widths, a term that may jump is evaluated.
_NUDGE = 1e-5
_BOXED_AT_ONCE, _LISTED_AT_ONCE = 1 << 15, 1 << 14  # these keep the temporaries of an expression in cache


class Chunk(ABC):
    """Cells, or with `face_axis` the faces normal to that axis. Each face goes by the cell above it."""

    layout: Layout
    face_axis: int | None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @abstractmethod
    def index(self, axis: int) -> Indices: ...

    @abstractmethod
    def read(self, array: NDArray[Any], axis: int = 0, shift: int = 0) -> NDArray[Any]:
        """The values that lie `shift` cells further along an axis."""

    @abstractmethod
    def write(self, array: NDArray[Any], values: Any) -> None: ...

    @cached_property
    def points(self) -> list[Floats]:
        grid = self.layout.grid
        return [
            (grid.faces if axis == self.face_axis else grid.centres)(axis, self.index(axis))
            for axis in range(grid.dimension)
        ]

    @cached_property
    def points_beside(self) -> list[list[Floats]]:
        """Just below and just above the faces, but never outside the domain."""
        return self._points_within(_NUDGE)

    @cached_property
    def centres_beside(self) -> list[list[Floats]]:
        """Of the cells below and above the faces. At a wall, both are just inside it."""
        return self._points_within(0.5)

    def _points_within(self, depth: float) -> list[list[Floats]]:
        assert self.face_axis is not None
        grid, axis, index = self.layout.grid, self.face_axis, self.index(self.face_axis)
        pair = [grid.position(axis, index - 1, 1 - depth), grid.position(axis, index, depth)]
        if not grid.is_periodic(axis):
            first, last = grid.position(axis, index, _NUDGE), grid.position(axis, index - 1, 1 - _NUDGE)
            pair = [np.where(index == 0, first, np.where(index == grid.shape[axis], last, each)) for each in pair]
        return [[*self.points[:axis], along, *self.points[axis + 1 :]] for along in pair]

    def gradient(self, array: Floats, axis: int) -> Floats:
        return (self.read(array, axis, 1) - self.read(array, axis, -1)) / (2 * self.layout.grid.spacing[axis])


class BoxChunk(Chunk):
    """A box within one block. Its values are views indexed [k, j, i], and its coordinates broadcast to that shape."""

    def __init__(self, layout: Layout, block: int, box: NDArray[np.int64], face_axis: int | None = None) -> None:
        self.layout, self.block, self.box, self.face_axis = layout, block, box, face_axis

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.box[1] - self.box[0]).tolist()[::-1])

    def shifted(self, shift: NDArray[np.int64]) -> BoxChunk:
        return BoxChunk(self.layout, self.block, self.box + shift, self.face_axis)

    def within(self, layout: Layout) -> BoxChunk:
        """The same box, for arrays in another layout of the same blocks."""
        return BoxChunk(layout, self.block, self.box, self.face_axis)

    def index(self, axis: int) -> Indices:
        return np.arange(*self.box[:, axis]).reshape((1,) * (2 - axis) + (-1,) + (1,) * axis)

    def read(self, array: NDArray[Any], axis: int = 0, shift: int = 0) -> NDArray[Any]:
        return self.layout.view(array, self.block, self.box + shift * (np.arange(3) == axis) if shift else self.box)

    def write(self, array: NDArray[Any], values: Any) -> None:
        self.read(array)[...] = values


def box_chunks(layout: Layout, face_axis: int | None = None, cells: int = _BOXED_AT_ONCE) -> Iterator[BoxChunk]:
    for block, ((i, j, k), stop) in enumerate(layout.own_boxes.tolist()):
        if face_axis is not None:
            stop[face_axis] += 1
        width = min(stop[0] - i, cells)
        height = min(stop[1] - j, cells // width)
        depth = cells // (width * height)
        for z, y, x in product(range(k, stop[2], depth), range(j, stop[1], height), range(i, stop[0], width)):
            ends = min(x + width, stop[0]), min(y + height, stop[1]), min(z + depth, stop[2])
            yield BoxChunk(layout, block, np.array([(x, y, z), ends]), face_axis)


class ListedChunk(Chunk):
    """Any addresses, by default all of this rank. Its values are flat lists, so small blocks cost no more."""

    def __init__(self, layout: Layout, face_axis: int | None = None, addresses: Indices | None = None) -> None:
        if addresses is None:
            boxes = layout.own_boxes.copy()
            boxes[:, 1] += np.arange(3) == face_axis
            index, block = list_cells(boxes)
            addresses = layout.address(block, index)
        self.layout, self.face_axis, self.addresses = layout, face_axis, addresses

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape

    @cached_property
    def parts(self) -> list[ListedChunk]:
        starts = range(0, len(self.addresses), _LISTED_AT_ONCE)
        return [ListedChunk(self.layout, self.face_axis, self.addresses[at : at + _LISTED_AT_ONCE]) for at in starts]

    @cached_property
    def steps(self) -> list[Indices]:
        """From each address to the next along each axis."""
        block = self.layout.block_at(self.addresses)
        return [self.layout.blocks[:, STRIDE + axis].take(block) for axis in range(self.layout.grid.dimension)]

    def index(self, axis: int) -> Indices:
        return self.layout.index_at(self.addresses, axis)

    def read(self, array: NDArray[Any], axis: int = 0, shift: int = 0) -> NDArray[Any]:
        return array.take(self.addresses + shift * self.steps[axis] if shift else self.addresses)

    def write(self, array: NDArray[Any], values: Any) -> None:
        array[self.addresses] = values
