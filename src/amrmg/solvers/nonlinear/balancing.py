"""Equations with a flux that fix their unknown only up to a constant, and need data that balance."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from amrmg.operators.system import SystemOperator
from amrmg.solvers.singular import TOLERATED_IMBALANCE, refuse_imbalance
from amrmg.spaces.activity import active_volume
from amrmg.spaces.reductions import integral
from amrmg.spaces.states import assign, copy_of

_ROUNDING = 1e-10  # a flux only moves the unknown about, so no more of it than this counts as data


@contextmanager
def removing_means(state: SystemOperator) -> Iterator[None]:
    """What a tensor carries through a Neumann wall follows the solution, so only the solve can tell the imbalance."""
    state.removes_means = True
    try:
        yield
    finally:
        state.removes_means = False


def require_small_imbalances(state: SystemOperator) -> None:
    """Follows a solve. They are measured by the source and the wall data, which make the residual at zero."""
    solution, data, moved = copy_of(state.u), state.zeros(), state.zeros()
    for number, mean in state.removed_means.items():
        composite = state.composites[number]
        for array in state.u[number]:
            array.fill(0)
        state.residual(data)
        for depth, level in enumerate(state.levels):
            assert level.balance
            moved[number][depth].fill(0)
            level.balance.add_divergences([arrays[depth] for arrays in moved])
        assign(state.u, solution)
        for array, by_flux, operator in zip(data[number], moved[number], composite.levels, strict=True):
            array[:] = np.fmax(abs(array + by_flux), abs(operator.source + by_flux)) + _ROUNDING * abs(by_flux)
        size = integral(composite.storage.levels, data[number]) / active_volume(composite.storage)
        if abs(mean) > TOLERATED_IMBALANCE * size > 0:
            refuse_imbalance(state.system.names[number], abs(mean) / max(size, abs(mean)))
