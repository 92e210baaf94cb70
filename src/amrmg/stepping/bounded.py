"""Keeping bounds where polynomials in time, or in space at a regrid, would overshoot them.

What the overshoot holds is moved to other cells that are changing, so the stored total stays as it is.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.errors import InputError
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.operators.bounds import beyond, share_excess
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.spaces.reductions import largest_magnitude, worst_place
from amrmg.spaces.states import State

Arrays = Sequence[Doubles]
_ROUNDING = 1e-12


def require_inside(engine: SystemEngine, values: State) -> None:
    """The values that a run starts from. Rounding in their cell means is removed. Collective."""
    for number, bounds in engine.system.bounds.items():
        levels, name = engine.state.composites[number].storage.levels, engine.system.names[number]
        outside = beyond(values[number], bounds)
        if largest_magnitude(levels, outside) > _ROUNDING * largest_magnitude(levels, values[number]):
            raise InputError(
                f"the first values of {name} lie outside equation.{name}.bounds = {list(bounds)}, "
                f"most of all at {worst_place(levels, outside)}"
            )
        for array in values[number]:
            array.clip(*bounds, out=array)


def upwinded_unknowns(engine: SystemEngine) -> list[int]:
    """Those that evolve, and that the last residual has upwinded on any face. Collective."""
    system = engine.system
    if not any(system.fluxes.waves) or system.has_inertia:
        return []
    counts = np.zeros(len(system.names))
    for level in engine.state.levels:
        for waves in level.balance.waves if level.balance else ():
            counts[list(waves.group)] += waves.viscosity.any()
    return np.flatnonzero(engine.comm.maxima(counts) * system.evolves).tolist()


def keep_inside(
    engine: SystemEngine, number: int, values: Arrays, near: Arrays, bounds: tuple[float, float], scale: float = 1.0
) -> bool:
    """For an unknown that is stored in proportion to itself, or `scale` times that. Collective.

    Cells change by no more than their distance from `near`. False if that is not enough.
    """
    state, capacity = engine.state, engine.system.equations[number].capacity
    least, most = (scale * end for end in bounds)
    weights = None
    if capacity.constant is None:
        state.evaluate(capacity, weights := [pad(np.zeros(len(array))) for array in values], {})
    leeway = [array - scale * other for array, other in zip(values, near, strict=True)]
    return share_excess(state.composites[number].storage.levels, values, [(least, most)] * len(values), weights, leeway)
