"""When to stop iterating, and what to tell the user if it is too soon."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

from amrmg.fields.activity import fill_inactive
from amrmg.fields.reductions import largest_magnitude
from amrmg.kernels.vectors import largest_step
from amrmg.multigrid.multigrid import Multigrid
from amrmg.solvers.offsets import Extremes, extremes

# Rounding u alone leaves residuals of about one unit in the last place times the diagonal, a few near interfaces.
_FLOOR_ULPS = 16
_WIDE_FLOOR_ULPS = 128  # the one-sided stencils of fourth order magnify it
_PATIENCE_AT_FLOOR = 3
_PATIENCE = 20
_SLOW_RATE = 0.3
_SLOWEST_GAIN = 0.9
EPSILON = math.ulp(1.0)
ERROR_SLACK = 1000.0
"""A solution is not converged while its error may exceed this many times rtol of its variation."""


def _gain(norms: Sequence[float], cycles: int) -> float:
    """The best of the last few norms over the best before them. The start is left out: a first cycle may raise it."""
    if len(norms) < cycles + 2:
        return 0.0
    return min(norms[-cycles:]) / min(norms[1:-cycles])


def is_slow(norms: Sequence[float]) -> bool:
    return _gain(norms, 2) > _SLOW_RATE**2


def is_flat(norms: Sequence[float]) -> bool:
    return _gain(norms, _PATIENCE_AT_FLOOR) > 0.5


def has_stalled(norms: Sequence[float]) -> bool:
    return not math.isfinite(norms[-1]) or _gain(norms, _PATIENCE) > 0.9


def at_round_off(multigrid: Multigrid, scale: float, target: float) -> bool:
    """Whether every cell's residual meets the target or is as small as rounding u allows there."""
    steps = [
        largest_step(
            level.layout.tiles,
            level.layout.blocks,
            level.stencil.rows,
            level.stencil.width,
            level.stencil.values,
            level.r,
            target * scale,
        )
        for level in multigrid.levels
    ]
    operator = multigrid.operator
    size = largest_magnitude(operator.storage.levels, [level.u for level in operator.levels])
    ulps = _WIDE_FLOOR_ULPS if multigrid.method.options.order == 4 else _FLOOR_ULPS
    return operator.comm.max(max(steps)) / (scale * multigrid.unit) <= ulps * EPSILON * size


def floor_status(rtol: float, solution: Extremes) -> str:
    """For a residual at the rounding of the solution. An offset raises that floor, which is no fault of the solve."""
    has_offset = solution.size > 2 * solution.variation
    return "converged" if has_offset and rtol > _FLOOR_ULPS * EPSILON else "round_off"


