"""Brandt's tau-extrapolation (section 2.3) for cell-centred grids.

The relative truncation error between a level and the next coarser one is ratio^2 - 1 times the level's own. That
part of it is added to the level's source, and the equations are solved again. Coarse cells along a wall or a patch
edge are left out: there tau also holds the difference between a mean and a point value, which does not extrapolate.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from amrmg.equations.system import System
from amrmg.errors import InputError
from amrmg.fields.field import Field
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import COVERED
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.options import Options
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.solvers.nonlinear.fas_level import FasLevel, FasLevels
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result


def _trusted(level: FasLevel) -> Doubles:
    """On the next coarser level: 1 where tau comes from the interior stencil of uncovered cells alone, else 0."""
    assert level.coarse
    assert level.state.transfer
    operator, cells = level.state.operators[0], level.state.cells
    marks = pad(operator.storage.flags == COVERED)
    for _ in range(1 + int(level.state.transfer.ratio.max())):
        operator.storage.share_ghosts(marks)
        marks[cells.addresses] += sum(marks[cells.addresses + sign * step] for step in cells.steps for sign in (-1, 1))
    marks[operator.sides.cells] = 1
    coarse = pad(np.ones(level.coarse.state.layout.size))
    level.state.transfer.restrict(marks, coarse)
    return pad(coarse == 0)


class ExtrapolatingEngine(SystemEngine):
    extrapolates = True

    def __init__(self, system: System, mesh: Hierarchy, options: Options) -> None:
        ratios = set(mesh.ratio[: mesh.domain.dimension].tolist())
        if options.nonlinear.startswith("fas") or options.order != 2 or options.coarsening == "semi":
            raise InputError("tau_extrapolation on cells needs order 2 and full coarsening, and does not use FAS")
        if any(size % 2 or size < 12 for size in mesh.domain.cells) or len(ratios) > 1:
            raise InputError("tau_extrapolation needs even counts of cells, 12 or more, and one ratio for all axes")
        super().__init__(system, mesh, replace(options, coarsening="full"))

    def _extrapolate(self) -> None:
        """The state must hold the solution of the plain equations."""
        self.newton.residual()
        self.jacobian.update(self.jacobian.right_side)
        levels = FasLevels(self.jacobian)
        levels.refresh(*np.ones((2, len(self.system.names))))
        found = []
        for level in reversed(levels.all[-len(self.state.levels) :]):
            assert level.coarse
            assert level.state.transfer
            level.restrict()
            share = _trusted(level) / (level.state.transfer.ratio.max() ** 2 - 1)
            found.append([pad(tau) for tau in level.prolongate([share * tau for tau in level.coarse.tau])])
        for state, tau in zip(self.state.levels, reversed(found), strict=True):
            state.tau = tau

    def describe(self) -> str:
        return f"tau-extrapolation, {super().describe()}"

    def solve(
        self,
        guess: Mapping[str, Field] | None,
        monitor: Monitor | None,
        reduction: float | None = None,
        *,
        in_place: bool = False,
    ) -> Result:
        for level in self.state.levels:
            level.tau = ()
        plain = super().solve(guess, monitor, reduction)
        with np.errstate(all="ignore"):
            self._extrapolate()
        second = super().solve(
            plain.fields, monitor and (lambda cycles, residual: monitor(plain.cycles + cycles, residual))
        )
        seconds = second.seconds | {"solve": plain.seconds["solve"] + second.seconds["solve"]}
        return replace(
            second, cycles=plain.cycles + second.cycles, residuals=plain.residuals + second.residuals, seconds=seconds
        )
