"""Problems that fix the solution only up to a constant, and have one only if their data balance."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from amrmg.errors import InputError
from amrmg.operators.composite import CompositeOperator, composite_residual
from amrmg.parallel.profile import Profile
from amrmg.spaces.activity import active_volume, floating_regions, remove_means
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import Arrays, domain_volume, integral, largest_magnitude

TOLERATED_IMBALANCE = 0.01
_NOTABLE = 1e-6  # as a part of the largest value
_NOISE = 8 * float(np.finfo(np.float64).eps)


def subtract_mean(operator: CompositeOperator, arrays: Arrays) -> float:
    return remove_means(operator.storage, arrays)


def refuse_imbalance(
    name: str, share: float, where: str = "With no Dirichlet or Robin side and no reaction,"
) -> NoReturn:
    raise InputError(
        f"equation.{name}: the data are incompatible. {where} "
        f"the source must balance the boundary fluxes, but it is out by {share:.1%}; "
        "mend the data, or set solver.remove_mean = true"
    )


class Balance:
    """Without flow, the data balance if they add up to zero. With flow, only the solve can tell.

    Where blocked faces leave floating regions, each must balance on its own; the arrays have an entry for each.
    """

    def __init__(self, operator: CompositeOperator, name: str, *, always: bool, noise: float = 0.0) -> None:
        """`noise` is the rounding error that the source is known to carry."""
        self.operator, self.name, self.always = operator, name, always
        self._regions = floating_regions(operator.storage)
        data = [level.layout.zeros() for level in operator.levels]
        with operator.solution_replaced():
            composite_residual(operator.levels, data, 1.0, Profile(operator.comm))
        self.means = self._means(data)
        # In a thin domain, the source and the wall fluxes can cancel cell by cell.
        for array, level in zip(data, operator.levels, strict=True):
            np.maximum(abs(array), abs(level.source), out=array)
        self._mean_sizes = self._means(data)
        self._noises = np.maximum(_NOISE * self._mean_sizes, noise)  # the imbalance that rounding leaves
        self.noise = float(self._noises.max())

    def _means(self, arrays: Arrays) -> Floats:
        if self._regions:
            return self._regions.means(arrays)
        storage = self.operator.storage
        return np.array([integral(storage.levels, arrays) / active_volume(storage)])

    def require_small(self, shifts: float | Floats) -> None:
        is_out = np.abs(shifts) > np.maximum(TOLERATED_IMBALANCE * self._mean_sizes, self._noises)
        if self.always or not is_out.any():
            return
        shares = np.abs(shifts) / np.where(is_out, self._mean_sizes, np.inf)
        if not self._regions:
            refuse_imbalance(self.name, shares.max())
        where = (
            f"Zero diffusion encloses a region, with a cell at {self._regions.place(shares)}, "
            "that has no Dirichlet or Robin side and no reaction. There"
        )
        refuse_imbalance(self.name, shares.max(), where)

    def shift_source(self) -> float:
        """Subtract the imbalances, and return the largest."""
        self.require_small(self.means)
        sources = [level.source for level in self.operator.levels]
        if self._regions:
            self._regions.subtract(sources, self.means)
        else:
            for source in sources:
                source -= self.means[0]
        return float(max(self.means.max(), self.means.min(), key=abs))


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
    supplied = float(balance.means[0]) if abs(balance.means[0]) > balance.noise else 0.0
    shift = (supplied - integral(storages, arrays, reaction) / volume) / strength
    for array in arrays:
        array += shift
    doubt = balance.noise / strength
    if doubt <= _NOTABLE * largest_magnitude(storages, arrays):
        return ""
    return f"; the reaction is so faint that rounding of the data leaves the mean uncertain by {doubt:.1g}"