class StoppingRule:
    """The verdicts of one linear solve. `reference` is the residual of the constant `offset`.

    The largest residual may lie in a good conductor or at a wall, and hide one that does far more harm elsewhere. So
    a small residual counts only if a bound on the error, or the last correction, is small too.

    `noise` is a residual that the rounding of the data accounts for. A `reduction` takes the place of the tolerances,
    and is relative to the residual after the first cycle.
    """

    def __init__(
        self, multigrid: Multigrid, offset: float, reference: float, noise: float, reduction: float | None
    ) -> None:
        self.multigrid, self.options, self.traits = multigrid, multigrid.method.options, multigrid.method.traits
        self.offset, self.reference, self.noise, self.reduction = offset, reference, noise, reduction
        self._first_reference, self._base = reference, multigrid.levels[0]
        self._extremes: dict[tuple[int, int], Extremes] = {}
        self._last_change = math.inf

    def target(self, norms: Sequence[float]) -> float:
        if self.reduction is not None:
            return self.reduction * norms[1] if len(norms) > 1 else 0.0
        return max(self.options.rtol * self.reference, self.options.atol)

    def _solution(self, norms: Sequence[float], depth: int | None = None) -> Extremes:
        """On all levels, or on the first `depth` of them."""
        levels = self.multigrid.levels[:depth]
        if (key := (len(norms), len(levels))) not in self._extremes:
            fill_inactive(self.multigrid.operator.storage, [level.u for level in self.multigrid.operator.levels])
            self._extremes[key] = extremes([level.layout for level in levels], [level.operator.u for level in levels])
        return self._extremes[key]

    def _solutions(self, norms: Sequence[float]) -> Iterator[Extremes]:
        """Level 0 alone mostly shows that the solution varies enough, which spares a pass over the others."""
        yield self._solution(norms, 1)
        yield self._solution(norms)

    def nearer_offset(self, norms: Sequence[float]) -> float | None:
        """The middle of a solution that has turned out to lie far from the offset, as where a reaction holds it."""
        if (
            self.reduction is not None
            or self.traits.singular
            or not self.options.atol < norms[-1] <= self.target(norms)
        ):
            return None
        is_far = all(abs(each.middle - self.offset) > 2 * each.variation for each in self._solutions(norms))
        return self._solution(norms).middle if is_far else None

    def refer_to(self, offset: float, reference: float) -> None:
        self.offset, self.reference = offset, min(self.reference, reference)

    def _change(self, factor: float) -> float:
        """The size of the last correction on level 0, where hidden errors show since they are smooth."""
        if factor == math.inf:
            return math.inf
        correction = extremes([self._base.layout], [self._base.e])
        floats = self.traits.singular or self.traits.has_faint_reaction(self._base.layout.grid)
        return factor * (correction.variation if floats else correction.size)  # a free mean is settled afterwards

    def _is_within(self, error: float, solutions: Iterable[Extremes], slack: float) -> bool:
        rtol = self.options.rtol
        return any(error <= max(slack * rtol * each.variation, _FLOOR_ULPS * EPSILON * each.size) for each in solutions)

    def _is_accurate(self, norms: Sequence[float], factor: float) -> bool:
        if self.reduction is not None or norms[-1] <= self.options.atol:
            return True
        lowest = self.traits.smallest_eigenvalue(self._base.layout.grid)
        if lowest > 0 and self._is_within(norms[-1] / lowest, [self._solution(norms, 1)], ERROR_SLACK):
            return True
        return self._is_within(self._change(factor), self._solutions(norms), ERROR_SLACK)

    def needs_trial_cycle(self, norms: Sequence[float]) -> bool:
        """Whether a first guess meets the target, but only a correction can tell how near it is."""
        return len(norms) == 1 and norms[0] <= self.target(norms) < math.inf and not self._is_accurate(norms, math.inf)

    def _is_at_floor(self, norms: Sequence[float], scale: float, factor: float) -> bool:
        diagonal = self.traits.largest_diagonal(self.multigrid.levels[-1].layout.grid)
        if not is_flat(norms):
            # The floor that an offset causes is expected, so there is no need to wait until the residual stays there.
            expected = self.reduction is None and norms[-1] <= _FLOOR_ULPS * EPSILON * abs(self.offset) * diagonal
            if not expected or not self._is_within(self._change(factor), self._solutions(norms), _FLOOR_ULPS):
                return False
        elif self.reduction is None:
            before, self._last_change = self._last_change, self._change(factor)
            still_gains = self._last_change < _SLOWEST_GAIN * before
            if still_gains and not self._is_within(self._last_change, self._solutions(norms), ERROR_SLACK):
                return False
        # A solution that has blown up is at the floor of its own size, but no better than the constant.
        is_sane = norms[-1] < self._first_reference / 10 or self._solution(norms).size <= 2 * abs(self.offset)
        return is_sane and at_round_off(self.multigrid, scale, self.target(norms))

    def verdict(self, norms: Sequence[float], scale: float, factor: float) -> str:
        """The status, or "" to go on. The levels hold `scale` times the residual, and the correction over `factor`."""
        target = self.target(norms)
        if norms[-1] <= target < math.inf and self._is_accurate(norms, factor):
            return "converged"
        if norms[-1] <= self.noise:
            return "round_off"
        if math.isfinite(norms[-1]) and self._is_at_floor(norms, scale, factor):
            return floor_status(self.options.rtol, self._solution(norms))
        return "not_converged" if len(norms) > self.options.max_cycles or has_stalled(norms) else ""


def likely_cause(multigrid: Multigrid, norms: Sequence[float]) -> str:
    options, traits = multigrid.method.options, multigrid.method.traits
    if not math.isfinite(norms[0]):
        return "the terms overflow double precision on these cells, so choose other units; or a Robin side is ill-posed"
    if math.isfinite(norms[-1]) and (len(norms) < 3 or _gain(norms, min(len(norms) - 2, 5)) < 0.5):
        return "max_cycles is too low for this tolerance"
    by_hand = [
        name for name in ("smoother", "coarsening", "prolongation", "krylov") if getattr(options, name) != "auto"
    ]
    by_hand += [name for name in ("pre_sweeps", "post_sweeps", "omega") if getattr(options, name) is not None]
    if by_hand:
        return f"the {' and '.join(by_hand)} set by hand may not suit this problem"
    if traits.reaction[0] < 0:
        return f"the reaction, down to {traits.reaction[0]:.3g}, makes the operator indefinite or nearly singular"
    if not traits.diffusion[:, 0].all():
        return "the diffusion vanishes on walls or channels too thin for coarse grids to show"
    if traits.contrast > 100:
        return f"the diffusion varies by a factor of {traits.contrast:.3g} in features that coarse grids cannot show"
    return "the problem may be nearly singular, or its boundary conditions ill-posed"
