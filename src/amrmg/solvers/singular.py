"""Problems that fix the solution only up to a constant, and have one only if their data balance."""

from __future__ import annotations

import numpy as np

from amrmg.errors import InputError
from amrmg.fields.reductions import Arrays, domain_volume, integral, largest_magnitude
from amrmg.operators.composite import CompositeOperator, composite_residual
from amrmg.parallel.profile import Profile

_TOLERATED_IMBALANCE = 0.01
_NOTABLE = 1e-6  # as a part of the largest value
_NOISE = 8 * float(np.finfo(np.float64).eps)


def subtract_mean(operator: CompositeOperator, arrays: Arrays) -> float:
    mean = integral(operator.storage.levels, arrays) / domain_volume(operator.storage.layouts[0])
    for array in arrays:
        array -= mean
    return mean


class Balance:
    """Without flow, the data balance if they add up to zero. With flow, only the solve can tell."""

    def __init__(self, operator: CompositeOperator, name: str, *, always: bool, noise: float = 0.0) -> None:
        """`noise` is the rounding error that the source is known to carry."""
        self.operator, self.name, self.always = operator, name, always
        storages, volume = operator.storage.levels, domain_volume(operator.storage.layouts[0])
        data = [level.layout.zeros() for level in operator.levels]
        with operator.solution_replaced():
            composite_residual(operator.levels, data, 1.0, Profile(operator.comm))
        self.mean = integral(storages, data) / volume
        # In a thin domain, the source and the wall fluxes can cancel cell by cell.
        for array, level in zip(data, operator.levels, strict=True):
            np.maximum(abs(array), abs(level.source), out=array)
        self.mean_size = integral(storages, data) / volume
        self.noise = max(_NOISE * self.mean_size, noise)  # the imbalance that rounding leaves

    def require_small(self, shift: float) -> None:
        if abs(shift) > max(_TOLERATED_IMBALANCE * self.mean_size, self.noise) and not self.always:
            raise InputError(
                f"equation.{self.name}: the data are incompatible. With no Dirichlet or Robin side and no reaction, "
                f"the source must balance the boundary fluxes, but it is out by {abs(shift) / self.mean_size:.1%}; "
                "mend the data, or set solver.remove_mean = true"
            )

    def shift_source(self) -> float:
        """Subtract the imbalance where it is known in advance, and return it."""
        if self.operator.levels[0].convection:
            return 0.0
        self.require_small(self.mean)
        for level in self.operator.levels:
            level.source -= self.mean
        return self.mean


def settle_mean(operator: CompositeOperator, name: str, arrays: Arrays) -> str:
    """Shift u so that a faint reaction takes up what the data put in. Returns a remark if rounding leaves that open."""
    balance, storages = Balance(operator, name, always=True), operator.storage.levels
    volume, reaction = domain_volume(operator.storage.layouts[0]), [level.reaction for level in operator.levels]
    ones = [level.layout.zeros() for level in operator.levels]
    for array in ones:
        array.fill(1)
    strength = integral(storages, ones, reaction) / volume
    if not strength:
        return ""
    supplied = balance.mean if abs(balance.mean) > balance.noise else 0.0
    shift = (supplied - integral(storages, arrays, reaction) / volume) / strength
    for array in arrays:
        array += shift
    doubt = balance.noise / strength
    if doubt <= _NOTABLE * largest_magnitude(storages, arrays):
        return ""
    return f"; the reaction is so faint that rounding of the data leaves the mean uncertain by {doubt:.1g}"
