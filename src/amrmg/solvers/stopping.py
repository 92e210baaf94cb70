"""When to stop iterating, and what to tell the user if it is too soon."""

from __future__ import annotations

import math
from collections.abc import Sequence

from amrmg.fields.reductions import largest_magnitude
from amrmg.kernels.vectors import largest_step
from amrmg.solvers.multigrid import Multigrid

# Rounding u alone leaves residuals of about one unit in the last place times the diagonal, a few near interfaces.
_FLOOR_ULPS = 16
_WIDE_FLOOR_ULPS = 128  # the one-sided stencils of fourth order magnify it
_PATIENCE_AT_FLOOR = 3
_PATIENCE = 20
_SLOW_RATE = 0.3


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
    return operator.comm.max(max(steps)) / (scale * multigrid.unit) <= ulps * math.ulp(1.0) * size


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
        return "the diffusion vanishes somewhere, which may leave cells with no equation"
    if traits.contrast > 100:
        return f"the diffusion varies by a factor of {traits.contrast:.3g} in features that coarse grids cannot show"
    return "the problem may be nearly singular, or its boundary conditions ill-posed"
