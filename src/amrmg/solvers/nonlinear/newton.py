"""Newton's method with multigrid for each step: damped, or modified as by de Vries (section 2)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.operators.bounds import clip_to_bounds
from amrmg.solvers.iteration import Iteration, Target
from amrmg.solvers.nonlinear.jacobian import Jacobian
from amrmg.solvers.record import Change
from amrmg.solvers.stopping import NEGLIGIBLE_STEP, StoppingRule
from amrmg.spaces.states import State, assign, copy_of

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


def _step(arrays: State) -> Change:
    return Change(arrays, is_newton=True)


class Newton(Iteration[StoppingRule]):
    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.state, self.options = jacobian, jacobian.state, jacobian.options
        # From a start and a step that has failed, a better step than a damped one, if the problem knows of any.
        self.shorten: Callable[[State, State], State] | None = None
        self._steps = 0

    def residual(self) -> Doubles:
        return self.state.residual(self.jacobian.right_side)

    def move(self, start: State, step: State, damping: float = 1.0) -> Doubles:
        """Go from `start` along `step`, and return the norms there."""
        assign(self.state.u, start)
        self.state.add(step, damping)
        clip_to_bounds(self.state.u, self.state.system.bounds)
        norms = self.residual()
        if self.state.system.bounds and not np.isfinite(norms).all():  # as with a logarithm
            clip_to_bounds(self.state.u, self.state.system.bounds, short_of=start)
            return self.residual()
        return norms

    def _wanted(self, rule: StoppingRule) -> Doubles:
        """Each linear solve aims at what the step can gain, judging by the last one (Eisenstat and Walker)."""
        history = rule.residuals
        forcing = _FIRST_FORCING
        if len(history) > 1 and history[-2]:
            forcing = min((history[-1] / history[-2]) ** 2, _FIRST_FORCING)
        if self.state.system.is_affine:
            forcing = 0.0
        elif rule.in_time or not self.state.system.is_local:
            forcing = min(forcing, _FIRST_FORCING**2)
        # An unknown whose own residual is small still takes on error from the others.
        wanted = np.maximum(forcing * history[-1] * rule.references, rule.targets / 2)
        return np.where(rule.references > 0, wanted, np.inf) if rule.references.any() else rule.targets

    def _is_stale(self, rule: StoppingRule) -> bool:
        """The modified method keeps its Jacobian: always if the steps are counted, else while it serves."""
        if self.options.nonlinear != "modified-newton":
            return not rule.in_time or rule.residuals[-1] > _STALE_RATE**2 * rule.residuals[-2]
        return not self.options.newton_steps and rule.residuals[-1] > _STALE_RATE * rule.residuals[-2]

    def _solve(self, rule: StoppingRule) -> Target:
        """Leave the step in the Jacobian's solution."""
        jacobian, count = self.jacobian, self.options.cycles_per_step
        if self._steps == 0 or self._is_stale(rule):
            jacobian.update(jacobian.right_side)
        self._steps += 1
        limit = rule.cycles_left if self.state.system.is_affine else min(rule.cycles_left, _MOST_CYCLES_PER_STEP)
        # Near a kink, differenced products are not linear. A step in time then gains more from a new Jacobian.
        impatient = rule.in_time and not self.state.system.is_local
        target = Target(
            self._wanted(rule), count or max(limit, 1), fixed=bool(count), is_step=True, impatient=impatient
        )
        rule.cycles += jacobian.solve(target).cycles
        return target

    def run(self, judge: StoppingRule) -> None:
        self._steps = 0
        if self.options.newton_steps:
            judge.status = ""
        super().run(judge)

    def advance(self, judge: StoppingRule) -> None:
        start = copy_of(self.state.u)
        self._solve(judge)
        norms = self.move(start, self.jacobian.solution)
        if not self.options.newton_steps:
            self._accept_or_damp(judge, start, norms)
            return
        judge.record(norms)
        if np.isfinite(norms).all():
            judge.status = "fixed_count" if self._steps == self.options.newton_steps else ""

    def solve_linear(self, rule: StoppingRule) -> None:
        """Where the Jacobian is the operator itself, the residual of its cycles is that of the equations."""
        self._steps = 0
        norms = self._solve(rule).norms
        self.state.add(self.jacobian.solution, 1.0)
        rule.record(norms, _step(self.jacobian.solution))
        if rule.status != "converged":
            self.residual()

    def _accept_or_damp(self, rule: StoppingRule, start: State, norms: Doubles) -> None:
        jacobian = self.jacobian
        if len(rule.residuals) == 1:
            rule.find_driven(norms)
        stuck = rule.residuals[-1] / 2 < rule.relative(norms) < np.inf or not rule.residuals[-1]
        if stuck and np.isfinite(norms).all():
            if status := rule.floor_status(norms, _step(jacobian.solution)):
                rule.record(norms)
                rule.status = status
                return
            has_risen = rule.relative(norms) > _NOTABLE_RISE * rule.residuals[-1]
            if not has_risen and (jacobian.sizes(jacobian.solution) <= NEGLIGIBLE_STEP * jacobian.sizes(start)).all():
                rule.record(norms)
                rule.give_up("the corrections vanish, so the Jacobian may be singular")
                return
        limit = min(max(rule.residuals[-_REMEMBERED_NORMS:]), _MOST_RISE * rule.residuals[-1])
        if rule.relative(norms) < limit or (norms <= rule.targets).all():
            rule.record(norms, _step(jacobian.solution))
            return
        damping, step = 1.0, copy_of(jacobian.solution)
        if self.shorten:
            shorter = self.shorten(start, step)
            trial = self.move(start, shorter)
            helps = rule.relative(trial) < _NOTABLE_RISE * limit and jacobian.sizes(shorter).any()
            if helps or (trial <= rule.targets).all():
                rule.record(trial, _step(shorter))
                return
            norms = self.move(start, step)
        # At zero, a Jacobian that small is rounding noise, and would send the step either way.
        is_crude = not rule.in_time and len(rule.residuals) == 1 and jacobian.sizes(start).any()
        least = _LEAST_FIRST_DAMPING if is_crude else _LEAST_DAMPING
        while damping >= least and rule.cycles_left > 0:
            if rule.relative(norms) < (1 - _SUFFICIENT_DECREASE * damping) * limit:
                rule.record(norms, _step(step))
                return
            if damping >= _LEAST_TRIAL and np.isfinite(norms).all() and self._comes_nearer(rule, start, step, damping):
                rule.record(self.move(start, step, damping), _step(step))
                return
            damping /= 2
            norms = self.move(start, step, damping)
        assign(self.state.u, start)
        self.residual()
        rule.give_up("no part of Newton's step brings it nearer")

    def _comes_nearer(self, rule: StoppingRule, start: State, step: State, damping: float) -> bool:
        """Deuflhard's test: whether the next step would be shorter. A stiff term can raise the residual regardless."""
        jacobian = self.jacobian
        lengths = jacobian.sizes(step)
        scales = np.maximum(jacobian.sizes(start), lengths)
        scales[scales == 0] = np.inf
        rule.cycles += jacobian.solve(Target(np.zeros(len(scales)), min(_TRIAL_CYCLES, rule.cycles_left))).cycles
        return bool(np.max(jacobian.sizes(jacobian.solution) / scales) <= (1 - damping / 2) * np.max(lengths / scales))
