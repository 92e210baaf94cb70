"""Steady equations on a fixed mesh, set up once and solved any number of times."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import is_dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

from amrmg import validation
from amrmg.engines import Engine, steady_engine
from amrmg.equations.equation import Equation
from amrmg.equations.slips import find_slips
from amrmg.equations.terms import Equations, Terms, check_equations
from amrmg.errors import ConvergenceError, InputError
from amrmg.evaluation import Unknowns
from amrmg.expressions import Expression
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field, contents, copy_values, take_activity
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.options import checked_options
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.warning_log import WarningLog
from amrmg.rough.unresolved import unresolved_data
from amrmg.solvers.linear import LinearEngine, Solving
from amrmg.solvers.lockstep import count_together, run_in_lockstep
from amrmg.solvers.projection import project
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result
from amrmg.solvers.scipy_operators import multiply, run_one_cycle, scipy_operator

_DATA = ("source", "boundary", "initial", "exact")
_REPLACEABLE = ("diffusion", "velocity", "reaction", "parameters", *_DATA)


def guarded(monitor: Monitor | None, comm: Communicator) -> Monitor | None:
    """A monitor that fails on one rank, or is given on one only, must not leave the others waiting."""
    return _reporting(monitor, comm) if comm.max(monitor is not None) else None


def _reporting(monitor: Monitor | None, comm: Communicator) -> Monitor:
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


class Species(NamedTuple):
    """One of several unknowns that share a solver. `terms` replace those of the one before."""

    u: Field
    source: Field | None
    terms: Mapping[str, Any]
    fluxes: FaceField | None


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
        self._spare_engines: list[Engine] = []  # for unknowns that are solved together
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
        self._update(terms, data_only=bool(terms) and terms.keys() <= set(_DATA))

    def _update(self, terms: Mapping[str, Any], *, data_only: bool) -> None:
        with self.mesh.comm.together():
            for name in terms:
                validation.choice("a term to update", name, _REPLACEABLE)
            if terms and len(self._equations) > 1:
                raise InputError("terms can be replaced only in one equation; update() reads any Fields again")
            equations = [replace(equation, **terms) for equation in self._equations]
            system = check_equations(equations, self.mesh.domain)
        is_half_changed, self._update_failed = self._update_failed, True
        if is_half_changed or not self._engine.take(system, data_only=data_only):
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
        given: list[dict[str, Field]] = []

        def check() -> bool:
            given.extend([self._unknowns.given("u", u), self._unknowns.given("source", source)])
            return monitor is not None

        monitor = _reporting(monitor, comm) if comm.max_together(check) else None
        guess, sources = given
        engine.set_sources(sources)
        return self._run(guess, monitor)

    def _run(self, guess: dict[str, Field], monitor: Monitor | None) -> Result:
        return with_warnings(lambda: self._solve_into(guess, monitor), self._warnings)

    def _solve_into(self, guess: dict[str, Field], monitor: Monitor | None) -> Result:
        if self._levels and not guess and not self._levels[0]:
            guess = {self._unknowns.names[0]: Field(self.mesh)}  # the result has all levels
        if self._levels and not guess:
            raise InputError(f"a solve from level {self._levels[0]} up needs u, for its values on the level below")
        return _delivering(partial(self._engine.solve, guess, monitor, in_place=True), guess)

    def solve_each(
        self,
        u: Sequence[Field],
        source: Sequence[Field] | None = None,
        *,
        fluxes: Sequence[FaceField] | None = None,
        **terms: Any,
    ) -> list[Result]:
        """Solve for several unknowns, such as species, with one set of plans. Each of `fluxes` gets one's fluxes.

        Each other keyword is a term as in `update`, but as a list with one entry per unknown. The last entries stay.
        The results are those of solving in turn, but where ranks have few cells, the unknowns share their messages.
        """
        self._ready().as_linear("solve_each")
        lists = {name: entries for name, entries in {"source": source, "fluxes": fluxes}.items() if entries is not None}
        with self.mesh.comm.together():
            for name, entries in {"u": u, **terms, **lists}.items():
                if not isinstance(entries, list | tuple) or len(entries) != len(u):
                    raise InputError(f"{name} must be a list with one entry per unknown in u")
        all_species = [
            Species(
                unknown,
                source[number] if source else None,
                {
                    name: each[number]
                    for name, each in terms.items()
                    if not number or each[number] is not each[number - 1]
                },
                fluxes[number] if fluxes else None,
            )
            for number, unknown in enumerate(u)
        ]
        count = count_together(self.mesh)
        if count > 1 and self.mesh.comm.max(not _are_independent(all_species, self._equations[0])):
            count = 1
        results: list[Result] = []
        try:
            for result in solutions_of(self, all_species, count):
                results.append(result)
        except InputError as problem:
            raise InputError(f"u[{len(results)}]: {problem}") from None
        except ConvergenceError as failure:
            raise ConvergenceError(f"u[{len(results)}]: {failure}", failure.result) from None
        return results

    def _solve_alone(self, species: Species) -> Result:
        if species.terms:
            self.update(**species.terms)
        return self.solve(species.u, species.source)

    def _start(self, species: Species, *, on_spare: bool) -> tuple[Solving, dict[str, Field]] | None:
        """None if it must be solved alone, which may only be to report what is wrong with it."""
        try:
            if on_spare:
                self._update_failed = not self._spare_engines  # which has a new engine built
                self._engine = self._spare_engines.pop() if self._spare_engines else self._engine
                self._update(species.terms, data_only=False)
            elif species.terms:
                self.update(**species.terms)
            if not isinstance(engine := self._ready(), LinearEngine):
                return None
            with self.mesh.comm.together():
                guess, sources = self._unknowns.complete("u", species.u), self._unknowns.given("source", species.source)
            engine.set_sources(sources)
            return engine.start(guess, None, None, in_place=False), guess
        except InputError:
            return None

    def _solve_together(self, group: Sequence[Species]) -> Iterator[Result]:
        """As many as can be started. Whenever one's result is due, the solver is in the state that solved it."""
        started: list[tuple[Solving, dict[str, Field], Engine, list[Equation], list[str]]] = []
        for species in group:
            if (begun := self._start(species, on_spare=bool(started))) is None:
                break
            started.append((*begun, self._engine, self._equations, self._warnings))
        engines = [engine for _, _, engine, _, _ in started]
        run_in_lockstep([solving for solving, *_ in started])
        unused = self._spare_engines
        for solving, guess, engine, self._equations, self._warnings in started:
            self._engine, self._update_failed = engine, False
            self._spare_engines = [*unused, *(other for other in reversed(engines) if other is not engine)]
            finish = partial(engine.as_linear("solve_each").finish, solving)
            yield with_warnings(partial(_delivering, finish, guess), self._warnings)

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


