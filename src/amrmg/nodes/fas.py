"""The operations of the full approximation scheme on one grid of nodes, as `fas.fixed_cycle` calls them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

from amrmg.kernels.compiled import Doubles
from amrmg.nodes.multigrid import NodeMultigrid
from amrmg.solvers.nonlinear import fas

# tau estimates the coarse grid's truncation error less the fine one's, which for second order is a quarter of it.
_EXTRAPOLATION = 4 / 3
_DIRECT_STEPS = 20
_DIRECT_REDUCTION = 1e-3
_DAMPINGS = (1, 0.5, 0.25, 0.1, 0.03, 0)


class NodeFasLevel:
    """With `extrapolates`, the tau that this level hands down aims at the differential solution (Brandt, 2.3)."""

    def __init__(self, multigrid: NodeMultigrid, number: int, coarse: NodeFasLevel | None) -> None:
        self.preconditioner, self.number, self.coarse = multigrid, number, coarse
        self.level = multigrid.levels[number]
        self.operator, self.y = self.level.operator, self.level.operator.u
        self.tau, self._handed_over = self.operator.grid.zeros(), self.operator.grid.zeros()
        self.extrapolates = False

    def _residual(self) -> Doubles:
        return self.operator.residual(self.preconditioner.state.removed_mean[0]) + self.tau

    def _linearise(self) -> None:
        self.level.r[:] = self._residual()
        self.preconditioner.linearise(self.number)

    def _size(self, values: Doubles) -> float:
        return self.operator.comm.max(abs(values).max(initial=0))

    def relax(self, sweeps: int) -> None:
        if sweeps:
            self._linearise()
            self.preconditioner.cycle.steps[self.number - 1].smoother.smooth(sweeps, (), (), True)
            self.y += self.level.e

    def solve_directly(self) -> None:
        """Newton steps, each damped until it lowers the residual; or the set count of sweeps."""
        multigrid, first = self.preconditioner, 0.0
        for _ in range(_DIRECT_STEPS):
            self._linearise()
            multigrid.solve_coarsest()
            if multigrid.state.system.is_linear or multigrid.options.coarsest_sweeps:
                self.y += self.level.e
                return
            start, size = self.y.copy(), self._size(self.level.r)
            first = first or size
            for damping in _DAMPINGS:
                self.y[:] = start + damping * self.level.e if damping else start
                if (left := self._size(self._residual())) < size:
                    break
            if not _DIRECT_REDUCTION * first < left < size:
                return

    def restrict(self) -> None:
        """coarse y := inject y;  coarse tau := restrict(residual) - (coarse residual of inject y)."""
        coarse, link = self.coarse, self.preconditioner.links[self.number - 1]
        assert coarse
        covered = link.junction.covered
        link.junction.inject.put(self.y, coarse.y)
        link.junction.set_edges(coarse.y, self.y)
        coarse.tau.fill(0)
        coarse.tau[covered] = link.restrict(self._residual()) - coarse._residual()[covered]
        if self.extrapolates:
            coarse.tau *= _EXTRAPOLATION
        coarse._handed_over[:] = coarse.y

    def correct(self) -> None:
        """y := y + prolongate(coarse y - inject y)."""
        coarse, link = self.coarse, self.preconditioner.links[self.number - 1]
        assert coarse
        self.y[link.prolong.nodes] += link.prolong(coarse.y - coarse._handed_over)
        link.junction.set_edges(coarse.y, self.y)

    def interpolate(self) -> None:
        link = self.preconditioner.links[self.number - 1]
        assert self.coarse
        link.interpolate.put(self.coarse.y, self.y)
        link.junction.set_edges(self.coarse.y, self.y)

    def cycle(self, *, extrapolated: bool = False) -> None:
        """One cycle with this level as the finest."""
        self.tau.fill(0)
        cells = self.operator.grid.cells[: self.operator.grid.dimension]
        self.extrapolates = extrapolated and can_halve(cells.tolist())
        fas.fixed_cycle(cast("Any", self))
        self.extrapolates = False


def can_halve(cells: Sequence[int]) -> bool:
    """Whether the next coarser grid has exactly twice the spacing along every axis."""
    return all(count % 2 == 0 and count > 2 for count in cells)


def fas_levels_of(multigrid: NodeMultigrid) -> list[NodeFasLevel]:
    levels: list[NodeFasLevel] = []
    for number in range(len(multigrid.levels)):
        levels.append(NodeFasLevel(multigrid, number, levels[-1] if levels else None))
    return levels


def full_multigrid(levels: Sequence[NodeFasLevel], cycles: int, *, extrapolated: bool) -> None:
    """Brandt's fixed algorithm: each level starts from the cubic interpolant of the last, and takes a few cycles."""
    start_sweeps = levels[0].preconditioner.options.start_sweeps
    if start_sweeps:  # on the first guess, one grid up: the coarsest may be too coarse to show the solution
        levels[1].tau.fill(0)
        levels[1].relax(start_sweeps)
    else:
        levels[0].cycle()
    for level in levels[2 if start_sweeps else 1 :]:
        level.interpolate()
        for _ in range(cycles):
            level.cycle(extrapolated=extrapolated)
