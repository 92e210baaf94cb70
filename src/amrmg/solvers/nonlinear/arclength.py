"""Newton's method for the solution and the parameter together, on a plane across the branch (Keller's bordering)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.operators.system_level import average_down
from amrmg.solvers.iteration import Target
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.spaces.reductions import domain_volume, sums
from amrmg.spaces.states import State, assign

_MOST_ITERATIONS = 8
_MOST_CYCLES = 40
_LINEAR_REDUCTION = 1e-5
_DIFFERENCE_STEP = 1e-6
_SETTLED = 1e-7


@dataclass(frozen=True)
class Point:
    """A solution with its parameter, or a direction along the branch."""

    values: State
    parameter: float

    def plus(self, factor: float, other: Point) -> Point:
        values = [
            [pad(a + factor * b) for a, b in zip(*pair, strict=True)]
            for pair in zip(self.values, other.values, strict=True)
        ]
        return Point(values, self.parameter + factor * other.parameter)

    def times(self, factor: float) -> Point:
        return Point([[pad(factor * a) for a in arrays] for arrays in self.values], factor * self.parameter)


class Metric:
    """Lengths along a branch, on the mesh of `engine`: each unknown and the parameter count relative to a scale.

    The scales follow from the branch's first `slope`, or from each unknown's mean square in it.
    """

    def __init__(self, engine: SystemEngine, span: float, slope: Point | list[float]) -> None:
        self.storages, self.volume, self.span = engine.storage.levels, domain_volume(engine.storage.layouts[0]), span
        self.mean_squares: list[float] = self._means(slope, slope).tolist() if isinstance(slope, Point) else slope
        squares = np.array(self.mean_squares) * span**2
        self.weights = 1 / np.where(squares > 0, squares, squares.max() or 1.0) / len(squares)

    def _means(self, a: Point, b: Point) -> Doubles:
        return sums(self.storages, list(zip(a.values, b.values, strict=True)), by_volume=True) / self.volume

    def product(self, a: Point, b: Point) -> float:
        return math.fsum(self._means(a, b) * self.weights) + a.parameter * b.parameter / self.span**2

    def length(self, a: Point) -> float:
        return math.sqrt(self.product(a, a))


class Corrector:
    def __init__(self, engine: SystemEngine, name: str, span: float) -> None:
        self.engine, self.name, self.span = engine, name, span
        self.cycles = self.iterations = 0

    def _residual(self, point: Point) -> State:
        engine = self.engine
        engine.system.scope.scalars[self.name] = point.parameter
        engine.state.refresh()
        assign(engine.state.u, point.values)
        engine.newton.residual()
        return [[pad(array) for array in arrays] for arrays in engine.jacobian.right_side]

    def _solve(self, right_side: State) -> State:
        jacobian = self.engine.jacobian
        assign(jacobian.right_side, right_side)
        wanted = np.full(len(right_side), _LINEAR_REDUCTION * jacobian.sizes(right_side).max())
        self.cycles += jacobian.solve(Target(wanted, _MOST_CYCLES)).cycles
        assign(self.engine.state.u, jacobian.solution)
        average_down(self.engine.state.levels)
        return [[pad(array) for array in arrays] for arrays in self.engine.state.u]

    def linearise(self, point: Point) -> tuple[Point, Point] | None:
        """Newton's step at a fixed parameter, and the slope of the branch. None if the point is out of range."""
        change = _DIFFERENCE_STEP * self.span
        ahead, here = (
            Point(self._residual(Point(point.values, point.parameter + change)), 0),
            Point(self._residual(point), 0),
        )
        rise = ahead.plus(-1, here).times(1 / change)
        if not np.isfinite(self.engine.jacobian.sizes(rise.values)).all():
            return None
        self.engine.jacobian.update(here.values)
        return Point(self._solve(here.values), 0.0), Point(self._solve(rise.values), 1.0)

    def correct(
        self, guess: Point, across: Callable[[Point], float], length: Callable[[Point], float]
    ) -> tuple[Point, Point] | None:
        """The solution with across(solution - guess) = 0, and the slope there; None on failure."""
        point, last = guess, math.inf
        for self.iterations in range(1, _MOST_ITERATIONS + 1):
            if (found := self.linearise(point)) is None:
                return None
            step, slope = found
            step = step.plus(-across(step) / (across(slope) or math.nan), slope)
            size = length(step)
            if not size < last:
                return None
            point, last = point.plus(1, step), size
            if size <= _SETTLED:
                return point, slope
        return None
