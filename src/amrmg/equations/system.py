"""The symbolic side of a nonlinear or time-dependent system: its pointwise terms and their derivatives.

Everything but diffusion and convection is gathered into one *net source* per unknown,

    source - reaction*u - capacity*(rate*u - history) - inertia*(second rate*u - second history),

where the brackets are the backward differences in time. A capacity that depends on its own unknown is inside the
difference instead, as its integral from the previous step's value: rate*enthalpy - history. So is a `storage`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations

import numpy as np

from amrmg.equations.fluxes import Fluxes, mutual
from amrmg.equations.integrals import integral_from, range_name
from amrmg.equations.terms import Term, Terms
from amrmg.errors import InputError
from amrmg.expressions import Expression, constant, variable
from amrmg.geometry.side import Side

RATE, SECOND_RATE = "time rate", "second time rate"


def history_name(unknown: str, derivative: int = 1) -> str:
    return f"history {derivative} of {unknown}"


def previous_name(unknown: str) -> str:
    return f"previous {unknown}"


def stored_name(unknown: str) -> str:
    return f"previous storage of {unknown}"


class System:
    """`sampled` holds the terms that no unknown affects, by the name under which net sources refer to their values."""

    def __init__(self, equations: Sequence[Terms], fourth_order: bool = False) -> None:
        self.equations, self.scope, self.fourth_order = equations, equations[0].scope, fourth_order
        self.names = self.scope.unknowns
        self.in_time = RATE in self.scope.scalars
        self.has_inertia = any(terms.inertia.form.constant != 0 for terms in equations)
        if self.has_inertia:
            self.scope.scalars.setdefault(SECOND_RATE, 0.0)
        derivatives = range(1, 1 + self.in_time + self.has_inertia)
        self.history_names = [[history_name(name, derivative) for name in self.names] for derivative in derivatives]
        self.evolves = [each.capacity.form.constant != 0 or each.inertia.form.constant != 0 for each in equations]
        in_storage = frozenset().union(*(each.storage.needs for each in equations if each.storage))
        self.is_stored = [evolves or name in in_storage for name, evolves in zip(self.names, self.evolves, strict=True)]
        self.enthalpies = {
            number: self._enthalpy(terms)
            for number, terms in enumerate(equations)
            if terms.name in terms.capacity.needs or terms.stores_directly
        }
        self.sampled: dict[str, Term] = {}
        self.net_sources = [
            self._net_source(terms, self.enthalpies.get(number)) for number, terms in enumerate(equations)
        ]
        transport = [term for terms in equations for term in (*terms.diffusion, *terms.velocity)]
        self.transport_varies = any(term.follows_unknowns for term in transport)
        self.walls_vary = any(wall.equals.follows_unknowns for terms in equations for wall in terms.walls.values())
        self.has_gradients = any(
            not net_source.needs.isdisjoint(self.scope.gradients) for net_source in self.net_sources
        )
        self.fluxes = Fluxes(equations)
        self.walls_follow_gradients = any(
            wall.equals.follows_gradients for each in equations for wall in each.walls.values()
        )
        self.uses_faces = bool(self.fluxes.forms) or self.walls_follow_gradients
        self.tensors_follow_scalars = any(
            term.follows_scalars for each in equations for row in each.tensor for term in row
        )
        self.bounds = {number: terms.bounds for number, terms in enumerate(equations) if terms.bounds}
        self.is_limited = bool(self.bounds) or any(self.fluxes.waves)
        # Whether only reactions are nonlinear, so that the Jacobian is an operator of the linear solver's own kind.
        self.is_local = not (
            self.transport_varies
            or self.walls_vary
            or self.has_gradients
            or self.uses_faces
            or self.bounds
            or fourth_order
        )

    def _reference(self, term: Term) -> Expression:
        if term.follows_unknowns or term.needs <= self.scope.scalars.keys():
            return term.form
        self.sampled[term.name] = term
        return variable(term.name)

    def _enthalpy(self, terms: Terms) -> Term:
        capacity, name = terms.capacity, terms.name
        self.scope.scalars.setdefault(range_name(name), 0.0)
        if terms.storage:
            return capacity.like(
                terms.storage.form - terms.storage.form.substitute({name: variable(previous_name(name))})
            )
        return capacity.like(integral_from(self.scope, capacity.name, capacity.form, name, previous_name(name)))

    @cached_property
    def conserved(self) -> dict[int, Term]:
        """The enthalpies whose integrals the steps keep, where that is not simply the unknown's own."""
        return {
            number: self.enthalpies.get(number) or self._enthalpy(terms)
            for number, terms in enumerate(self.equations)
            if terms.stores_directly or (terms.capacity.needs and terms.is_conservative)
        }

    @property
    def stepped_names(self) -> list[str]:
        """The arrays that each step in time sets."""
        previous = (previous_name(self.names[number]) for number in self.enthalpies)
        stored = (stored_name(terms.name) for terms in self.equations if terms.stores_directly)
        return [*(name for names in self.history_names for name in names), *previous, *stored]

    def _net_source(self, terms: Terms, enthalpy: Term | None) -> Term:
        u = variable(terms.name)
        form = self._reference(terms.source) - self._reference(terms.reaction) * u
        if self.in_time:
            factor, stored = (constant(1), enthalpy.form) if enthalpy else (self._reference(terms.capacity), u)
            if terms.storage and terms.stores_directly:
                stored = terms.storage.form - variable(stored_name(terms.name))
            form = form - factor * (variable(RATE) * stored - variable(history_name(terms.name)))
            form = form - self._reference(terms.inertia) * (
                variable(SECOND_RATE) * u - variable(history_name(terms.name, 2))
            )
        return terms.source.like(form)

    @cached_property
    def reactions(self) -> list[list[Term]]:
        """[a][b]: minus the derivative of net source a by unknown b."""
        return [
            [net_source.like(-net_source.slope(name).form) for name in self.names] for net_source in self.net_sources
        ]

    @cached_property
    def gains(self) -> list[Term]:
        """Each equation's source less its reaction."""
        return [
            each.source.like(self._reference(each.source) - taken.form)
            for each, taken in zip(self.equations, self.reaction_terms, strict=True)
        ]

    @cached_property
    def reaction_terms(self) -> list[Term]:
        """Each equation's reaction times its unknown."""
        return [each.reaction.like(self._reference(each.reaction) * variable(each.name)) for each in self.equations]

    @cached_property
    def drifts(self) -> list[list[Term]]:
        """[a][axis]: the velocity that net source a's dependence on its own gradient amounts to."""
        return [
            [net_source.like(-net_source.slope(f"{name}_{axis}").form) for axis in self.scope.axes]
            for name, net_source in zip(self.names, self.net_sources, strict=True)
        ]

    @cached_property
    def velocity_slopes(self) -> list[list[Term]]:
        return [[speed.slope(terms.name) for speed in terms.velocity] for terms in self.equations]

    @cached_property
    def wall_slopes(self) -> list[dict[Side, list[Term]]]:
        """[a][side][b], for walls whose data follow the unknowns."""
        return [
            {
                side: [wall.equals.slope(name) for name in self.names]
                for side, wall in terms.walls.items()
                if wall.equals.follows_unknowns
            }
            for terms in self.equations
        ]

    @cached_property
    def coupled_pairs(self) -> list[tuple[int, int]]:
        """The entries off the diagonal of a cell's reaction matrix that are not always zero."""

        def is_coupled(a: int, b: int) -> bool:
            at_walls = (slopes[b] for slopes in self.wall_slopes[a].values())
            return any(term.form.constant != 0 for term in (self.reactions[a][b], *at_walls))

        return [pair for pair in permutations(range(len(self.names)), 2) if is_coupled(*pair)]

    @property
    def is_coupled(self) -> bool:
        """Whether a cycle needs more than one unknown's own stencil."""
        return len(self.names) > 1 or bool(self.fluxes.cross_slopes)

    @cached_property
    def fluxes_interlock(self) -> bool:
        """Whether the flux of some unknown depends on another, which in turn depends on the first."""
        by_fluxes = [(key.equation, key.unknown) for key in self.fluxes.slopes if key.equation != key.unknown]
        depends = np.zeros((len(self.names),) * 2, dtype=np.bool_)
        for pair in (*by_fluxes, *self.coupled_pairs):
            depends[pair] = True
        return any(mutual(depends)[pair] for pair in by_fluxes)

    def without_gradients_in_diffusion(self) -> System | None:
        """Each diffusion that follows a gradient as it is for a gradient of size 1. None if there is no such."""
        unit = dict.fromkeys(self.scope.gradients, len(self.scope.axes) ** -0.5)

        def plain(term: Term) -> Term:
            found = replace(term, form=term.form.substitute(unit))
            return replace(term, form=constant(1)) if found.follows_gradients else found

        def simpler(terms: Terms) -> Terms:
            diagonal = [row[axis] for axis, row in enumerate(terms.tensor)]
            if not any(term.follows_gradients for term in diagonal):
                return terms
            return replace(terms, diffusion=tuple(map(plain, diagonal)), flux=(), tensor=(), potential=None)

        equations = list(map(simpler, self.equations))
        return None if equations == list(self.equations) else System(equations)

    def needs_on_faces(self, axis: int) -> frozenset[str]:
        """The names that fluxes across this axis use, and the gradients that its walls do."""
        terms = [forms[axis] for forms in self.fluxes.forms.values()]
        at_walls: set[str] = set()
        for each in self.equations:
            terms += [*each.carrier[axis : axis + 1], *(term for row in each.tensor for term in row)]
            at_walls.update(*(wall.equals.needs for side, wall in each.walls.items() if side.axis == axis))
        return frozenset(at_walls & self.scope.gradients.keys()).union(*(term.needs for term in terms))

    @cached_property
    def is_linear(self) -> bool:
        """And local."""
        return self.is_local and self.is_affine

    @cached_property
    def is_affine(self) -> bool:
        """Whether the residual is linear in the unknowns, with fluxes on faces or without."""
        is_plain = not (self.transport_varies or self.walls_vary or self.has_gradients or self.fourth_order)
        reactions = (term for row in self.reactions for term in row)
        return (
            is_plain
            and not self.bounds
            and self.fluxes.are_linear
            and not any(term.follows_unknowns for term in reactions)
        )

    @cached_property
    def floating(self) -> list[int]:
        """The unknowns that are fixed only up to a constant, since no term and no wall uses their value."""
        terms = [*self.net_sources]
        for each in self.equations:
            terms += [*each.transport, *(wall.equals for wall in each.walls.values())]
            if each.carrier and any(wall.is_influx for wall in each.walls.values()):
                terms.append(each.source.like(variable(each.name)))
        return [
            number
            for number, each in enumerate(self.equations)
            if all(wall.value.form.constant == 0 for wall in each.walls.values())
            and not any(each.name in term.needs for term in terms)
        ]

    @cached_property
    def must_balance(self) -> list[int]:
        """The floating unknowns with a flux, in a steady problem, whose data no unknown can bring into balance."""

        def has_fixed_data(number: int) -> bool:
            data = (self.net_sources[number], *(wall.equals for wall in self.equations[number].walls.values()))
            return not any(term.follows_unknowns for term in data)

        return [n for n in self.floating if not self.in_time and self.equations[n].has_flux and has_fixed_data(n)]

    def require_fixed_integrals(self) -> None:
        """An equation that only moves its unknown about says one thing too few, unless some unknown is floating."""

        def is_closed(terms: Terms, net_source: Term) -> bool:
            data = (net_source, *(wall.equals for wall in terms.walls.values()))
            is_sealed = all(wall.is_influx or wall.is_axis for wall in terms.walls.values())
            is_conserved = all(speed.form.constant is not None for speed in terms.carrier)
            return terms.has_flux and is_sealed and is_conserved and not any(term.follows_unknowns for term in data)

        closed = [
            terms.name for terms, net in zip(self.equations, self.net_sources, strict=True) if is_closed(terms, net)
        ]
        if len(closed) > sum(self.equations[number].has_flux for number in self.floating):
            name = next((name for name in closed if self.names.index(name) not in self.floating), closed[0])
            raise InputError(
                f"equation.{name} has no unique solution: with a given influx on every side and no reaction, nothing "
                f"fixes the total of {name}; run it in time from initial values, or hold it on a side"
            )

    @cached_property
    def transport_equations(self) -> list[Terms]:
        """The equations without their pointwise part."""
        return [replace(terms, reaction=terms.reaction.like(constant(0))) for terms in self.equations]

    @cached_property
    def linearised_equations(self) -> list[Terms]:
        """Each unknown's own block of the Jacobian. Terms that follow the unknowns here only reserve storage."""
        result = []
        for number, terms in enumerate(self.equations):
            stored, reaction = terms.reaction.like(variable(terms.name)), self.reactions[number][number]
            kinds = (term for wall in terms.walls.values() for term in (wall.value, wall.derivative))
            # Only a level whose closures never change may share stencils between rows.
            plain = self.is_local and not any(term.follows_scalars for term in kinds)
            is_uniform = plain and reaction.needs <= self.scope.scalars.keys()
            drifts = any(term.form.constant != 0 for term in self.drifts[number])
            velocity = (stored,) * len(self.scope.axes) if drifts or self.fluxes.is_carried(number) else terms.velocity
            diffusion = terms.diffusion
            if self.fluxes.adds_diffusion(number):
                diffusion = tuple(term.like(term.form + stored.form) for term in diffusion)
            result.append(
                replace(terms, reaction=reaction if is_uniform else stored, velocity=velocity, diffusion=diffusion)
            )
        return result

    @cached_property
    def ghosts(self) -> int:
        return 2 if self.uses_faces or any(terms.velocity for terms in self.linearised_equations) else 1

    def transport_follows_scalars(self, number: int) -> bool:
        return self._transport_follows_scalars[number]

    @cached_property
    def _transport_follows_scalars(self) -> list[bool]:
        def follows(terms: Terms) -> bool:
            kinds = (term for wall in terms.walls.values() for term in (wall.value, wall.derivative))
            return any(term.follows_scalars for term in (*terms.diffusion, *terms.velocity, *kinds))

        return list(map(follows, self.equations))

    @cached_property
    def data_follow_scalars(self) -> bool:
        """Whether anything but the net sources changes with the time or a parameter."""
        data = [*self.sampled.values(), *(wall.equals for terms in self.equations for wall in terms.walls.values())]
        return (
            self.tensors_follow_scalars
            or any(self._transport_follows_scalars)
            or any(term.follows_scalars for term in data)
        )

    @cached_property
    def is_plain_arithmetic(self) -> bool:
        """Whether the unknowns enter through net sources alone, which call no function and have no jump."""
        return self.is_local and all(
            each.needs == each.form.variables and not each.form.has_jumps for each in self.net_sources
        )

    def jacobian_scalars(self) -> tuple[float, ...]:
        """The present values of all scalars that a linear system's Jacobian depends on."""
        everything = any(self._transport_follows_scalars)
        return tuple(value for name, value in self.scope.scalars.items() if everything or name in self._reactions_need)

    @cached_property
    def _reactions_need(self) -> set[str]:
        needs: set[str] = set().union(*(term.needs for row in self.reactions for term in row))
        return needs.union(*(self.sampled[name].needs for name in needs & self.sampled.keys()))
