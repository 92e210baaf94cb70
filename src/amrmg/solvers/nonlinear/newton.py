"""Newton's method with multigrid for each step: damped, or modified as by de Vries (section 2)."""

from __future__ import annotations

import numpy as np

from amrmg.fields.states import State, assign, copy_of
from amrmg.kernels.compiled import Doubles
from amrmg.solvers.nonlinear.jacobian import Jacobian
from amrmg.solvers.nonlinear.progress import Progress

_FIRST_FORCING = 1e-2
_MOST_CYCLES_PER_STEP = 30
_STALE_RATE = 0.2
_TRIAL_CYCLES = 2
_LEAST_TRIAL = 2.0**-4
_LEAST_DAMPING = 2.0**-10
_LEAST_FIRST_DAMPING = 2.0**-50  # the Jacobian of a crude guess may be all but singular
_REMEMBERED_NORMS = 3  # a step may raise the residual, as long as it stays below one of these
_MOST_RISE, _NOTABLE_RISE = 4.0, 1.5
_SUFFICIENT_DECREASE = 1e-4


class Newton:
    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.state, self.options = jacobian, jacobian.state, jacobian.options

    def residual(self) -> Doubles:
        return self.state.residual(self.jacobian.right_side)

    def move(self, start: State, step: State, damping: float = 1.0) -> Doubles:
        """Go from `start` along `step`, and return the norms there."""
        assign(self.state.u, start)
        for composite, change in zip(self.state.composites, step, strict=True):
            for level, array in zip(composite.levels, change, strict=True):
                level.add(array, damping)
        return self.residual()

    def _wanted(self, progress: Progress) -> Doubles:
        """Each linear solve aims at what the step can gain, judging by the last one (Eisenstat and Walker)."""
        history = progress.residuals
        forcing = _FIRST_FORCING
        if len(history) > 1 and history[-2]:
            forcing = min((history[-1] / history[-2]) ** 2, _FIRST_FORCING)
        if self.state.system.is_linear:
            forcing = 0.0
        elif progress.near or not self.state.system.is_local:
            forcing = min(forcing, _FIRST_FORCING**2)
        # An unknown whose own residual is small still takes on error from the others.
        return np.maximum(forcing * history[-1] * progress.references, progress.targets / 2)

    def _is_stale(self, progress: Progress) -> bool:
        """The modified method keeps its Jacobian: always if the steps are counted, else while it serves."""
        if self.options.nonlinear != "modified-newton":
            return not progress.near or progress.residuals[-1] > _STALE_RATE**2 * progress.residuals[-2]
        return not self.options.newton_steps and progress.residuals[-1] > _STALE_RATE * progress.residuals[-2]

    def run(self, progress: Progress) -> None:
        """Follows a first residual, which `progress` has recorded."""
        options, jacobian = self.options, self.jacobian
        steps = 0
        while not progress.status or (options.newton_steps and steps < options.newton_steps):
            if options.asks_to_stop(self.state.comm):
                progress.status = "stopped"
                return
            if steps == 0 or self._is_stale(progress):
                jacobian.update(jacobian.right_side)
            start = copy_of(self.state.u)
            limit = (
                progress.cycles_left
                if self.state.system.is_linear
                else min(progress.cycles_left, _MOST_CYCLES_PER_STEP)
            )
            wanted = (
                np.where(progress.references > 0, self._wanted(progress), np.inf)
                if progress.references.any()
                else progress.targets
            )
            progress.cycles += jacobian.solve(
                wanted, options.cycles_per_step or max(limit, 1), fixed=bool(options.cycles_per_step)
            )
            norms = self.move(start, jacobian.solution)
            steps += 1
            if options.newton_steps:
                progress.record(norms)
                if np.isfinite(norms).all():
                    progress.status = "fixed_count" if steps == options.newton_steps else ""
                else:
                    return
            else:
                self._accept_or_damp(progress, start, norms)

    def _accept_or_damp(self, progress: Progress, start: State, norms: Doubles) -> None:
        jacobian = self.jacobian
        if len(progress.residuals) == 1:
            progress.find_driven(norms)
        stuck = progress.residuals[-1] / 2 < progress.relative(norms) < np.inf or not progress.residuals[-1]
        if stuck and np.isfinite(norms).all():
            if status := progress.floor_status(jacobian.solution, norms):
                progress.record(norms)
                progress.status = status
                return
            has_risen = progress.relative(norms) > _NOTABLE_RISE * progress.residuals[-1]
            if not has_risen and progress.is_stranded(jacobian.sizes(jacobian.solution), jacobian.sizes(start)):
                progress.record(norms)
                progress.give_up("the corrections vanish, so the Jacobian may be singular")
                return
        limit = min(max(progress.residuals[-_REMEMBERED_NORMS:]), _MOST_RISE * progress.residuals[-1])
        if progress.relative(norms) < limit or (norms <= progress.targets).all():
            progress.record(norms, jacobian.solution)
            return
        damping, step = 1.0, copy_of(jacobian.solution)
        if progress.shorten:
            shorter = progress.shorten(start, step)
            trial = self.move(start, shorter)
            helps = progress.relative(trial) < _NOTABLE_RISE * limit and jacobian.sizes(shorter).any()
            if helps or (trial <= progress.targets).all():
                progress.record(trial, shorter)
                return
            norms = self.move(start, step)
        # At zero, a Jacobian that small is rounding noise, and would send the step either way.
        is_crude = not progress.near and len(progress.residuals) == 1 and jacobian.sizes(start).any()
        least = _LEAST_FIRST_DAMPING if is_crude else _LEAST_DAMPING
        while damping >= least and progress.cycles_left > 0:
            if progress.relative(norms) < (1 - _SUFFICIENT_DECREASE * damping) * limit:
                progress.record(norms, step)
                return
            if (
                damping >= _LEAST_TRIAL
                and np.isfinite(norms).all()
                and self._comes_nearer(progress, start, step, damping)
            ):
                progress.record(self.move(start, step, damping), step)
                return
            damping /= 2
            norms = self.move(start, step, damping)
        assign(self.state.u, start)
        self.residual()
        progress.give_up("no part of Newton's step brings it nearer")

    def _comes_nearer(self, progress: Progress, start: State, step: State, damping: float) -> bool:
        """Deuflhard's test: whether the next step would be shorter. A stiff term can raise the residual regardless."""
        jacobian = self.jacobian
        lengths = jacobian.sizes(step)
        scales = np.maximum(jacobian.sizes(start), lengths)
        scales[scales == 0] = np.inf
        progress.cycles += jacobian.solve(np.zeros(len(scales)), min(_TRIAL_CYCLES, progress.cycles_left))
        return bool(np.max(jacobian.sizes(jacobian.solution) / scales) <= (1 - damping / 2) * np.max(lengths / scales))
