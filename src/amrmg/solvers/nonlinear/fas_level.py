"""Hemker's operations on one level of the full approximation scheme, which his Text 1a calls a net.

A level holds the whole solution, not a correction. Under a finer level its equations carry tau, the term that makes
the restricted fine solution satisfy them; next to a finer patch, tau also carries the flux matching.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from amrmg.fields.faces import face_axis_of
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad
from amrmg.kernels.sweeps import PROLONG
from amrmg.kernels.tables import OWN
from amrmg.operators.level import LevelOperator
from amrmg.operators.linearisation import evaluate_reactions, set_velocities
from amrmg.operators.system_level import SystemLevel, average_down, close_levels, system_residual
from amrmg.solvers.nonlinear.jacobian import Jacobian
from amrmg.spaces.reductions import largest_magnitudes, sums

_DIRECT_STEPS = 20
_DIRECT_REDUCTION = 1e-3
_DAMPINGS = (1, 0.5, 0.25, 0.1, 0.03, 0)


class FasLevel:
    def __init__(self, jacobian: Jacobian, number: int, state: SystemLevel, coarse: FasLevel | None) -> None:
        self.preconditioner, self.profile = jacobian.preconditioner, jacobian.state.profile
        self.number, self.state, self.coarse = number, state, coarse
        self.members = self.preconditioner.grids[number]
        self.is_patch = state.operators[0].interface is not None
        self.tau = [state.layout.zeros() for _ in self.members]
        self.scales = np.ones(len(self.members))  # what each unknown's residual is measured against
        self.sizes = np.ones(len(self.members))  # and its steps
        self._handed_over = [state.layout.zeros() for _ in self.members]

    @property
    def y(self) -> list[Doubles]:
        return [operator.u for operator in self.state.operators]

    def _residual(self, *, with_tau: bool = True) -> list[Doubles]:
        """Of this level alone."""
        out = [member.r for member in self.members]
        self.state.tau = self.tau if with_tau else ()
        below = self.coarse.state if self.coarse and self.is_patch else None
        system_residual([self.state], [[array] for array in out], self.profile, below)
        self.state.tau = ()
        return out

    def norm(self, arrays: Sequence[Doubles]) -> float:
        """The largest root mean square among the unknowns, each over its scale."""
        storage = self.state.operators[0].storage
        squares = sums([storage], [([array], [array]) for array in arrays], by_volume=False, counted=OWN)
        size = float(np.max(np.sqrt(squares / storage.layout.all_cells) / self.scales))
        return size if math.isfinite(size) else math.inf

    def error(self) -> float:
        return self.norm(self._residual())

    def _linearise(self) -> None:
        operators = [member.operator for member in self.members]
        with self.state.layout.comm.together():
            evaluate_reactions(self.state, operators, self.preconditioner.reactions[self.number][1])
        set_velocities(self.state, operators)
        self.preconditioner.assemble_grid(self.number)

    def _add_correction(self, damping: float = 1.0) -> None:
        for operator, member in zip(self.state.operators, self.members, strict=True):
            operator.add(member.e, damping / member.unit)

    def relax(self, sweeps: int) -> None:
        """The linear solver's sweeps, on the equations linearised at y."""
        if sweeps:
            self._residual()
            self._linearise()
            self.preconditioner.cycle.steps[self.number - 1].smoother.smooth(sweeps, (), (), True)
            self._add_correction()

    def _direct_step(self) -> float:
        """Solve with the present factors, and return the step's length."""
        self._residual()
        self.preconditioner.bottom.solve()
        steps = [member.e / member.unit for member in self.members]
        lengths = largest_magnitudes([self.state.operators[0].storage], [[pad(array)] for array in steps])
        return float(np.max(lengths / self.sizes))

    def solve_directly(self) -> None:
        """Newton steps with exact linear solves, each damped until the next would be shorter."""
        first = None
        for _ in range(_DIRECT_STEPS):
            self._residual()
            self._linearise()
            length = self._direct_step()
            first = first or length
            start, step = (
                [array.copy() for array in arrays] for arrays in (self.y, (member.e for member in self.members))
            )
            for damping in _DAMPINGS:
                for array, values, change, member in zip(self.y, start, step, self.members, strict=True):
                    array[:] = values + change * (damping / member.unit) if damping else values
                if damping == 0 or (remaining := self._direct_step()) <= (1 - damping / 2) * length:
                    break
            if damping == 0 or remaining <= _DIRECT_REDUCTION * first:
                return

    def restrict(self) -> None:
        """coarse y := restrict y;  coarse tau := restrict(residual) - (coarse residual of restrict y)."""
        coarse, transfer = self.coarse, self.state.transfer
        assert coarse
        assert transfer
        average_down([coarse.state, self.state])
        fine_residual = [member.r for member in self.members]
        if self.is_patch:
            self.state.tau = self.tau
            below = coarse.coarse.state if coarse.coarse and coarse.is_patch else None
            system_residual(
                [coarse.state, self.state], list(zip(coarse.tau, fine_residual, strict=True)), self.profile, below
            )
            self.state.tau = ()
        else:
            self._residual()
        for tau, fine, own in zip(coarse.tau, fine_residual, coarse._residual(with_tau=False), strict=True):
            transfer.restrict(fine, tau)
            tau -= own
        coarse._hand_over()

    def _hand_over(self) -> None:
        for kept, array in zip(self._handed_over, self.y, strict=True):
            kept[:] = array

    def prolongate(self, coarse_values: Sequence[Doubles]) -> list[Doubles]:
        """The result is valid until this level's next operation."""
        for step, values in zip(self.preconditioner.steps[self.number - 1], coarse_values, strict=True):
            step.link.coarse.e[:] = values
            step.link.fetch_correction()
            step.link.fine.e.fill(0)
            step.link.run((PROLONG,))
        return [member.e for member in self.members]

    def correct(self) -> None:
        """y := y + prolongate(coarse y - restrict y)."""
        assert self.coarse
        changes = [now - then for now, then in zip(self.coarse.y, self.coarse._handed_over, strict=True)]
        for operator, change in zip(self.state.operators, self.prolongate(changes), strict=True):
            operator.add(change, 1.0)
        self.coarse._hand_over()

    def interpolate(self) -> None:
        """y := interpolate coarse y, to a higher order than corrections."""
        assert self.coarse
        assert self.state.transfer
        for ours, theirs in zip(self.y, self.coarse.y, strict=True):
            self.state.transfer.interpolate(theirs, ours)
        self.coarse._hand_over()


