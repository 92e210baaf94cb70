"""Open walls are held at the potential that the source has in free space. The solver finds that as a table."""

from __future__ import annotations

from itertools import product

import numpy as np

from amrmg.equations.term import Floats
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side


class WallTable:
    """A function of the coordinates on one wall. Its `values` are at the centres of equal faces that cover the wall."""

    def __init__(self, domain: Domain, side: Side) -> None:
        self._domain, self._axes = domain, [axis for axis in range(domain.dimension) if axis != side.axis]
        self.values: Floats | None = None  # zero

    def __call__(self, *points: Floats) -> Floats | float:
        """Linear between the centres, and beyond the last ones."""
        if self.values is None:
            return 0.0
        ends, domain = [], self._domain
        for axis, count in zip(self._axes, self.values.shape, strict=True):
            place = (points[axis] - domain.lower[axis]) * (count / (domain.upper[axis] - domain.lower[axis])) - 0.5
            below = place.astype(np.int64).clip(0, max(count - 2, 0))
            ends.append([(below, 1 - (place - below)), (np.minimum(below + 1, count - 1), place - below)])
        total = 0.0
        for corner in product(*ends):
            indices, weights = zip(*corner, strict=True)
            total = total + self.values[indices] * np.prod(weights, axis=0)
        return total
