"""Solving one linear equation on one mesh."""

from __future__ import annotations

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.errors import ConvergenceError, InputError
from amrmg.fields.field import Field, copy_values, wrap
from amrmg.fields.reductions import largest_magnitude, worst_place
from amrmg.fields.storage import storage_of
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import require_memory
from amrmg.operators.composite import CompositeOperator, composite_residual
from amrmg.operators.sampling import sample_cells
from amrmg.operators.terms import Terms
from amrmg.parallel.profile import Profile
from amrmg.solvers import singular
from amrmg.solvers.compilation import load_kernels
from amrmg.solvers.iteration import Iteration, Monitor
from amrmg.solvers.memory import bytes_per_rank
from amrmg.solvers.method import Method
from amrmg.solvers.multigrid import Multigrid
from amrmg.solvers.options import Options
from amrmg.solvers.result import Result
from amrmg.solvers.traits import examine


class LinearEngine:
    def __init__(self, terms: Terms, mesh: Hierarchy, options: Options) -> None:
        started = perf_counter()
        self.mesh, self._terms, self._options = mesh, terms, options
        comm = mesh.comm
        require_memory(comm, int(bytes_per_rank(terms, mesh)[comm.rank]), mesh.cells)
        compiling = load_kernels(comm, ["core"])
        self._operator = operator = CompositeOperator(
            storage_of(mesh, 2 if terms.velocity else 1), self._options.threads
        )
        operator.set_fields(terms.scope.fields)
        operator.set_coefficients(terms)
        traits = examine(operator.levels, isotropic=all(term is terms.diffusion[0] for term in terms.diffusion))
        method = Method.choose(self._options, traits, operator.storage.layouts)
        compiling += load_kernels(comm, method.kernel_groups, [method.dtype])
        self._multigrid = Multigrid(operator, terms, method, Profile(comm, self._options.profile))
        self._multigrid.cycle.prepare()
        self._set_data()
        self._assembled = False
        self._spare = [level.u for level in operator.levels]
        self._seconds = {"compile": compiling, "setup": perf_counter() - started - compiling}

    def describe(self) -> str:
        return self._multigrid.describe()

    def _set_data(self) -> None:
        self._operator.set_data(self._terms)
        self._multigrid.set_wall_data()
        self._removed_mean, self._source_is_given, self._balance_is_unjudged = 0.0, False, False

    def _require_finite(self, name: str, arrays: list[Any]) -> float:
        largest = largest_magnitude(self._operator.storage.levels, arrays)
        if largest == np.inf:
            raise InputError(
                f"{name} must be finite, but is NaN or infinite at {worst_place(self._operator.storage.levels, arrays)}"
            )
        return largest

    def set_source(self, source: Field | None) -> None:
        """Use this source, or the equation's own again."""
        if source is not None:
            arrays = [level.source for level in self._operator.levels]
            self._removed_mean, self._source_is_given = 0.0, True
            copy_values(source, self._operator.storage, arrays)
            self._require_finite("source", arrays)
        elif self._source_is_given:
            self._set_data()

    def _load(self, u: Field | None) -> bool:
        """Put the first guess in place, and tell whether it is zero."""
        operator, storage = self._operator, self._operator.storage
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
            return True
        from_zero = self._require_finite("u", guess) == 0
        operator.average_down(guess)
        return from_zero

    def _assemble(self) -> None:
        if not self._assembled:
            self._multigrid.assemble()
            self._assembled = True

    def residual(self, values: Mapping[str, Field]) -> dict[str, Field]:
        operator = self._operator
        self._assemble()
        self._load(values[self._terms.name])
        out = [level.layout.zeros() for level in operator.levels]
        composite_residual(operator.levels, out, 1.0, Profile(operator.comm))
        return {self._terms.name: wrap(self.mesh, operator.storage, out)}

    def solve(
        self, guess: Mapping[str, Field] | None, monitor: Monitor | None, reduction: float | None = None
    ) -> Result:
        """A `reduction` takes the place of the tolerances, counts from the first cycle, and accepts any imbalance."""
        operator, multigrid, comm = self._operator, self._multigrid, self.mesh.comm
        if self._balance_is_unjudged and reduction is None:
            self._set_data()
        from_zero = self._load(guess.get(self._terms.name) if guess else None)
        multigrid.profile.totals.clear()
        comm.max(0)  # start the clock together
        started = perf_counter()
        self._assemble()
        is_singular = multigrid.method.traits.singular
        if is_singular:
            balance = singular.Balance(
                operator, self._terms.name, always=self._options.remove_mean or reduction is not None
            )
            self._balance_is_unjudged = reduction is not None
            self._removed_mean += balance.shift_source()
        with np.errstate(all="ignore"):
            iteration = Iteration(multigrid)
            iteration.noise = balance.noise if is_singular else 0.0
            outcome = iteration.run(from_zero=from_zero, monitor=monitor, reduction=reduction)
            arrays = [level.u for level in operator.levels]
            if is_singular:
                balance.require_small(iteration.dropped_mean if not outcome.explanation else 0.0)
                singular.subtract_mean(operator, arrays)
            if outcome.cycles:
                operator.average_down(arrays)
        seconds = self._seconds | {"solve": comm.max(perf_counter() - started)}
        solution = wrap(self.mesh, operator.storage, arrays)
        turn = "" if outcome.turned_to_krylov is None else f"; GMRES from cycle {outcome.turned_to_krylov + 1}"
        result = Result(
            fields={self._terms.name: solution},
            status=outcome.status,
            cycles=outcome.cycles,
            residuals=outcome.residuals,
            method=self.describe() + turn,
            seconds=seconds,
            removed_mean=self._removed_mean + iteration.dropped_mean if is_singular else None,
            profile=multigrid.profile.table() if self._options.profile else None,
            _exact={} if self._terms.exact is None else {self._terms.name: self._terms.exact},
        )
        if outcome.explanation:
            raise ConvergenceError(outcome.explanation, result)
        return result
