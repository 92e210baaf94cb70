"""A system of equations on a hierarchy, which may be nonlinear and depend on time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.term import Term
from amrmg.fields.faces import FaceField
from amrmg.kernels.compiled import Doubles
from amrmg.operators.composite import CompositeOperator
from amrmg.operators.fluxes import write_fluxes
from amrmg.operators.fourth_order.residual import FourthOrder
from amrmg.operators.holes.system import SystemHoles
from amrmg.operators.system_level import (
    SystemLevel,
    SystemResidual,
    close_levels,
    closures_for_potential,
)
from amrmg.parallel.profile import Profile
from amrmg.rough.averages import jump_sets
from amrmg.spaces.activity import remove_means
from amrmg.spaces.reductions import largest_magnitude
from amrmg.spaces.states import State, assign


class SystemOperator:
    def __init__(self, system: System, composites: Sequence[CompositeOperator], profile: Profile) -> None:
        """`composites` has an operator for each unknown. Those of an earlier system may serve again."""
        self.system, self.composites, self.profile = system, composites, profile
        self.storage = storage = composites[0].storage
        self.comm = storage.comm
        composites[0].drop_fields(system.scope.fields)
        by_level = zip(*(composite.levels for composite in self.composites), strict=True)
        self.levels = [SystemLevel(system, *pair) for pair in zip(by_level, [None, *storage.transfers], strict=True)]
        self.give_fields(self.composites)
        operators = [composite.levels for composite in self.composites]
        self._fourth = FourthOrder(system.equations, storage, operators) if system.fourth_order else None
        self._closed = False
        self.removes_means = False  # from the residuals of the unknowns that `must_balance`
        self.removed_means: dict[int, float] = {}  # the last ones
        self._kept: SystemResidual | None = None
        self.holes = SystemHoles(system, self.composites, self.levels)
        self.refresh()

    @property
    def u(self) -> list[list[Doubles]]:
        return [[level.u for level in composite.levels] for composite in self.composites]

    @property
    def is_its_own_jacobian(self) -> bool:
        """Shares of a cut cell and the rims of holes reach other cells, which a reaction cannot say."""
        is_cut = any(map(jump_sets, self.system.net_sources))
        return self.system.is_linear and not is_cut and not any(self.holes.found)

    def give_fields(self, composites: Sequence[CompositeOperator]) -> None:
        """Let operators of these equations, one for each, share the copies of the fields that terms refer to."""
        for composite, terms in zip(composites, self.system.equations, strict=True):
            for operator, level in zip(composite.levels, self.levels, strict=True):
                operator.given = level.given
            composite.set_fields(self.system.scope.fields, terms.diffusion)

    def refresh(self) -> None:
        """Call when the time or a parameter has changed."""
        if not self._closed or self.system.data_follow_scalars:
            with self.comm.together():
                for level in self.levels:
                    level.sample()
        for number in range(len(self.composites)):
            if not self._closed or self.system.transport_follows_scalars(number):
                close_levels(self.levels, number)
        self._closed = True
        self.holes.note_new_scalars()
        if self._fourth:
            self._fourth.refresh()

    def expect_residuals_in(self, out: State) -> None:
        """Have the work for these arrays recorded once."""
        self._kept = SystemResidual(self.levels, out, self.profile)

    def residual(self, out: State) -> Doubles:
        if not self.holes.needs_survey:
            self.holes.fill(self.u)
        # At fourth order too, this sets the sources and the coefficients that the Jacobian is made from.
        residual = (
            self._kept if self._kept and self._kept.out is out else SystemResidual(self.levels, out, self.profile)
        )
        norms = residual.run()
        if self.holes.needs_survey and self.holes.survey(residual.run):
            return self.residual(out)
        for number in self.system.must_balance if self.removes_means else ():
            storage = self.composites[number].storage
            self.removed_means[number] = remove_means(storage, out[number])
            norms = np.where(np.arange(len(norms)) == number, largest_magnitude(storage.levels, out[number]), norms)
        if self._fourth is None:
            return norms
        with self.profile.section("all", "fourth order"):
            return self._fourth.system_residual(self.system.net_sources, [level.arrays for level in self.levels], out)

    def add(self, step: State, factor: float) -> None:
        for composite, change in zip(self.composites, step, strict=True):
            for level, array in zip(composite.levels, change, strict=True):
                level.add(array, factor)

    def left_sides(self) -> State:
        """What the sources balance: transport and reaction, without the terms in time."""
        out, reactions = self.zeros(), self.zeros()
        self.residual(out)
        for composite, arrays, term, others in zip(
            self.composites, out, self.system.reaction_terms, reactions, strict=True
        ):
            self.evaluate(term, others, {})
            for level, array, reaction in zip(composite.levels, arrays, others, strict=True):
                array[:] = level.source - array + reaction
        for depth, each in enumerate(self.levels):
            if each.balance:
                each.balance.add_divergences([arrays[depth] for arrays in out])
        return out

    def write_fluxes(self, out: Mapping[str, FaceField]) -> None:
        """For the unknowns that `out` names."""
        self.residual(self.zeros())  # which sets the coefficients and the wall data
        if self._fourth:
            self._fourth.write_fluxes(out)
            return
        for number, name in enumerate(self.system.names):
            if name in out:
                balances = [level.balance for level in self.levels if level.balance and number in level.balance.fluxes]
                others = list(zip(*(balance.without_carrier(number) for balance in balances), strict=True))
                with closures_for_potential(self.levels, number):
                    write_fluxes(self.composites[number], out[name], others)

    def zeros(self) -> list[list[Doubles]]:
        return [[layout.zeros() for layout in self.storage.layouts] for _ in self.composites]

    def complete(self, values: State) -> None:
        """Fill the inactive cells of these values, which may be at another time than the last residual. Collective."""
        if self.system.in_time:
            self.holes.note_new_scalars()
        if self.holes.needs_survey:
            assign(self.u, values)
            self.refresh()
            with np.errstate(all="ignore"):
                self.residual(self.zeros())
        self.holes.fill(values)

    def evaluate(self, term: Term, out: Sequence[Doubles], replaced: Mapping[str, Sequence[Doubles]]) -> None:
        """A term in each cell, for the present unknowns with some arrays `replaced`."""
        with self.comm.together():
            for number, level in enumerate(self.levels):
                arrays = level.arrays | {name: each[number] for name, each in replaced.items()}
                level.means([term], [out[number]], arrays)

    def require_valid(self) -> None:
        with self.comm.together():
            for level in self.levels:
                level.require_valid()
        self.holes.require_sealed()
