"""Where the cells of one level are, and how large."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Indices, Vector, vector
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Grid:
    """Equal cells across the domain, except that coarsening an odd count leaves a short last cell."""

    domain: Domain
    shape: Vector
    spacing: Floats
    last: Floats  # width of the last cell over `spacing`

    @cached_property
    def dimension(self) -> int:
        return self.domain.dimension

    @cached_property
    def period(self) -> Vector:
        return self.shape * vector(self.domain.periodic, 0)

    @cached_property
    def used(self) -> Vector:
        """1 on the axes of the problem, 0 on the others."""
        return vector([1] * self.dimension, 0)

    def is_periodic(self, axis: int) -> bool:
        return axis < self.dimension and self.domain.periodic[axis]

    def has_equal_cells(self, axis: int) -> bool:
        return bool(self.last[axis] == 1 and (axis or not self.domain.radial_power))

    def coarsened(self, ratio: Vector) -> Grid:
        shape = -(-self.shape // ratio)
        last = (self.shape - 1 - (shape - 1) * ratio + self.last) / ratio
        return Grid(self.domain, shape, self.spacing * ratio, last)

    def inside(self, axis: int, index: Indices) -> Indices:
        """The cell that an index stands for: its periodic image, or the nearest one."""
        size = self.shape[axis]
        return index % size if self.is_periodic(axis) else np.minimum(np.maximum(index, 0), size - 1)

    def fractions(self, axis: int, index: Indices) -> Floats:
        """Cell widths over `spacing`."""
        if self.last[axis] == 1:
            ones = np.empty(index.shape)
            ones.fill(1)  # in a third of the time of np.ones
            return ones
        return np.where(self.inside(axis, index) == self.shape[axis] - 1, self.last[axis], 1.0)

    def widths_at(self, side: Side) -> tuple[float, float]:
        """The `fractions` of the cell at this side of the domain, and of the next one inside."""
        count, last = self.shape[side.axis], float(self.last[side.axis])
        return last if side.upper or count == 1 else 1.0, last if count <= 2 - side.upper else 1.0

    def position(self, axis: int, index: Indices, along: float | Floats) -> Floats:
        """The coordinate at this fraction of the way through each cell."""
        index = self.inside(axis, index)
        if self.last[axis] != 1:
            along = along * self.fractions(axis, index)
        lower = self.domain.lower[axis] if axis < self.dimension else 0.0
        return np.asarray(lower + (index + along) * self.spacing[axis])

    def centres(self, axis: int, index: Indices) -> Floats:
        return self.position(axis, index, 0.5)

    def faces(self, axis: int, index: Indices) -> Floats:
        """The coordinate of each cell's lower face."""
        if self.is_periodic(axis):
            return self.position(axis, index, 0.0)
        return np.where(index >= self.shape[axis], self.domain.upper[axis], self.position(axis, index, 0.0))

    def volumes(self, cells: Indices) -> Floats:
        """Of the cells with these rows of indices."""
        return np.asarray(np.prod([self.measures(axis, cells[:, axis])[2] for axis in range(self.dimension)], axis=0))

    def measures(self, axis: int, index: Indices) -> tuple[Any, Any, Floats]:
        """This axis's factor in the areas of a cell's lower and upper face, and in its volume."""
        width = self.fractions(axis, index) * self.spacing[axis]
        power = self.domain.radial_power if axis == 0 else 0
        if power == 0:
            return 1.0, 1.0, width
        inner, outer = self.position(axis, index, 0.0), self.position(axis, index, 1.0)
        if power == 1:
            return 2 * np.pi * inner, 2 * np.pi * outer, np.pi * (inner + outer) * width
        mean_square = (inner * inner + inner * outer + outer * outer) / 3
        return 4 * np.pi * inner * inner, 4 * np.pi * outer * outer, 4 * np.pi * mean_square * width
