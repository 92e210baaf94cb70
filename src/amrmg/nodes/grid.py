"""The nodes of one grid, each owned by one rank."""

from __future__ import annotations

from itertools import product

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.algebra import disjoint
from amrmg.geometry.boxes import Boxes, Indices, Vector, extents, intersect, list_cells, nonempty, vector, whole
from amrmg.geometry.domain import Domain
from amrmg.geometry.search import overlaps, periodic_images, periodic_overlaps
from amrmg.geometry.side import Side
from amrmg.kernels.compiled import Doubles, Table
from amrmg.kernels.simd import padded
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.halo import Halo
from amrmg.spaces.layout import Layout
from amrmg.spaces.nodes import with_values

Mask = NDArray[np.bool_]

_NODES_WORTH_SHARING = 4096


def node_shape(domain: Domain, cells: Vector) -> Vector:
    """Along a periodic axis the last node is the first."""
    return cells + vector([not wraps for wraps in domain.periodic], 0)


class NodeGrid:
    """`cells` spans the domain; `boxes` of nodes do not overlap. A rank lists its nodes by key, with x fastest."""

    def __init__(self, comm: Communicator, domain: Domain, cells: Vector, boxes: Boxes, owners: Indices) -> None:
        self.comm, self.domain, self.cells, self.boxes, self.owners = comm, domain, cells, boxes, owners
        self.dimension, self.shape = domain.dimension, node_shape(domain, cells)
        self.period = cells * vector(domain.periodic, 0)
        self.spacing = (np.array(domain.upper) - domain.lower) / cells[: self.dimension]
        self._own_boxes = boxes[owners == comm.rank]
        index = list_cells(self._own_boxes)[0]
        keys = self.keys_of(index)
        self._order = np.argsort(keys)
        self.index, self.keys = index[self._order], keys[self._order]

    @classmethod
    def over(cls, layout: Layout) -> NodeGrid:
        """The corners of a level's cells. The first block that touches a node gives it its owner."""
        grid = layout.grid
        images, block, _ = periodic_images(with_values(grid, layout.boxes), grid.period)
        boxes, image = disjoint(intersect(images, whole(node_shape(grid.domain, grid.shape))))
        return cls(layout.comm, grid.domain, grid.shape, boxes, layout.owners[block[image]])

    def coarsened(self, cells: Vector) -> NodeGrid:
        """A grid across the same domain, whose nodes stay with the ranks that have the fine ones near them."""
        shape = node_shape(self.domain, cells)
        if shape.prod() <= _NODES_WORTH_SHARING:
            return NodeGrid(self.comm, self.domain, cells, whole(shape), np.zeros(1, dtype=np.int64))
        boxes = -(-self.boxes * shape // self.shape)
        return NodeGrid(self.comm, self.domain, cells, boxes[nonempty(boxes)], self.owners[nonempty(boxes)])

    def zeros(self) -> Doubles:
        return padded(len(self.keys), np.float64)

    def keys_of(self, index: Table) -> Indices:
        wrapped = index % self.shape
        return wrapped[..., 0] + self.shape[0] * (wrapped[..., 1] + self.shape[1] * wrapped[..., 2])

    def coordinate(self, axis: int, steps: NDArray[np.int64] | Doubles) -> Doubles:
        """This many cells from the lower side."""
        at = self.domain.lower[axis] + steps * self.spacing[axis]
        return np.where(steps == self.cells[axis], self.domain.upper[axis], at)

    def points(self, nodes: Indices | slice) -> list[Doubles]:
        return [self.coordinate(axis, self.index[nodes, axis]) for axis in range(self.dimension)]

    def on_side(self, side: Side) -> Mask:
        return self.index[:, side.axis] == side.upper * self.cells[side.axis]

    def reach(self, keys: Indices) -> tuple[Halo, Indices]:
        """A halo with these nodes, and their places in its extended arrays: the last, for none. Collective."""
        places = np.searchsorted(self.keys, keys)
        missing = np.append(self.keys, -2)[places] != keys
        foreign, repeats = np.unique(keys[missing], return_inverse=True)
        rest, x = np.divmod(foreign, self.shape[0])
        index = np.stack([x, rest % self.shape[1], rest // self.shape[1]], axis=1)
        found, box = overlaps(np.stack([index, index + 1], axis=1), self.boxes)
        order = np.argsort(self.owners[box], kind="stable")
        halo = Halo(self.comm, self.keys, foreign[found[order]], self.owners[box[order]])
        foreign_places = np.full(len(foreign), halo.size - 1)
        foreign_places[found[order]] = halo.own + np.arange(len(found))
        places[missing] = foreign_places[repeats]
        return halo, places

    def within(self, region: Boxes) -> Mask:
        """Which nodes have around them only cells of `region`, or the outside of the domain."""
        used = vector([1] * self.dimension, 0)
        around = self._own_boxes - np.array([[1], [0]]) * used
        painted = []
        for box in around:
            cells = np.zeros(extents(box), dtype=bool)
            for axis in np.flatnonzero(used * (self.period == 0)):
                along = np.arange(*box[:, axis])
                np.moveaxis(cells, axis, 0)[(along < 0) | (along >= self.cells[axis])] = True
            painted.append(cells)
        for own, other, shift in zip(*periodic_overlaps(around, region, self.period), strict=True):
            painted[own][tuple(map(slice, *(intersect(around[own], region[other] + shift) - around[own, 0])))] = True
        parts = list(product((slice(-1), slice(1, None)), repeat=self.dimension))
        masks = [np.logical_and.reduce([cells[part] for part in parts]).ravel(order="F") for cells in painted]
        return np.concatenate([np.zeros(0, dtype=bool), *masks])[self._order]


class FieldMap:
    """Copies between a grid's list of nodes and the blocks of a Field, which repeat the nodes that they share."""

    def __init__(self, grid: NodeGrid, layout: Layout) -> None:
        self.grid, self.layout = grid, layout
        index, block = list_cells(with_values(layout.grid, layout.own_boxes))
        self._addresses = layout.address(block, index)
        self._halo, self._places = grid.reach(grid.keys_of(index))

    def to_blocks(self, values: Doubles) -> Doubles:
        array = self.layout.zeros()
        array[self._addresses] = self._halo.extended(values)[self._places]
        return array

    def from_blocks(self, array: Doubles) -> Doubles:
        values, own = self.grid.zeros(), self._places < self._halo.own
        values[self._places[own]] = array[self._addresses[own]]
        return values
