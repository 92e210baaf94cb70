"""Time steps on a coarse copy alone, with the fine detail frozen into tau (Brandt, section 2.4)."""

from __future__ import annotations

from collections.abc import Sequence

from amrmg.operators.system_level import average_down
from amrmg.solvers.nonlinear.coarse_copy import CoarseCopy
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.spaces.states import assign, copy_of, difference
from amrmg.stepping.history import Moment
from amrmg.stepping.implicit import ImplicitStep


class CoarseSteps:
    def __init__(self, full: SystemEngine, rtol: float) -> None:
        self.copy = CoarseCopy(full)
        self.implicit = ImplicitStep(self.copy.engine, rtol)

    def take(self, history: Sequence[Moment], depth: int, times: Sequence[float]) -> list[Moment]:
        """Step to each of `times` for as long as the solves succeed, over `depth` earlier moments each.

        Tau is such that the last step of `history` solves the coarse equations too. Returns the new moments on the
        full mesh, newest first, though no more than a step can need.
        """
        coarse = [Moment(moment.time, self.copy.restrict(moment.values)) for moment in history[: depth + 1]]
        self.implicit.look_back(coarse[1:], coarse[0].time)
        self.copy.freeze(history[0].values)
        anchor, taken = coarse[0], 0
        for time in times:
            if self.implicit.solve(coarse[:depth], coarse[:depth], time).has_failed:
                break
            coarse = [Moment(time, copy_of(self.copy.engine.state.u)), *coarse[:depth]]
            taken += 1
        return [self._with_detail(moment, anchor, history[0]) for moment in coarse[:taken]]

    def _with_detail(self, moment: Moment, anchor: Moment, detailed: Moment) -> Moment:
        gained = difference(moment.values, anchor.values)
        state = self.copy.full.state
        assign(state.u, detailed.values)
        state.add(self.copy.interpolate(gained), 1.0)
        average_down(state.levels)
        return Moment(moment.time, copy_of(state.u))
