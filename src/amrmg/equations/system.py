"""The symbolic side of a nonlinear or time-dependent system: its pointwise terms and their derivatives.

Everything but diffusion and convection is gathered into one *net source* per unknown,

    source - reaction*u - capacity*(rate*u - history) - inertia*(second rate*u - second history),

where the brackets are the backward differences in time. A capacity that depends on its own unknown is inside the
difference instead, as its integral from the previous step's value: rate*enthalpy - history.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from amrmg.equations.integrals import integral_from, range_name
from amrmg.equations.terms import Term, Terms
from amrmg.expressions import Expression, constant, variable
from amrmg.geometry.side import Side

RATE, SECOND_RATE = "time rate", "second time rate"


def history_name(unknown: str, derivative: int = 1) -> str:
    return f"history {derivative} of {unknown}"


def previous_name(unknown: str) -> str:
    return f"previous {unknown}"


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
        self.enthalpies = {
            number: self._enthalpy(terms)
            for number, terms in enumerate(equations)
            if terms.name in terms.capacity.needs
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
        # Whether only reactions are nonlinear, so that the Jacobian is an operator of the linear solver's own kind.
        self.is_local = not (self.transport_varies or self.walls_vary or self.has_gradients or fourth_order)

    def _reference(self, term: Term) -> Expression:
        if term.follows_unknowns or term.needs <= self.scope.scalars.keys():
            return term.form
        self.sampled[term.name] = term
        return variable(term.name)

    def _enthalpy(self, terms: Terms) -> Term:
        capacity, name = terms.capacity, terms.name
        self.scope.scalars.setdefault(range_name(name), 0.0)
        return capacity.like(integral_from(self.scope, capacity.name, capacity.form, name, previous_name(name)))

    @cached_property
    def conserved(self) -> dict[int, Term]:
        """The enthalpies whose integrals the steps keep, where that is not simply the unknown's own."""
        return {
            number: self.enthalpies.get(number) or self._enthalpy(terms)
            for number, terms in enumerate(self.equations)
            if terms.capacity.needs
            and terms.capacity.needs <= {terms.name, *self.scope.axes, *self.scope.fields}
            and terms.inertia.form.constant == 0
        }

    @property
    def stepped_names(self) -> list[str]:
        """The arrays that each step in time sets."""
        previous = (previous_name(self.names[number]) for number in self.enthalpies)
        return [*(name for names in self.history_names for name in names), *previous]

    def _net_source(self, terms: Terms, enthalpy: Term | None) -> Term:
        u = variable(terms.name)
        form = self._reference(terms.source) - self._reference(terms.reaction) * u
        if self.in_time:
            factor, stored = (constant(1), enthalpy.form) if enthalpy else (self._reference(terms.capacity), u)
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
    def is_linear(self) -> bool:
        return self.is_local and not any(term.follows_unknowns for row in self.reactions for term in row)

    @cached_property
    def floating(self) -> list[int]:
        """The unknowns that are fixed only up to a constant, since no term and no wall uses their value."""
        terms = [*self.net_sources]
        for each in self.equations:
            terms += [*each.diffusion, *each.velocity, *(wall.equals for wall in each.walls.values())]
        return [
            number
            for number, each in enumerate(self.equations)
            if all(wall.value.form.constant == 0 for wall in each.walls.values())
            and not any(each.name in term.needs for term in terms)
        ]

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
            velocity = (stored,) * len(self.scope.axes) if drifts else terms.velocity
            result.append(replace(terms, reaction=reaction if is_uniform else stored, velocity=velocity))
        return result

    @cached_property
    def ghosts(self) -> int:
        return 2 if any(terms.velocity for terms in self.linearised_equations) else 1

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
        return any(self._transport_follows_scalars) or any(term.follows_scalars for term in data)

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
