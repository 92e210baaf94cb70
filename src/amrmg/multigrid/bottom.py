"""The direct solve on the coarsest grid, which is one block on one rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from amrmg.fields.activity import Mask
from amrmg.fields.grid import Floats
from amrmg.geometry.boxes import Indices, list_cells
from amrmg.geometry.side import Side
from amrmg.kernels.simd import LANES
from amrmg.multigrid.level import Correction
from amrmg.operators.holes.finding import Couplings
from amrmg.operators.holes.regions import components

Entries = tuple[Indices, Indices, Floats]  # rows, columns, values; repeats add up
Inverse = Callable[[Floats], Floats]

# Up to this size a dense inverse is the quicker, SciPy need not be loaded, and BLAS stays on one thread.
_DENSE_LIMIT = 99
# Upwind rows are not diagonally dominant, and swapping them for a larger pivot would fill the factors.
_PIVOT_THRESHOLD = 0.01


def invert(parts: list[Entries]) -> Inverse:
    """A matrix that proves singular gives no correction, and the iteration then reports its lack of progress."""
    rows, columns, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    size = int(rows.max()) + 1
    try:
        if size <= _DENSE_LIMIT:
            return np.linalg.inv(np.bincount(rows * size + columns, values, size * size).reshape(size, size)).dot
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        inverse: Inverse = splu(csc_array((values, (rows, columns))), "MMD_AT_PLUS_A", _PIVOT_THRESHOLD).solve
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros_like
    return inverse


class DirectSolver:
    """A singular matrix is bordered by the constants: the solution has zero mean, and any imbalance is dropped.

    Holes can cut the grid into regions that are singular each. All but a *main* one then have one cell pinned.
    """

    def __init__(self, level: Correction, singular: bool) -> None:
        self.level, self.singular = level, singular
        layout, stencil = level.layout, level.stencil
        grid = layout.grid
        index, block = list_cells(layout.own_boxes)
        self.cells = layout.address(block, index)
        row = stencil.rows[index[:, 1] + index[:, 2] * grid.shape[1]]
        self._places = row + (index[:, 0] & -LANES) * stencil.width + index[:, 0] % LANES
        self._volumes = np.prod([grid.measures(axis, index[:, axis])[2] for axis in range(3)], axis=0)
        rows, columns, entries = [], [], []
        for entry in range(1, stencil.width):
            distance, number = divmod(entry - 1, 2 * grid.dimension)
            side = Side(number)
            axis, neighbour = side.axis, index.copy()
            neighbour[:, axis] += (1 + distance) * side.outward
            wrapped = grid.inside(axis, neighbour[:, axis])
            exists = np.flatnonzero((wrapped == neighbour[:, axis]) | grid.is_periodic(axis))
            neighbour[:, axis] = wrapped
            rows.append(exists)
            columns.append(np.ravel_multi_index(tuple(neighbour[exists].T), tuple(grid.shape), order="F"))
            entries.append(self._places[exists] + entry * LANES)
        self._rows, self._columns, self._entries = map(np.concatenate, (rows, columns, entries))
        self._inverse: Inverse | None = None
        self._regions: tuple[Indices, Mask] | None = None
        if len(self.cells) + singular > _DENSE_LIMIT:
            import scipy.sparse.linalg  # noqa: F401  # now, as part of the set-up

    @property
    def inverse_diagonal(self) -> Floats:
        return self.level.stencil.values[self._places].astype(np.float64)

    def entries(self, first: int = 0) -> list[Entries]:
        """The matrix with its rows divided by the diagonal, numbered from `first`."""
        every: Any = first + np.arange(len(self.cells))
        off_diagonal = first + self._rows, first + self._columns, -self.level.stencil.values[self._entries]
        diagonal = np.ones(len(every))
        diagonal[self._floating()[0]] = 2
        return [off_diagonal, (every, every, diagonal)]

    def _floating(self) -> tuple[Indices, Mask]:
        """The cells to pin, and those of the main region: the largest, if nothing anchors any."""
        operator, size = self.level.operator, len(self.cells)
        if not operator.has_holes:
            return np.empty(0, dtype=np.int64), np.ones(size, dtype=np.bool_)
        if self._regions is None:
            couplings = Couplings.of(operator)
            couplings.close_walls()
            joins = self.level.stencil.values[self._entries] != 0
            count, region = components(size, np.array([self._rows[joins], self._columns[joins]]))
            sizes, anchored = np.bincount(region), couplings.anchored[self.cells]
            floats = (sizes > 1) & (np.bincount(region[anchored], minlength=count) == 0)
            main = sizes.argmax() if floats.any() and not anchored.any() else -1
            order = np.lexsort((self.inverse_diagonal, region))  # each region's most strongly coupled cell first
            self._regions = order[sizes.cumsum() - sizes][floats & (np.arange(count) != main)], region == main
        return self._regions

    def factorise(self) -> None:
        """Note that the stencil has changed. The work is done when a solve needs it."""
        self._inverse = self._regions = None

    def border(self, first: int, place: int) -> list[Entries]:
        """The constants, as row and column `place`."""
        main = self._floating()[1]
        if not main.any():
            return [(np.array([place]), np.array([place]), np.ones(1))]
        scales, volumes = self.inverse_diagonal[main], self._volumes[main]
        every, border = first + np.flatnonzero(main), np.full(len(scales), place)
        return [(every, border, scales / scales.max()), (border, every, volumes / volumes.sum())]

    def solve(self) -> None:
        level = self.level
        if len(self.cells):
            with level.profile.section(level.name, "direct solve"):
                is_bordered = self._floating()[1].any() if level.operator.has_holes else self.singular
                if self._inverse is None:
                    self._inverse = invert(self.entries() + (self.border(0, len(self.cells)) if is_bordered else []))
                scaled = level.r[self.cells] * self.inverse_diagonal
                level.e[self.cells] = self._inverse(np.append(scaled, 0.0) if is_bordered else scaled)[: len(scaled)]
