"""Steady equations with the engine that is set up for them: what a `Solver` keeps between calls."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from amrmg import validation
from amrmg.engines import Engine, steady_engine
from amrmg.equations.checking import check_equations
from amrmg.equations.equation import Equation
from amrmg.equations.slips import find_slips
from amrmg.equations.terms import Terms
from amrmg.errors import ConvergenceError, InputError
from amrmg.evaluation import Unknowns
from amrmg.fields.field import Field, contents, copy_values, take_activity
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.options import Options
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.warning_log import WarningLog
from amrmg.rough.unresolved import unresolved_data
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result

DATA = frozenset(["source", "boundary", "initial", "exact"])
_REPLACEABLE = (
    "diffusion",
    "flux",
    "velocity",
    "reaction",
    "parameters",
    "source",
    "bounds",
    "boundary",
    "initial",
    "exact",
)


def guarded(monitor: Monitor | None, comm: Communicator) -> Monitor | None:
    """A monitor that fails on one rank, or is given on one only, must not leave the others waiting."""
    return _reporting(monitor, comm) if comm.max(monitor is not None) else None


def _reporting(monitor: Monitor | None, comm: Communicator) -> Monitor:
    def report(cycle: int, residual: float) -> None:
        with comm.together():
            if monitor:
                monitor(cycle, residual)

    return report


def _amended(solve: Callable[[], Result], amend: Callable[[Result], Result]) -> Result:
    """The result of a failure is amended too."""
    try:
        return amend(solve())
    except ConvergenceError as failure:
        raise ConvergenceError(str(failure), amend(failure.result)) from None


def with_warnings(solve: Callable[[], Result], sentences: Sequence[str]) -> Result:
    """Solve, and list these warnings in the result."""
    return _amended(solve, lambda result: replace(result, warnings=list(dict.fromkeys([*sentences, *result.warnings]))))


def _delivered(targets: Mapping[str, Field], result: Result) -> Result:
    for name, target in targets.items():
        copy_values(result.fields[name], *contents(target))
        take_activity(target, result.fields[name])
    return replace(result, fields={**result.fields, **targets})


@dataclass(frozen=True)
class Setting:
    """What no update changes."""

    mesh: Hierarchy
    options: Options
    levels: tuple[int, int] | None
    unknowns: Unknowns
    log: WarningLog


class Prepared:
    """Every method is collective. `system` is the checked form of the `equations`."""

    def __init__(self, setting: Setting, equations: list[Equation], system: list[Terms]) -> None:
        self.setting, self._comm, self._is_half_changed = setting, setting.mesh.comm, True
        self.take(equations, system)

    def replaced(self, terms: Mapping[str, Any]) -> tuple[list[Equation], list[Terms]]:
        """The equations with these terms, and their checked form."""
        with self._comm.together():
            for name in terms:
                validation.choice("a term to update", name, _REPLACEABLE)
            if terms and len(self.equations) > 1:
                raise InputError("terms can be replaced only in one equation; update() reads any Fields again")
            equations = [replace(equation, **terms) for equation in self.equations]
            return equations, check_equations(equations, self.setting.mesh.domain)

    def take(self, equations: list[Equation], system: list[Terms], *, data_only: bool = False) -> None:
        """If this fails, the former equations are set up again when they are next needed."""
        mesh, options = self.setting.mesh, self.setting.options
        was_half_changed, self._is_half_changed = self._is_half_changed, True
        if was_half_changed or not self.engine.take(system, data_only=data_only):
            self.engine: Engine = steady_engine(system, mesh, options, self.setting.levels)
        self.equations, self._is_half_changed = equations, False
        self._warnings = find_slips(equations, [system[0].scope])
        self._warnings += unresolved_data(system, mesh, fourth_order=options.is_fourth_order)
        self.setting.log.add(*self._warnings)

    def update(self, terms: Mapping[str, Any]) -> None:
        self.take(*self.replaced(terms), data_only=bool(terms) and terms.keys() <= DATA)

    def ready(self) -> Engine:
        if self._is_half_changed:
            self.update({})
        return self.engine

    def solve(self, u: Any, source: Any, monitor: Monitor | None) -> Result:
        engine, unknowns, given = self.ready(), self.setting.unknowns, list[dict[str, Field]]()

        def check() -> bool:
            given.extend([unknowns.given("u", u), unknowns.given("source", source)])
            return monitor is not None

        monitor = _reporting(monitor, self._comm) if self._comm.max_together(check) else None
        engine.set_sources(given[1])
        return self.solve_into(given[0], monitor)

    def solve_into(self, guess: dict[str, Field], monitor: Monitor | None) -> Result:
        """With the source that the engine has."""
        if (levels := self.setting.levels) and not guess:
            if levels[0]:
                raise InputError(f"a solve from level {levels[0]} up needs u, for its values on the level below")
            guess = {self.setting.unknowns.names[0]: Field(self.setting.mesh)}  # the result has all levels
        return self.delivering(partial(self.engine.solve, guess, monitor, in_place=True), guess)

    def delivering(self, solve: Callable[[], Result], targets: Mapping[str, Field]) -> Result:
        """The targets get the answer, or the last iterate of a failure."""
        return with_warnings(partial(_amended, solve, partial(_delivered, targets)), self._warnings)
