"""Steady equations on a fixed mesh, set up once and solved any number of times."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from amrmg import validation
from amrmg.errors import ConvergenceError, InputError
from amrmg.fields.field import Field, contents, copy_values
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.pointwise import System
from amrmg.operators.terms import Equations, Terms, check_equations
from amrmg.parallel.communicator import Communicator
from amrmg.solvers.iteration import Monitor
from amrmg.solvers.linear import LinearEngine
from amrmg.solvers.nonlinear.engine import NonlinearEngine
from amrmg.solvers.options import Options, checked_options
from amrmg.solvers.result import Result


def is_plain(system: list[Terms], options: Options) -> bool:
    """Whether this is one linear equation, with no method for nonlinear ones asked for."""
    counted = options.newton_steps or options.cycles_per_step
    return len(system) == 1 and system[0].is_linear and not counted and not options.nonlinear.startswith("fas")


def guarded(monitor: Monitor | None, comm: Communicator) -> Monitor | None:
    """A monitor that fails on one rank, or is given on one only, must not leave the others waiting."""
    if not comm.max(monitor is not None):
        return None

    def report(cycle: int, residual: float) -> None:
        with comm.together():
            if monitor:
                monitor(cycle, residual)

    return report


class Solver:
    """Plans, storage and coarse grids for one equation, or a list of coupled ones. Every method is collective.

    The keyword options are the keys of a case file's [solver] table, and three more: `threads` per rank, `profile`,
    and `stop`, a function that is polled between cycles and ends the solve by returning true on any rank.
    """

    def __init__(self, equations: Equations, mesh: Hierarchy, **options: Any) -> None:
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a Solver needs a Hierarchy, not {reprlib.repr(mesh)}")
        self.mesh = mesh
        with mesh.comm.together():
            checked, system = checked_options(options), check_equations(equations, mesh.domain)
        self._names = [terms.name for terms in system]
        self._engine: LinearEngine | NonlinearEngine
        if is_plain(system, checked):
            self._engine = LinearEngine(system[0], mesh, checked)
        else:
            self._engine = NonlinearEngine(System(system), mesh, checked)
            self._engine.load(None)

    @property
    def method(self) -> str:
        """One line that says what the solver chose."""
        return self._engine.describe()

    def _by_name(self, argument: str, given: Field | Mapping[str, Field] | None) -> dict[str, Field]:
        if given is not None and not isinstance(given, Mapping) and len(self._names) > 1:
            raise InputError(f"{argument} must map the names of the unknowns to Fields, since there are several")
        fields = dict(given) if isinstance(given, Mapping) else {} if given is None else {self._names[0]: given}
        for name, field in fields.items():
            validation.choice(f"a name in {argument}", name, self._names)
            if not isinstance(field, Field) or field.mesh is not self.mesh:
                raise InputError(f"{argument} must be a Field on the solver's mesh")
        return fields

    def solve(
        self,
        u: Field | Mapping[str, Field] | None = None,
        source: Field | None = None,
        *,
        monitor: Monitor | None = None,
    ) -> Result:
        """Solve from the first guess `u`, which receives the answer. `source` replaces a linear equation's own.

        `monitor(cycles, relative_residual)` is called at the start and after every iteration. If the tolerance is not
        reached, the ConvergenceError carries the result.
        """
        engine, comm = self._engine, self.mesh.comm
        with comm.together():
            guess = self._by_name("u", u)
            if source is not None and isinstance(engine, NonlinearEngine):
                raise InputError("source can be replaced only in one linear equation")
            sources = self._by_name("source", source)
        monitor = guarded(monitor, comm)
        if isinstance(engine, LinearEngine):
            engine.set_source(sources.get(self._names[0]))
        try:
            return _delivered(engine.solve(guess, monitor), guess)
        except ConvergenceError as failure:
            raise ConvergenceError(str(failure), _delivered(failure.result, guess)) from None


def _delivered(result: Result, targets: Mapping[str, Field]) -> Result:
    for name, target in targets.items():
        copy_values(result.fields[name], *contents(target))
    return replace(result, fields={**result.fields, **targets})
