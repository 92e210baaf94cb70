"""Equations as the adaptive loop sees them: solved on each mesh in stages, loosely first."""

from __future__ import annotations

from dataclasses import replace

from amrmg.adapt.goal import shared_parameters
from amrmg.adapt.problem import Discretisation, Fields
from amrmg.adapt.resampling import resample_fields
from amrmg.engines import Engine, steady_engine
from amrmg.equations.checking import check_equations
from amrmg.equations.terms import Equations
from amrmg.errors import ConvergenceError, InputError
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.nodes.support import require_balance_options
from amrmg.options import Options
from amrmg.rough.averages import jump_sets
from amrmg.rough.data import data_of
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result


class StagedProblem:
    """`monitor` follows the last solve alone."""

    def __init__(self, equations: Equations, mesh: Hierarchy, options: Options, monitor: Monitor | None) -> None:
        with mesh.comm.together():
            system = check_equations(equations, mesh.domain)
            if options.tau_extrapolation:
                raise InputError("tau_extrapolation needs a steady problem on a fixed mesh")
            has_fields = bool(system[0].scope.fields)
            if any(field.mesh is not mesh for field in system[0].scope.fields.values()):
                raise InputError("a Field in an equation must live on the mesh that the equation is solved on")
            if has_fields and options.order == 4:
                raise InputError(
                    "solver.order = 4 cannot adapt with a Field as a term, since that is constant in each of its cells"
                )
        self._equations = equations
        require_balance_options(options, system)
        self.orders = (
            (2,)
            if has_fields or any(each.balance_features for each in system)
            else (2, 4)
            if options.order == "auto"
            else (int(options.order),)
        )
        self._options, self._monitor = options, monitor
        terms = [term for each in system for term in (*each.transport, each.reaction, each.source)]
        walls = [wall for each in system for wall in each.walls.values()]
        on_walls = [term for wall in walls for term in (wall.value, wall.derivative, wall.equals)]
        self.has_jumps = has_fields or any(term.may_jump for term in terms) or any(map(jump_sets, on_walls))
        self.walls = {
            each.name: {
                side: wall
                for side, wall in each.walls.items()
                if wall.equals.needs <= set(mesh.domain.axes) and not (wall.is_influx or wall.table)
            }
            for each in system
        }
        self.data = data_of(system)
        self.parameters = shared_parameters(equations)

    def on(self, mesh: Hierarchy, order: int) -> Discretisation:
        system = check_equations(self._equations, mesh.domain)
        resample_fields(system, mesh)
        return _Stages(steady_engine(system, mesh, replace(self._options, order=order)), self._monitor)


class _Stages:
    def __init__(self, engine: Engine, monitor: Monitor | None) -> None:
        self._engine, self._monitor, self.residual = engine, monitor, engine.residual
        self._residuals: list[float] = []
        self._cycles, self._seconds = 0, 0.0

    def improve(self, guess: Fields | None, reduction: float) -> Result:
        result = self._engine.solve(guess, None, reduction)
        self._residuals, self._cycles, self._seconds = result.residuals[:-1], result.cycles, result.seconds["solve"]
        return result

    def finish(self, guess: Fields) -> Result:
        try:
            result = self._continued(self._engine.solve(guess, self._monitor and self._report))
        except ConvergenceError as failure:
            raise ConvergenceError(str(failure), self._continued(failure.result)) from None
        return replace(result, books=self._engine.books())

    def _report(self, cycle: int, residual: float) -> None:
        assert self._monitor
        if cycle == 0:
            for number, earlier in enumerate(self._residuals):
                self._monitor(number * self._cycles // len(self._residuals), earlier)
        self._monitor(self._cycles + cycle, residual)

    def _continued(self, result: Result) -> Result:
        return replace(
            result,
            cycles=self._cycles + result.cycles,
            residuals=self._residuals + result.residuals,
            seconds=result.seconds | {"solve": self._seconds + result.seconds["solve"]},
        )
