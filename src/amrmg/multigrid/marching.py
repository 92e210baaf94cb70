"""Smoothers that march through the cells in order, and Jacobi's, which needs none."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np

from amrmg.geometry.boxes import Vector, list_cells
from amrmg.kernels import marching as kernels
from amrmg.kernels.compiled import Doubles, Table
from amrmg.kernels.distributing import distribute
from amrmg.kernels.tables import ON_LEVEL, STRIDE
from amrmg.multigrid.level import Correction, Sweeper
from amrmg.multigrid.smoothers import Smoother
from amrmg.multigrid.waves import March


def _march(sweeper: Sweeper, signs: Vector) -> March:
    storage = sweeper.fine.operator.storage
    return March(storage.layout, storage.space.neighbours, signs)


def _arrays(level: Correction) -> tuple[Doubles, Doubles, Doubles]:
    """The stencil, e and r, which a method that marches keeps in float64."""
    return cast("tuple[Doubles, Doubles, Doubles]", (level.stencil.values, level.e, level.r))


class Jacobi(Smoother):
    def __init__(self, sweeper: Sweeper, omega: float) -> None:
        super().__init__(sweeper)
        self.omega, self._step = omega, self.level.layout.zeros()

    def sweep(self, number: int) -> None:
        self.level.residual(self._step, scaled=True)
        self._step *= self.omega
        self.level.e += self._step


class GaussSeidel(Smoother):
    """One sweep marches in each of `directions` in turn.

    With `with_flow_only`, a march skips cells where it runs against the flow, and every other sweep takes the
    directions in reverse, so that vortices of either sense are followed all the way round.
    """

    def __init__(
        self, sweeper: Sweeper, directions: Sequence[Vector], omega: float, *, with_flow_only: bool = False
    ) -> None:
        super().__init__(sweeper)
        self.omega, self.with_flow_only = omega, with_flow_only
        self._marches = [_march(sweeper, signs) for signs in directions]

    def sweep(self, number: int) -> None:
        level, stencil = self.level, self.level.stencil
        values, e, r = _arrays(level)
        for march in self._marches[:: -1 if self.with_flow_only and number % 2 else 1]:

            def relax(tiles: Table, blocks: Table, signs: Vector = march.signs) -> None:
                tables = tiles, blocks, stencil.rows, level.operator.dimension, stencil.width, values, signs
                kernels.gauss_seidel(*tables, e, r, self.omega, self.with_flow_only)

            level.share_ghosts(level.e)
            march.run(relax, [e])


class DistributedGaussSeidel(Smoother):
    """Always marches towards higher indices."""

    def __init__(self, sweeper: Sweeper, omega: float) -> None:
        super().__init__(sweeper)
        layout, flags = self.level.layout, self.level.operator.storage.flags
        self.omega, self._march = omega, _march(sweeper, layout.grid.used)
        self._owed = layout.zeros(), layout.zeros(), layout.zeros()
        index, block = list_cells(layout.own_boxes)
        cells, self._has_next = layout.address(block, index), layout.zeros(np.uint8)
        for axis in range(layout.grid.dimension):
            on_level = flags[cells + layout.blocks[block, STRIDE + axis]] & ON_LEVEL != 0
            self._has_next[cells[on_level & (index[:, axis] + 1 < layout.grid.shape[axis])]] |= 1 << axis

    def sweep(self, number: int) -> None:
        level, dimension = self.level, self.level.operator.dimension

        def relax(tiles: Table, blocks: Table) -> None:
            tables = tiles, blocks, level.stencil.rows, dimension, level.stencil.values, self._has_next
            distribute(*tables, self._owed, level.e, level.r, self.omega)

        level.share_ghosts(level.e)
        self._march.run(relax, [level.e, *self._owed[:dimension]])


def all_directions(dimension: int) -> list[Vector]:
    """Each differs from the one before along one axis, as a flow turns."""
    codes = [number ^ number >> 1 for number in range(2**dimension)]
    return [np.array([(axis < dimension) * (1 - 2 * (code >> axis & 1)) for axis in range(3)]) for code in codes]


class IncompleteLU(Smoother):
    """LU factors with the stencil's own pattern along `axes`. Along one axis they are exact: zebra line relaxation."""

    def __init__(self, sweeper: Sweeper, axes: Sequence[int], omega: float) -> None:
        super().__init__(sweeper)
        layout = self.level.layout
        signs = np.array([axis in axes for axis in range(3)], dtype=np.int64)
        self.omega = omega
        self._forward, self._backward = _march(sweeper, signs), _march(sweeper, -signs)
        self._colours = (0, 1) if len(axes) == 1 < layout.grid.dimension else (kernels.ALL_LINES,)
        self._inverse_pivots, self._step = layout.zeros(), layout.zeros()

    def factorise(self) -> None:
        stencil, signs = self.level.stencil, self._forward.signs
        x, y, z = (self.level.layout.zeros() if sign else self._step for sign in signs)

        def eliminate(tiles: Table, blocks: Table) -> None:
            tables = tiles, blocks, stencil.rows, self.level.operator.dimension, stencil.width, stencil.values
            kernels.factorise(*tables, signs, self._inverse_pivots, (x, y, z))

        self._forward.run(eliminate, [upper for upper, sign in zip((x, y, z), signs, strict=True) if sign])

    def sweep(self, number: int) -> None:
        level, stencil = self.level, self.level.stencil
        values, e, _ = _arrays(level)
        for colour in self._colours:
            level.residual(self._step, scaled=True)
            for march in (self._forward, self._backward):

                def solve(tiles: Table, blocks: Table, signs: Vector = march.signs, colour: int = colour) -> None:
                    tables = tiles, blocks, stencil.rows, level.operator.dimension, stencil.width, values
                    kernels.substitute(*tables, signs, self._inverse_pivots, self._step, e, self.omega, colour)

                march.run(solve, [self._step])


class DampedSymmetric(IncompleteLU):
    """Symmetric Gauss-Seidel as a product of triangular factors, so that `omega` damps the sweep as a whole.

    A wide stencil needs that: a march against the flow amplifies short waves by up to 5/3.
    """

    def factorise(self) -> None:
        self._inverse_pivots.fill(1)
