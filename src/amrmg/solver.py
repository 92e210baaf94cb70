"""Steady equations on a fixed mesh, set up once and solved any number of times."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from amrmg import validation
from amrmg.engines import Engine
from amrmg.equations.checking import check_equations
from amrmg.equations.equation import Equation
from amrmg.equations.terms import Equations
from amrmg.errors import ConvergenceError, InputError
from amrmg.evaluation import Unknowns
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.books import Books
from amrmg.options import checked_options
from amrmg.parallel.warning_log import WarningLog
from amrmg.prepared import Prepared, Setting
from amrmg.solvers.lockstep import count_together
from amrmg.solvers.projection import project
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result
from amrmg.solvers.scipy_operators import multiply, run_one_cycle, scipy_operator
from amrmg.species import Pool, Species, are_independent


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
            solved_levels = _checked_levels(levels, mesh)
        self._unknowns = Unknowns(mesh, [terms.name for terms in system])
        setting = Setting(mesh, self._options, solved_levels, self._unknowns, WarningLog(mesh.comm))
        self._pool = Pool(
            Prepared(setting, [equations] if isinstance(equations, Equation) else list(equations), system)
        )

    def update(self, **terms: Any) -> None:
        """Replace terms of the equation, named as in `Equation`. `boundary` and `parameters` are replaced whole.

        Fields are copied at this moment; with no arguments, all are read again. If only `source`, `initial`, `exact`
        and the data of `boundary` change, the coefficients stay as they are. Plans and storage are kept, unless the
        new coefficients call for another method. A failed update leaves the equation as it was.
        """
        self._pool.current.update(terms)

    def _ready(self) -> Engine:
        return self._pool.current.ready()

    @property
    def method(self) -> str:
        """One line that says what the solver chose."""
        return self._pool.current.engine.describe()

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
        return self._pool.current.solve(u, source, monitor)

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
        if count > 1 and self.mesh.comm.max(not are_independent(all_species, self._pool.current.equations[0])):
            count = 1
        results: list[Result] = []
        try:
            for result in self._pool.solutions(all_species, count):
                results.append(result)
        except InputError as problem:
            raise InputError(f"u[{len(results)}]: {problem}") from None
        except ConvergenceError as failure:
            raise ConvergenceError(f"u[{len(results)}]: {failure}", failure.result) from None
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
        """flux - diffusion*grad(u) on every face, walls too. At second order a face under finer ones has their mean."""
        return self._unknowns.fluxes(self._ready(), u, out)

    def books(self, u: Field | Mapping[str, Field], source: Field | None = None) -> Books:
        """For each unknown by name, the total `influx` through each side, and what the `sources` make."""
        if self._pool.current.setting.levels:
            raise InputError("books are those of the whole mesh, so they need a Solver without levels")
        return self._unknowns.books(self._ready(), u, source)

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
        return project(
            engine, velocity, divergence, partial(self._pool.current.solve_into, guess, None), self._scratch_faces
        )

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


def with_books(solver: Solver, result: Result) -> Result:
    """For its last result. A host's own solves spare this work."""
    return result if solver._pool.current.setting.levels else replace(result, books=solver._ready().books())


def pool_of(solver: Solver) -> Pool:
    return solver._pool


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
