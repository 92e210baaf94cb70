"""Which companion to compare with: the cheap, coarser one, unless there is reason to doubt it."""

from __future__ import annotations

from contextlib import suppress
from copy import copy
from dataclasses import replace

from amrmg.adapt.estimate import WARM_REDUCTION, Estimate, Estimator
from amrmg.adapt.problem import Discretisation, Fields
from amrmg.amr.regrid import can_be_halved
from amrmg.errors import ConvergenceError, InputError
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.solvers.result import Result

# A coarser companion needs this many cells of level 0 along each axis to say anything.
_FEWEST_TO_HALVE = 16
# Before a small mesh is accepted, a much finer one looks for features that fell between its cell centres.
_PROBE_CELLS, _PROBE_SIDE = 2**18, 2**14
_SURE_ORDER = 2


class Judge:
    """Estimates the error of each pass in turn. If it `halves`, the meshes must be built halvable."""

    def __init__(self, estimator: Estimator, first: Hierarchy) -> None:
        self._estimator, self.tolerance, self.order = estimator, estimator.tolerance, estimator.order
        suits = not estimator.problem.has_jumps and min(first.domain.cells) >= _FEWEST_TO_HALVE
        self.halves = suits and can_be_halved(first)
        self._was_misled = self._is_singular = False

    def of_order(self, order: int) -> Judge:
        """One that keeps what this one has learnt of the problem."""
        judge = copy(self)
        judge._estimator, judge.order = replace(self._estimator, order=order), order
        return judge

    def reduction_from(self, guess: Fields) -> float:
        """Migration is second order, so a fourth-order solve starts much further off than its own error."""
        return WARM_REDUCTION if self.order == 2 else self._estimator.reduction_from(guess)

    def estimate(self, solved: Result, discretisation: Discretisation) -> Estimate:
        probe = _probing_factor(solved.solution.mesh)
        estimate, used = None, 1
        if self.halves and not self._is_singular and not (self._was_misled and probe > 1):
            # The coarser problem may have no solution, or a cell centre on a term's singular point.
            with suppress(ConvergenceError, InputError):
                estimate = self._estimator.against_coarser(solved)
        if estimate is None:
            used = max(probe, 2) if self._was_misled else 2
            estimate = self._against_finer(solved, discretisation, used)
        if estimate.weighted > self.tolerance:
            return estimate
        # Around a singularity the error falls slowly, and extrapolation takes it for far less than it is.
        suspect = probe <= 2 and not self._is_singular and estimate.has_singularity()
        self._is_singular |= suspect
        # Even a plain corner can hold fourth order down to second, which a coarser mesh mistakes for a small error.
        unproven = used == 1 and estimate.compared * (2**self.order - 1) / (2**_SURE_ORDER - 1) > self.tolerance
        if suspect or probe > used or (self.order > _SURE_ORDER and unproven):
            earlier, estimate = estimate, self._against_finer(solved, discretisation, max(probe, 2))
            self._was_misled |= estimate.weighted > 2 * earlier.weighted
        return estimate

    def _against_finer(self, solved: Result, discretisation: Discretisation, factor: int) -> Estimate:
        order = 1 if self._is_singular else _SURE_ORDER
        try:
            return self._estimator.against_finer(solved, discretisation, factor, order)
        except ConvergenceError as failure:
            kept = replace(solved, status=failure.result.status)
            raise ConvergenceError(f"{failure}; this was on the finer mesh that estimates the error", kept) from None


def _probing_factor(mesh: Hierarchy) -> int:
    """How much finer a companion can be and still be small. Deep levels gain nothing beyond a factor of 4."""
    factor, longest = 1, int(mesh.levels[-1].shape.max())
    while mesh.cells * (2 * factor) ** mesh.domain.dimension <= _PROBE_CELLS:
        if factor >= 4 and 2 * factor * longest > _PROBE_SIDE:
            break
        factor *= 2
    return factor