def solutions_of(solver: Solver, all_species: Sequence[Species], together: int) -> Iterator[Result]:
    """In their order, each as soon as it and its fluxes are in place. Up to so many are solved `together`."""
    for first in range(0, len(all_species), together):
        group = all_species[first : first + together]
        early = solver._solve_together(group) if len(group) > 1 else iter(())
        for species in group:
            result = next(early, None) or solver._solve_alone(species)
            if species.fluxes is not None:
                solver.fluxes(species.u, species.fluxes)
            yield result


def _inputs_of(term: Any) -> Iterator[Any]:
    """The Fields and functions in it."""
    if isinstance(term, Field | FaceField) or callable(term):
        yield term
    elif isinstance(term, Mapping | list | tuple) or (is_dataclass(term) and not isinstance(term, Expression)):
        entries = (
            term if isinstance(term, list | tuple) else (term if isinstance(term, Mapping) else vars(term)).values()
        )
        for entry in entries:
            yield from _inputs_of(entry)


def _are_independent(all_species: Sequence[Species], equation: Equation) -> bool:
    """Whether none can depend on an earlier one's result, and a further operator would copy the same Fields."""
    outputs = [id(field) for each in all_species for field in (each.u, each.fluxes) if field is not None]
    kept = list(_inputs_of(equation))
    inputs = [*kept, *_inputs_of([(each.source, each.terms) for each in all_species])]
    reads_all_again = not all_species or not all_species[0].terms.keys() <= set(_DATA)
    is_apart = len(set(outputs)) == len(outputs) and set(outputs).isdisjoint(map(id, inputs))
    return is_apart and not any(map(callable, inputs)) and (reads_all_again or not kept)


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


def _delivering(solve: Callable[[], Result], targets: Mapping[str, Field]) -> Result:
    """The targets get the last iterate of a failure too."""
    try:
        return _delivered(solve(), targets)
    except ConvergenceError as failure:
        raise ConvergenceError(str(failure), _delivered(failure.result, targets)) from None


def _delivered(result: Result, targets: Mapping[str, Field]) -> Result:
    for name, target in targets.items():
        copy_values(result.fields[name], *contents(target))
        take_activity(target, result.fields[name])
    return replace(result, fields={**result.fields, **targets})
