"""Repeating FAS cycles until the tolerance is met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from amrmg.fields.states import assign, copy_of, difference
from amrmg.operators.system_level import average_down
from amrmg.solvers import stopping
from amrmg.solvers.krylov import Accelerator
from amrmg.solvers.nonlinear import fas
from amrmg.solvers.nonlinear.fas_level import FasLevel, FasLevels
from amrmg.solvers.nonlinear.newton import Newton
from amrmg.solvers.nonlinear.progress import Progress

_MOST_RISE = 10.0
_RESCUE_REDUCTION = 0.01


class FasIteration:
    """FAS has no damping. Where its cycles go astray, damped Newton steps bring the iterate nearer for it to go on."""

    def __init__(self, newton: Newton) -> None:
        self.newton, self.jacobian, self.state, self.options = newton, newton.jacobian, newton.state, newton.options
        self.wants_refinement: Callable[[FasLevel], bool] | None = None
        self._levels: FasLevels | None = None

    def run(self, progress: Progress) -> None:
        """Follows a first residual, which `progress` has recorded."""
        first_pass = not progress.warm and (self.options.cycle == "FMG" or self.options.nonlinear == "fas-dual")
        while not progress.status:
            self._cycle(progress, first_pass)
            if not progress.status:
                self._rescue(progress)
            first_pass = False

    def _rescue(self, progress: Progress) -> None:
        norms = self.newton.residual()
        wanted = max(_RESCUE_REDUCTION * progress.relative(norms), progress.rtol)
        steps = Progress(self.options, replace(progress.yardstick, references=progress.references), None, rtol=wanted)
        steps.cycles = progress.cycles
        steps.record(norms)
        self.newton.run(steps)
        progress.cycles = steps.cycles
        progress.record(self.newton.residual())
        if steps.status != "converged":
            progress.status, progress.cause = steps.status, steps.cause

    def _prepared_levels(self, progress: Progress, first_pass: bool) -> list[FasLevel]:
        self.jacobian.update(self.jacobian.right_side)
        if self._levels is None or self._levels.preconditioner is not self.jacobian.preconditioner:
            self._levels = FasLevels(self.jacobian)
        self._levels.refresh(progress.references, self.jacobian.sizes(self.state.u))
        levels = self._levels.all
        for level in reversed(levels[1:]):
            if first_pass:
                average_down([levels[level.number - 1].state, level.state])
            elif self.options.nonlinear == "fas-dual":
                level.restrict()
        return levels

    def _cycle(self, progress: Progress, first_pass: bool) -> None:
        """Until `progress` has a status, or else the cycles have gone astray."""
        options, levels = self.options, self._prepared_levels(progress, first_pass)
        dual = fas.DualForm(levels, options, 1 if first_pass else len(levels), self.wants_refinement)
        accelerator, residuals = None, progress.residuals[-1:]
        while not progress.status:
            if options.asks_to_stop(self.state.comm):
                progress.status = "stopped"
                return
            start = copy_of(self.state.u)
            if options.nonlinear == "fas-dual":
                dual.solve()
            elif first_pass and not progress.cycles:
                fas.Accommodative(options).solve_upto_level(levels)
            else:
                fas.fixed_cycle(levels[-1])
            steps = difference(self.state.u, start)
            wanted = options.krylov == "gmres" or (options.krylov == "auto" and stopping.is_slow(residuals))
            if accelerator is None and wanted and options.nonlinear == "fas":
                accelerator = Accelerator([level for composite in self.state.composites for level in composite.levels])
            if accelerator:
                accelerator.improve([array for arrays in steps for array in arrays], 1.0)
            progress.cycles += 1
            norms = self.newton.residual()
            if progress.cycles == 1:
                progress.find_driven(norms)
            # A rise of the max norm is common and harmless, unless it also passes where the cycles set out.
            if progress.relative(norms) > _MOST_RISE * max(residuals[0], 1.0):
                assign(self.state.u, start)
                return
            progress.record(norms, steps)
            residuals.append(progress.residuals[-1])
            if dual.needs_refinement:
                progress.status = "needs_refinement"
            elif not progress.status and (stopping.is_flat(residuals) or dual.is_lost):
                progress.status = progress.floor_status(steps, norms)
                if stopping.has_stalled(residuals) or dual.is_lost:
                    return
