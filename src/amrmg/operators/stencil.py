"""A level's operator as one stencil per cell, with walls and coarse-fine faces folded in: what smoothers read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import DTypeLike

from amrmg.fields.reductions import is_uniform
from amrmg.geometry.boxes import Indices, count_off
from amrmg.kernels import diffusion as kernels
from amrmg.kernels.simd import LANES, padded
from amrmg.kernels.tables import EXTENT, FIRST_ROW, SLOT, START
from amrmg.operators.level import LevelOperator
from amrmg.parallel.threads import run_shares

# Assembly leaves a cell that nothing couples to with an inverse diagonal above this.
_UNCOUPLED = 0.99e25


def _scramble(*columns: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row of these 8-byte columns."""
    state = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        state = (state + column.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ state >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(32)
    return state


@dataclass(frozen=True, eq=False)
class StencilShape:
    """The offsets from a cell to those that its equation reads, in the order of the weights. Its own is first."""

    offsets: Indices

    @property
    def width(self) -> int:
        return len(self.offsets)


@cache
def star(dimension: int, reach: int) -> StencilShape:
    """The neighbours along the axes, the nearest first and then by side."""
    units = np.eye(3, dtype=np.int64)[:dimension]
    arms = [sign * distance * unit for distance in range(1, reach + 1) for unit in units for sign in (-1, 1)]
    return StencilShape(np.array([(0, 0, 0), *arms]))


class Stencil:
    """Row number n starts at `values[rows[n]]`. With uniform coefficients, equal rows share storage and stay in cache.

    A star that reaches two cells has convection to second order; any other has it to first order.
    """

    def __init__(self, operator: LevelOperator, dtype: DTypeLike, shape: StencilShape) -> None:
        self.operator, self.shape, self.width = operator, shape, shape.width
        blocks, sides = operator.layout.blocks, operator.sides
        self.is_shared = not operator.convection and all(is_uniform(array) for array, _ in operator.coefficients())
        block, serial = count_off(blocks[:, EXTENT + 1] * blocks[:, EXTENT + 2])
        k, j = np.divmod(serial, blocks[block, EXTENT + 1])
        face_row, face_i = self._row_and_column(sides.block, sides.index)
        built = like = np.arange(len(block))
        if self.is_shared:
            built, like = self._distinct_rows(block, j, k, face_row, face_i)
        lengths = (-(-blocks[block[built], EXTENT] // LANES)) * LANES * self.width
        starts = lengths.cumsum() - lengths
        self.rows = starts[like]
        self.values = padded(int(lengths.sum()), dtype)
        listed = np.column_stack([block[built], j[built], k[built], starts])
        self._shares = np.array_split(listed, len(operator.shares))
        self._folded: slice | Indices = (
            np.flatnonzero(built[like[face_row]] == face_row) if self.is_shared else slice(None)
        )
        self._side_places = self.places(sides.block[self._folded], sides.index[self._folded])

    def _row_and_column(self, block: Indices, cells: Indices) -> tuple[Indices, Indices]:
        blocks = self.operator.layout.blocks
        i, j, k = (cells[:, axis] - blocks[block, START + axis] for axis in range(3))
        return blocks[block, FIRST_ROW] + j + k * blocks[block, EXTENT + 1], i

    def places(self, block: Indices, cells: Indices) -> Indices:
        """Where these cells of these blocks have their inverse diagonal. Each further weight is `LANES` further on."""
        row, i = self._row_and_column(block, cells)
        return np.asarray(self.rows[row] + (i & -LANES) * self.width + i % LANES)

    def _distinct_rows(
        self, block: Indices, j: Indices, k: Indices, face_row: Indices, face_i: Indices
    ) -> tuple[Indices, Indices]:
        operator = self.operator
        blocks, sides = operator.layout.blocks, operator.sides
        sides.close(operator.diffusion)
        slots = blocks[block, SLOT + 1] + j, blocks[block, SLOT + 2] + k
        keys = _scramble(block, *(metric[slot] for metric in (operator.low, operator.high) for slot in slots))
        np.add.at(keys, face_row, _scramble(face_i, sides.side, sides.own, sides.inner, sides.gain))
        _, built, like = np.unique(keys, return_index=True, return_inverse=True)
        return built, like

    def assemble(self, unit: float) -> None:
        """Fill in the stencils of A/unit."""
        operator, sides, chosen = self.operator, self.operator.sides, self._folded
        arguments = operator.layout.blocks, operator.dimension, operator.low, operator.high
        run_shares(
            kernels.assemble,
            self._shares,
            *arguments,
            operator.diffusion,
            operator.reaction,
            self.values,
            self.width,
            unit,
        )
        # A correction has no wall data, so `own` serves as the gain: equal at open faces, and unitless at walls.
        closure = sides.side[chosen], sides.own[chosen], sides.inner[chosen], sides.own[chosen]
        kernels.fold_sides(self._side_places, *closure, self.values, self.width)
        if operator.convection:
            operator.convection.assemble(self._shares, self._side_places, self.values, self.width, unit)
        if operator.has_holes:
            # A coarse cell may hold a whole sealed pocket, whose residual adds up to zero only to rounding.
            inverse_diagonals = self.values.reshape(-1, self.width, LANES)[:, 0]
            inverse_diagonals[inverse_diagonals > _UNCOUPLED] = 1
