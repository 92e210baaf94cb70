"""Cycles on one linear equation: a double-precision composite residual, corrected by one cycle at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import UNCOVERED
from amrmg.kernels.vectors import largest_step
from amrmg.multigrid.level import Correction
from amrmg.multigrid.multigrid import Multigrid
from amrmg.operators.composite import CompositeResidual, composite_residual
from amrmg.operators.fourth_order.residual import FourthOrder
from amrmg.parallel.program import Program, perform
from amrmg.solvers.iteration import Cycling
from amrmg.solvers.krylov import CellVectors
from amrmg.solvers.offsets import Extremes, extremes, wall_offset
from amrmg.solvers.record import Change, Monitor, gain
from amrmg.solvers.singular import subtract_mean
from amrmg.solvers.stopping import LAST_PLACES, Gauge, StoppingRule, Yardstick
from amrmg.spaces.activity import Mask, fill_inactive
from amrmg.spaces.reductions import largest_magnitude, worst_place

# The residual is scaled to a size near 1, and computed again if it comes out further off than this factor.
_SCALE_SLACK = 1e8
# Covered cells cancel out of the residual only to round-off, so they must not keep traces of an iterate this much
# worse than a constant.
_FAR_OFF = 100.0
_WIDE_ROUNDING = 8  # how much the one-sided stencils of fourth order magnify the rounding of u


def scale_for(norm: float) -> float:
    """A power of two that brings a residual into the range of float32, and changes no bits."""
    return math.ldexp(1.0, min(max(-math.frexp(norm)[1], -1000), 1000))


def _is_off_scale(norm: float, scale: float) -> bool:
    return 0 < norm < math.inf and not 1 / _SCALE_SLACK < norm * scale < _SCALE_SLACK


class LinearCycles(Cycling[StoppingRule]):
    """The levels hold `scale` times the residual, whose max norm is `norm`."""

    def __init__(self, multigrid: Multigrid, fourth: FourthOrder | None = None) -> None:
        self.fourth = fourth
        self.multigrid, self.options, self.profile = multigrid, multigrid.method.options, multigrid.profile
        self.levels, self.comm = multigrid.operator.levels, multigrid.operator.comm
        self.scale = self.norm = self._reference = 1.0
        self.dropped_mean = 0.0  # with flow, a singular problem's imbalance is the mean of its last residual
        self._residuals, self._largest_at_fourth_order = [level.r for level in multigrid.levels], 0.0
        self._composite = CompositeResidual(self.levels, self._residuals, self.profile)

    def _residual_program(self, expected: float) -> Program:
        """It leaves `scale` times the residual in the cycle's levels."""
        self.scale = scale_for(expected)
        self._composite.rescale(self.scale)
        if fourth := self.fourth:
            return Program.of(lambda: perform(self._evaluate_at_fourth_order, fourth))
        return self._composite.program()

    def _evaluate_at_fourth_order(self, fourth: FourthOrder) -> None:
        with self.profile.section("all", "fourth order"):
            self._largest_at_fourth_order = fourth.linear_residual(self._residuals, self.scale)

    @property
    def largest(self) -> float:
        """Of the last residual, on this rank."""
        return self._largest_at_fourth_order if self.fourth else self._composite.largest

    def _max_norm(self) -> float:
        with self.profile.section("all", "norm"):
            return self.comm.max(self.largest)

    def _settled(self, norm: float) -> float:
        """Follows a residual's program, which found this max norm."""
        operator = self.multigrid.operator
        if _is_off_scale(norm, self.scale):
            self._residual_program(norm).run()
        if self.multigrid.method.traits.singular and (self.levels[0].convection or self.fourth) and norm < math.inf:
            self.dropped_mean = subtract_mean(operator, self._residuals) / self.scale
            if self.fourth:
                for level, array in zip(self.levels, self._residuals, strict=True):
                    array *= level.storage.flags == UNCOVERED  # the test for round-off reads covered cells too
            return largest_magnitude(operator.storage.levels, self._residuals) / self.scale
        return norm

    def composite_norm(self, expected: float = 1.0) -> float:
        self._residual_program(expected).run()
        return self._settled(self._max_norm())

    def _stage_residual(self, levels: Sequence[Correction]) -> None:
        """On the grids that full multigrid has reached. It is of second order."""
        self.scale = scale_for(self._reference)
        composite_residual(
            [level.operator for level in levels], [level.r for level in levels], self.scale, self.profile
        )

    def residual_program(self) -> Program:
        """For the present iterate. `norms` must follow it."""
        if self.norm > _FAR_OFF * self._reference:
            self.multigrid.operator.storage.average_down([level.u for level in self.levels])
        return self._residual_program(self.norm)

    def norms(self, max_norm: float) -> Doubles:
        self.norm = self._settled(max_norm)
        return np.array([self.norm])

    def residual(self) -> Doubles:
        self.residual_program().run()
        return self.norms(self._max_norm())

    def stop_sharing_scratch(self) -> None:
        self._composite.stop_sharing_scratch()

    def vectors(self) -> CellVectors:
        return CellVectors(self.levels)

    def _fill(self, constant: float) -> None:
        for level in self.levels:
            level.u.fill(constant)

    def norm_of_constant(self, constant: float) -> float:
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

    def _change(self) -> Change:
        return Change([[level.e for level in self.multigrid.levels]], 1 / self.scale / self.multigrid.unit)

    def visit(self) -> Change:
        """One cycle on the residual at hand. The solution stays as it is."""
        self.multigrid.cycle.program().run()
        return self._change()

    def add_correction(self, levels: Sequence[Correction] = ()) -> Change:
        """Follows a cycle, by default on all levels."""
        change = self._change()
        for level in levels or self.multigrid.levels:
            with self.profile.section(level.name, "update"):
                level.operator.add(level.e, change.factor)
        return change

    def take_cycle(self) -> Change:
        self.multigrid.cycle.program().run()
        return self.add_correction()

    def _full_multigrid(self, offset: float) -> Change:
        """Solve on the coarsest grid, then on each finer one interpolate and run one cycle."""
        multigrid, steps, lowest = self.multigrid, self.multigrid.cycle.steps, self.multigrid.cycle.lowest
        for step in reversed(steps[lowest + 1 :]):
            with self.profile.section(step.link.fine.name, "interpolate"):
                step.link.transfer.restrict(step.link.fine.operator.source, step.link.coarse.operator.source)
        coarsest = multigrid.coarsest if lowest < 0 else steps[lowest].link.fine
        coarsest.operator.u.fill(offset)
        self._stage_residual([coarsest])
        multigrid.cycle.program(lowest).run()
        change = self.add_correction([coarsest])
        for top, step in list(enumerate(steps))[lowest + 1 :]:
            with self.profile.section(step.link.fine.name, "interpolate"):
                step.link.transfer.interpolate(step.link.coarse.operator.u, step.link.fine.operator.u)
            levels = [each.link.fine for each in steps[min(top, multigrid.base) : top + 1]]
            self._stage_residual(levels)
            multigrid.cycle.program(top).run()
            change = self.add_correction(levels)
        return change

    def start(
        self, monitor: Monitor | None, reduction: float | None, *, from_zero: bool, is_nested: bool, noise: float
    ) -> StoppingRule:
        """All that precedes the plain cycles: full multigrid, if `is_nested`. u must be zero if `from_zero`."""
        method, offset = self.multigrid.method, self._offset(from_zero)
        if from_zero and offset:
            self._fill(offset)
        self.norm = self._reference = self.composite_norm() if from_zero else self.norm_of_constant(offset)
        if self._reference == 0:
            self._fill(offset)
        elif not from_zero:
            self.norm = self.composite_norm(self._reference)
        yardstick = Yardstick(LinearGauge(self), np.array([offset]), np.array([self._reference]), noise=noise)
        rule = StoppingRule(self.options, yardstick, monitor, reduction=reduction)
        rule.record(np.array([self.norm]))
        self.begin(self.options.krylov, will_be_slow=method.accelerated or self.fourth is not None)
        if is_nested and rule.goes_on():
            change = self._full_multigrid(offset)
            rule.cycles += 1
            rule.record(self.residual(), change)
        return rule

    def explain(self, rule: StoppingRule) -> str:
        place = worst_place(self.multigrid.operator.storage.levels, [level.r for level in self.multigrid.levels])
        return rule.explain(f"at {place}", f"likely cause: {self._likely_cause(rule.residuals)}")

    def _likely_cause(self, norms: Sequence[float]) -> str:
        options, traits = self.options, self.multigrid.method.traits
        if not math.isfinite(norms[0]):
            return (
                "the terms overflow double precision on these cells, so choose other units; "
                "or a Robin side is ill-posed"
            )
        if math.isfinite(norms[-1]) and (len(norms) < 3 or gain(norms, min(len(norms) - 2, 5)) < 0.5):
            return "max_cycles is too low for this tolerance"
        named = ("smoother", "coarsening", "prolongation", "krylov")
        by_hand = [name for name in named if getattr(options, name) != "auto"]
        by_hand += [name for name in ("pre_sweeps", "post_sweeps", "omega") if getattr(options, name) is not None]
        if by_hand:
            return f"the {' and '.join(by_hand)} set by hand may not suit this problem"
        if traits.reaction[0] < 0:
            return f"the reaction, down to {traits.reaction[0]:.3g}, makes the operator indefinite or nearly singular"
        if not traits.diffusion[:, 0].all():
            return "the diffusion vanishes on walls or channels too thin for coarse grids to show"
        if traits.contrast > 100:
            return f"the diffusion varies by a factor of {traits.contrast:.3g} in features too fine for coarse grids"
        return "the problem may be nearly singular, or its boundary conditions ill-posed"


