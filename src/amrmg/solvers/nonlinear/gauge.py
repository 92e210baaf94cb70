"""What the stopping rule measures in a system: extremes, and the residuals of states other than the present."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.solvers.nonlinear.jacobian import Jacobian
from amrmg.solvers.offsets import Extremes, extremes_of_each, wall_offset
from amrmg.solvers.record import Change
from amrmg.solvers.stopping import Gauge, Yardstick
from amrmg.spaces.activity import Mask
from amrmg.spaces.states import State, assign, copy_of

_HASH = np.uint64(0x9E3779B97F4A7C15)


class SystemGauge(Gauge):
    def __init__(self, jacobian: Jacobian) -> None:
        self.jacobian, self.state, self.sizes = jacobian, jacobian.state, jacobian.sizes
        self.comm = jacobian.state.comm

    def extremes(self, values: State, levels: int | None = None) -> list[Extremes]:
        return extremes_of_each(self.state.storage.layouts[:levels], values)

    def solution(self, levels: int | None) -> list[Extremes]:
        return self.extremes(self.state.u, levels)

    def size_of(self, change: Change) -> Doubles:
        return change.sizes(self.sizes)

    def dirichlet_data(self, unknown: int) -> Doubles:
        """Those on this rank."""
        sides, walls = self.state.levels[0].operators[unknown].sides, self.state.system.equations[unknown].walls
        fixed = [span for side, span in sides.wall_spans.items() if walls[side].derivative.form.constant == 0]
        return np.concatenate([[], *(sides.outside[span] for span in fixed)])

    def wall_offset(self, unknown: int) -> float | None:
        walls = self.state.system.equations[unknown].walls
        skipped = [side for side, wall in walls.items() if wall.equals.follows_unknowns]
        return wall_offset(self.state.levels[0].operators[unknown], skipped)

    def steady_yardstick(self) -> Yardstick:
        """Each unknown's offset is the constant that its walls hold it to, or else the middle of its present values."""
        found = self.extremes(self.state.u)
        held = map(self.wall_offset, range(len(found)))
        offsets = np.array([own.middle if value is None else value for value, own in zip(held, found, strict=True)])
        return Yardstick(self, offsets, self.norms_of_constants(offsets))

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
        with self._trying():
            for arrays, constant in zip(self.state.u, constants, strict=True):
                if constant is not None:
                    for array in arrays:
                        array.fill(constant)
            return self._residual()

    def is_rounding(self, norms: Doubles, targets: Doubles, blurred: Mask) -> Mask:
        """By how far the residuals move when the last five bits of the `blurred` unknowns are scrambled."""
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
        return norms <= np.nan_to_num(self.sizes(before), posinf=0.0)
