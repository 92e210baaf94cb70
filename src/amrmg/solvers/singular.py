"""Problems that fix the solution only up to a constant, and have one only if their data balance."""

from __future__ import annotations

import numpy as np

from amrmg.errors import InputError
from amrmg.fields.reductions import Arrays, domain_volume, integral
from amrmg.kernels.simd import pad
from amrmg.operators.composite import CompositeOperator, composite_residual
from amrmg.parallel.profile import Profile

_TOLERATED_IMBALANCE = 0.01


def subtract_mean(operator: CompositeOperator, arrays: Arrays) -> float:
    mean = integral(operator.storage.levels, arrays) / domain_volume(operator.storage.layouts[0])
    for array in arrays:
        array -= mean
    return mean


def balance_source(operator: CompositeOperator, name: str, *, always: bool) -> float:
    """Shift the source so that it balances the fluxes through the walls, and return by how much."""
    levels, storages = operator.levels, operator.storage.levels
    data = [level.layout.zeros() for level in levels]
    with operator.solution_replaced():
        composite_residual(levels, data, 1.0, Profile(operator.comm))
    net, gross = integral(storages, data), integral(storages, [pad(np.abs(array)) for array in data])
    if abs(net) > _TOLERATED_IMBALANCE * gross and not always:
        raise InputError(
            f"equation.{name}: the data are incompatible. With no Dirichlet or Robin side and no reaction, the source "
            f"and the boundary fluxes must add up to zero, but they are out of balance by {abs(net) / gross:.1%}; "
            "mend the data, or set solver.remove_mean = true"
        )
    mean = net / domain_volume(operator.storage.layouts[0])
    for level in levels:
        level.source -= mean
    return mean