class LinearGauge(Gauge):
    """It copies no solution, and reads the stencils where it can."""

    def __init__(self, cycles: LinearCycles) -> None:
        self.cycles, self.comm, self.traits = cycles, cycles.comm, cycles.multigrid.method.traits
        self.storage, self.u = cycles.multigrid.operator.storage, [level.u for level in cycles.levels]
        self._diagonal = self.traits.largest_diagonal(self.storage.layouts[-1].grid)

    def solution(self, levels: int | None) -> list[Extremes]:
        fill_inactive(self.storage, self.u)
        return [extremes(self.storage.layouts[:levels], self.u[:levels])]

    def size_of(self, change: Change) -> Doubles:
        """On level 0, where hidden errors show since they are smooth."""
        base = self.storage.layouts[0]
        correction = extremes([base], change.arrays[0][:1])
        floats = self.traits.singular or self.traits.has_faint_reaction(base.grid)  # a free mean is settled afterwards
        return change.factor * np.array([correction.variation if floats else correction.size])

    def norms_of_constants(self, constants: Sequence[float | None] | Doubles) -> Doubles:
        norm = self.cycles.norm_of_constant(constants[0] or 0.0)
        self.cycles.composite_norm(self.cycles.norm)
        return np.array([norm])

    def is_rounding(self, norms: Doubles, targets: Doubles, blurred: Mask) -> Mask:
        """Cell by cell: rounding u leaves residuals of a few units in its last place, times the diagonal."""
        multigrid, scale, steps = self.cycles.multigrid, self.cycles.scale, []
        for level in multigrid.levels:
            tables = level.layout.tiles, level.layout.blocks, level.stencil.rows, level.stencil.width
            steps.append(largest_step(*tables, level.stencil.values, level.r, float(targets[0]) * scale))
        rounding = LAST_PLACES * largest_magnitude(self.storage.levels, self.u)
        rounding *= _WIDE_ROUNDING if multigrid.method.options.order == 4 else 1
        return blurred & (self.comm.max(max(steps)) / (scale * multigrid.unit) <= rounding)

    def least_eigenvalue(self) -> float:
        return self.traits.smallest_eigenvalue(self.storage.layouts[0].grid)

    def largest_diagonal(self) -> float:
        return self._diagonal

    def trial_change(self) -> Change:
        change = self.cycles.visit()
        self.cycles.composite_norm(self.cycles.norm)
        return change
