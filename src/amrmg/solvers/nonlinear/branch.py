"""Following a branch of solutions through its turning points, mostly on a coarse copy of the problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.errors import ConvergenceError
from amrmg.solvers.nonlinear.arclength import Corrector, Metric, Point
from amrmg.solvers.nonlinear.coarse_copy import CoarseCopy
from amrmg.solvers.nonlinear.engine import NonlinearEngine
from amrmg.solvers.nonlinear.jacobian import assign, copy_of
from amrmg.solvers.nonlinear.progress import Progress
from amrmg.solvers.options import Continuation
from amrmg.solvers.result import Result

Report = Callable[[dict[str, Any]], None]

_STEPS_PER_TAU = 5
_LEAST_STEP = 1e-6
_QUICK = 4  # Newton iterations
# At a turning point the parameter's part of the unit tangent vanishes; its error goes with the square of this.
_TURNED = 3e-4
_MOST_SECANT_STEPS = 12


class _LostError(Exception):
    """The corrector has failed where no smaller step can help."""


class BranchFollower:
    """`point` and `tangent` live on the coarse copy; `anchor` is the last solution on the full mesh."""

    tangent: Point

    def __init__(self, full: NonlinearEngine, plan: Continuation, report: Report | None) -> None:
        self.full, self.plan, self.report, self.span = full, plan, report, abs(plan.stop - plan.start)
        self.copy = CoarseCopy(full)
        self.fine, self.coarse = (Corrector(engine, plan.parameter, self.span) for engine in (full, self.copy.engine))
        self.points: list[dict[str, Any]] = []
        self.turning_points: list[float] = []

    def _restricted(self, point: Point) -> Point:
        return Point(self.copy.restrict(point.values), point.parameter)

    def _unit(self, slope: Point, like: Point) -> Point:
        return slope.times(np.copysign(1 / self.metric.length(slope), self.metric.product(slope, like)))

    def _record(self, point: Point, engine: NonlinearEngine, *, turns: bool = False) -> None:
        maxima = {name: field.max() for name, field in engine.fields(point.values).items()}
        self.points.append(
            {
                "parameter": float(point.parameter),
                "max": maxima,
                "full_mesh": engine is self.full,
                "turning_point": turns,
            }
        )
        with self.full.comm.together():
            if self.report:
                self.report(self.points[-1])

    def _anchor_at(self, point: Point, slope: Point) -> None:
        self.anchor = point
        self.full.system.scope.scalars[self.plan.parameter] = point.parameter
        self.point = self.anchored = Point(self.copy.freeze(point.values), point.parameter)
        self.tangent = self._unit(self._restricted(slope), self.tangent)

    def _visit_full_mesh(self, point: Point, normal: Point) -> bool:
        """Carry what the copy has gained up to the full mesh, solve there, and renew tau."""
        gained = point.plus(-1, self.anchored)
        guess = Point(self.anchor.plus(1, Point(self.copy.interpolate(gained.values), 0)).values, point.parameter)
        found = self.fine.correct(
            guess,
            lambda step: self.metric.product(normal, self._restricted(step)),
            lambda step: self.metric.length(self._restricted(step)),
        )
        if found:
            self._anchor_at(*found)
        return found is not None

    def _coarse_step(self, length: float) -> tuple[Point, Point] | None:
        found = self.coarse.correct(
            self.point.plus(length, self.tangent), partial(self.metric.product, self.tangent), self.metric.length
        )
        return found and (found[0], self._unit(found[1], self.tangent))

    def _turn(self, length: float, beyond: Point) -> None:
        """Find where the tangent's parameter changes sign within this step, by the secant method."""
        low, high = (0.0, self.tangent.parameter), (length, beyond.parameter)
        for _ in range(_MOST_SECANT_STEPS):
            middle = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1])
            # Exactly at the turning point the Jacobian is singular.
            found = self._coarse_step(middle) or self._coarse_step(middle := 0.99 * middle)
            if found is None:
                raise _LostError
            point, tangent = found
            if abs(tangent.parameter) <= _TURNED * self.span:
                break
            low, high = (
                ((middle, tangent.parameter), high)
                if tangent.parameter * low[1] > 0
                else (low, (middle, tangent.parameter))
            )
        if not self._visit_full_mesh(point, tangent):
            raise _LostError
        self.turning_points.append(float(self.anchor.parameter))
        self._record(self.anchor, self.full, turns=True)

    def _land(self, point: Point, parameter: float) -> None:
        """End at exactly this value of the parameter, which lies between the present point and `point`."""
        between = self.point.plus(
            (parameter - self.point.parameter) / (point.parameter - self.point.parameter), point.plus(-1, self.point)
        )
        if not self._visit_full_mesh(Point(between.values, parameter), Point(point.times(0).values, self.span)):
            raise _LostError
        self._record(self.anchor, self.full)

    def _walk(self) -> str:
        plan, length, heading = self.plan, self.plan.step / 2, np.sign(self.plan.stop - self.plan.start)
        since_tau = 0
        while len(self.points) <= plan.max_steps and len(self.turning_points) != plan.turning_points:
            if self.full.options.asks_to_stop(self.full.comm):
                return "stopped"
            found = self._coarse_step(length)
            if found is None or self.metric.product(found[1], self.tangent) < 0.9:
                if (length := length / 2) < _LEAST_STEP:
                    raise _LostError
                continue
            point, tangent = found
            if tangent.parameter * heading < 0 < self.tangent.parameter * heading:
                self._turn(length, tangent)
                heading, since_tau = -heading, 0
                continue
            for end in (plan.stop, plan.start):
                if (point.parameter - end) * (self.point.parameter - end) <= 0 and self.point.parameter != end:
                    self._land(point, end)
                    return "converged"
            since_tau += 1
            if since_tau >= _STEPS_PER_TAU and self._visit_full_mesh(point, tangent):
                since_tau = 0
                self._record(self.anchor, self.full)
            else:
                self.point, self.tangent = point, tangent
                self._record(point, self.copy.engine)
            length = min(length * (1.5 if self.coarse.iterations <= _QUICK else 1), plan.step)
        if since_tau:
            if not self._visit_full_mesh(self.point, self.tangent):
                raise _LostError
            self._record(self.anchor, self.full)
        return "converged"

    def run(self, first: Result) -> Result:
        """Go on from the solution at the start, which is in the full engine's state."""
        full, started, compiled = self.full, perf_counter(), self.full.compile_seconds
        self.anchor = Point(copy_of(full.state.u), self.plan.start)
        self._record(self.anchor, full)
        with np.errstate(all="ignore"):
            try:
                if (found := self.fine.linearise(self.anchor)) is None:
                    raise _LostError
                slope = self._restricted(found[1])
                self.metric = Metric(self.copy.engine, self.span, slope)
                self.tangent = slope.times(self.plan.stop - self.plan.start)
                self._anchor_at(self.anchor, found[1])
                status = self._walk()
            except _LostError:
                status = "not_converged"
            full.system.scope.scalars[self.plan.parameter] = self.anchor.parameter
            full.state.refresh()
            assign(full.state.u, self.anchor.values)
            progress = Progress(full.options, full.zero_guess_norms(), None)
            progress.record(full.newton.residual())
        solving = first.seconds["solve"] + perf_counter() - started - (full.compile_seconds - compiled)
        result = full.result(progress, self.anchor.values, first.seconds | {"solve": full.comm.max(solving)})
        result = replace(
            result,
            status=status,
            cycles=first.cycles + self.fine.cycles,
            branch=tuple(self.points),
            turning_points=tuple(self.turning_points),
        )
        if status != "converged":
            what = "stopped on request" if status == "stopped" else "not converged: the branch was lost"
            raise ConvergenceError(f"{what} beyond {self.plan.parameter} = {self.anchor.parameter:.6g}", result)
        return result
