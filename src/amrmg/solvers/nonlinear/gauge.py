"""The yardsticks of a nonlinear iteration: each unknown's extremes, and residuals of states other than the present."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from amrmg.fields.states import State, assign, copy_of
from amrmg.kernels.compiled import Doubles
from amrmg.solvers.nonlinear.jacobian import Jacobian
from amrmg.solvers.offsets import Extremes, extremes, wall_offset

_HASH = np.uint64(0x9E3779B97F4A7C15)


class Gauge:
    """Every method is collective. Those that return residuals leave the state and its own residual as they were."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.state, self.sizes = jacobian, jacobian.state, jacobian.sizes

    def extremes(self, values: State) -> list[Extremes]:
        return [extremes(self.state.storage.layouts, arrays) for arrays in values]

    def wall_offset(self, unknown: int) -> float | None:
        walls = self.state.system.equations[unknown].walls
        skipped = [side for side, wall in walls.items() if wall.equals.follows_unknowns]
        return wall_offset(self.state.levels[0].operators[unknown], skipped)

    def offsets(self) -> Doubles:
        """For each unknown, the constant that its walls hold it to, or else the middle of its present values."""
        found = self.extremes(self.state.u)
        held = map(self.wall_offset, range(len(found)))
        return np.array([own.middle if value is None else value for value, own in zip(held, found, strict=True)])

    def _residual(self) -> Doubles:
        with np.errstate(all="ignore"):
            return self.state.residual(self.jacobian.right_side)

    @contextmanager
    def _trying(self) -> Iterator[None]:
        kept = copy_of(self.state.u)
        yield
        assign(self.state.u, kept)
        self._residual()

    def norms_of_constants(self, constants: Sequence[float | None] | Doubles) -> Doubles:
        """The residuals with the unknowns set to these constants. None keeps an unknown as it is."""
        with self._trying():
            for arrays, constant in zip(self.state.u, constants, strict=True):
                if constant is not None:
                    for array in arrays:
                        array.fill(constant)
            return self._residual()

    def drive_on(self, unknown: int, offset: float) -> float:
        """The residual that the other unknowns alone cause in this one's equation."""
        constants = [offset if number == unknown else None for number in range(len(self.state.u))]
        return float(self.norms_of_constants(constants)[unknown])

    def rounding(self, blurred: NDArray[np.bool_]) -> Doubles:
        """How far the residuals move when the last five bits of the `blurred` unknowns are scrambled."""
        self._residual()
        before = copy_of(self.jacobian.right_side)
        with self._trying():
            for arrays, is_blurred in zip(self.state.u, blurred, strict=True):
                if is_blurred:
                    for array in arrays:
                        bits = array.view(np.uint64)
                        # A hash of the value itself does not depend on which rank holds it.
                        bits ^= (bits * _HASH) >> np.uint64(60) | np.uint64(16)
            self._residual()
            for olds, news in zip(before, self.jacobian.right_side, strict=True):
                for old, new in zip(olds, news, strict=True):
                    old -= new
        return np.nan_to_num(self.sizes(before), posinf=0.0)
