"""A level's operator as one stencil per cell, with walls and coarse-fine faces folded in: what smoothers read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from amrmg.geometry.boxes import Indices, count_off
from amrmg.kernels import diffusion as kernels
from amrmg.kernels.compiled import Table
from amrmg.kernels.simd import LANES, padded
from amrmg.kernels.tables import EXTENT, FIRST_ROW, SLOT, START
from amrmg.operators.level import LevelOperator
from amrmg.parallel.threads import run_shares
from amrmg.spaces.reductions import is_uniform, uniform

# Assembly leaves a cell that nothing couples to with an inverse diagonal above this.
_UNCOUPLED = 0.99e25
_NO_REACTION = uniform(0.0)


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


class _Rows(NamedTuple):
    """Where the rows of a stencil lie, and which of them must be computed."""

    starts: Indices  # of every row's even cells, and then of its odd ones
    size: int
    shares: list[Table]  # by thread, as `kernels.assemble` takes them
    folded: slice | Indices  # the side faces in the rows that are computed
    side_places: Indices


class Stencil:
    """Row number n starts at `values[rows[n]]`. With uniform coefficients, equal rows share storage and stay in cache.

    A star that reaches two cells has convection to second order; any other has it to first order.
    If it is `for_colours` and not shared, neighbouring rows swap their odd cells. Each half of the storage then holds
    one colour, so that a red or black sweep reads half as much.
    """

    def __init__(
        self,
        operator: LevelOperator,
        dtype: DTypeLike,
        shape: StencilShape,
        *,
        for_colours: bool = False,
        has_reaction: bool = True,
    ) -> None:
        self.operator, self.shape, self.width, self.has_reaction = operator, shape, shape.width, has_reaction
        coefficients = [array for array, axis in operator.coefficients() if has_reaction or axis is not None]
        self.is_shared = not operator.convection and all(map(is_uniform, coefficients))
        if self.is_shared:
            self._rows = self._lay_out(swaps=False)
        else:
            key = "stencil rows", self.width, for_colours, operator.threads, *operator.sides.ratio.tolist()
            self._rows = operator.storage.space.derived(key, lambda: self._lay_out(swaps=for_colours))
        self.rows, self.values = self._rows.starts, padded(self._rows.size, dtype)

    def _lay_out(self, *, swaps: bool) -> _Rows:
        blocks, sides = self.operator.layout.blocks, self.operator.sides
        block, serial = count_off(blocks[:, EXTENT + 1] * blocks[:, EXTENT + 2])
        height = blocks[:, EXTENT + 1].take(block)
        k, j = np.divmod(serial, height)
        face_row, face_i = self._row_and_column(sides.block, sides.index)
        built = like = np.arange(len(block))
        folded: slice | Indices = slice(None)
        if self.is_shared:
            built, like = self._distinct_rows(block, j, k, face_row, face_i)
            folded = np.flatnonzero(built[like[face_row]] == face_row)
        lengths = (-(-blocks[block[built], EXTENT] // LANES)) * LANES * self.width
        starts = lengths.cumsum() - lengths
        if swaps:
            order = np.argsort((j + k + blocks[:, START : START + 3].sum(axis=1).take(block)) & 1, kind="stable")
            starts[order] = lengths[order].cumsum() - lengths[order]
        partner = np.where(swaps & (j ^ 1 < height), (j ^ 1) - j, 0)
        self.rows = starts[np.concatenate([like, like + partner])]
        earlier = np.where(partner < 0, self.rows[len(block) :], -1)
        listed = np.column_stack([block[built], j[built], k[built], starts, earlier[built]])
        cuts = np.arange(1, len(self.operator.shares)) * len(built) // len(self.operator.shares)
        shares = np.split(listed, cuts - (listed[cuts, 4] >= 0))
        return _Rows(self.rows, int(lengths.sum()), shares, folded, self._places(face_row[folded], face_i[folded]))

    def _row_and_column(self, block: Indices, cells: Indices) -> tuple[Indices, Indices]:
        blocks = self.operator.layout.blocks
        i, j, k = (cells[:, axis] - blocks[:, START + axis].take(block) for axis in range(3))
        return blocks[:, FIRST_ROW].take(block) + j + k * blocks[:, EXTENT + 1].take(block), i

    def places(self, block: Indices, cells: Indices) -> Indices:
        """Where these cells of these blocks have their inverse diagonal. Each further weight is `LANES` further on."""
        return self._places(*self._row_and_column(block, cells))

    def _places(self, row: Indices, i: Indices) -> Indices:
        starts = self.rows.take(row + (i & 1) * (len(self.rows) // 2))
        return np.asarray(starts + (i & -LANES) * self.width + (i & (LANES - 1)))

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
        operator, sides, chosen = self.operator, self.operator.sides, self._rows.folded
        arguments = operator.layout.blocks, operator.dimension, operator.low, operator.high
        run_shares(
            kernels.assemble,
            self._rows.shares,
            *arguments,
            operator.diffusion,
            operator.reaction if self.has_reaction else _NO_REACTION,
            self.values,
            self.width,
            unit,
        )
        # A correction has no wall data, so `own` serves as the gain: equal at open faces, and unitless at walls.
        closure = sides.side[chosen], sides.own[chosen], sides.inner[chosen], sides.own[chosen]
        kernels.fold_sides(self._rows.side_places, *closure, self.values, self.width)
        if operator.convection:
            operator.convection.assemble(self._rows.shares, self._rows.side_places, self.values, self.width, unit)
        if operator.has_holes:
            # A coarse cell may hold a whole sealed pocket, whose residual adds up to zero only to rounding.
            inverse_diagonals = self.values.reshape(-1, self.width, LANES)[:, 0]
            inverse_diagonals[inverse_diagonals > _UNCOUPLED] = 1
