"""Solving a nonlinear system on one mesh, by whichever method the options name."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NoReturn

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.terms import Term, Terms
from amrmg.errors import ConvergenceError, InputError
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field, copy_values, wrap
from amrmg.geometry.domain import refuse_nodes
from amrmg.kernels.compiled import Doubles
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import require_memory
from amrmg.multigrid.reuse import has_same_structure
from amrmg.operators.books import Books, rates_in_words
from amrmg.operators.bounds import clip_to_bounds, left_at_bounds
from amrmg.operators.composite import CompositeOperator, field_arrays, kernel_groups
from amrmg.operators.fourth_order.residual import DESCRIPTION, KERNELS
from amrmg.operators.holes.system import SystemHoles
from amrmg.operators.stored_heat import needs_weighing, weigh_by_capacity
from amrmg.operators.system import SystemOperator
from amrmg.operators.system_books import system_rates
from amrmg.operators.system_level import average_down
from amrmg.options import Options, UsualCycles
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.profile import Profile
from amrmg.solvers.linear import is_plain
from amrmg.solvers.memory import system_bytes_per_rank
from amrmg.solvers.nonlinear.balancing import removing_means, require_small_imbalances
from amrmg.solvers.nonlinear.chord import Chord
from amrmg.solvers.nonlinear.fas_iteration import FasCycles
from amrmg.solvers.nonlinear.first_guess import balancing_constant, off_zero
from amrmg.solvers.nonlinear.gauge import SystemGauge
from amrmg.solvers.nonlinear.jacobian import Jacobian
from amrmg.solvers.nonlinear.newton import Newton
from amrmg.solvers.record import Monitor, Record
from amrmg.solvers.result import Result
from amrmg.solvers.singular import subtract_mean
from amrmg.solvers.stopping import StoppingRule
from amrmg.spaces.reductions import largest_magnitude, worst_place
from amrmg.spaces.states import State, assign, copy_of, difference, largest_sums
from amrmg.spaces.storage import storage_of

NO_SOLUTION_INSIDE = "no solution seems to lie inside"
_NOWHERE = 0.9  # of the first residual
_ROUGHLY = 1e-4
_LIMITED_PATIENCE = 5  # a limiter costs up to 30 cycles for each digit where nothing diffuses
_NAMES = {
    "newton": "Newton's method with",
    "modified-newton": "modified Newton with",
    "fas": "FAS:",
    "fas-dual": "FAS in dual form:",
}


class SystemEngine:
    extrapolates = False
    holes: SystemHoles | None = None
    chord: Chord | None = None

    def __init__(self, system: System, mesh: Hierarchy, options: Options, profile: Profile | None = None) -> None:
        started = perf_counter()
        if options.tau_extrapolation and not self.extrapolates:
            raise InputError("tau_extrapolation needs a steady problem on a fixed mesh")
        if system.is_limited and isinstance(options.max_cycles, UsualCycles):
            options = replace(options, max_cycles=_LIMITED_PATIENCE * options.max_cycles)
        system.require_fixed_integrals()
        self.system, self.mesh, self.options, self.comm = system, mesh, options, mesh.comm
        self.profile = profile or Profile(mesh.comm, options.profile)
        require_memory(mesh.comm, int(system_bytes_per_rank(system.equations, mesh)[mesh.comm.rank]), mesh.cells)
        self.uses_fas = options.nonlinear.startswith("fas")
        needed = {
            "convection": system.ghosts > 1,
            "balance": system.uses_faces,
            "conserving": system.uses_faces,
            "interpolate": self.uses_fas,
            "stepping": system.in_time,
            KERNELS: system.fourth_order,
        }
        assert system.fourth_order == options.is_fourth_order
        self._compiling = load_kernels(mesh.comm, [*kernel_groups(system.equations), *filter(needed.get, needed)])
        self.storage = storage_of(mesh, system.ghosts)
        composites = [CompositeOperator(self.storage, options.threads) for _ in system.names]
        self.jacobian = Jacobian(SystemOperator(system, composites, self.profile), options)
        self._build_iterations()
        self.setup_seconds = perf_counter() - started - self._compiling

    def _build_iterations(self) -> None:
        self.state = self.jacobian.state
        self.system, self.holes = self.state.system, self.state.holes
        self.newton, self.gauge = Newton(self.jacobian), SystemGauge(self.jacobian)
        self.fas, self.chord = FasCycles(self.newton), Chord(self.jacobian)

    @property
    def compile_seconds(self) -> float:
        return self._compiling + self.jacobian.compile_seconds

    def sample(self, terms: Mapping[str, Term | None]) -> list[list[Doubles]]:
        """New arrays with each unknown's term, or zero."""
        values = self.state.zeros()
        with self.comm.together():
            for name, arrays in zip(self.system.names, values, strict=True):
                for level, array in zip(self.state.levels, arrays, strict=True):
                    if term := terms.get(name):
                        level.operators[0].sample(term, (), array)
        for arrays in values:
            self.average_down(arrays)
        return values

    def initial_values(self, terms: Mapping[str, Term | None]) -> list[list[Doubles]]:
        """As `sample`, but a cell that a jump cuts gets the value that holds its true heat."""
        values = self.sample(terms)
        for number, (equation, arrays) in enumerate(zip(self.system.equations, values, strict=True)):
            if (initial := terms[equation.name]) and needs_weighing(initial, equation):
                with self.comm.together():
                    for level, array in zip(self.state.composites[number].levels, arrays, strict=True):
                        weigh_by_capacity(initial, equation, level, array)
                self.average_down(arrays)
        return values

    def average_down(self, arrays: Sequence[Doubles]) -> None:
        self.storage.average_down(arrays)

    def load(self, guess: Mapping[str, Field] | None) -> None:
        """Start from these fields, and for the other unknowns from their equation's own first guess."""
        guess = guess or {}
        assign(
            self.state.u,
            self.sample({terms.name: terms.initial for terms in self.system.equations if terms.name not in guess}),
        )
        for name, arrays in zip(self.system.names, self.state.u, strict=True):
            if name in guess:
                copy_values(guess[name], self.storage, arrays)
        average_down(self.state.levels)

    def arrays_of(self, field: Field) -> list[Doubles]:
        return field_arrays(field, self.storage)

    def fields(self, values: State) -> dict[str, Field]:
        return {
            name: wrap(self.mesh, self.holes.storage(number) if self.holes else self.storage, list(arrays))
            for number, (name, arrays) in enumerate(zip(self.system.names, values, strict=True))
        }

    def residual(self, values: Mapping[str, Field]) -> dict[str, Field]:
        self.load(values)
        with np.errstate(all="ignore"):
            self.newton.residual()
        return self.fields(copy_of(self.jacobian.right_side))

    def apply(self, values: Mapping[str, Field]) -> dict[str, Field]:
        self.load(values)
        with np.errstate(all="ignore"):
            return self.fields(self.state.left_sides())

    def fluxes(self, values: Mapping[str, Field], out: Mapping[str, FaceField]) -> None:
        self.load(values)
        with np.errstate(all="ignore"):
            self.state.write_fluxes(out)
            self.state.require_valid()

    def rates(self) -> Doubles:
        """As `system_rates`."""
        return system_rates(self.state, self.jacobian.right_side)

    def books(self, values: Mapping[str, Field] | None = None) -> Books:
        if self.mesh.domain.centering == "node":
            return {}
        if values:
            self.load(values)
        with np.errstate(all="ignore"):
            return {
                name: rates_in_words(self.mesh.domain, row)
                for name, row in zip(self.system.names, self.rates(), strict=True)
            }

    def take(self, system: Sequence[Terms], *, data_only: bool) -> bool:
        new = System(system, self.system.fourth_order)
        if is_plain(system, self.options) or any(self.state.holes.found) or not has_same_structure(self.system, new):
            return False
        self.jacobian.take(SystemOperator(new, self.state.composites, self.profile))
        self._build_iterations()
        self.load(None)
        return True

    def set_sources(self, sources: Mapping[str, Field]) -> None:
        if sources:
            raise InputError("source can be replaced only in one linear equation, on cells")

    def as_linear(self, purpose: str) -> NoReturn:
        refuse_nodes(self.mesh.domain, purpose)
        raise InputError(f"{purpose} needs one linear equation")

    def describe(self) -> str:
        """Of the Jacobian at the present state, if there has been none yet."""
        if not self.jacobian.is_linearised:
            with np.errstate(all="ignore"):
                self.newton.residual()
                self.jacobian.update(self.jacobian.right_side)
        line = self.jacobian.preconditioner.describe()
        if self.options.cycle == "FMG" and self.options.nonlinear == "fas":
            line = f"accommodative FMG, then {line}"
        if self.uses_fas or not self.system.is_affine:
            line = f"{_NAMES[self.options.nonlinear]} {line}"
        return DESCRIPTION + line if self.system.fourth_order else line

    def iterate(self, rule: StoppingRule, norms: Doubles, *, is_guess: bool = True, warm: bool = True) -> None:
        """Improve the state, whose residual has these `norms`. Impossible values in a user's guess are refused."""
        if is_guess and not np.isfinite(norms).all():
            self.state.require_valid()
        rule.record(norms)
        self._improve(rule, warm=warm)
        if (self.system.transport_varies or self.system.fluxes.forms) and rule.status != "not_converged":
            self.state.require_valid()
        self._remove_free_constants(rule)

    def distances(self, states: Sequence[State], weights: Sequence[float]) -> Doubles:
        """Each unknown's max norm in a weighted sum of states."""
        levels = [composite.storage.levels for composite in self.state.composites]
        return self.comm.maxima(largest_sums(levels, states, weights))

    def _improve(self, rule: StoppingRule, *, warm: bool) -> None:
        if self.uses_fas:
            self.fas.solve(rule, warm=warm)
        else:
            is_counted = self.options.newton_steps or self.options.cycles_per_step
            if rule.in_time and self.state.is_its_own_jacobian and not is_counted and rule.goes_on():
                self.newton.solve_linear(rule)
            self.newton.run(rule)

    def _remove_free_constants(self, outcome: Record) -> None:
        for number in self.system.floating:
            subtract_mean(self.state.composites[number], self.state.u[number])
        average_down(self.state.levels)

    def _lacks_diffusion(self, unknowns: list[int]) -> bool:
        """With no diffusion inside, the cells at a wall would still improve, and use up the cycles."""
        lacking = any(level.lacks_diffusion(number) for level in self.state.levels for number in unknowns)
        return self.system.transport_varies and self.comm.max(float(lacking)) > 0

    def _fill(self, constants: Mapping[int, float]) -> None:
        for number, constant in constants.items():
            for array in self.state.u[number]:
                array.fill(constant)

    def _imbalance(self, unknown: int, constant: float) -> float:
        self._fill({unknown: constant})
        self.newton.residual()
        return self.fields(self.jacobian.right_side)[self.system.names[unknown]].integral()

    def _default_guesses(self, unknowns: list[int]) -> Iterator[dict[int, float]]:
        """Constants for these unknowns, to try in turn. A body that only radiates starts where its books balance."""
        first = {}
        for number in unknowns:
            offset = self.gauge.wall_offset(number)
            if offset is None and self.system.wall_slopes[number]:
                offset = balancing_constant(partial(self._imbalance, number))
                self._fill({number: offset or 0.0})
            first[number] = offset or 0.0
        yield first
        if not self.system.is_affine:
            yield dict.fromkeys(unknowns, 0.0)
            yield {number: off_zero(self.gauge.dirichlet_data(number), self.comm) for number in unknowns}

    def _try(self, monitor: Monitor | None, reduction: float | None, cycles: int = 0, *, warm: bool) -> StoppingRule:
        rule = StoppingRule(self.options, self.gauge.steady_yardstick(), monitor, reduction=reduction)
        rule.cycles = cycles
        clip_to_bounds(self.state.u, self.system.bounds)
        norms = self.newton.residual()
        guess = copy_of(self.state.u) if warm and (norms <= rule.targets).all() else None
        self.iterate(rule, norms, is_guess=not cycles, warm=warm)
        if not guess or rule.status != "converged":
            return rule
        if rule.forgets_trial(self.gauge.sizes(difference(self.state.u, guess)), norms):
            assign(self.state.u, guess)
            self._remove_free_constants(rule)
        return rule

    def _start_from_plain_diffusion(self, unknowns: list[int]) -> int | None:
        """A constant has no gradient inside and a huge one at the walls, and a diffusion that follows it may vanish.

        Returns the cycles that a better guess took, or None if there is none.
        """
        if not (simpler := self.system.without_gradients_in_diffusion()):
            return None
        try:
            found = SystemEngine(simpler, self.mesh, replace(self.options, rtol=_ROUGHLY)).solve(None, None)
        except ConvergenceError:
            return None
        self.load({name: found.fields[name] for name in (self.system.names[number] for number in unknowns)})
        return found.cycles if np.isfinite(self.newton.residual()).all() else None

    def _solve_from_defaults(
        self, unknowns: list[int], monitor: Monitor | None, reduction: float | None
    ) -> StoppingRule:
        """A guess is passed over if a term is impossible there or the diffusion vanishes, unless all are."""
        rule, failed, tried, fallback = None, None, [], None
        if (cycles := self._start_from_plain_diffusion(unknowns)) is not None:
            return self._try(monitor, reduction, cycles, warm=False)
        for constants in self._default_guesses(unknowns):
            if constants in tried:
                continue
            tried.append(constants)
            self.load(None)
            self._fill(constants)
            clip_to_bounds(self.state.u, self.system.bounds)
            norms = self.newton.residual()
            if not np.isfinite(norms).all():
                continue
            if norms.any() and self._lacks_diffusion(unknowns):
                fallback = constants
                continue
            rule = self._try(monitor, reduction, rule.cycles if rule else 0, warm=False)
            got_nowhere = min(rule.residuals) > _NOWHERE * rule.residuals[0]
            if rule.status != "not_converged" or not got_nowhere or rule.cycles_left <= 0:
                return rule
            failed = copy_of(self.state.u)
        self.load(None)
        if failed and not fallback:
            assign(self.state.u, failed)
            self.newton.residual()
            assert rule
            return rule
        self._fill(fallback or tried[0])
        return self._try(monitor, reduction, rule.cycles if rule else 0, warm=False)

    def worst_place(self, unknown: int) -> str:
        return worst_place(self.storage.levels, self.jacobian.right_side[unknown])

    def explain(self, rule: StoppingRule) -> str:
        worst, cause = rule.worst_unknown, rule.cause
        if outside := self.beyond_bounds(rule.targets):
            cause = outside
        elif not self.system.is_affine and NO_SOLUTION_INSIDE not in cause and "max_cycles" not in cause:
            cause += ". There may be no solution, or none near the first guess"
        return rule.explain(f"for {self.system.names[worst]} at {self.worst_place(worst)}", cause)

    def beyond_bounds(self, targets: Doubles) -> str:
        """Follows a residual: where more than the `targets` of it is left in cells on a bound, if anywhere."""
        for number, bounds in self.system.bounds.items():
            levels, left = (
                self.storage.levels,
                left_at_bounds(self.state.u[number], self.jacobian.right_side[number], bounds),
            )
            if largest_magnitude(levels, left) > targets[number]:
                name = self.system.names[number]
                return (
                    f"the equation drives {name} beyond equation.{name}.bounds = {list(bounds)} at "
                    f"{worst_place(levels, left)}, so {NO_SOLUTION_INSIDE}"
                )
        return ""

    def result(self, outcome: Record, values: State, seconds: dict[str, float]) -> Result:
        self.state.complete(values)
        exact = {terms.name: terms.exact.frozen() for terms in self.system.equations if terms.exact}
        removed = self.state.removed_means.values() if self.system.must_balance else ()
        return Result(
            fields=self.fields(values),
            status=outcome.status,
            cycles=outcome.cycles,
            residuals=outcome.residuals,
            method=self.describe(),
            seconds=seconds,
            removed_mean=max(removed, key=abs, default=None),
            profile=self.profile.table() if self.options.profile else None,
            warnings=list(self.holes.log.sentences) if self.holes else [],
            _exact=exact,
        )

    def solve(
        self,
        guess: Mapping[str, Field] | None,
        monitor: Monitor | None,
        reduction: float | None = None,
        *,
        in_place: bool = False,
    ) -> Result:
        self.load(guess)
        if not np.isfinite(self.jacobian.sizes(self.state.u)).all():
            raise InputError("the first guess must be finite")
        self.profile.totals.clear()
        started, compiled = perf_counter(), self.compile_seconds
        defaults = [number for number, terms in enumerate(self.system.equations) if terms.initial is None]
        with np.errstate(all="ignore"):
            with removing_means(self.state) if self.system.must_balance else nullcontext():
                if defaults and not guess:
                    rule = self._solve_from_defaults(defaults, monitor, reduction)
                else:
                    rule = self._try(monitor, reduction, warm=bool(guess))
            if self.system.must_balance and not (rule.has_failed or self.options.remove_mean) and reduction is None:
                require_small_imbalances(self.state)
        solving = self.comm.max(perf_counter() - started - (self.compile_seconds - compiled))
        explanation = self.explain(rule) if rule.has_failed else ""
        result = self.result(
            rule,
            copy_of(self.state.u),
            {"compile": self.compile_seconds, "setup": self.setup_seconds, "solve": solving},
        )
        if explanation:
            raise ConvergenceError(explanation, result)
        return result
