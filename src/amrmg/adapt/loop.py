"""The adaptive loop: solve, estimate, mark, regrid, migrate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.adapt.estimate import WARM_REDUCTION, Estimate, Estimator
from amrmg.adapt.goal import check_goal
from amrmg.adapt.judge import Judge
from amrmg.adapt.marking import Marks, mark
from amrmg.adapt.narrow_data import NarrowData, Want, tags_for
from amrmg.adapt.options import Adapt
from amrmg.adapt.order_choice import is_worth_raising, may_be_worth_raising
from amrmg.adapt.problem import Discretisation, Fields, Problem
from amrmg.adapt.rules import tags_by_rule
from amrmg.adapt.summits import tags_at_summits
from amrmg.amr.regrid import recut, regions_of, regrid
from amrmg.errors import ConvergenceError, InputError
from amrmg.fields.field import contents
from amrmg.fields.moving import migrate
from amrmg.geometry.boxes import volumes
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import TooLargeError
from amrmg.mesh.refinement import require_representable
from amrmg.operators.fourth_order.point_values import UnsuitedError
from amrmg.parallel.balance import imbalance
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.warning_log import WarningLog
from amrmg.rough.unresolved import warnings_for
from amrmg.solvers.result import Result
from amrmg.spaces.storage import Storage, storage_of

Progress = Callable[[dict[str, Any]], None]

_COLD_REDUCTION = 1e-8
_PROGRESS = 0.85
_PATIENCE = 3


@dataclass
class _Pass:
    mesh: Hierarchy
    discretisation: Discretisation
    result: Result
    bytes_moved: int
    estimate: Estimate | None = None
    wants: list[Want] = field(default_factory=list)


def solve_adaptively(
    problem: Problem, mesh: Hierarchy, options: Adapt, progress: Progress | None = None, guess: Fields | None = None
) -> Result:
    """Refine `mesh` until the options are met; what it has refined stays so. Collective.

    `progress` gets each pass's figures. If a limit stops refinement short, ConvergenceError carries the result.
    """
    return _Loop(problem, mesh, options, progress).run(mesh, guess)


class _Loop:
    def __init__(self, problem: Problem, mesh: Hierarchy, options: Adapt, progress: Progress | None) -> None:
        self.started = perf_counter()
        self.problem, self.options, self.progress = problem, options, progress
        with mesh.comm.together():
            goal = check_goal(options, mesh.domain, list(problem.walls), problem.parameters)
        self.rule, self.order = goal.rule, problem.orders[0]
        self.judge: Judge | None = None
        self.narrow: NarrowData | None = None
        if options.tolerance is not None:
            indicator = "richardson" if options.indicator == "richardson" else "truncation"
            self.judge = Judge(Estimator(problem, goal.weight, indicator, options.tolerance, self.order), mesh)
            self.narrow = NarrowData(options.tolerance, goal.weight, mesh)
        elif len(problem.orders) > 1:
            raise InputError('solver.order = "auto" needs adapt.tolerance; or choose 2 or 4')
        self.max_level = _deepest_level(mesh, options.max_level)
        self.halvable = self.judge is not None and self.judge.halves
        self._summit_slack = 2.0  # tolerances; a smaller miss is not worth a first pass of its own
        self.last: Result | None = None
        self.passes: list[dict[str, Any]] = []
        self.estimates: list[float] = []
        self.seconds: Counter[str] = Counter()
        self.compiling = load_kernels(mesh.comm, ["core", "regrid", "estimate"])

    def run(self, mesh: Hierarchy, guess: Fields | None) -> Result:
        current, limit = None, ""
        try:
            start = next(iter(guess.values())).mesh if guess else mesh
            start = self._over_peaks(recut(start, costs=self.options.costs, halvable=self.halvable))
            current = self._solve(start, None, guess)
            try:
                while not (limit := self._dead_end(current)) and (finer := self._refined(current)) is not current.mesh:
                    if finer.cells > (self.options.max_cells or np.inf):
                        limit = f"the next mesh has {finer.cells:,} cells, above adapt.max_cells"
                        break
                    current = self._solve(finer, current)
            except TooLargeError as refusal:
                limit = f"memory is short: {refusal}"
            result = current.discretisation.finish(current.result.fields)
        except ConvergenceError as failure:
            if failure.result.status == "stopped" and failure.result.solution.mesh.domain != mesh.domain:
                assert self.last  # it was a companion that was being solved
                failure.result = replace(self.last, status="stopped")
            has_estimate = current is not None and failure.result.solution.mesh is current.mesh
            raise ConvergenceError(
                str(failure), self._report(failure.result, current if has_estimate else None)
            ) from None
        result = self._with_warnings(self._report(result, current), current)
        shortfall = self._shortfall(current, limit)
        if shortfall:
            raise ConvergenceError(f"not converged: {shortfall}", replace(result, status="not_converged"))
        return result

    def _over_peaks(self, mesh: Hierarchy) -> Hierarchy:
        """Resolve the narrow peaks of the data before any solve, which would be in vain without them."""
        with suppress(TooLargeError):
            while self.narrow and (wants := self.narrow.wants(self.problem.data, mesh)):
                tags = tags_for(wants, mesh, storage_of(mesh))
                finer = self._regridded(mesh, Marks(tags, tags), storage_of(mesh))
                if finer is mesh or finer.cells > (self.options.max_cells or np.inf):
                    break
                mesh = finer
        return mesh

    def _solve(self, mesh: Hierarchy, last: _Pass | None, guess: Fields | None = None) -> _Pass:
        discretisation = self.problem.on(mesh, self.order)
        guess, moved = last.result.fields if last else guess, 0
        if guess:
            fields, moved = migrate(list(guess.values()), mesh)
            guess = dict(zip(guess, fields, strict=True))
        warm = self.judge.reduction_from(guess) if self.judge and guess else WARM_REDUCTION
        result = discretisation.improve(guess, warm if last else _COLD_REDUCTION)
        self.last = result
        current = _Pass(mesh, discretisation, result, moved)
        if self.judge:
            current.estimate = self.judge.estimate(result, discretisation)
            current = self._raised(current, self.judge, current.estimate) or current
            assert current.estimate
            self.estimates.append(current.estimate.weighted)
        if self.narrow:
            current.wants = self.narrow.wants(self.problem.data, mesh, lambda: _spread(current.result))
        if last:
            self.seconds.update(last.result.seconds)
        self._record(current)
        return current

    def _raised(self, current: _Pass, judge: Judge, estimate: Estimate) -> _Pass | None:
        """The same pass at the highest order, from now on, if that gains more for its work than refining does."""
        mesh, order = current.mesh, self.problem.orders[-1]
        excess, dimension = estimate.weighted / judge.tolerance, mesh.domain.dimension
        if order == self.order or not may_be_worth_raising(excess, dimension):
            return None
        judge, guess = judge.of_order(order), {name: each.copy() for name, each in current.result.fields.items()}
        try:
            discretisation = self.problem.on(mesh, order)
            result = discretisation.improve(guess, judge.reduction_from(guess))
            raised = judge.estimate(result, discretisation)
        except (UnsuitedError, TooLargeError):
            return None
        except ConvergenceError as failure:
            if failure.result.status == "stopped":
                raise
            return None
        if not is_worth_raising(excess, raised.weighted / judge.tolerance, dimension):
            return None
        self.judge, self.order, self.last = judge, order, result
        self.seconds.update(current.result.seconds)
        return _Pass(mesh, discretisation, result, current.bytes_moved, raised)

    def _refined(self, current: _Pass) -> Hierarchy:
        mesh, estimate = current.mesh, current.estimate
        storage = estimate.storage if estimate else storage_of(mesh)
        if estimate and self.judge:
            gain = float(mesh.ratio.max()) ** -self.order
            stalled = self._has_stalled(1) and estimate.missed < estimate.compared
            marks = mark(estimate, self.judge.tolerance, gain=gain, max_level=self.max_level, stalled=stalled)
        else:
            marks = Marks(*([layout.zeros(np.bool_) for layout in storage.layouts] for _ in range(2)))
        if self.rule:
            marks.force(tags_by_rule(self.rule, current.result.fields, storage))
        if current.wants:
            marks.force(tags_for(current.wants, mesh, storage))
        finer = self._regridded(mesh, marks, storage)
        return self._over_summits(current) if finer is mesh else finer

    def _over_summits(self, current: _Pass) -> Hierarchy:
        """Once all else is met, put cell centres near the solution's extremes, as far as the limits allow."""
        mesh, tolerance = current.mesh, self.options.tolerance
        if tolerance is None or self.order != 2 or self.options.weight != 1:
            return mesh
        for each in current.result.fields.values():
            tags = tags_at_summits(each, self._summit_slack * tolerance)
            finer = self._regridded(mesh, Marks(tags, tags), contents(each)[0])
            if finer is not mesh and finer.cells <= (self.options.max_cells or np.inf):
                self._summit_slack = 1.0
                return finer
        return mesh

    def _regridded(self, mesh: Hierarchy, marks: Marks, storage: Storage) -> Hierarchy:
        options = self.options
        if not mesh.comm.max(any(mask.any() for mask in marks.seeds[: self.max_level])):
            return mesh
        return regrid(
            mesh,
            marks.tags,
            seeds=marks.seeds,
            twice=marks.twice,
            storage=storage,
            max_level=self.max_level,
            keep=regions_of(mesh),
            buffer=options.buffer + self.order - 2,  # wider stencils carry a coarse error further into a patch
            fill=options.fill,
            min_box=options.min_box,
            costs=options.costs,
            halvable=self.halvable,
        )

    def _has_stalled(self, passes: int) -> bool:
        return len(self.estimates) > passes and self.estimates[-1] > _PROGRESS * max(self.estimates[-1 - passes : -1])

    def _dead_end(self, current: _Pass) -> str:
        """Why more passes would be in vain, if they would. An error may also stand still until a layer is resolved."""
        mesh, estimate = current.mesh, current.estimate
        if not (estimate and self.judge) or estimate.weighted <= self.judge.tolerance:
            return ""
        if not self._has_stalled(_PATIENCE):
            return ""
        if len(mesh.levels) > self.max_level:
            return self._level_limit()
        fixed = [axis for axis, step in zip(mesh.domain.axes, mesh.ratio, strict=False) if step == 1]
        # Levels that close in on a layer stay small; those that chase an error along a fixed axis grow.
        if fixed and mesh.levels[-1].cells > 4 * mesh.levels[-1 - _PATIENCE :][0].cells:
            return f"refining no longer lowers it; mesh.ratio is 1 along {' and '.join(fixed)}, so add cells there"
        return ""

    def _level_limit(self) -> str:
        if self.max_level < self.options.max_level:
            return f"cells finer than those of level {self.max_level} cannot be numbered or told apart"
        return f"refinement has reached adapt.max_level = {self.max_level}"

    def _shortfall(self, current: _Pass, limit: str) -> str:
        if current.estimate and self.judge and current.estimate.weighted > self.judge.tolerance:
            return (
                f"the estimated error is {current.estimate.weighted:.3g} (wanted {self.judge.tolerance:.3g}), "
                f"but {limit or self._level_limit()}"
            )
        if grave := [want.finding for want in current.wants if want.is_grave]:
            return f"{grave[0]}, so the error is not known, but {limit or self._level_limit()}"
        return limit and f"{'the data ask' if current.wants else 'the indicator asks'} for more refinement, but {limit}"

    def _with_warnings(self, result: Result, current: _Pass) -> Result:
        log = WarningLog(current.mesh.comm)
        if self.narrow is None:
            log.add(*warnings_for(self.problem.data, current.mesh, fourth_order=self.order == 4).values())
        for want in current.wants:
            if not want.is_grave:
                log.add(f"{want.finding}, so the error may be larger than its estimate; raise adapt.max_level")
        return replace(result, warnings=[*result.warnings, *log.sentences])

    def _record(self, current: _Pass) -> None:
        mesh = current.mesh
        owners = np.concatenate([level.owners for level in mesh.levels])
        cells = np.concatenate([volumes(level.boxes) for level in mesh.levels])
        figures = {
            "levels": len(mesh.levels),
            "cells": mesh.cells,
            "order": self.order,
            "error_estimate": current.estimate.weighted if current.estimate else None,
            "imbalance": imbalance(owners, cells, mesh.comm.size),
            "bytes_moved": current.bytes_moved,
        }
        self.passes.append(figures)
        if self.progress:
            self.progress(figures)

    def _report(self, result: Result, current: _Pass | None) -> Result:
        seconds = {stage: self.seconds[stage] + spent for stage, spent in result.seconds.items()}
        seconds["compile"] = seconds.get("compile", 0.0) + self.compiling
        seconds["adapt"] = max(perf_counter() - self.started - sum(seconds.values()), 0.0)
        errors = current.estimate.errors if current and current.estimate else {}
        return replace(result, seconds=seconds, error_estimates=errors, passes=tuple(self.passes))


def _spread(result: Result) -> float:
    return max(each.max() - each.min() for each in result.fields.values())


def _deepest_level(mesh: Hierarchy, max_level: int) -> int:
    level = 0
    with suppress(InputError):
        while level < max_level:
            require_representable(mesh.domain, mesh.ratio, level + 1)
            level += 1
    return level
