"""Repeating FAS cycles until the tolerance is met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from amrmg.kernels.compiled import Doubles
from amrmg.operators.system_level import average_down
from amrmg.solvers.iteration import Cycling
from amrmg.solvers.krylov import CellVectors
from amrmg.solvers.nonlinear import fas
from amrmg.solvers.nonlinear.fas_level import FasLevel, FasLevels
from amrmg.solvers.nonlinear.newton import Newton
from amrmg.solvers.record import Change, has_stalled
from amrmg.solvers.stopping import StoppingRule
from amrmg.spaces.states import assign, copy_of, difference

_MOST_RISE = 10.0
_RESCUE_REDUCTION = 0.01


class FasCycles(Cycling[StoppingRule]):
    """FAS has no damping. Where its cycles go astray, damped Newton steps bring the iterate nearer for it to go on."""

    def __init__(self, newton: Newton) -> None:
        self.newton, self.jacobian, self.state, self.options = newton, newton.jacobian, newton.state, newton.options
        self.wants_refinement: Callable[[FasLevel], bool] | None = None
        self._levels: FasLevels | None = None

    def solve(self, rule: StoppingRule, *, warm: bool) -> None:
        if not rule.status:
            self._set_out(rule, not warm and (self.options.cycle == "FMG" or self.options.nonlinear == "fas-dual"))
            self.run(rule)

    def _rescue(self, rule: StoppingRule) -> None:
        norms = self.residual()
        wanted = max(_RESCUE_REDUCTION * rule.relative(norms), rule.rtol)
        steps = StoppingRule(self.options, replace(rule.yardstick, references=rule.references), rtol=wanted)
        steps.cycles = rule.cycles
        steps.record(norms)
        self.newton.run(steps)
        rule.cycles = steps.cycles
        rule.record(self.residual())
        if steps.status != "converged":
            rule.status, rule.cause = steps.status, steps.cause
        elif not rule.status:
            self._set_out(rule, first_pass=False)

    def _set_out(self, rule: StoppingRule, first_pass: bool) -> None:
        self.jacobian.update(self.jacobian.right_side)
        if self._levels is None or self._levels.preconditioner is not self.jacobian.preconditioner:
            self._levels = FasLevels(self.jacobian)
        self._levels.refresh(rule.references, self.jacobian.sizes(self.state.u))
        levels = self._levels.all
        for level in reversed(levels[1:]):
            if first_pass:
                average_down([levels[level.number - 1].state, level.state])
            elif self.options.nonlinear == "fas-dual":
                level.restrict()
        self._dual = fas.DualForm(levels, self.options, 1 if first_pass else len(levels), self.wants_refinement)
        self._needs_first_pass = first_pass and not rule.cycles
        self.begin(self.options.krylov if self.options.nonlinear == "fas" else "none")

    def vectors(self) -> CellVectors:
        return CellVectors([level for composite in self.state.composites for level in composite.levels])

    def residual(self) -> Doubles:
        return self.newton.residual()

    def take_cycle(self) -> Change:
        self._start = copy_of(self.state.u)
        if self.options.nonlinear == "fas-dual":
            self._dual.solve()
        elif self._needs_first_pass:
            fas.Accommodative(self.options).solve_upto_level(self._dual.levels)
        else:
            fas.fixed_cycle(self._dual.levels[-1])
        self._needs_first_pass = False
        return Change(difference(self.state.u, self._start))

    def advance(self, judge: StoppingRule) -> None:
        change, norms = self.accelerated_cycle(judge), self.residual()
        if judge.cycles == 1:
            judge.find_driven(norms)
        # A rise of the max norm is common and harmless, unless it also passes where the cycles set out.
        if judge.relative(norms) > _MOST_RISE * max(judge.streak[0], 1.0):
            assign(self.state.u, self._start)
            self._rescue(judge)
            return
        judge.record(norms, change)
        if self._dual.needs_refinement:
            judge.status = "needs_refinement"
        if not judge.status and self._dual.is_lost:
            judge.status = judge.floor_status(norms, change)
        if not judge.status and (self._dual.is_lost or has_stalled(judge.streak)):
            self._rescue(judge)
