"""Steady equations on a fixed mesh, set up once and solved any number of times."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from amrmg import validation
from amrmg.engines import Engine, steady_engine
from amrmg.equations.equation import Equation
from amrmg.equations.slips import find_slips
from amrmg.equations.terms import Equations, Terms, check_equations
from amrmg.errors import ConvergenceError, InputError
from amrmg.evaluation import Unknowns
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field, contents, copy_values, take_activity
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.options import checked_options
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.warning_log import WarningLog
from amrmg.rough.unresolved import unresolved_data
from amrmg.solvers.projection import project
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result
from amrmg.solvers.scipy_operators import multiply, run_one_cycle, scipy_operator

_DATA = ("source", "boundary", "initial", "exact")
_REPLACEABLE = ("diffusion", "velocity", "reaction", "parameters", *_DATA)


def guarded(monitor: Monitor | None, comm: Communicator) -> Monitor | None:
    """A monitor that fails on one rank, or is given on one only, must not leave the others waiting."""
    if not comm.max(monitor is not None):
        return None

    def report(cycle: int, residual: float) -> None:
        with comm.together():
            if monitor:
                monitor(cycle, residual)

    return report


def with_warnings(solve: Callable[[], Result], sentences: Sequence[str]) -> Result:
    """Solve, and list these warnings in the result, also in that of a failure."""

    def listed(result: Result) -> Result:
        return replace(result, warnings=list(dict.fromkeys([*sentences, *result.warnings])))

    try:
        return listed(solve())
    except ConvergenceError as failure:
        raise ConvergenceError(str(failure), listed(failure.result)) from None


class Solver:
    """Plans, storage and coarse grids for one equation, or a list of coupled ones. Every method is collective.

    The keyword options are the keys of a case file's [solver] table, and three more: `threads` per rank, `profile`,
    and `stop`, a function that is polled between cycles and ends the solve by returning true on any rank.

    With `levels=(first, last)`, one linear equation is solved on those levels alone, as a host that subcycles needs:
    finer levels are ignored, and level first - 1 of `u` gives the values around the patches.
    """

    def __init__(
        self, equations: Equations, mesh: Hierarchy, *, levels: Sequence[int] | None = None, **options: Any
    ) -> None:
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a Solver needs a Hierarchy, not {reprlib.repr(mesh)}")
        self.mesh = mesh
        with mesh.comm.together():
            self._options, system = checked_options(options), check_equations(equations, mesh.domain)
            self._levels = _checked_levels(levels, mesh)
        self._equations = [equations] if isinstance(equations, Equation) else list(equations)
        self._unknowns = Unknowns(mesh, [terms.name for terms in system])
        self._engine = steady_engine(system, mesh, self._options, self._levels)
        self._update_failed = False
        self._log = WarningLog(mesh.comm)
        self._warn(system)

    def _warn(self, system: list[Terms]) -> None:
        self._warnings = find_slips(self._equations, [system[0].scope])
        self._warnings += unresolved_data(system, self.mesh, fourth_order=self._options.is_fourth_order)
        self._log.add(*self._warnings)

    def update(self, **terms: Any) -> None:
        """Replace terms of the equation, named as in `Equation`. `boundary` and `parameters` are replaced whole.

        Fields are copied at this moment; with no arguments, all are read again. If only `source`, `initial`, `exact`
        and the data of `boundary` change, the coefficients stay as they are. Plans and storage are kept, unless the
        new coefficients call for another method. A failed update leaves the equation as it was.
        """
        with self.mesh.comm.together():
            for name in terms:
                validation.choice("a term to update", name, _REPLACEABLE)
            if terms and len(self._equations) > 1:
                raise InputError("terms can be replaced only in one equation; update() reads any Fields again")
            equations = [replace(equation, **terms) for equation in self._equations]
            system = check_equations(equations, self.mesh.domain)
        is_half_changed, self._update_failed = self._update_failed, True
        if is_half_changed or not self._engine.take(system, data_only=bool(terms) and terms.keys() <= set(_DATA)):
            self._engine = steady_engine(system, self.mesh, self._options, self._levels)
        self._equations, self._update_failed = equations, False
        self._warn(system)

    def _ready(self) -> Engine:
        if self._update_failed:
            self.update()
        return self._engine

    @property
    def method(self) -> str:
        """One line that says what the solver chose."""
        return self._engine.describe()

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
        engine, comm = self._ready(), self.mesh.comm
        with comm.together():
            guess, sources = self._unknowns.given("u", u), self._unknowns.given("source", source)
        monitor = guarded(monitor, comm)
        engine.set_sources(sources)
        return self._run(guess, monitor)

    def _run(self, guess: dict[str, Field], monitor: Monitor | None) -> Result:
        return with_warnings(lambda: self._solve_into(guess, monitor), self._warnings)

    def _solve_into(self, guess: dict[str, Field], monitor: Monitor | None) -> Result:
        if self._levels and not guess and not self._levels[0]:
            guess = {self._unknowns.names[0]: Field(self.mesh)}  # the result has all levels
        if self._levels and not guess:
            raise InputError(f"a solve from level {self._levels[0]} up needs u, for its values on the level below")
        try:
            return _delivered(self._engine.solve(guess, monitor, in_place=True), guess)
        except ConvergenceError as failure:
            raise ConvergenceError(str(failure), _delivered(failure.result, guess)) from None

    def solve_each(self, u: Sequence[Field], source: Sequence[Field] | None = None, **terms: Any) -> list[Result]:
        """Solve for several unknowns in turn, such as species, with one set of plans and storage.

        Each keyword is a term as in `update`, but as a list with one entry per unknown. The last entries stay.
        """
        self._ready().as_linear("solve_each")
        with self.mesh.comm.together():
            for name, entries in {"u": u, **terms, **({} if source is None else {"source": source})}.items():
                if not isinstance(entries, list | tuple) or len(entries) != len(u):
                    raise InputError(f"{name} must be a list with one entry per unknown in u")
        results, pending = [], terms
        for number, unknown in enumerate(u):
            if number:
                pending = {name: each for name, each in terms.items() if each[number] is not each[number - 1]}
            try:
                if pending:
                    self.update(**{name: each[number] for name, each in pending.items()})
                results.append(self.solve(unknown, None if source is None else source[number]))
            except InputError as problem:
                raise InputError(f"u[{number}]: {problem}") from None
            except ConvergenceError as failure:
                raise ConvergenceError(f"u[{number}]: {failure}", failure.result) from None
        return results

    def apply(self, u: Field | Mapping[str, Field]) -> Any:
        """The left side of the equation for this u, with the boundary data.

        For several equations, this and the next two methods take and return mappings by the names of the unknowns.
        """
        return self._unknowns.apply(self._ready(), u)

    def residual(self, u: Field | Mapping[str, Field], source: Field | None = None) -> Any:
        """`source`, or the equation's own, less `apply(u)`."""
        return self._unknowns.residual(self._ready(), u, source)

    def fluxes(self, u: Field | Mapping[str, Field], out: FaceField | Mapping[str, FaceField] | None = None) -> Any:
        """-diffusion*grad(u) on every face, walls included. At second order a face under finer ones gets their mean."""
        return self._unknowns.fluxes(self._ready(), u, out)

    def project(self, velocity: FaceField, divergence: Field | None = None, u: Field | None = None) -> Result:
        """A MAC projection: subtract diffusion*grad(u) from `velocity`, so that it has this divergence, or none.

        The diffusion is one over the density. Neumann(0) keeps a side's velocity, and Dirichlet(0) is an outflow.
        `u` is the first guess of the potential, and receives it. If the solve fails, the velocity is unchanged.
        """
        self._options.require_second_order("project")
        engine = self._ready().as_linear("project")
        with self.mesh.comm.together():
            self._unknowns.complete("velocity", velocity, FaceField)
            self._unknowns.given("divergence", divergence)
            guess = self._unknowns.given("u", u)
        return project(engine, velocity, divergence, lambda: self._run(guess, None), self._scratch_faces)

    @cached_property
    def _scratch_faces(self) -> FaceField:
        return FaceField(self.mesh)

    def linear_operator(self) -> Any:
        """The matrix as a SciPy LinearOperator on vectors of `Field.to_vector`, on one process.

        It has no boundary data: the right side that belongs to it is the `residual` of a zero Field.
        """
        self._options.require_second_order("linear_operator")
        return scipy_operator(lambda: self._ready().as_linear("linear_operator"), multiply)

    def preconditioner(self) -> Any:
        """One cycle as a SciPy LinearOperator, which approximates the inverse of `linear_operator()`."""
        self._options.require_second_order("preconditioner")
        return scipy_operator(lambda: self._ready().as_linear("preconditioner"), run_one_cycle)


def _checked_levels(levels: Any, mesh: Hierarchy) -> tuple[int, int] | None:
    if levels is None:
        return None
    if validation.is_list(levels) and len(levels) == 2:
        first, last = (validation.integer("levels", level) for level in levels)
        if first <= last < len(mesh.levels):
            return first, last
    raise InputError(
        f"levels must be (first, last) with first <= last <= {len(mesh.levels) - 1}, not {reprlib.repr(levels)}"
    )


def _delivered(result: Result, targets: Mapping[str, Field]) -> Result:
    for name, target in targets.items():
        copy_values(result.fields[name], *contents(target))
        take_activity(target, result.fields[name])
    return replace(result, fields={**result.fields, **targets})
