"""The outer iteration: a double-precision composite residual, corrected by one cycle at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from amrmg.fields.reductions import largest_magnitude, worst_place
from amrmg.kernels.compiled import Reals
from amrmg.kernels.tables import UNCOVERED
from amrmg.multigrid.multigrid import Multigrid
from amrmg.operators.composite import composite_residual
from amrmg.operators.fourth_order.residual import FourthOrder
from amrmg.operators.level import LevelOperator
from amrmg.solvers import stopping
from amrmg.solvers.krylov import Accelerator
from amrmg.solvers.offsets import extremes, wall_offset
from amrmg.solvers.singular import subtract_mean
from amrmg.validation import counted

Monitor = Callable[[int, float], None]
# The residual is scaled to a size near 1, and computed again if it comes out further off than this factor.
_SCALE_SLACK = 1e8
# Covered cells cancel out of the residual only to round-off, so they must not keep traces of an iterate this much
# worse than zero.
_FAR_OFF = 100.0


@dataclass
class Outcome:
    status: str
    residuals: list[float]  # relative; the first is that of the first guess
    explanation: str = ""
    turned_to_krylov: int | None = None

    @property
    def cycles(self) -> int:
        return len(self.residuals) - 1


def _scale_for(norm: float) -> float:
    """A power of two, so that scaling changes no bits."""
    return math.ldexp(1.0, min(max(-math.frexp(norm)[1], -1000), 1000))


class Iteration:
    def __init__(self, multigrid: Multigrid, fourth: FourthOrder | None = None) -> None:
        self.fourth = fourth
        self.multigrid, self.options, self.profile = multigrid, multigrid.method.options, multigrid.profile
        self.levels, self.comm = multigrid.operator.levels, multigrid.operator.comm
        self.scale = 1.0
        self._factor = math.inf  # from the last cycle's e to its change of u
        self.noise = 0.0  # a residual that the rounding of the data alone accounts for
        self.dropped_mean = 0.0  # with flow, a singular problem's imbalance is the mean of its last residual

    def _evaluate(self, levels: Sequence[LevelOperator], out: Sequence[Reals]) -> float:
        if self.fourth is None or levels is not self.levels:  # full multigrid's own stages stay second order
            return composite_residual(levels, out, self.scale, self.profile)
        with self.profile.section("all", "fourth order"):
            return self.fourth.linear_residual(out, self.scale)

    def residual(self, levels: Sequence[LevelOperator], out: Sequence[Reals], expected: float = 1.0) -> float:
        """Leave the scaled residual in `out`, and return its max norm."""
        self.scale = _scale_for(expected)
        local = self._evaluate(levels, out)
        with self.profile.section("all", "norm"):
            norm = self.comm.max(local)
        if 0 < norm < math.inf and not 1 / _SCALE_SLACK < norm * self.scale < _SCALE_SLACK:
            self.scale = _scale_for(norm)
            self._evaluate(levels, out)
        return norm

    def composite_norm(self, expected: float = 1.0) -> float:
        operator, residuals = self.multigrid.operator, [level.r for level in self.multigrid.levels]
        norm = self.residual(self.levels, residuals, expected)
        if self.multigrid.method.traits.singular and (self.levels[0].convection or self.fourth) and norm < math.inf:
            self.dropped_mean = subtract_mean(operator, residuals) / self.scale
            if self.fourth:
                for level, array in zip(self.levels, residuals, strict=True):
                    array *= level.storage.flags == UNCOVERED  # the test for round-off reads covered cells too
            return largest_magnitude(operator.storage.levels, residuals) / self.scale
        return norm

    def _fill(self, constant: float) -> None:
        for level in self.levels:
            level.u.fill(constant)

    def _norm_of_constant(self, constant: float) -> float:
        with self.multigrid.operator.solution_replaced():
            if constant:
                self._fill(constant)
            return self.composite_norm()

    def _offset(self, from_zero: bool) -> float:
        """The constant whose residual is the reference: that of the walls, or else the middle of the first guess."""
        offset = wall_offset(self.levels[0])
        if offset is None and not from_zero and not self.multigrid.method.traits.singular:
            return extremes([self.levels[0].layout], [self.levels[0].u]).middle
        return offset or 0.0

    def _visit(self, top: int) -> float:
        """One cycle from step `top` on the residual at hand; returns the factor from e to the change of u."""
        self.multigrid.cycle.visit(top)
        self._factor = 1 / self.scale / self.multigrid.unit
        return self._factor

    def _correct(self, top: int) -> float:
        multigrid, factor = self.multigrid, self._visit(top)
        for step in multigrid.cycle.steps[min(top, multigrid.base) : top + 1]:
            level = step.link.fine
            with self.profile.section(level.name, "update"):
                level.operator.add(level.e, factor)
        return factor

    def _full_multigrid(self, offset: float, expected: float) -> None:
        """Solve on the coarsest grid, then on each finer one interpolate and run one cycle."""
        multigrid, steps = self.multigrid, self.multigrid.cycle.steps
        for step in reversed(steps):
            with self.profile.section(step.link.fine.name, "interpolate"):
                step.link.transfer.restrict(step.link.fine.operator.source, step.link.coarse.operator.source)
        bottom = multigrid.bottom.level
        bottom.operator.u.fill(offset)
        self.residual([bottom.operator], [bottom.r], expected)
        multigrid.bottom.solve()
        bottom.operator.add(bottom.e, 1 / self.scale / multigrid.unit)
        for top, step in enumerate(steps):
            with self.profile.section(step.link.fine.name, "interpolate"):
                step.link.transfer.interpolate(step.link.coarse.operator.u, step.link.fine.operator.u)
            levels = [each.link.fine for each in steps[min(top, multigrid.base) : top + 1]]
            self.residual([level.operator for level in levels], [level.r for level in levels], expected)
            self._correct(top)

    def run(self, *, from_zero: bool, monitor: Monitor | None = None, reduction: float | None = None) -> Outcome:
        """Improve u, which must be zero if `from_zero` says so.

        A `reduction` takes the place of the tolerances, and is relative to the residual after the first cycle.
        """
        multigrid, options = self.multigrid, self.options
        offset = self._offset(from_zero)
        if from_zero and offset:
            self._fill(offset)
        reference = self.composite_norm() if from_zero else self._norm_of_constant(offset)
        if reference == 0:
            self._fill(offset)
        norms = [reference if from_zero or reference == 0 else self.composite_norm(reference)]
        rule = stopping.StoppingRule(multigrid, offset, reference, self.noise, reduction)
        accelerator = Accelerator(self.levels) if multigrid.method.accelerated else None
        outcome = Outcome("", [])
        while True:
            outcome.residuals.append(norms[-1] / (reference or 1.0))
            if monitor:
                monitor(outcome.cycles, outcome.residuals[-1])
            if (nearer := rule.nearer_offset(norms)) is not None:
                rule.refer_to(nearer, self._norm_of_constant(nearer))
                self.composite_norm(norms[-1])
            if rule.needs_trial_cycle(norms):
                self._visit(len(multigrid.cycle.steps) - 1)
                self.composite_norm(norms[-1])
            outcome.status = rule.verdict(norms, self.scale, self._factor)
            if not outcome.status and options.asks_to_stop(self.comm):
                outcome.status, outcome.explanation = "stopped", f"stopped on request after {outcome.cycles} cycles"
            if outcome.status:
                break
            if from_zero and multigrid.method.full_multigrid and not outcome.cycles:
                self._full_multigrid(offset, reference)
            else:
                if accelerator is None and options.krylov == "auto" and (self.fourth or stopping.is_slow(norms)):
                    accelerator, outcome.turned_to_krylov = Accelerator(self.levels), outcome.cycles
                factor = self._correct(len(multigrid.cycle.steps) - 1)
                if accelerator:
                    with self.profile.section("all", "Krylov"):
                        accelerator.improve([level.e for level in multigrid.levels], factor)
            if norms[-1] > _FAR_OFF * reference:
                multigrid.operator.average_down([level.u for level in self.levels])
            norms.append(self.composite_norm(norms[-1]))
        is_at_floor = outcome.status == "round_off" and offset and reduction is None
        if is_at_floor and norms[-1] <= options.rtol * self._norm_of_constant(0.0):
            outcome.status = "converged"  # as far as the rounding of the wall data allows
        if outcome.status == "not_converged":
            outcome.explanation = self._explain(outcome, norms, rule.target(norms) / reference)
        return outcome

    def _explain(self, outcome: Outcome, norms: Sequence[float], wanted: float) -> str:
        if outcome.residuals[-1] <= wanted < math.inf:
            return (
                f"not converged: after {counted(outcome.cycles, 'cycle')} the residual is small, but "
                "the solution is still changing; max_cycles is too low for this tolerance"
            )
        place = worst_place(self.multigrid.operator.storage.levels, [level.r for level in self.multigrid.levels])
        grew = not norms[-1] <= 100 * min(norms[1:] or norms)
        verb = "diverged to" if grew else "stalled at" if stopping.has_stalled(norms) else "is still"
        return (
            f"not converged: after {counted(outcome.cycles, 'cycle')} the relative residual {verb} "
            f"{outcome.residuals[-1]:.3g} (wanted {wanted:.3g}), largest at {place}; "
            f"likely cause: {stopping.likely_cause(self.multigrid, norms)}"
        )
