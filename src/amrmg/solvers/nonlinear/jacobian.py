"""Solving J x = b, where J is the Jacobian of a nonlinear system with the sign of the linear operator."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.kernels.coupling import subtract_coupled
from amrmg.multigrid.method import Method
from amrmg.multigrid.preconditioner import Preconditioner, choose_methods, reaction_matrix
from amrmg.multigrid.traits import Traits, examine
from amrmg.operators.bounds import clip_to_bounds
from amrmg.operators.composite import CompositeOperator, CompositeResidual, LockstepResiduals
from amrmg.operators.flux_linearisation import add_own_slopes, evaluate_slopes
from amrmg.operators.linearisation import evaluate_reactions, set_velocities
from amrmg.operators.system import SystemOperator
from amrmg.operators.system_level import guarding
from amrmg.options import Options
from amrmg.parallel.compilation import load_kernels
from amrmg.solvers.iteration import Cycling, Target
from amrmg.solvers.krylov import CellVectors
from amrmg.solvers.linear_cycles import scale_for
from amrmg.solvers.offsets import extremes_of_each
from amrmg.solvers.record import Change
from amrmg.solvers.stopping import EPSILON
from amrmg.spaces.reductions import largest_magnitude, largest_magnitudes, widen
from amrmg.spaces.states import State, assign, copy_of

# The relative step of a directional difference, and the relative correction at which its rounding takes over.
_DIFFERENCE_STEP = 1e-7
_SETTLED = 1e-7
_NEARLY_SETTLED = 1e-3
_LEAST_VARIATION, _LEAST_DISPLACEMENT = 1e-10, 5e-13  # of an unknown's size; a step for the first exceeds the second
_CLEAR_OF_ROUNDING = 1e-11  # a displacement, of an unknown's size
_PRECONDITIONERS_KEPT = 2
_SECANT_REACH = 0.25  # of what varies in an unknown, which counts as at least a tenth of its size


class Jacobian(Cycling[Target]):
    """The caller fills `right_side`; `solve` leaves the answer in `solution`.

    Cycles run on the symbolic Jacobian. Where that leaves something out, the residual that they correct takes its
    products with J from directional differences of the nonlinear residual, so Newton's method stays exact.
    """

    def __init__(self, state: SystemOperator, options: Options) -> None:
        self.options, self.comm, self.storages = options, state.comm, state.storage.levels
        count, layouts = len(state.system.names), state.storage.layouts
        self.operators = [CompositeOperator(state.storage, options.threads) for _ in range(count)]
        self._right_side, self._solution = ([layout.components(count) for layout in layouts] for _ in range(2))
        self._source = [layout.components(count) for layout in layouts] if count > 1 else self._right_side
        self.right_side: State = list(zip(*(parts for _, parts in self._right_side), strict=True))
        self.solution: State = list(zip(*(parts for _, parts in self._solution), strict=True))
        for number, operator in enumerate(self.operators):
            for depth, level in enumerate(operator.levels):
                level.u, level.source = self._solution[depth][1][number], self._source[depth][1][number]
        self._reactions = [reaction_matrix(state.system, layout) for layout in layouts]
        self._slopes = [{key: layout.zeros() for key in state.system.fluxes.slopes} for layout in layouts]
        self._by_level = list(zip(*(operator.levels for operator in self.operators), strict=True))
        self._known: dict[Any, Preconditioner] = {}
        self.preconditioner: Preconditioner
        self.compile_seconds = 0.0
        self.keeps_traces = False  # whether values far below an unknown's largest must be corrected too
        self._scale = 1.0  # the cycle's levels hold this times the residual
        self.take(state)

    def take(self, state: SystemOperator) -> None:
        """Belong to this system from now on. It must have the structure of the last, whose grids are kept."""
        self.state, self.system = state, state.system
        state.give_fields(self.operators)
        state.expect_residuals_in(self.right_side)
        for preconditioner in self._known.values():
            preconditioner.take(self.system)
        self._traits: list[Traits] = []
        self._choices: dict[Any, tuple[list[Method], Any]] = {}  # for the present transport, by the reactions
        self._linear_residuals: tuple[Preconditioner, LockstepResiduals] | None = None
        self._scalars: tuple[float, ...] | None = None
        self._point: tuple[State, State] | None = None

    @property
    def is_linearised(self) -> bool:
        return self._scalars is not None

    def update(
        self,
        residual: State,
        *,
        assemble: bool = True,
        least_reactions: Doubles | None = None,
        may_be_single: bool = True,
    ) -> None:
        """Linearise at the state whose residual has just been computed.

        With `least_reactions`, the cycle is chosen on trust that those damp each unknown's smooth errors.
        """
        system, scalars = self.system, (*self.system.jacobian_scalars(), self.keeps_traces)
        if system.is_linear and scalars == self._scalars:
            return
        with self.state.profile.section("all", "linearise"):
            for number, (operator, terms) in enumerate(zip(self.operators, system.linearised_equations, strict=True)):
                if self._scalars is None or system.transport_follows_scalars(number):
                    with self.comm.together():
                        for each in operator.levels:
                            each.set_coefficients(terms, sample=False)
            self._evaluate_reactions()
            for level, operators in zip(self.state.levels, self._by_level, strict=True):
                set_velocities(level, operators)
            if system.fluxes.forms:
                evaluate_slopes(self.state.levels, self._slopes)
                for level, slopes, operators in zip(self.state.levels, self._slopes, self._by_level, strict=True):
                    add_own_slopes(level, slopes, operators)
            self.state.holes.share_with(self.operators, [couplings for _, couplings in self._reactions])
            self._choose_preconditioner(least_reactions, may_be_single and system.is_local and not self.keeps_traces)
        if assemble:
            self.preconditioner.assemble()
        self._scalars = scalars
        if not system.is_local:
            self._point = copy_of(self.state.u), copy_of(residual)
            self._variations = np.array(
                [each.variation for each in extremes_of_each(self.state.storage.layouts, self.state.u)]
            )

    def _evaluate_reactions(self) -> None:
        with guarding(self.system, self.comm):
            for level, operators, (_, couplings) in zip(
                self.state.levels, self._by_level, self._reactions, strict=True
            ):
                evaluate_reactions(level, operators, couplings)

    def renew_reactions(self) -> None:
        """`update` for a local system with no holes, within one solve. The cycle stays the same."""
        with self.state.profile.section("all", "linearise"):
            self._evaluate_reactions()
        self.preconditioner.assemble()

    def _examine(self) -> Doubles:
        """The range of each unknown's own reaction. `_traits` are looked at again only if more can have changed."""
        system = self.system
        if (
            self._traits
            and system.is_local
            and not any(map(system.transport_follows_scalars, range(len(self._traits))))
        ):
            limits = np.full((len(self._traits), 2), -np.inf)
            for bounds, operator in zip(limits, self.operators, strict=True):
                for level in operator.levels:
                    widen(bounds, level.layout, level.reaction)
            return np.asarray(self.comm.maxima(limits) * (-1, 1))
        self._traits, self._choices = [], {}
        for operator, terms in zip(self.operators, system.linearised_equations, strict=True):
            self._traits.append(
                examine(operator.levels, isotropic=all(term is terms.diffusion[0] for term in terms.diffusion))
            )
        return np.array([traits.reaction for traits in self._traits])

    def _methods(self, least_reactions: Doubles | None, may_be_single: bool) -> tuple[list[Method], Any]:
        ranges = self._examine()

        def choose() -> tuple[list[Method], Any]:
            self._traits = [replace(traits, reaction=found) for traits, found in zip(self._traits, ranges, strict=True)]
            layouts, is_damped = self.state.storage.layouts, least_reactions is not None
            return choose_methods(
                self.options, self.system, self._traits, layouts, may_be_single=may_be_single, is_damped=is_damped
            )

        if least_reactions is None:
            return choose()
        # Rounded outwards to powers of two, so that most steps make the same choice.
        least = np.maximum(least_reactions, ranges[:, 0]) if len(ranges) == 1 else least_reactions
        ranges[:, 1] = np.exp2(np.frexp(np.maximum(abs(ranges).max(axis=1), least))[1])
        ranges[:, 0] = np.exp2(np.frexp(least)[1] - 1)
        if (key := (ranges.tobytes(), may_be_single)) not in self._choices:
            self._choices[key] = choose()
        return self._choices[key]

    def _choose_preconditioner(self, least_reactions: Doubles | None, may_be_single: bool) -> None:
        methods, key = self._methods(least_reactions, may_be_single)
        if key not in self._known:
            groups = {group for method in methods for group in method.kernel_groups}
            groups |= {"coupling", "residual"} if self.system.is_coupled else set()
            self.compile_seconds += load_kernels(self.comm, sorted(groups), [methods[0].dtype])
            self._known = dict(list(self._known.items())[1 - _PRECONDITIONERS_KEPT :])
            self._known[key] = Preconditioner(
                self.system, self.operators, self._reactions, self._slopes, methods, self.state.profile
            )
        self.preconditioner = self._known[key] = self._known.pop(key)
        for multigrid, method in zip(self.preconditioner.multigrids, methods, strict=True):
            multigrid.method = method

    def sizes(self, state: State) -> Doubles:
        """Each unknown's max norm."""
        if any(self.state.holes.found):
            pairs = zip(self.state.composites, state, strict=True)
            return np.array([largest_magnitude(each.storage.levels, arrays) for each, arrays in pairs])
        return largest_magnitudes(self.storages, state)

    def _exact_residual(self) -> Doubles:
        count, preconditioner = len(self.operators), self.preconditioner
        if count > 1:
            for depth, (couplings, _) in enumerate(self._reactions):
                arrays = self._solution[depth][0], self._right_side[depth][0], self._source[depth][0]
                subtract_coupled(couplings, np.ones(count), False, *arrays)
        if self._linear_residuals is None or self._linear_residuals[0] is not preconditioner:
            pairs = zip(self.operators, preconditioner.residuals, strict=True)
            residuals = [CompositeResidual(operator.levels, out, self.state.profile) for operator, out in pairs]
            self._linear_residuals = preconditioner, LockstepResiduals(residuals, self.comm)
        return self._linear_residuals[1].run(self._scale)

    def _difference_steps(self, scales: Doubles, sizes: Doubles) -> Iterator[Doubles]:
        """Factors of the solution to displace by: one for all unknowns, unless some would vanish in their rounding."""
        if self.system.is_affine:
            yield np.ones(len(sizes))
            return
        if self.system.is_limited and self._target.is_step:
            # A limiter has kinks within any step. Along the step itself, GMRES solves the true equations across them.
            spans = np.where(scales > 0, np.maximum(self._variations, scales / 10), np.inf)
            reach = (sizes / spans).max() / _SECANT_REACH
            yield np.full(len(sizes), math.ldexp(1.0, -math.frexp(reach)[1]) if reach > 1 else 1.0)
            return
        # Rounding grows with an unknown's size, but its terms may bend within what varies in it.
        varying = np.clip(np.maximum(self._variations, sizes), _LEAST_VARIATION * scales, scales)
        spans = np.sqrt(scales) * np.sqrt(varying)
        relative = sizes / np.where(spans > 0, spans, np.where(sizes > 0, sizes, 1))
        waiting = np.ones(len(sizes), dtype=np.bool_)
        while waiting.any():
            largest = relative[waiting].max()
            factor = _DIFFERENCE_STEP / (largest or 1)
            if self._target.is_step and largest:  # to go further than it would cross kinks that it does not reach
                leader = np.argmax(relative * waiting)
                factor = min(factor, max(0.5, _CLEAR_OF_ROUNDING * scales[leader] / sizes[leader]))
            step = math.ldexp(1.0, math.frexp(factor)[1])
            vanishes = waiting & (relative > 0) & (relative < largest) & (step * sizes < _LEAST_DISPLACEMENT * scales)
            yield np.where(waiting & ~vanishes, step, 0.0)
            waiting = vanishes

    def _differenced_residual(self, out: State, sizes: Doubles) -> tuple[Doubles, Doubles]:
        """The norms, and how much of each the rounding of the displaced point may cause."""
        assert self._point is not None
        point, residual = self._point
        scales, so_far, taken = self.sizes(point), self.right_side, np.zeros(len(sizes))
        for steps in self._difference_steps(scales, sizes):
            so_far = copy_of(out) if taken.any() else so_far
            assign(self.state.u, point)
            for number in np.flatnonzero(steps).tolist():
                for level, array in zip(self.state.composites[number].levels, self.solution[number], strict=True):
                    level.add(array, steps[number])
            if not np.isfinite(self.state.residual(out)).all() and self.system.bounds:  # no value beyond them
                clip_to_bounds(self.state.u, self.system.bounds)
                self.state.residual(out)
            for parts in zip(out, residual, so_far, strict=True):
                for array, before, rest in zip(*parts, strict=True):
                    array -= before
                    array /= steps.max()
                    array += rest
            taken += steps
        diagonals = np.array([traits.largest_diagonal(self.storages[-1].layout.grid) for traits in self._traits])
        return self.sizes(out), EPSILON * scales * diagonals / taken

    def _rescale(self, norms: Doubles) -> None:
        self._scale = scale_for(norms[0]) if self.preconditioner.is_single else 1.0

    def solve(self, target: Target) -> Target:
        """Cycle from zero until the target is met. Unless the system is local, this changes the state's u."""
        multigrids, self._target = self.preconditioner.multigrids, target
        self._rescale(self.sizes(self.right_side) if self.preconditioner.is_single else np.ones(1))
        self.preconditioner.take_residuals(self.right_side, self._scale)
        for whole, _ in self._solution:
            whole.fill(0)
        will_be_slow = multigrids[0].method.accelerated or not self.system.is_local
        self.begin(target.krylov(self.options.krylov), will_be_slow=will_be_slow)
        return target.pursue(self, self.solution, self.sizes)

    def vectors(self) -> CellVectors:
        return CellVectors([level for operator in self.operators for level in operator.levels])

    def take_cycle(self) -> Change:
        corrections, unit = self.preconditioner.run_cycle()
        self._change = Change(corrections, 1 / self._scale / unit)
        for operator, arrays in zip(self.operators, corrections, strict=True):
            for level, array in zip(operator.levels, arrays, strict=True):
                level.add(array, self._change.factor)
        return self._change

    def residual(self) -> Doubles:
        """Zero where rounding hides it, as in a nearly singular problem: only Newton's own residual can tell more."""
        target, residuals = self._target, self.preconditioner.residuals
        if self.system.is_local:
            if len(target.norms):
                self._rescale(target.norms)
            return self._exact_residual()
        sizes, changes = self.sizes(self.solution), self._change.sizes(self.sizes)
        if not target.fixed and not self.system.is_affine and (changes <= _SETTLED * sizes).all():
            return np.zeros(len(sizes))
        norms, noise = self._differenced_residual(residuals, sizes)
        if self.system.is_affine:
            return norms
        is_near = not self.preconditioner.multigrids[0].method.accelerated or (changes <= _NEARLY_SETTLED * sizes).all()
        return np.zeros(len(sizes)) if is_near and (norms <= np.maximum(noise, target.wanted)).all() else norms
