"""Equations checked against a domain: their terms, their boundary conditions and any manufactured source."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.boundary import Condition, Dirichlet, Neumann, Robin, keys_of, side_keys
from amrmg.equations.equation import Equation
from amrmg.equations.term import Scope, Term
from amrmg.equations.term_reader import TermReader
from amrmg.errors import InputError
from amrmg.expressions import Expression, differentiate, variable
from amrmg.expressions.syntax import RESERVED
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side, sides_of

__all__ = ["Equations", "Term", "Terms", "Wall", "check_equation", "check_equations"]

Equations = Equation | Sequence[Equation]


@dataclass(frozen=True)
class Wall:
    """value*u + derivative*du/dn = equals"""

    name: str
    value: Term
    derivative: Term
    equals: Term


@dataclass(frozen=True, eq=False)
class Terms:
    """`walls` has no periodic sides."""

    name: str
    capacity: Term
    diffusion: tuple[Term, ...]
    velocity: tuple[Term, ...]  # empty if there is no flow
    reaction: Term
    source: Term
    exact: Term | None
    initial: Term | None
    walls: Mapping[Side, Wall]
    inertia: Term
    initial_rate: Term | None
    # With a potential, `diffusion` is the given `conductivity` times the potential's slope.
    potential: Term | None = None
    conductivity: tuple[Term, ...] = ()

    @property
    def scope(self) -> Scope:
        return self.source.scope

    @property
    def is_linear(self) -> bool:
        """Whether no term depends on the unknowns."""
        data = (wall.equals for wall in self.walls.values())
        return not any(
            term.follows_unknowns for term in (*self.diffusion, *self.velocity, self.reaction, self.source, *data)
        )


def check_equations(
    equations: Equations, domain: Domain, scalars: Mapping[str, float] = MappingProxyType({})
) -> list[Terms]:
    """`scalars` gives first values to names that will change: "t" in time, or a parameter to be varied."""
    listed: Sequence[Any] = equations if isinstance(equations, list | tuple) else [equations]
    if not listed or not all(isinstance(equation, Equation) for equation in listed):
        raise InputError(f"expected an Equation or a list of them, not {reprlib.repr(equations)}")
    names = tuple(equation.name for equation in listed)
    for name in names:
        if not isinstance(name, str) or not name.isidentifier() or name in (*domain.axes, "t", *RESERVED):
            raise InputError(f"an unknown cannot be called {name!r}; choose a plain, unused name such as u")
        if names.count(name) > 1 or name in (f"{other}_{axis}" for other in names for axis in domain.axes):
            raise InputError(f"the name '{name}' has two meanings; give each Equation a name of its own")
    scope = Scope(domain.axes, names, dict(scalars))
    readers = [_EquationReader(equation, domain, scope) for equation in listed]
    exact = {reader.equation.name: reader.exact for reader in readers if reader.exact is not None}
    return [reader.terms(exact) for reader in readers]


def check_equation(equation: Equation, domain: Domain) -> Terms:
    return check_equations(equation, domain)[0]


class _EquationReader(TermReader):
    def __init__(self, equation: Equation, domain: Domain, scope: Scope) -> None:
        super().__init__(equation, domain, scope)
        self.equation = equation
        self.exact = None if equation.exact is None else self.term("exact", equation.exact, fixed=True)

    def terms(self, all_exact: Mapping[str, Term]) -> Terms:
        equation = self.equation
        if validation.is_list(equation.diffusion):
            diffusion = self.per_axis("diffusion", equation.diffusion, non_negative=True)
        else:
            diffusion = (self.term("diffusion", equation.diffusion, non_negative=True),) * self.domain.dimension
        potential, conductivity = self.potential(), diffusion
        if potential:
            slope = potential.slope(equation.name).form
            diffusion = tuple(replace(term, form=term.form * slope) for term in diffusion)
        velocity = () if equation.velocity is None else self.per_axis("velocity", equation.velocity)
        velocity = velocity if any(term.form.constant != 0 for term in velocity) else ()
        in_time = "t" in self.scope.scalars
        inertia = self.term("inertia", equation.inertia if in_time else 0, non_negative=True)
        damping = float(inertia.form.constant == 0) if equation.capacity is None else equation.capacity
        capacity = self.term("capacity", damping if in_time else 0, non_negative=True)
        reaction = self.term("reaction", equation.reaction)
        if equation.source is None and self.exact is not None:
            form = self.manufactured(all_exact, inertia, capacity, diffusion, velocity, reaction)
            source = self.term("source (derived from exact)", form)
        else:
            source = self.term("source", 0 if equation.source is None else equation.source)
        initial = None if equation.initial is None else self.term("initial", equation.initial, fixed=True)
        rate = None if equation.initial_rate is None else self.term("initial_rate", equation.initial_rate, fixed=True)
        if rate and in_time and inertia.form.constant == 0:
            raise InputError(f"{rate.name} needs an inertia; without one, the equation itself sets du/dt")
        if rate is None and initial is None and self.exact and inertia.form.constant != 0:
            rate = self.exact.slope("t")
        spatial = diffusion, velocity, reaction, source
        terms = Terms(equation.name, capacity, *spatial, self.exact, initial, self.walls(), inertia, rate)
        return replace(terms, potential=potential, conductivity=conductivity) if potential else terms

    def potential(self) -> Term | None:
        if self.equation.potential is None:
            return None
        term = self.term("potential", self.equation.potential)
        if term.form.variables - self.scope.scalars.keys() != {self.equation.name}:
            raise InputError(f"{term.name} must be an expression in {self.equation.name} alone")
        return term

    def manufactured(
        self,
        all_exact: Mapping[str, Term],
        inertia: Term,
        capacity: Term,
        diffusion: Sequence[Term],
        velocity: Sequence[Term],
        reaction: Term,
    ) -> Expression:
        purpose = "with no source given, deriving it"

        def on_exact(term: Term) -> Expression:
            used = sorted(term.needs.intersection(self.scope.unknowns))
            if missing := [name for name in used if name not in all_exact]:
                raise InputError(f"{purpose} for {self.prefix} needs equation.{missing[0]}.exact too")
            return term.formula(purpose).substitute({name: all_exact[name].formula(purpose) for name in used})

        u = all_exact[self.equation.name].formula(purpose)
        source = on_exact(reaction) * u + on_exact(capacity) * differentiate(u, "t")
        source = source + on_exact(inertia) * differentiate(differentiate(u, "t"), "t")
        for axis, conductivity in zip(self.domain.axes, diffusion, strict=True):
            flux = on_exact(conductivity) * differentiate(u, axis)
            source = source - differentiate(flux, axis)
            if axis == "r":
                source = source - self.domain.radial_power * flux / variable(axis)
        for axis, speed in zip(self.domain.axes, velocity, strict=False):
            source = source + on_exact(speed) * differentiate(u, axis)
        return source

    def walls(self) -> dict[Side, Wall]:
        given: Any = self.equation.boundary
        prefix = f"equation.{self.equation.name}.boundary"
        conditions = given if isinstance(given, Mapping) else {} if given is None else {"all": given}
        axes = self.domain.axes
        keys = side_keys(axes)
        for key, condition in conditions.items():
            if key not in keys:
                raise InputError(f"{prefix} has no side {key!r}; {validation.suggestion(key, keys)}")
            if not isinstance(condition, Condition):
                advice = "; periodic axes are set by Hierarchy(periodic=...)" if condition == "periodic" else ""
                raise InputError(f"{prefix}.{key} must be Dirichlet, Neumann or Robin, not {condition!r}{advice}")
        walls = {}
        for side in sides_of(self.domain.dimension):
            name, axis, _ = candidates = keys_of(side, axes)
            key = next((key for key in candidates if key in conditions), None)
            if self.domain.periodic[side.axis]:
                if key not in ("all", None):
                    raise InputError(f"{prefix}.{key} gives a condition, but the domain is periodic along {axis}")
            elif name == "r_lower" and self.domain.lower[0] == 0:
                walls[side] = self.wall(f"boundary.{name}", Neumann(0), side)
                if key == name and not self.is_symmetry(conditions[key], side):
                    raise InputError(
                        f"{prefix}.{name} is the axis r = 0, where only symmetry (neumann = 0) holds; leave it out"
                    )
            elif key is None:
                raise InputError(f"{prefix}: the side {name} has no condition; set boundary.{name} or boundary.all")
            else:
                walls[side] = self.wall(f"boundary.{key}", conditions[key], side)
        return walls

    def is_symmetry(self, condition: Condition, side: Side) -> bool:
        """Data from the exact solution count as zero, as they are for any smooth one."""
        if not isinstance(condition, Neumann):
            return False
        if isinstance(condition.derivative, str) and condition.derivative.strip() == "exact":
            return True
        data = self.wall("boundary.r_lower", condition, side).equals
        if not data.needs.isdisjoint(self.scope.fields):  # a host's values for every side, the axis among them
            return True
        if not data.needs <= set(self.domain.axes):
            return data.form.substitute({"r": 0}).constant == 0
        along = np.linspace(self.domain.lower[-1], self.domain.upper[-1], 2 * self.domain.cells[-1] + 1)[1::2]
        return not data.unchecked([np.zeros_like(along), along]).any()

    def wall(self, key: str, condition: Condition, side: Side) -> Wall:
        match condition:
            case Dirichlet():
                data_key, given = f"{key}.dirichlet", (1, 0, condition.value)
            case Neumann():
                data_key, given = f"{key}.neumann", (0, 1, condition.derivative)
            case Robin():
                data_key, given = f"{key}.robin.equals", (condition.value, condition.derivative, condition.equals)
        value = self.term(f"{key}.robin.value", given[0], fixed=True)
        derivative = self.term(f"{key}.robin.derivative", given[1], fixed=True)
        for term in (value, derivative):
            if not term.needs.isdisjoint(self.scope.fields):
                raise InputError(f"{term.name} cannot depend on a field; give a number, an expression or a function")
        data = given[2]
        if isinstance(data, str) and data.strip() == "exact":
            data = self.exact_data(data_key, value, derivative, side)
        return Wall(f"equation.{self.equation.name}.{key}", value, derivative, self.term(data_key, data))

    def exact_data(self, key: str, value: Term, derivative: Term, side: Side) -> Any:
        purpose = f'equation.{self.equation.name}.{key} = "exact"'
        if self.exact is None:
            raise InputError(f"{purpose}, but the equation has no exact solution")
        if value.form.constant == 1 and derivative.form.constant == 0:
            return self.exact.form
        u = self.exact.formula(purpose)
        outward = differentiate(u, self.domain.axes[side.axis]) * side.outward
        return value.formula(purpose) * u + derivative.formula(purpose) * outward
