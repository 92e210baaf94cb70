"""One linear equation, as the adaptive loop sees it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from amrmg.adapt.problem import Fields
from amrmg.errors import ConvergenceError, InputError
from amrmg.fields.field import wrap
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.composite import composite_residual
from amrmg.operators.equation import Equation
from amrmg.operators.terms import check_equation
from amrmg.parallel.profile import Profile
from amrmg.solvers.iteration import Monitor
from amrmg.solvers.result import Result
from amrmg.solvers.solver import Solver


class LinearProblem:
    """`monitor` follows the last solve alone."""

    order = 2

    def __init__(
        self, equation: Equation, mesh: Hierarchy, options: Mapping[str, Any], monitor: Monitor | None
    ) -> None:
        with mesh.comm.together():
            terms = check_equation(equation, mesh.domain)
            if terms.scope.fields:
                raise InputError(
                    f"equation.{terms.name}: a Field is tied to its mesh, so it cannot be a term when the mesh adapts; "
                    "give an expression or a function"
                )
        if not terms.scope.functions:
            equation = replace(equation, source=terms.source.form)  # derived from `exact` once, not on every mesh
        self._equation, self._options, self._monitor = equation, options, monitor
        self.has_jumps = any(
            term.may_jump for term in (*terms.diffusion, *terms.velocity, terms.reaction, terms.source)
        )
        self.walls = {terms.name: terms.walls}
        self.parameters = equation.parameters or {}

    def on(self, mesh: Hierarchy) -> _StagedSolver:
        return _StagedSolver(self._equation, mesh, self._options, self._monitor)


class _StagedSolver(Solver):
    def __init__(
        self, equation: Equation, mesh: Hierarchy, options: Mapping[str, Any], monitor: Monitor | None
    ) -> None:
        super().__init__(equation, mesh, **options)
        self._monitor = monitor
        self._residuals: list[float] = []
        self._solve_seconds = 0.0

    def improve(self, guess: Fields | None, reduction: float) -> Result:
        given = self._options
        self._options, self._reduction = replace(given, remove_mean=True), reduction
        try:
            result = self.solve(guess[self._terms.name] if guess else None)
        finally:
            self._options, self._reduction = given, None
        self._residuals, self._solve_seconds = result.residuals[:-1], result.seconds["solve"]
        return result

    def finish(self, guess: Fields) -> Result:
        if self._removed_mean:
            self._set_data()  # so that the balance is judged on the user's source
        try:
            return self._continued(self.solve(guess[self._terms.name], monitor=self._monitor and self._report))
        except ConvergenceError as failure:
            raise ConvergenceError(str(failure), self._continued(failure.result)) from None

    def _report(self, cycle: int, residual: float) -> None:
        assert self._monitor
        for earlier in enumerate(self._residuals) if cycle == 0 else ():
            self._monitor(*earlier)
        self._monitor(len(self._residuals) + cycle, residual)

    def _continued(self, result: Result) -> Result:
        return replace(
            result,
            cycles=len(self._residuals) + result.cycles,
            residuals=self._residuals + result.residuals,
            seconds=result.seconds | {"solve": self._solve_seconds + result.seconds["solve"]},
        )

    def residual(self, values: Fields) -> Fields:
        operator = self._operator
        self._load(values[self._terms.name], None)
        out = [level.layout.zeros() for level in operator.levels]
        composite_residual(operator.levels, out, 1.0, Profile(operator.comm))
        return {self._terms.name: wrap(self.mesh, operator.storage, out)}
