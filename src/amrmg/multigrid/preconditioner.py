"""The cycle for a Jacobian: each unknown's own multigrid, joined level by level through the reactions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from amrmg.equations.system import System
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import padded
from amrmg.multigrid.bottom import DirectSolver, Entries
from amrmg.multigrid.coupled import CoupledLevel, CoupledStep
from amrmg.multigrid.cross_fluxes import CrossedLevel
from amrmg.multigrid.cycle import Cycle, Step
from amrmg.multigrid.level import Correction
from amrmg.multigrid.method import Method
from amrmg.multigrid.multigrid import Multigrid
from amrmg.multigrid.traits import Traits
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.flux_linearisation import Slopes
from amrmg.operators.linearisation import Reactions
from amrmg.options import Options
from amrmg.parallel.profile import Profile
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.states import State

# Reactions between unknowns that outweigh the terms in time by more than this may cancel beyond single precision.
_SINGLE_STIFFNESS = 1e4


def _rounded(values: Floats, steps_per_octave: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.asarray(2 ** (np.round(np.log2(values) * steps_per_octave) / steps_per_octave))


def choose_methods(
    options: Options,
    system: System,
    found: Sequence[Traits],
    layouts: Sequence[Layout],
    *,
    may_be_single: bool,
    is_damped: bool,
) -> tuple[list[Method], Any]:
    """A method per unknown, all with the same grids, and a key that stays the same while they do.

    If the system `is_damped`, each unknown's least reaction holds for smooth errors whatever the couplings are.
    Traits are rounded so that the key seldom changes. The choice then rests on the present Jacobian alone, never on
    an earlier one, which is what lets a restarted run repeat an unbroken one bit for bit.
    """
    dominance = _rounded(np.max([traits.dominance for traits in found], axis=0), 2)
    rounded = [
        replace(
            traits,
            diffusion=_rounded(traits.diffusion, 1),
            speed=_rounded(traits.speed, 1),
            dominance=dominance,
            dirichlet_weight=_rounded(traits.dirichlet_weight, 1),
        )
        for traits in found
    ]
    is_crossed, is_interlocked = bool(system.fluxes.cross_slopes), system.fluxes_interlock
    if is_interlocked and options.smoother == "auto":  # one unknown relaxed by itself would diverge
        options = replace(options, smoother="red-black")
    methods = [Method.choose(options, traits, layouts) for traits in rounded]
    # FAS keeps whole solutions in the cycle's arrays.
    is_correction = not options.nonlinear.startswith("fas") and not options.tau_extrapolation
    is_coupled, is_pointwise = (
        len(found) > 1 or is_crossed,
        not any(each.marches or each.follows_jumps for each in methods),
    )
    has_matrices = is_coupled and is_damped and is_pointwise and not is_crossed
    may_be_single &= is_correction and layouts[0].all_cells > methods[0].bottom_cells
    if is_coupled:
        may_be_single &= has_matrices and all(
            each.reaction[1] <= _SINGLE_STIFFNESS * each.reaction[0] for each in found
        )
    shared: dict[str, Any] = {
        "dtype": np.float32 if may_be_single and all(each.dtype == np.float32 for each in methods) else np.float64,
        "may_be_shallow": is_damped or not is_coupled,
        "is_brief": is_damped,
        "is_oblique": any(key.along not in (None, key.axis) for key in system.fluxes.slopes),
        "is_limited": any(system.fluxes.waves),
        "is_interlocked": is_interlocked,
        "stencils_have_reaction": not has_matrices,
        "full_multigrid": False,
        "accelerated": any(method.accelerated for method in methods),
        "bottom_cells": max(max(method.bottom_cells for method in methods) // len(methods), 1),
    }
    if options.nonlinear == "fas-dual":  # tau needs a grid that is coarser than level 0, however small that is
        shared["bottom_cells"] = max(min(shared["bottom_cells"], layouts[0].all_cells - 1), 1)
    methods = [replace(method, **shared) for method in methods]
    key = [
        (
            *(value for value in vars(method).values() if not isinstance(value, Traits)),
            method.traits.singular,
            *(value.tobytes() for name, value in vars(method.traits).items() if name != "reaction"),
        )
        for method in methods
    ]
    return methods, tuple(key)


def reaction_matrix(system: System, layout: Layout) -> tuple[Doubles, Reactions]:
    """Stacked storage for the reactions between unknowns, and its parts that are not always zero."""
    count = len(system.names)
    whole, entries = layout.components(count * count) if system.is_coupled else (padded(0, np.float64), [])
    parts: list[list[Doubles | None]] = [[None] * count for _ in range(count)]
    for a, b in system.coupled_pairs:
        parts[a][b] = entries[a * count + b]
    return whole, parts


class Preconditioner:
    """Grids are numbered from the coarsest, 0, up; `cycle.steps[n - 1]` works on grid n.

    `reactions` has the reaction matrices of the hierarchy's levels; those of the grids below are added to it.
    The same holds for the `slopes` of the fluxes.
    """

    def __init__(
        self,
        system: System,
        operators: Sequence[CompositeOperator],
        reactions: Sequence[tuple[Doubles, Reactions]],
        slopes: Sequence[Slopes],
        methods: Sequence[Method],
        profile: Profile,
    ) -> None:
        self.system = system
        self.multigrids = [
            Multigrid(*parts, profile) for parts in zip(operators, system.linearised_equations, methods, strict=True)
        ]
        first = self.multigrids[0]
        self.base = first.base + 1  # the grid of level 0
        by_unknown = [[each.coarsest, *(step.link.fine for step in each.cycle.steps)] for each in self.multigrids]
        self.grids: list[Sequence[Correction]] = list(zip(*by_unknown, strict=True))
        self.steps: list[Sequence[Step]] = list(zip(*(each.cycle.steps for each in self.multigrids), strict=True))
        self.reactions = [
            *(reaction_matrix(system, grid[0].layout) for grid in self.grids[: self.base]),
            *reactions,
        ]
        crossing = system.fluxes.cross_slopes
        self._slopes = [
            *({key: grid[0].layout.zeros() for key in crossing} for grid in self.grids[: self.base]),
            *({key: each[key] for key in crossing} for each in slopes),
        ]
        self.cycle = first.cycle
        self._is_closed = False
        self.bottom, self.is_single = first.bottom, methods[0].dtype == np.float32
        self.coupled: list[CoupledLevel] = []
        if system.is_coupled:
            self._couple()
        self._levels = [multigrid.levels for multigrid in self.multigrids]
        self.residuals: State = [[level.r for level in levels] for levels in self._levels]

    def take(self, system: System) -> None:
        self.system, self._is_closed = system, False
        for multigrid, terms in zip(self.multigrids, system.linearised_equations, strict=True):
            multigrid.terms = terms
            multigrid.read_terms()

    def _couple(self) -> None:
        self.coupled = [
            CrossedLevel(grid, whole, slopes, self.system.fluxes.in_jumping_media)
            if slopes
            else CoupledLevel(grid, whole)
            for grid, (whole, _), slopes in zip(self.grids, self.reactions, self._slopes, strict=True)
        ]
        rows = [each.bottom.unknowns[0] for each in self.multigrids]
        self.bottom = DirectSolver(rows, self._bottom_couplings, self.system.floating)
        joint: list[Step] = []
        for steps, coarse, fine in zip(self.steps, self.coupled, self.coupled[1:], strict=False):
            step: Any = CoupledStep(steps, fine, coarse)
            pre, post = (max(each.sweeps[when] for each in steps) for when in (0, 1))
            if isinstance(fine, CrossedLevel):
                for number, each in enumerate(steps):
                    each.link.more_outflow = partial(fine.cross.outflow, number)
            # A second visit to a refined level would need the coarse cross fluxes beside its patches.
            twice = steps[0].twice and not (isinstance(fine, CrossedLevel) and len(joint) > self.base)
            joint.append(Step(step, step, (pre, post), twice))
        self.cycle = Cycle(joint, self.bottom.solve)

    def _bottom_couplings(self) -> list[Entries]:
        unknowns: Sequence[Any] = self.bottom.unknowns
        size, parts = unknowns[0].size, []
        for a, (rows, reactions) in enumerate(zip(unknowns, self.reactions[0][1], strict=True)):
            for b, reaction in enumerate(reactions):
                if a == b and self.coupled[0].has_diagonal:
                    reaction = self.coupled[0].diagonal[a]
                if reaction is not None:
                    values = reaction[rows.cells] * self.coupled[0].factors[b] * rows.inverse_diagonal
                    parts.append((a * size + np.arange(size), b * size + np.arange(size), values))
        if isinstance(level := self.coupled[0], CrossedLevel):
            level.cross.take_weights()
            level.factors[:] = [1 / member.unit for member in level.members]
            scales = [rows.inverse_diagonal for rows in unknowns]
            for a, b, cells, columns, values in level.entries():
                parts.append((a * size + cells, b * size + columns, values * scales[a][cells]))
        return parts

    def _lowest_step(self) -> int:
        return min(multigrid.lowest_step() for multigrid in self.multigrids)

    def assemble(self) -> None:
        system = self.system
        lowest = self._lowest_step()
        for number, multigrid in enumerate(self.multigrids):
            in_time = system.transport_follows_scalars(number)
            multigrid.read_terms(reaction_only=not in_time)
            multigrid.assemble(reaction_only=self._is_closed and system.is_local and not in_time, lowest=lowest)
        self._is_closed, self.cycle.lowest = True, lowest
        if self.coupled:
            for number in reversed(range(lowest + 1, len(self.steps))):
                for fine_row, coarse_row in zip(self.reactions[number + 1][1], self.reactions[number][1], strict=True):
                    for fine, coarse in zip(fine_row, coarse_row, strict=True):
                        if fine is not None and coarse is not None:
                            self.steps[number][0].link.transfer.restrict(fine, coarse)
                for key, fine in self._slopes[number + 1].items():
                    self.steps[number][0].link.transfer.restrict(fine, self._slopes[number][key], key.axis)
            for level in self.coupled[lowest + 1 :]:
                level.factorise()
            self.bottom.factorise()

    def take_residuals(self, values: State, scale: float) -> None:
        for ours, theirs in zip(self.residuals, values, strict=True):
            for residual, array in zip(ours, theirs, strict=True):
                np.multiply(array, scale, out=residual, casting="same_kind")

    def run_cycle(self) -> tuple[State, float]:
        """The corrections for the `residuals`, and the unit by which they are all too large."""
        self.cycle.program().run()
        unit = self._levels[0][0].unit
        for levels in self._levels[1:]:
            for level in levels:
                if level.unit != unit:
                    level.e *= unit / level.unit
        return [[level.e for level in levels] for levels in self._levels], unit

    def assemble_grid(self, number: int) -> None:
        """One grid whose own coefficients have changed, with the auxiliary grids of its smoothers."""
        for multigrid, level in zip(self.multigrids, self.grids[number], strict=True):
            multigrid.assemble_level(level)
        self._is_closed = False
        if self.coupled:
            self.coupled[number].factorise()
        if number == 0:
            self.bottom.factorise()

    def describe(self) -> str:
        line = self.multigrids[0].describe(self._lowest_step())
        return (
            line.replace(" smoothing", f" smoothing of {len(self.multigrids)} unknowns together")
            if len(self.multigrids) > 1
            else line
        )
