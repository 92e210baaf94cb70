"""The graph whose vertices are boxes and whose edges are the faces they share."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.geometry.boxes import Boxes, Indices, count_off, intersect, volumes
from amrmg.geometry.search import periodic_overlaps

# Cutting across x shortens the rows that kernels run along, so ties go to z, then y.
AXIS_COST = np.array([1.06, 1.03, 1.0])


class Faces(NamedTuple):
    """Each shared face once: the boxes below and above it, its normal axis and its area in cells."""

    below: Indices
    above: Indices
    axis: Indices
    area: NDArray[np.int64]


class Adjacency(NamedTuple):
    """Compressed rows: box i touches neighbours[starts[i]:starts[i + 1]], and parting them has these costs."""

    starts: Indices
    neighbours: Indices
    costs: NDArray[np.float64]


def shared_faces(boxes: Boxes, period: ArrayLike) -> Faces:
    """Faces between different boxes, those across periodic edges included."""
    layers = boxes[:, None].repeat(3, axis=1)
    for normal in range(3):
        layers[:, normal, 0, normal] = boxes[:, 1, normal]
        layers[:, normal, 1, normal] += 1
    layers = layers.reshape(-1, 2, 3)
    layer, above, shift = periodic_overlaps(layers, boxes, period)
    area = volumes(intersect(layers[layer], boxes[above] + shift[:, None]))
    below, axis = np.divmod(layer, 3)
    apart = below != above
    return Faces(below[apart], above[apart], axis[apart], area[apart])


def edge_cut(boxes: Boxes, owners: ArrayLike, period: ArrayLike = (0, 0, 0)) -> int:
    """The number of cell faces with different owners on their two sides."""
    faces, owners = shared_faces(boxes, period), np.asarray(owners)
    return int(faces.area[owners[faces.below] != owners[faces.above]].sum())


class BoxGraph:
    """Weighted boxes; their faces are found when first needed."""

    def __init__(self, boxes: Boxes, period: ArrayLike, weights: NDArray[np.float64]) -> None:
        self.boxes = boxes
        self.period = period
        self.weights = weights

    @cached_property
    def adjacency(self) -> Adjacency:
        faces, count = shared_faces(self.boxes, self.period), len(self.boxes)
        # Two boxes can touch twice on a periodic grid, and METIS wants each edge once per row.
        codes = np.concatenate([faces.below * count + faces.above, faces.above * count + faces.below])
        codes, edge = np.unique(codes, return_inverse=True)
        costs = np.bincount(edge, np.tile(faces.area * AXIS_COST[faces.axis], 2)).astype(np.float64)
        rows, neighbours = np.divmod(codes, count)
        return Adjacency(rows.searchsorted(np.arange(count + 1)), neighbours, costs)

    def edges_of(self, members: Indices) -> tuple[Indices, Indices, NDArray[np.float64]]:
        """For each edge of the given boxes: the position in `members`, the neighbour and the cost."""
        starts, neighbours, costs = self.adjacency
        member, offset = count_off(starts[members + 1] - starts[members])
        edge = starts[members][member] + offset
        return member, neighbours[edge], costs[edge]

    def cut_cost(self, parts: Indices) -> float:
        starts, neighbours, costs = self.adjacency
        return float(costs[parts.repeat(starts[1:] - starts[:-1]) != parts[neighbours]].sum()) / 2
