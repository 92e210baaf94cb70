"""Relaxing islands as wholes.

An island is a group of cells that conducts far better than what surrounds it, such as a bubble in a pressure equation.
An error that is constant on it leaves almost no residual, so a smoother cannot remove it. Nor can a coarse grid, once
its cells are too large to show the island or to keep it apart from the next. Each island then costs GMRES a cycle.
So every level adds to each of its islands the constant that balances the island's equations in sum.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from amrmg.geometry.boxes import Indices
from amrmg.kernels import islands as kernels
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import LANES
from amrmg.kernels.tables import STRIDE
from amrmg.multigrid.island_search import WEAK, Members, find_islands
from amrmg.multigrid.level import Correction
from amrmg.operators.level import LevelOperator
from amrmg.parallel.communicator import Communicator
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import is_uniform

# The sum of an island's block of the matrix, over the sum of its diagonal. Below this range it is only rounding, as
# for a region that is cut off. Above it, walls or a reaction hold the island so firmly that smoothing is enough.
_LEAST_HOLD, _MOST_HOLD = 1e-13, 0.05
# GMRES deals with fewer islands than this in less time than their relaxation would take.
_FEWEST = 10


def has_jumps(levels: Sequence[LevelOperator]) -> bool:
    """Whether the diffusion changes steeply enough from cell to cell to make an island. Collective."""
    found = any(
        kernels.has_jump(level.layout.blocks, axis, diffusion, WEAK)
        for level in levels
        for axis, diffusion in enumerate(level.diffusion)
        if not is_uniform(diffusion)
    )
    return bool(levels[0].layout.comm.max(found))


class _Sums:
    """Sums over each island, with the same bits however the islands are cut up."""

    def __init__(self, members: Members, comm: Communicator) -> None:
        self._islands, self._shared, self._comm = members.islands, members.shared, comm
        self._sizes = members.sizes
        self._present, self._starts = np.unique(members.islands, return_index=True)

    def _reduced(self, operation: np.ufunc, terms: Floats) -> Floats:
        result = np.zeros(len(self._sizes))
        result[self._present] = operation.reduceat(terms, self._starts)
        if self._shared and self._comm.size > 1:
            across_ranks = self._comm.sum if operation is np.add else self._comm.maxima
            result[: self._shared] = across_ranks(result[: self._shared])
        return result

    def of(self, terms: Floats) -> Floats:
        """Adding and subtracting a large number rounds the terms to a grid on which addition is exact."""
        bounds = self._reduced(np.maximum, abs(terms)) * self._sizes
        large = np.ldexp(6.0, np.frexp(bounds)[1])[self._islands]
        return self._reduced(np.add, (terms + large) - large)


class _Relaxation:
    """One Jacobi step in the islands' constants, for the present stencil."""

    def __init__(self, level: Correction, members: Members) -> None:
        self._level, self._members, self._sums = level, members, _Sums(members, level.layout.comm)
        self._cells, volumes = _describe_cells(level, members.cells)
        self._weights = volumes / level.stencil.values[self._cells[:, kernels.STENCIL]]
        holds, diagonals = self._sums.of(self._weights * self._unbalanced_shares()), self._sums.of(self._weights)
        floats = (holds > _LEAST_HOLD * diagonals) & (holds < _MOST_HOLD * diagonals)
        self._inverse_holds = np.divide(1, holds, out=np.zeros(len(holds)), where=floats)
        self.count = int(floats[: members.shared].sum() + level.layout.comm.sum(floats[members.shared :].sum())[0])

    def _unbalanced_shares(self) -> Floats:
        """In each cell, A times the indicator of the cell's island, over the diagonal."""
        cells, shares = self._cells, np.ones(len(self._cells))
        for side in range(2 * self._level.operator.dimension):
            weights = self._level.stencil.values[cells[:, kernels.STENCIL] + (1 + side) * LANES]
            shares -= np.where(self._members.has_fellow[side], weights, 0.0)
        return shares

    def run(self) -> None:
        level = self._level
        level.share_ghosts(level.e)
        residuals: Doubles = np.empty(len(self._cells))
        kernels.scaled_residuals(
            self._cells, level.operator.dimension, level.stencil.values, level.e, level.r, residuals
        )
        constants = self._sums.of(residuals * self._weights) * self._inverse_holds
        level.e[self._members.cells] += constants[self._members.islands]


def _describe_cells(level: Correction, addresses: Indices) -> tuple[Indices, Floats]:
    """The list that the kernel reads, and the volumes."""
    layout, block = level.layout, level.layout.block_at(addresses)
    cells = np.zeros((len(addresses), 3), dtype=np.int64)
    for axis in range(layout.grid.dimension):
        cells[:, axis] = layout.index_at(addresses, axis)
    strides = layout.blocks[block, STRIDE + 1 : STRIDE + 3]
    return np.column_stack([addresses, level.stencil.places(block, cells), strides]), layout.grid.volumes(cells)


class Islands:
    """Those of one level. They are looked for when a cycle first asks, so other users of the level pay nothing."""

    def __init__(self, level: Correction) -> None:
        self.level, self._may_exist = level, False

    def forget(self, *, may_exist: bool) -> None:
        """The diffusion has changed."""
        self._may_exist = may_exist
        vars(self).pop("_members", None)

    def factorise(self) -> None:
        """The stencil has changed."""
        vars(self).pop("_relaxation", None)

    @cached_property
    def _members(self) -> Members | None:
        return find_islands(self.level.operator, _FEWEST) if self._may_exist else None

    @cached_property
    def _relaxation(self) -> _Relaxation | None:
        with self.level.profile.section(self.level.name, "find islands"):
            relaxation = self._members and _Relaxation(self.level, self._members)
        return relaxation if relaxation and relaxation.count >= _FEWEST else None

    def exist(self) -> bool:
        """Collective."""
        return self._relaxation is not None

    @property
    def were_found(self) -> bool:
        """Without looking for them."""
        return vars(self).get("_relaxation") is not None

    def relax(self) -> None:
        if self._relaxation:
            self._relaxation.run()
