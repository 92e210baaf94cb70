"""Solving one linear equation on one mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from importlib import import_module
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from amrmg.equations.terms import Term, Terms
from amrmg.errors import ConvergenceError, InputError
from amrmg.expressions import Expression
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field, contents, copy_values, wrap
from amrmg.fields.level_copies import copy_level
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.memory import require_memory
from amrmg.multigrid.method import Method
from amrmg.multigrid.multigrid import Multigrid
from amrmg.multigrid.patch_multigrid import HeldTraits, PatchMultigrid, method_for_patches
from amrmg.multigrid.reuse import has_same_numbers, has_same_walls, still_serves
from amrmg.multigrid.traits import examine
from amrmg.operators.books import Books, linear_rates, rates_in_words
from amrmg.operators.composite import CompositeOperator, composite_residual, kernel_groups
from amrmg.operators.fluxes import write_fluxes
from amrmg.operators.fourth_order.point_values import UnsuitedError
from amrmg.operators.fourth_order.residual import DESCRIPTION, KERNELS, FourthOrder
from amrmg.operators.holes.finding import Holes, leave_out
from amrmg.options import Options
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.profile import Profile
from amrmg.parallel.warning_log import WarningLog
from amrmg.rough.averages import jump_sets
from amrmg.solvers import singular
from amrmg.solvers.holes import holes_of_linear, require_solvable, warnings_of
from amrmg.solvers.linear_cycles import LinearCycles
from amrmg.solvers.memory import bytes_per_rank
from amrmg.solvers.open_walls import clear_potentials, set_potentials, sufficient_rtol
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result
from amrmg.solvers.stopping import StoppingRule
from amrmg.spaces.activity import clear_inactive
from amrmg.spaces.reductions import largest_magnitude, worst_place
from amrmg.spaces.storage import LevelRange, storage_of

_TRIFLING_CELLS = 1 << 17  # too few for the precision of the corrections to decide whether they fit


def is_plain(system: Sequence[Terms], options: Options) -> bool:
    """Whether this is one linear equation, with no method for nonlinear ones asked for."""
    counted = options.newton_steps or options.cycles_per_step or options.tau_extrapolation
    return len(system) == 1 and system[0].is_linear and not counted and not options.nonlinear.startswith("fas")


@dataclass
class _Source:
    """What the operator's source arrays hold: the equation's own `formula`, or else values that a caller gave."""

    formula: Expression | None = None
    noise: float = 0.0  # the rounding error that they are known to carry
    removed_mean: float = 0.0
    is_provisional: bool = False  # whether that mean was removed however large it was
    opened: Terms | None = None  # whose open walls have their potential


class Solving(NamedTuple):
    """A solve that has started. Only a singular problem has a `balance`."""

    cycles: LinearCycles
    rule: StoppingRule
    balance: singular.Balance | None
    started: float
    earlier_cycles: int


class LinearEngine:
    """`levels` are the first and last to solve on. The level under them gives the values around the first."""

    def __init__(self, terms: Terms, mesh: Hierarchy, options: Options, levels: tuple[int, int] | None = None) -> None:
        started = perf_counter()
        self.mesh, self._terms, self._options = mesh, terms, options
        comm = mesh.comm
        if mesh.cells > _TRIFLING_CELLS // 8:
            require_memory(comm, int(bytes_per_rank(terms, mesh)[comm.rank]), mesh.cells)
        self._compiling = load_kernels(comm, [*kernel_groups([terms]), *[KERNELS] * options.is_fourth_order])
        storage = storage_of(mesh, 2 if terms.velocity else 1)
        if levels is not None:
            options.require_second_order("levels")
            storage = LevelRange(storage, *levels)
        self._on_patches = bool(storage.layouts[0].all_cells < storage.layouts[0].grid.shape.prod(dtype=float))
        self.operator = CompositeOperator(storage, self._options.threads)
        self._source = _Source()
        self.holes: Holes | None = None
        self._log, self._is_projecting = WarningLog(comm), False
        self._take_fields(set(terms.scope.fields))
        method = self._take_coefficients()
        if method.dtype == np.float64 and mesh.cells > _TRIFLING_CELLS:
            require_memory(comm, int(bytes_per_rank(terms, mesh, 8)[comm.rank]), mesh.cells)
        self._build(method)
        self._set_data()
        self._spare = [level.u for level in self.operator.levels]
        self._take_order()
        if terms.is_open:
            import_module("amrmg.operators.free_space")  # now, as part of the set-up
        self._seconds = {"compile": self._compiling, "setup": perf_counter() - started - self._compiling}

    def _take_order(self) -> None:
        storage, levels = self.operator.storage, self.operator.levels
        if self._options.is_fourth_order and self.multigrid.method.traits.has_faint_reaction(storage.layouts[0].grid):
            raise UnsuitedError("solver.order = 4 cannot fix the mean by so faint a reaction; drop it, or use order 2")
        if self._options.is_fourth_order and self.holes and (self.holes.storage.has_inactive or self.holes.floating):
            raise UnsuitedError("solver.order = 4 cannot leave out cells with no equation; use order 2")
        self.fourth = FourthOrder([self._terms], storage, [levels]) if self._options.is_fourth_order else None

    def _take_fields(self, names: set[str]) -> None:
        fields = self._terms.scope.fields
        self.operator.drop_fields(fields)
        self.operator.set_fields({name: fields[name] for name in fields if name in names}, self._terms.diffusion)

    def _take_coefficients(self) -> Method:
        """Sample the coefficients, and choose a method for them."""
        operator, terms = self.operator, self._terms
        if self.holes:
            leave_out(None, operator, None)
            self.holes, self._source = None, _Source()  # it was cleared in the inactive cells
        operator.set_coefficients(terms)
        traits = examine(operator.levels, isotropic=all(term is terms.diffusion[0] for term in terms.diffusion))
        if traits.may_have_holes:
            is_sampled = all(term.needs.isdisjoint(terms.scope.fields) for term in terms.diffusion)
            drops_slivers = is_sampled and not self._is_projecting
            self.holes = holes_of_linear(operator, traits, terms.reaction, drops_slivers=drops_slivers)
            leave_out(self.holes, operator, terms.diffusion)
        if self._on_patches:
            return method_for_patches(
                Method.choose(self._options, HeldTraits(**vars(traits)), operator.storage.layouts)
            )
        return Method.choose(self._options, traits, operator.storage.layouts)

    def _build(self, method: Method) -> None:
        comm, kind = self.mesh.comm, PatchMultigrid if self._on_patches else Multigrid
        self._compiling += load_kernels(comm, method.kernel_groups, [method.dtype])
        self.multigrid: Multigrid = kind(self.operator, self._terms, method, Profile(comm, self._options.profile))
        self.multigrid.prepare()

    def as_linear(self, purpose: str) -> LinearEngine:
        if self._terms.is_open and purpose in ("linear_operator", "preconditioner"):
            raise InputError(f'{purpose} cannot be used with "open" walls, whose values follow the source')
        return self

    def take(self, system: Sequence[Terms], *, data_only: bool) -> bool:
        needs_other_ghosts = bool(system[0].velocity) != bool(self._terms.velocity)
        if needs_other_ghosts or not is_plain(system, self._options):
            return False
        self._update(system[0], data_only=data_only)
        return True

    def _update(self, terms: Terms, *, data_only: bool) -> None:
        old, self._terms = self._terms, terms
        self._compiling += load_kernels(self.mesh.comm, kernel_groups([terms]))
        if data_only and has_same_walls(old, terms):
            data = [terms.source, terms.initial, *(wall.equals for wall in terms.walls.values())]
            self._take_fields(set().union(*(term.needs for term in data if term)))
            self.multigrid.terms = terms
        else:
            self._take_fields(set(terms.scope.fields))
            method, multigrid = self._take_coefficients(), self.multigrid
            if still_serves(multigrid, terms, method):
                traits = replace(method.traits, dominance=multigrid.method.traits.dominance)
                multigrid.terms, multigrid.method = terms, replace(method, traits=traits)
                if not has_same_numbers(old, terms):
                    multigrid.read_terms()
                multigrid.note_new_coefficients()
            else:
                self._build(method)
        formula = terms.source.form
        follows_diffusion = not data_only and jump_sets(terms.source)  # a cut cell's share may go to a neighbour
        is_current = formula is self._source.formula and formula.variables <= set(terms.scope.axes)
        # A caller who gave a source will do so again, and a number cannot turn out to be impossible later.
        can_wait = self._source.formula is None and formula.constant is not None
        if (is_current and not follows_diffusion) or can_wait:
            with self.mesh.comm.together():
                for level in self.operator.levels:
                    level.sides.set_wall_data(terms.walls)
            if self._source.removed_mean:  # it balanced the old walls, so the source is sampled again when needed
                self._source = _Source()
        else:
            self._set_data()
        self._take_order()

    @property
    def diffusion(self) -> tuple[Term, ...]:
        return tuple(self._terms.diffusion)

    def prepare_projection(self) -> None:
        """From now on every sealed pocket is solved, however small, and none is worth a warning."""
        self._is_projecting = True
        if self.holes and self.holes.slivers:
            self._update(self._terms, data_only=False)

    def warn(self, result: Result, sentences: list[str]) -> Result:
        self._log.add(*sentences)
        return replace(result, warnings=[*result.warnings, *sentences])

    def describe(self) -> str:
        return (DESCRIPTION if self.fourth else "") + self.multigrid.describe()

    def _set_data(self) -> None:
        self._source = _Source()  # in case sampling fails halfway
        self.operator.set_data(self._terms)
        self._source = _Source(self._terms.source.form)

    def _require_finite(self, name: str, arrays: list[Any]) -> float:
        largest = largest_magnitude(self.operator.storage.levels, arrays)
        if largest == np.inf:
            raise InputError(
                f"{name} must be finite, but is NaN or infinite at {worst_place(self.operator.storage.levels, arrays)}"
            )
        return largest

    def set_sources(self, sources: Mapping[str, Field]) -> None:
        if sources:
            self.replace_source(sources[self._terms.name])
        elif self._source.formula is None:
            self._set_data()

    def replace_source(self, source: Field | None, noise: float = 0.0) -> None:
        """By these values, or by zero."""
        arrays, self._source = [level.source for level in self.operator.levels], _Source(noise=noise)
        if source is None:
            for array in arrays:
                array.fill(0)
        else:
            copy_values(source, self.operator.storage, arrays)
            self._require_finite("source", arrays)

    def _take_coarse_values(self, u: Field | None) -> None:
        """Set the values around the lowest level, which then stay as they are."""
        storage, lowest = self.operator.storage, self.operator.levels[0]
        if storage.below is None or u is None:
            return
        theirs, arrays = contents(u)
        layout, coarse = storage.below.coarse, arrays[storage.first - 1]
        if theirs.layouts[storage.first - 1] is not layout:
            given, coarse = coarse, layout.zeros()
            copy_level(theirs.layouts[storage.first - 1], given, layout, coarse)
        lowest.gather(coarse)
        if storage.comm.max(not np.isfinite(lowest.sides.outside).all()):
            raise InputError(f"u must be finite on level {storage.first - 1}, around the patches of the next")

    @cached_property
    def _work(self) -> list[Any]:
        return [layout.zeros() for layout in self.operator.storage.layouts]

    def _load(self, u: Field | None, *, in_place: bool = False, briefly: bool = False) -> bool:
        """Put the first guess in place, and tell whether it is zero. Arrays that are used only `briefly` are reused."""
        operator, storage = self.operator, self.operator.storage
        if u is not None and in_place and contents(u)[0].ghosts == storage.ghosts:
            guess, self._spare = contents(u)[1][storage.first :][: len(storage.layouts)], []
        elif u is not None and (in_place or briefly):
            guess = self._work
        else:
            guess, self._spare = self._spare or [layout.zeros() for layout in storage.layouts], []
        for level, array in zip(operator.levels, guess, strict=True):
            level.u = array
        self._take_coarse_values(u)
        if u is not None:
            copy_values(u, storage, guess)
        elif self._terms.initial is not None:
            with storage.comm.together():
                for level in operator.levels:
                    level.sample(self._terms.initial, (), level.u)
        else:
            return True
        from_zero = self._require_finite("u", guess) == 0
        self._complete(guess)
        return from_zero

    def _complete(self, arrays: list[Any]) -> None:
        """Give values to the cells that hold no unknown."""
        if self.holes:
            self.holes.storage.fill(arrays)
        else:
            self.operator.storage.average_down(arrays)

    def _open_walls(self) -> int:
        """Give any the potential of the present source. Returns the cycles that this took."""
        terms, source = self._terms, self._source
        if not terms.is_open or source.opened is terms:
            return 0
        clear_potentials(self.operator, terms)
        source.opened, self._wall_warnings = terms, list[str]()
        try:
            solving = self.start(None, None, None, in_place=False, rtol=sufficient_rtol(self.operator))
            with np.errstate(all="ignore"):
                solving.cycles.run(solving.rule)
            screened = self.finish(solving)
            self._wall_warnings = set_potentials(self.operator, terms)
        except BaseException:
            source.opened = None
            raise
        self._spare = contents(screened.solution)[1]
        return screened.cycles

    def _take_values(self, values: Mapping[str, Field]) -> None:
        """Make the operator ready to be applied to a copy of these."""
        self._open_walls()
        self.multigrid.assemble_if_changed()
        self._load(values[self._terms.name], briefly=True)

    def write_residual(self, out: list[Any], factor: float) -> None:
        """out = factor*(source - A u), for the values that were last used."""
        if self.fourth:
            self.fourth.linear_residual(out, factor)
        else:
            composite_residual(self.operator.levels, out, factor, Profile(self.operator.comm))

    def _residual(self, values: Mapping[str, Field], factor: float) -> dict[str, Field]:
        self._take_values(values)
        out = [level.layout.zeros() for level in self.operator.levels]
        self.write_residual(out, factor)
        return {self._terms.name: wrap(self.mesh, self.operator.storage, out)}

    def residual(self, values: Mapping[str, Field]) -> dict[str, Field]:
        return self._residual(values, 1.0)

    def apply(self, values: Mapping[str, Field]) -> dict[str, Field]:
        self.replace_source(None)
        return self._residual(values, -1.0)

    def fluxes(self, values: Mapping[str, Field], out: Mapping[str, FaceField]) -> None:
        self._take_values(values)
        if self.fourth:
            self.fourth.write_fluxes(out)
        else:
            write_fluxes(self.operator, out[self._terms.name])

    def books(self, values: Mapping[str, Field] | None = None) -> Books:
        if values:
            self._take_values(values)
        return {self._terms.name: rates_in_words(self.mesh.domain, linear_rates(self.operator))}

    def solve(
        self,
        guess: Mapping[str, Field] | None,
        monitor: Monitor | None,
        reduction: float | None = None,
        *,
        in_place: bool = False,
    ) -> Result:
        solving = self.start(guess, monitor, reduction, in_place=in_place)
        with np.errstate(all="ignore"):
            solving.cycles.run(solving.rule)
        return self.finish(solving)

    def start(
        self,
        guess: Mapping[str, Field] | None,
        monitor: Monitor | None,
        reduction: float | None,
        *,
        in_place: bool,
        rtol: float = 0.0,
    ) -> Solving:
        """`rtol` may loosen that of the options."""
        operator, multigrid, opening = self.operator, self.multigrid, perf_counter()
        earlier_cycles = self._open_walls()
        opening = perf_counter() - opening if earlier_cycles else 0.0
        if self._source.is_provisional and reduction is None:
            self._set_data()
        if self.holes:
            require_solvable(self.holes, multigrid.method.traits, self._terms.name, len(self.mesh.levels))
            for level in operator.levels:
                clear_inactive(level.storage, level.source)
        from_zero = self._load(guess.get(self._terms.name) if guess else None, in_place=in_place)
        if is_nested := from_zero and multigrid.method.full_multigrid:
            multigrid.set_wall_data()
        started, balance = perf_counter(), None
        multigrid.assemble_if_changed()
        if self.holes.floating > 0 if self.holes else multigrid.method.traits.singular:
            balance = singular.Balance(
                operator,
                self._terms.name,
                always=self._options.remove_mean or reduction is not None,
                noise=self._source.noise,
            )
            self._source.is_provisional = reduction is not None
            # With flow the imbalance is not known in advance.
            if not (self.holes.floats_with_flow if self.holes else operator.levels[0].convection):
                self._source.removed_mean += balance.shift_source()
        with np.errstate(all="ignore"):
            cycles, noise = LinearCycles(multigrid, self.fourth), balance.noise if balance else 0.0
            rule = cycles.start(monitor, reduction, from_zero=from_zero, is_nested=is_nested, noise=noise)
        rule.rtol = max(rule.rtol, rtol)
        return Solving(cycles, rule, balance, started - opening, earlier_cycles)

    def finish(self, solving: Solving) -> Result:
        """Follows the last cycle."""
        operator, multigrid, comm = self.operator, self.multigrid, self.mesh.comm
        (cycles, outcome, balance, started, earlier_cycles), reduction = solving, solving.rule.reduction
        with np.errstate(all="ignore"):
            explanation = cycles.explain(outcome) if outcome.has_failed else ""
            arrays = [level.u for level in operator.levels]
            if balance:
                balance.require_small(cycles.dropped_mean if not explanation else 0.0)
                singular.subtract_mean(operator, arrays)
            remark, grid = "", operator.storage.layouts[0].grid
            if outcome.cycles and not self._on_patches and multigrid.method.traits.has_faint_reaction(grid):
                remark = singular.settle_mean(operator, self._terms.name, arrays)
            if outcome.cycles or self.holes:
                self._complete(arrays)
        seconds = self._seconds | {"solve": comm.max(perf_counter() - started)}
        solution = wrap(self.mesh, operator.storage, arrays)
        turn = f"; GMRES from cycle {cycles.accelerated_from}" if cycles.accelerated_from else ""
        result = Result(
            fields={self._terms.name: solution},
            status=outcome.status,
            cycles=earlier_cycles + outcome.cycles,
            residuals=outcome.residuals,
            method=self.describe() + ("" if multigrid.method.accelerated else turn) + remark,
            seconds=seconds,
            removed_mean=self._source.removed_mean + cycles.dropped_mean if balance else None,
            profile=multigrid.profile.table() if self._options.profile else None,
            _exact={} if self._terms.exact is None else {self._terms.name: self._terms.exact},
        )
        if reduction is None:  # or else the next solve goes on with this one
            multigrid.profile.totals.clear()
        if self.holes and reduction is None and not self._is_projecting:
            result = self.warn(result, warnings_of(self.holes, multigrid.method.traits, self._terms.name))
        if self._terms.is_open and self._wall_warnings and reduction is None:
            result = self.warn(result, self._wall_warnings)
        if explanation:
            raise ConvergenceError(explanation, result)
        return result