class FasLevels:
    """The levels of all grids that a Jacobian's cycle has, from the coarsest up."""

    def __init__(self, jacobian: Jacobian) -> None:
        self.preconditioner = preconditioner = jacobian.preconditioner
        system, base = jacobian.system, preconditioner.base
        transfers = [None, *(steps[0].link.transfer for steps in preconditioner.steps)]
        self._below = []
        for grid, transfer in zip(preconditioner.grids[:base], transfers, strict=False):
            own = grid[0].operator
            operators = [LevelOperator(own.name, own.storage, own.sides.ratio, own.threads) for _ in grid]
            self._below.append(SystemLevel(system, operators, transfer))
        self._level_zero = jacobian.state.levels[0]
        self._level_zero.transfer = transfers[base]
        self.all: list[FasLevel] = []
        for number, state in enumerate([*self._below, *jacobian.state.levels]):
            self.all.append(FasLevel(jacobian, number, state, self.all[-1] if number else None))

    def refresh(self, scales: Doubles, sizes: Doubles) -> None:
        """Give the grids below level 0 the data of the present problem, and clear what an earlier solve left."""
        levels = [*self._below, self._level_zero]
        levels[-1].transfer = self.preconditioner.steps[self.preconditioner.base - 1][0].link.transfer
        for coarse, fine in reversed(list(pairwise(levels))):
            assert fine.transfer
            for name in sorted(fine.given.keys() - coarse.system.sampled.keys()):
                array, axis = coarse.given.setdefault(name, coarse.layout.zeros()), face_axis_of(name)
                fine.transfer.restrict(fine.given[name], array, axis)
                if axis is None:
                    coarse.operators[0].extend(array)
            with coarse.layout.comm.together():
                coarse.sample()
            for name in coarse.system.sampled:
                fine.transfer.restrict(fine.given[name], coarse.given[name])
        for number in range(len(scales)):
            close_levels(levels, number)
        for level in self.all:
            level.scales, level.sizes = (np.where(each > 0, each, each.max() or 1.0) for each in (scales, sizes))
            for array in (*level.tau, *(member.e for member in level.members)):
                array.fill(0)
