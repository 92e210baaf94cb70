"""Smoothers on a grid of nodes. Those that march do so in the order of one process, on any number of ranks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from amrmg.kernels import nodes as kernels
from amrmg.kernels.compiled import Doubles, Indices
from amrmg.multigrid.level import Stages
from amrmg.multigrid.smoothers import Smoother
from amrmg.nodes.correction import NodeCorrection, NodeLink

Offset = tuple[int, int, int]

# de Vries's patterns: the diagonals that the factors have besides those of the matrix, and their mirror images.
_FILL: dict[str, list[Offset]] = {"ilu-7": [(-1, 1, 0)], "ilu-9": [(-1, 1, 0), (-2, 1, 0)]}
_OVER_RELAXATION = {1: 1.0, 2: 1.15, 3: 1.25}


class NodeSmoother(Smoother):
    """The coarsest grid has no `link`."""

    level: Any

    def __init__(self, level: NodeCorrection, link: NodeLink | None, omega: float) -> None:
        self.level, self.link, self.omega = level, link, omega

    def smooth(self, sweeps: int, before: Stages, after: Stages, from_zero: bool) -> None:
        if from_zero:
            self.level.e.fill(0)
        if self.link:
            self.link.run(before)
        for number in range(sweeps):
            self.sweep(number)
        self.level.work.swept_cells += sweeps * self.level.cells


class Coloured(NodeSmoother):
    """Jacobi's method with one colour, red-black Gauss-Seidel with two."""

    def __init__(self, level: NodeCorrection, link: NodeLink | None, omega: float, colours: int) -> None:
        super().__init__(level, link, omega)
        colour = level.operator.grid.index[level.operator.rows].sum(axis=1) % colours
        self._colours = [np.flatnonzero(colour == each) for each in range(colours)]

    def sweep(self, number: int) -> None:
        level, operator = self.level, self.level.operator
        for rows in self._colours:
            before = operator.halo.extended(level.e)
            kernels.relax_rows(rows, operator.columns, level.matrix, before, level.r, self.omega, level.e)


class Marching(NodeSmoother):
    """Triangular solves on a pattern of offsets, in natural order. Couplings across a periodic side are left out."""

    def __init__(self, level: NodeCorrection, link: NodeLink | None, omega: float, fill: Sequence[Offset] = ()) -> None:
        super().__init__(level, link, omega)
        operator, grid = level.operator, level.operator.grid
        stencil = [(0, 0, 0), *(tuple((2 * (s % 2) - 1) * (a == s // 2) for a in range(3)) for s in operator.sides)]
        mirrored = [tuple(-step for step in offset) for offset in fill]
        self.pattern = sorted([*stencil, *fill, *mirrored], key=lambda offset: offset[::-1])
        self.centre = len(self.pattern) // 2
        self._slots = [self.pattern.index(offset) for offset in stencil]
        neighbours = (grid.index[operator.rows] + offset for offset in self.pattern)
        keys = [np.where(((at >= 0) & (at < grid.shape)).all(axis=1), grid.keys_of(at), -1) for at in neighbours]
        self.halo, self.columns = grid.reach(np.stack(keys, axis=1))
        self.factors = np.zeros((self.halo.size, len(self.pattern)))

    def _triangle(self, upper: bool) -> tuple[int, int]:
        return (self.centre + 1, len(self.pattern)) if upper else (0, self.centre)

    def _find_waves(self, upper: bool) -> list[Indices]:
        """The rows of a wave wait only for each other, and for earlier waves of other ranks."""
        comm, rows = self.halo.comm, self.level.operator.rows
        order, waves = np.arange(len(rows))[:: -1 if upper else 1].copy(), np.zeros(self.halo.size)
        while comm.max(kernels.count_waves(order, self.columns, *self._triangle(upper), self.halo.own, waves)):
            self.halo.share(waves)
        order = order[np.argsort(waves[rows[order]], kind="stable")]
        return np.split(order, np.searchsorted(waves[rows[order]], np.arange(1, comm.max(waves.max()) + 1)))

    @cached_property
    def _forward(self) -> list[Indices]:
        return self._find_waves(upper=False)

    @cached_property
    def _backward(self) -> list[Indices]:
        return self._find_waves(upper=True)

    def march(self, work: Callable[[Indices], None], handed_on: Doubles, *, upper: bool = False) -> None:
        for number, wave in enumerate(self._backward if upper else self._forward):
            if number:
                self.halo.share(handed_on)
            work(wave)

    def factorise(self) -> None:
        self.factors.fill(0)
        self.factors[self.level.operator.rows[:, None], self._slots] = self.level.matrix

    def defect(self) -> Doubles:
        return np.pad(self.level.defect(self.level.e, self.level.r), (0, self.halo.size - self.halo.own))

    def substitute(self, x: Doubles, *, upper: bool, divide: bool) -> None:
        arguments = self.columns, *self._triangle(upper), self.factors, divide, x
        self.march(lambda wave: kernels.substitute_rows(wave, *arguments), x, upper=upper)


class GaussSeidel(Marching):
    def __init__(self, level: NodeCorrection, link: NodeLink | None, omega: float, *, symmetric: bool) -> None:
        super().__init__(level, link, omega)
        self._directions = (False, True) if symmetric else (False,)

    def factorise(self) -> None:
        super().factorise()
        self.factors[:, self.centre] /= self.omega

    def sweep(self, number: int) -> None:
        for upper in self._directions:
            change = self.defect()
            self.substitute(change, upper=upper, divide=True)
            self.level.e += change[: self.halo.own]
        self.level.work.swept_cells += (len(self._directions) - 1) * self.level.cells


class IncompleteLU(Marching):
    """The factors' product equals the matrix on the pattern."""

    @cached_property
    def _sums(self) -> Indices:
        slot_of = {offset: slot for slot, offset in enumerate(self.pattern)}
        return np.array([[slot_of.get(tuple(np.add(a, b)), -1) for b in self.pattern] for a in self.pattern])

    def factorise(self) -> None:
        super().factorise()
        self.march(lambda wave: kernels.eliminate_rows(wave, self.columns, self._sums, self.factors), self.factors)

    def sweep(self, number: int) -> None:
        change = self.defect()
        self.substitute(change, upper=False, divide=False)
        self.substitute(change, upper=True, divide=True)
        self.level.e += self.omega * change[: self.halo.own]


def named_smoother(
    name: str, level: NodeCorrection, link: NodeLink | None, omega: float | None
) -> tuple[NodeSmoother, int]:
    """The smoother, and its usual count of sweeps."""
    dimension = level.operator.grid.dimension
    match name:
        case "red-black":
            return Coloured(level, link, omega or _OVER_RELAXATION[dimension], 2), 2
        case "jacobi":
            return Coloured(level, link, omega or 2 * dimension / (2 * dimension + 1), 1), 3
        case "gauss-seidel":
            return GaussSeidel(level, link, omega or 1.0, symmetric=False), 2
        case "symmetric":
            return GaussSeidel(level, link, omega or 1.0, symmetric=True), 1
    return IncompleteLU(level, link, omega or 1.0, _FILL.get(name, ())), 1
