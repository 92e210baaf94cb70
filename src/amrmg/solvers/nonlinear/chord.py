"""The quick way through a step in time: a Jacobian that is kept while it serves, and one cycle for each residual.

The cycle is built as if the terms in time outweighed all that reactions can do to smooth errors, as they do in a step
that is accurate. It may then be shallow, in single precision and without GMRES. The stopping rule judges the true
residual as always, and if that does not fall fast, the caller starts again with Newton's method.
"""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.multigrid.preconditioner import Preconditioner
from amrmg.operators.system_level import SystemResidual
from amrmg.solvers.iteration import Iteration
from amrmg.solvers.linear_cycles import scale_for
from amrmg.solvers.nonlinear.jacobian import Jacobian
from amrmg.solvers.record import Change
from amrmg.solvers.stopping import StoppingRule

_STALE_FALL = 0.1  # of the residual in one iteration
_SLOWEST_FALL = 0.4
_SINGLE_RANGE = 1e12  # between the residuals of unknowns that share one scale in single precision


class Chord(Iteration[StoppingRule]):
    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian, self._state = jacobian, jacobian.state
        self._residual: tuple[Preconditioner, SystemResidual] | None = None
        self._scale, self._is_fresh = 1.0, True

    @property
    def suits(self) -> bool:
        """Whether only reactions are nonlinear, nothing flows, and the options leave the method open."""
        system, options = self._state.system, self._jacobian.options
        is_open = options.nonlinear == "newton" and not (options.newton_steps or options.cycles_per_step)
        is_plain = system.is_local and not (system.is_linear or system.enthalpies or system.ghosts > 1)
        return is_open and is_plain and not any(self._state.holes.found)

    def attempt(self, rule: StoppingRule, norms: Doubles, rates: Doubles) -> bool:
        """Follows a residual with these `norms`. `rates` are each unknown's least reaction by its terms in time.

        Tells whether the rule is met. If not, the state may be anything.
        """
        jacobian, references = self._jacobian, rule.references
        are_alike = references.max() <= _SINGLE_RANGE * references.min()
        jacobian.update(jacobian.right_side, assemble=False, least_reactions=rates, may_be_single=bool(are_alike))
        preconditioner = jacobian.preconditioner
        if preconditioner.multigrids[0].method.accelerated:
            return False
        preconditioner.assemble()
        if self._residual is None or self._residual[0] is not preconditioner:
            self._residual = (
                preconditioner,
                SystemResidual(self._state.levels, preconditioner.residuals, self._state.profile),
            )
        self._scale, self._is_fresh = self._scale_for(norms), True
        preconditioner.take_residuals(jacobian.right_side, self._scale)
        rule.record(norms)
        while not rule.status:  # too brief to be worth polling for a request to stop
            self.advance(rule)
        return rule.status == "converged"

    def _scale_for(self, norms: Doubles) -> float:
        return scale_for(norms.max()) if self._jacobian.preconditioner.is_single else 1.0

    def advance(self, judge: StoppingRule) -> None:
        assert self._residual
        preconditioner, residual = self._residual
        corrections, unit = preconditioner.run_cycle()
        change = Change(corrections, 1 / self._scale / unit)
        self._state.add(change.arrays, change.factor)
        judge.cycles += 1
        self._scale = self._scale_for(judge.norms)
        judge.record(residual.run(self._scale), change)
        if judge.status:
            return
        fall = judge.residuals[-1] / (judge.residuals[-2] or np.nan)
        if not fall < (_SLOWEST_FALL if self._is_fresh else 1.0):
            judge.give_up("the chord iteration is slow")
        elif fall > _STALE_FALL and (fall * judge.norms > judge.targets).any():
            self._jacobian.renew_reactions()
            self._is_fresh = True
        else:
            self._is_fresh = False
