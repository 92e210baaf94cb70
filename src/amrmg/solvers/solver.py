"""A linear equation on a fixed mesh, set up once and solved any number of times."""

from __future__ import annotations

import reprlib
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.errors import ConvergenceError, InputError
from amrmg.fields.field import Field, contents, copy_values, wrap
from amrmg.fields.reductions import largest_magnitude, worst_place
from amrmg.fields.storage import storage_of
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import require_memory
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.equation import Equation
from amrmg.operators.sampling import sample_cells
from amrmg.operators.terms import check_equation
from amrmg.parallel.profile import Profile
from amrmg.solvers import singular
from amrmg.solvers.compilation import load_kernels
from amrmg.solvers.iteration import Iteration, Monitor
from amrmg.solvers.memory import bytes_per_rank, estimate_bytes  # noqa: F401
from amrmg.solvers.method import Method
from amrmg.solvers.multigrid import Multigrid
from amrmg.solvers.options import checked_options
from amrmg.solvers.result import Result
from amrmg.solvers.traits import examine


class Solver:
    """Plans, storage and coarse grids for one equation on one mesh. Every method is collective.

    The keyword options are the keys of a case file's [solver] table, and `threads` and `profile`.
    """

    def __init__(self, equation: Equation, mesh: Hierarchy, **options: Any) -> None:
        started = perf_counter()
        if not isinstance(mesh, Hierarchy):
            raise InputError(f"a Solver needs a Hierarchy, not {reprlib.repr(mesh)}")
        self.equation, self.mesh = equation, mesh
        comm = mesh.comm
        with comm.together():
            self._options = checked_options(options)
            self._terms = terms = check_equation(equation, mesh.domain)
        require_memory(comm, int(bytes_per_rank(terms, mesh)[comm.rank]), mesh.cells)
        compiling = load_kernels(comm, ["core"])
        self._operator = operator = CompositeOperator(
            storage_of(mesh, 2 if terms.velocity else 1), self._options.threads
        )
        operator.set_fields(terms.scope.fields)
        operator.set_coefficients(terms)
        traits = examine(operator.levels, isotropic=all(term is terms.diffusion[0] for term in terms.diffusion))
        method = Method.choose(self._options, traits, [layout.grid for layout in operator.storage.layouts])
        compiling += load_kernels(comm, method.kernel_groups, [method.dtype])
        self._multigrid = Multigrid(operator, terms, method, Profile(comm, self._options.profile))
        self._set_data()
        self._assembled = False
        self._reduction: float | None = None
        self._spare = [level.u for level in operator.levels]
        self._seconds = {"compile": compiling, "setup": perf_counter() - started - compiling}

    @property
    def method(self) -> str:
        """One line that says what the solver chose."""
        return self._multigrid.describe()

    def _set_data(self) -> None:
        self._operator.set_data(self._terms)
        self._multigrid.set_wall_data()
        self._removed_mean, self._source_is_given = 0.0, False

    def _own_field(self, name: str, field: object) -> Field:
        if not isinstance(field, Field) or field.mesh is not self.mesh:
            raise InputError(f"{name} must be a Field on the solver's mesh")
        return field

    def _require_finite(self, name: str, arrays: list[Any]) -> float:
        largest = largest_magnitude(self._operator.storage.levels, arrays)
        if largest == np.inf:
            raise InputError(
                f"{name} must be finite, but is NaN or infinite at {worst_place(self._operator.storage.levels, arrays)}"
            )
        return largest

    def _load(self, u: Field | None, source: Field | None) -> bool:
        """Put the first guess and the source in place, and tell whether the guess is zero."""
        operator, storage = self._operator, self._operator.storage
        with storage.comm.together():
            for name, field in (("u", u), ("source", source)):
                if field is not None:
                    self._own_field(name, field)
        if source is not None:
            arrays = [level.source for level in operator.levels]
            self._removed_mean, self._source_is_given = 0.0, True
            copy_values(source, storage, arrays)
            self._require_finite("source", arrays)
        elif self._source_is_given:
            self._set_data()
        guess, self._spare = self._spare or [layout.zeros() for layout in storage.layouts], []
        for level, array in zip(operator.levels, guess, strict=True):
            level.u = array
        if u is not None:
            copy_values(u, storage, guess)
        elif self._terms.initial is not None:
            with storage.comm.together():
                for level in operator.levels:
                    sample_cells(self._terms.initial, level.layout, level.u, level.given)
        else:
            for array in guess:  # spare arrays may hold an earlier answer
                array.fill(0)
            return True
        from_zero = self._require_finite("u", guess) == 0
        operator.average_down(guess)
        return from_zero

    def solve(self, u: Field | None = None, source: Field | None = None, *, monitor: Monitor | None = None) -> Result:
        """Solve from the first guess `u`, which receives the answer; `source` replaces the equation's for this call.

        `monitor(cycle, relative_residual)` is called at the start and after every cycle. If the tolerance is not
        reached, the ConvergenceError carries the result.
        """
        operator, multigrid, comm = self._operator, self._multigrid, self.mesh.comm
        from_zero = self._load(u, source)
        multigrid.profile.totals.clear()
        comm.max(0)  # start the clock together
        started = perf_counter()
        if not self._assembled:
            multigrid.assemble()
            self._assembled = True
        is_singular = multigrid.method.traits.singular
        if is_singular:
            balance = singular.Balance(operator, self._terms.name, always=self._options.remove_mean)
            self._removed_mean += balance.shift_source()
        with np.errstate(all="ignore"):
            iteration = Iteration(multigrid)
            iteration.noise = balance.noise if is_singular else 0.0
            outcome = iteration.run(from_zero=from_zero, monitor=self._guarded(monitor), reduction=self._reduction)
            arrays = [level.u for level in operator.levels]
            if is_singular:
                balance.require_small(iteration.dropped_mean if outcome.status != "not_converged" else 0.0)
                singular.subtract_mean(operator, arrays)
            if outcome.cycles:
                operator.average_down(arrays)
        seconds = self._seconds | {"solve": comm.max(perf_counter() - started)}
        solution = wrap(self.mesh, operator.storage, arrays)
        if u is not None:
            copy_values(solution, *contents(u))
            solution, self._spare = u, arrays
        turn = "" if outcome.turned_to_krylov is None else f"; GMRES from cycle {outcome.turned_to_krylov + 1}"
        result = Result(
            fields={self._terms.name: solution},
            status=outcome.status,
            cycles=outcome.cycles,
            residuals=outcome.residuals,
            method=self.method + turn,
            seconds=seconds,
            removed_mean=self._removed_mean + iteration.dropped_mean if is_singular else None,
            profile=multigrid.profile.table() if self._options.profile else None,
            _exact={} if self._terms.exact is None else {self._terms.name: self._terms.exact},
        )
        if outcome.status == "not_converged":
            raise ConvergenceError(outcome.explanation, result)
        return result

    def _guarded(self, monitor: Monitor | None) -> Monitor | None:
        """A monitor that fails on one rank, or is given on one only, must not leave the others waiting."""
        comm = self.mesh.comm
        if not comm.max(monitor is not None):
            return None

        def report(cycle: int, residual: float) -> None:
            with comm.together():
                if monitor:
                    monitor(cycle, residual)

        return report
