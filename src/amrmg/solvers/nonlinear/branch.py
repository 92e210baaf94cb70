"""Following a branch of solutions through its turning points, mostly on a coarse copy of the problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.errors import ConvergenceError
from amrmg.io.checkpoint import Checkpoint
from amrmg.operators.composite import field_arrays
from amrmg.options import Continuation
from amrmg.solvers.nonlinear.arclength import Corrector, Metric, Point
from amrmg.solvers.nonlinear.coarse_copy import CoarseCopy
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.solvers.result import Result
from amrmg.solvers.stopping import StoppingRule
from amrmg.spaces.states import assign, copy_of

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
    """`point` and `tangent` live on the coarse copy; `anchor` is the last solution on the full mesh.

    A restart goes on from the anchor: `_mark` holds the rest of what was known there.
    """

    tangent: Point

    def __init__(self, full: SystemEngine, plan: Continuation, report: Report | None) -> None:
        self.full, self.plan, self.report, self.span = full, plan, report, abs(plan.end - plan.start)
        self.copy = CoarseCopy(full)
        self.fine, self.coarse = (Corrector(engine, plan.parameter, self.span) for engine in (full, self.copy.engine))
        self.points: list[dict[str, Any]] = []
        self.turning_points: list[float] = []
        self.length, self.heading = plan.max_step / 2, float(np.sign(plan.end - plan.start))
        self._mark: dict[str, Any] = {}

    def _restricted(self, point: Point) -> Point:
        return Point(self.copy.restrict(point.values), point.parameter)

    def _unit(self, slope: Point, like: Point) -> Point:
        return slope.times(np.copysign(1 / self.metric.length(slope), self.metric.product(slope, like)))

    def _record(self, point: Point, engine: SystemEngine, *, turns: bool = False) -> None:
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
        self.anchor, self.slope = point, slope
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

    def _set_mark(self) -> None:
        self._mark = {
            "plan": [self.plan.parameter, self.plan.start],
            "points": list(self.points),
            "length": self.length,
            "heading": self.heading,
            "orientation": float(np.sign(self.tangent.parameter)),
            "mean_squares": self.metric.mean_squares,
        }

    def _walk(self) -> str:
        plan, since_tau = self.plan, 0
        if len(self.points) > 1 and self.anchor.parameter in (plan.start, plan.end):
            return "converged"
        while len(self.points) <= plan.max_steps and len(self.turning_points) != plan.max_turning_points:
            if not since_tau:
                self._set_mark()
            if self.full.options.asks_to_stop(self.full.comm):
                return "stopped"
            found = self._coarse_step(self.length)
            if found is None or self.metric.product(found[1], self.tangent) < 0.9:
                self.length /= 2
                if self.length < _LEAST_STEP:
                    raise _LostError
                continue
            point, tangent = found
            if tangent.parameter * self.heading < 0 < self.tangent.parameter * self.heading:
                self._turn(self.length, tangent)
                self.heading, since_tau = -self.heading, 0
                continue
            for end in (plan.end, plan.start):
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
            self.length = min(self.length * (1.5 if self.coarse.iterations <= _QUICK else 1), plan.max_step)
        if since_tau:
            if not self._visit_full_mesh(self.point, self.tangent):
                raise _LostError
            self._record(self.anchor, self.full)
        return "converged"

    def _begin(self) -> None:
        self.anchor = Point(copy_of(self.full.state.u), self.plan.start)
        self._record(self.anchor, self.full)
        if (found := self.fine.linearise(self.anchor)) is None:
            raise _LostError
        slope = self._restricted(found[1])
        self.metric = Metric(self.copy.engine, self.span, slope)
        self.tangent = slope.times(self.heading)
        self._anchor_at(self.anchor, found[1])

    def _resume(self, checkpoint: Checkpoint) -> None:
        mark, names, storage = checkpoint.state["branch"], self.full.system.names, self.full.storage
        self.points, self.length, self.heading = list(mark["points"]), mark["length"], mark["heading"]
        self.turning_points = [point["parameter"] for point in self.points if point["turning_point"]]
        values = [field_arrays(checkpoint.fields[name], storage) for name in names]
        slope = Point([field_arrays(checkpoint.history[f"{name} slope"], storage) for name in names], 1.0)
        self.metric = Metric(self.copy.engine, self.span, mark["mean_squares"])
        self.tangent = self._restricted(slope).times(mark["orientation"])
        self._anchor_at(Point(values, self.points[-1]["parameter"]), slope)

    def can_resume(self, checkpoint: Checkpoint) -> bool:
        """Whether the file holds a part of this very branch."""
        return (
            checkpoint.state.get("branch", {}).get("plan") == [self.plan.parameter, self.plan.start]
            and tuple(checkpoint.fields) == self.full.system.names
            and checkpoint.mesh is self.full.mesh
        )

    def run(self, origin: Result | Checkpoint) -> Result:
        """Go on from a file, or from the solution at the start, which is in the full engine's state."""
        full, started, compiled = self.full, perf_counter(), self.full.compile_seconds
        with np.errstate(all="ignore"):
            try:
                if isinstance(origin, Checkpoint):
                    self._resume(origin)
                else:
                    self._begin()
                if (status := self._walk()) == "converged":
                    self._set_mark()
            except _LostError:
                status = "not_converged"
            full.system.scope.scalars[self.plan.parameter] = self.anchor.parameter
            full.state.refresh()
            assign(full.state.u, self.anchor.values)
            rule = StoppingRule(full.options, full.gauge.steady_yardstick())
            rule.record(full.newton.residual())
        cycles, solving = (origin.cycles, origin.seconds["solve"]) if isinstance(origin, Result) else (0, 0.0)
        solving += perf_counter() - started - (full.compile_seconds - compiled)
        seconds = {"compile": full.compile_seconds, "setup": full.setup_seconds, "solve": full.comm.max(solving)}
        slopes = full.fields(self.slope.values) if self._mark else {}
        result = replace(
            full.result(rule, self.anchor.values, seconds),
            status=status,
            cycles=cycles + self.fine.cycles,
            branch=tuple(self._mark["points"] if self._mark else self.points),
            turning_points=tuple(self.turning_points),
            _history={f"{name} slope": field for name, field in slopes.items()},
            _state={"branch": self._mark},
        )
        if status != "converged":
            what = "stopped on request" if status == "stopped" else "not converged: the branch was lost"
            raise ConvergenceError(f"{what} beyond {self.plan.parameter} = {self.anchor.parameter:.6g}", result)
        return result
