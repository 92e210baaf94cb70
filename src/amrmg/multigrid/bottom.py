"""The direct solve on the coarsest grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from amrmg.geometry.boxes import Indices, list_cells
from amrmg.kernels.simd import LANES
from amrmg.multigrid.level import Correction
from amrmg.operators.holes.finding import Couplings
from amrmg.operators.holes.regions import components
from amrmg.operators.stencil import StencilShape
from amrmg.spaces.activity import Mask
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout

Entries = tuple[Indices, Indices, Floats]  # rows, columns, values; repeats add up
Inverse = Callable[[Floats], Floats]

# Up to this size a dense inverse is the quicker, SciPy need not be loaded, and BLAS stays on one thread.
_DENSE_LIMIT = 99
# Upwind rows are not diagonally dominant, and swapping them for a larger pivot would fill the factors.
_PIVOT_THRESHOLD = 0.01


def _invert(parts: list[Entries]) -> Inverse:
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


class Rows(Protocol):
    """One unknown's equations on the coarsest grid, `size` of them on this rank."""

    size: int
    level: Any

    def floats(self) -> bool:
        """Whether they fix the unknown only up to a constant."""

    def entries(self, first: int) -> list[Entries]:
        """The matrix, numbered from `first`."""

    def border(self, first: int, place: int) -> list[Entries]:
        """The constants, as row and column `place`."""

    def right_side(self) -> Floats: ...

    def take(self, solution: Floats) -> None: ...


class DirectSolver:
    """A singular matrix is bordered by the constants: the solution has zero mean, and any imbalance is dropped.

    `couplings` gives the entries between unknowns. With them, only the caller can tell which unknowns are `floating`.
    """

    def __init__(
        self,
        unknowns: Sequence[Rows],
        couplings: Callable[[], list[Entries]] = list,
        floating: Sequence[int] | None = None,
    ) -> None:
        self.unknowns, self.couplings, self.floating = unknowns, couplings, floating
        self.imbalances: Floats = np.zeros(0)  # what the last solve dropped, for each floating unknown
        self._inverse: Inverse | None = None
        if len(unknowns) * (unknowns[0].size + 1) > _DENSE_LIMIT:
            import scipy.sparse.linalg  # noqa: F401  # now, as part of the set-up

    def factorise(self) -> None:
        """Note that the matrix has changed. The work is done when a solve needs it."""
        self._inverse = None

    def _invert(self) -> Inverse:
        unknowns, size = self.unknowns, self.unknowns[0].size
        parts = [part for number, rows in enumerate(unknowns) for part in rows.entries(number * size)]
        parts += self.couplings()
        floating = [0] * unknowns[0].floats() if self.floating is None else self.floating
        for place, number in enumerate(floating, len(unknowns) * size):
            parts += unknowns[number].border(number * size, place)
        self.imbalances = np.zeros(len(floating))
        return _invert(parts)

    def solve(self) -> None:
        size, level = self.unknowns[0].size, self.unknowns[0].level
        if not size:
            return
        with level.profile.section(level.name, "direct solve"):
            self._inverse = self._inverse or self._invert()
            if len(self.unknowns) == 1 and not len(self.imbalances):
                self.unknowns[0].take(self._inverse(self.unknowns[0].right_side()))
                return
            right_sides = [rows.right_side() for rows in self.unknowns]
            solution = self._inverse(np.concatenate([*right_sides, np.zeros(len(self.imbalances))]))
            for number, rows in enumerate(self.unknowns):
                rows.take(solution[number * size :][:size])
            self.imbalances = solution[len(self.unknowns) * size :]


class _Cells(NamedTuple):
    """Those of a grid in one block; and for each pair of neighbours, its row, column and entry in the stencil."""

    indices: Indices
    block: Indices
    addresses: Indices
    volumes: Floats
    rows: Indices
    columns: Indices
    entries: Indices

    @classmethod
    def of(cls, layout: Layout, shape: StencilShape) -> _Cells:
        grid, (index, block) = layout.grid, list_cells(layout.own_boxes)
        neighbours = index + shape.offsets[1:, None]
        entries, rows = np.nonzero(((neighbours >= 0) & (neighbours < grid.shape) | (grid.period > 0)).all(axis=2))
        columns = np.ravel_multi_index(tuple(neighbours[entries, rows].T), tuple(grid.shape), "wrap", "F")
        return cls(
            index, block, layout.address(block, index), grid.volumes(index), rows, np.asarray(columns), entries + 1
        )


class CellRows:
    """Each is divided by its diagonal. They all lie in one block, on one rank.

    Holes can cut the grid into regions that are singular each. All but a *main* one then have one cell pinned.
    """

    def __init__(self, level: Correction, singular: bool) -> None:
        self.level, self.singular = level, singular
        layout, stencil = level.layout, level.stencil
        cells = level.space.derived(("direct solve", stencil.width), lambda: _Cells.of(layout, stencil.shape))
        self.cells, self.size, self._volumes = cells.addresses, len(cells.addresses), cells.volumes
        self._rows, self._columns, self._places = cells.rows, cells.columns, stencil.places(cells.block, cells.indices)
        self._entries = self._places[cells.rows] + cells.entries * LANES

    @property
    def inverse_diagonal(self) -> Floats:
        return self.level.stencil.values[self._places].astype(np.float64)

    def entries(self, first: int) -> list[Entries]:
        (pinned, self._main), self._scales = self._regions(), self.inverse_diagonal
        every: Any = first + np.arange(self.size)
        off_diagonal = first + self._rows, first + self._columns, -self.level.stencil.values[self._entries]
        diagonal = np.ones(len(every))
        diagonal[pinned] = 2
        return [off_diagonal, (every, every, diagonal)]

    def _regions(self) -> tuple[Indices, Mask]:
        """The cells to pin, and those of the main region: the largest, if nothing anchors any."""
        if not self.level.operator.has_holes:
            return np.empty(0, dtype=np.int64), np.ones(self.size, dtype=np.bool_)
        couplings = Couplings.of(self.level.operator)
        couplings.close_walls()
        joins = self.level.stencil.values[self._entries] != 0
        count, region = components(self.size, np.array([self._rows[joins], self._columns[joins]]))
        sizes, anchored = np.bincount(region), couplings.anchored[self.cells]
        floats = (sizes > 1) & (np.bincount(region[anchored], minlength=count) == 0)
        main = sizes.argmax() if floats.any() and not anchored.any() else -1
        order = np.lexsort((self.inverse_diagonal, region))  # each region's most strongly coupled cell first
        return order[sizes.cumsum() - sizes][floats & (np.arange(count) != main)], region == main

    def floats(self) -> bool:
        return bool(self._main.any()) if self.level.operator.has_holes else self.singular

    def border(self, first: int, place: int) -> list[Entries]:
        if not self._main.any():
            return [(np.array([place]), np.array([place]), np.ones(1))]
        scales, volumes = self.inverse_diagonal[self._main], self._volumes[self._main]
        every, border = first + np.flatnonzero(self._main), np.full(len(scales), place)
        return [(every, border, scales / scales.max()), (border, every, volumes / volumes.sum())]

    def right_side(self) -> Floats:
        return self.level.r.take(self.cells) * self._scales

    def take(self, solution: Floats) -> None:
        self.level.e[self.cells] = solution
