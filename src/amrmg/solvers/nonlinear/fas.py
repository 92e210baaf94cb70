"""The full approximation scheme, after Hemker, "On the structure of an adaptive multi-level algorithm" (1980).

Each procedure keeps the name and the shape of the text that it cites, with `level` for his y[k] and r[k].
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from amrmg.options import Options
from amrmg.solvers.nonlinear.fas_level import FasLevel

# The texts loop for ever on a problem with no solution, or on a tolerance below round-off.
_MOST_SWEEPS = 30
_MOST_CORRECTIONS = 4


def fixed_cycle(level: FasLevel) -> None:
    """Text 1b, with the sweeps and visits of a V or W cycle in place of the tests for convergence."""
    if level.coarse is None:
        level.solve_directly()
        return
    step = level.preconditioner.cycle.steps[level.number - 1]
    level.relax(step.sweeps[0])
    level.restrict()
    for _ in range(1 + step.twice):
        fixed_cycle(level.coarse)
    level.correct()
    level.relax(step.sweeps[1])


class Accommodative:
    """Text 2: Brandt's FAS FMG, which solves each level to the size of its truncation error.

    Relaxation is slow when a sweep leaves more than `eta` of the residual. A level is solved to `alpha` times the
    relative truncation error, and a coarse correction to `delta` times the residual that called for it.
    """

    def __init__(self, options: Options) -> None:
        self.eta, self.alpha, self.delta = options.eta, options.alpha, options.delta

    def solve_upto_level(self, levels: Sequence[FasLevel]) -> None:
        levels[0].solve_directly()
        tolerance = math.inf
        for level in levels[1:]:
            level.interpolate()
            tolerance = self.solve_on_level(level, tolerance * self.alpha, is_finest=True)

    def solve_on_level(self, level: FasLevel, tolerance: float, *, is_finest: bool = False) -> float:
        """Returns the last tolerance, from which the next level's follows."""
        if level.coarse is None:
            level.solve_directly()
            return tolerance
        old_error, corrections = math.inf, 0
        for _ in range(_MOST_SWEEPS):
            level.relax(1)
            error = level.error()
            # The finest level learns its tolerance from tau, so it needs one correction whatever its residual.
            if error <= tolerance and (corrections or not is_finest):
                break
            if error / old_error <= self.eta:
                old_error = error
            elif corrections == _MOST_CORRECTIONS or error == math.inf:
                break
            else:
                level.restrict()
                if is_finest:
                    tolerance = self.alpha * level.coarse.norm(level.coarse.tau)
                self.solve_on_level(level.coarse, self.delta * error)
                level.correct()
                old_error, corrections = math.inf, corrections + 1
        return tolerance


class DualForm:
    """Texts 3 to 5: the recursion turned inside out, so that finer levels are what corrects the coarse ones.

    Text 4's loop over a level's patches happens inside each operation. As in Text 5 a level has a tolerance of its
    own. Once the finest has met the tolerance that its tau sets, `wants_refinement(level)` may end the solve, for the
    caller to create a finer level and carry on.
    """

    def __init__(
        self,
        levels: Sequence[FasLevel],
        options: Options,
        entered: int,
        wants_refinement: Callable[[FasLevel], bool] | None = None,
    ) -> None:
        self.levels, self.entered, self.wants_refinement = levels, entered, wants_refinement
        self.eta, self.alpha, self.delta = options.eta, options.alpha, options.delta
        self.tolerances = [math.inf] * len(levels)
        self.needs_refinement = False
        self._finest_visits = 0
        self._budget = 0

    @property
    def is_lost(self) -> bool:
        """Whether the last pass ran out of sweeps."""
        return self._budget < 0

    def solve(self) -> None:
        """Text 3's `solve upto level`, until the finest level has been corrected once more."""
        self._finest_visits, self._budget = 0, _MOST_SWEEPS * len(self.levels) ** 2
        while True:
            self.levels[0].solve_directly()
            if self.correct_for_finer_nets(0):
                return

    def correct_for_finer_nets(self, k: int) -> bool:
        if k + 1 == len(self.levels):
            return True
        level = self.levels[k + 1]
        if k + 1 == self.entered:
            level.interpolate()
            self.entered += 1
            self.tolerances[k + 1] = self.alpha * self.tolerances[k]
        else:
            level.correct()
        is_finest = k + 2 == len(self.levels)
        self._finest_visits += is_finest
        old_error = math.inf
        while True:
            level.relax(1)
            error = level.error()
            self._budget -= 1
            if self._budget < 0 or error == math.inf:
                return True
            converged = error <= self.tolerances[k + 1] < math.inf
            if converged and not is_finest:
                if self.correct_for_finer_nets(k + 1):
                    break
                old_error = math.inf
            elif error > self.eta * old_error or error == 0:
                converged = is_finest and self._finest_visits > 1
                break
            else:
                old_error = error
        level.restrict()
        if self.tolerances[k + 1] == math.inf:
            self.tolerances[k + 1] = self.alpha * self.levels[k].norm(self.levels[k].tau)
        self.tolerances[k] = self.delta * error
        if converged and is_finest and self.wants_refinement:
            self.needs_refinement = self.wants_refinement(level)
        return converged
