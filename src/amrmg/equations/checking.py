"""Checking equations against a domain, and against each other."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from amrmg.equations.equation import Equation
from amrmg.equations.equation_reader import EquationReader
from amrmg.equations.term import Scope
from amrmg.equations.terms import Equations, Terms
from amrmg.errors import InputError
from amrmg.expressions import differentiate
from amrmg.expressions.level_sets import level_sets
from amrmg.expressions.syntax import RESERVED
from amrmg.geometry.domain import Domain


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
    readers = [EquationReader(equation, domain, scope) for equation in listed]
    exact = {reader.equation.name: reader.exact for reader in readers if reader.exact is not None}
    system = [reader.terms(exact) for reader in readers]
    _require_known_gradients(system)
    for terms in system:
        _require_continuous_storage(terms, domain)
        _require_two_cells(terms, domain)
        if terms.is_open:
            _require_poisson(terms, domain, is_alone=len(system) == 1 and not scalars)
    return system


def _require_known_gradients(system: Sequence[Terms]) -> None:
    """A derivative across a wall follows from its unknown's condition there, so that must not wait for one itself."""
    for terms in system:
        for side, wall in terms.walls.items():
            for other in system if wall.equals.follows_gradients else ():
                name, theirs = f"{other.name}_{terms.scope.axes[side.axis]}", other.walls[side]
                if name in wall.equals.needs and (theirs.is_influx or theirs.equals.follows_gradients):
                    raise InputError(
                        f"{wall.equals.name} uses {name}, which is known on that side only if {theirs.name} is a "
                        "Dirichlet, Neumann or Robin condition that uses no gradient"
                    )


def _require_two_cells(terms: Terms, domain: Domain) -> None:
    """The gradient at a wall with an influx is taken from inside."""
    for side, wall in terms.walls.items():
        axis = domain.axes[side.axis]
        is_needed = any(f"{terms.name}_{axis}" in term.needs for n, term in enumerate(terms.flux) if n != side.axis)
        if wall.is_influx and is_needed and domain.cells[side.axis] == 1:
            raise InputError(f"{wall.name} needs at least two cells along {axis}, since a flux uses that derivative")


def _require_continuous_storage(terms: Terms, domain: Domain) -> None:
    """No value of the unknown holds a part of a jump. Other variables are tried at some values of no special kind."""
    if terms.storage is None:
        return
    form, name = terms.storage.form, terms.name
    shares = (np.arange(1, 65) * np.sqrt([[2], [3], [5], [7]])) % 1
    values = dict.fromkeys(form.variables, shares[3])
    for axis, lower, upper, share in zip(domain.axes, domain.lower, domain.upper, shares, strict=False):
        values[axis] = lower + (upper - lower) * share
    for test in level_sets(form, frozenset([name]), form.variables):
        if name in (slope := differentiate(test, name)).variables:
            continue  # the books then tell of a jump
        with np.errstate(all="ignore"):
            place = np.zeros(64) - test.evaluate(values | {name: 0.0}) / slope.evaluate(values)
            near, nearer = (
                form.evaluate(values | {name: place + gap}) - form.evaluate(values | {name: place - gap})
                for gap in np.outer((1e-10, 1e-13), np.where(place, abs(place), 1e-20))
            )
            is_clear = abs(nearer) > 1e-12 * abs(form.evaluate(values | {name: place}))
            jumps = np.flatnonzero(is_clear & (abs(nearer - near) < 0.01 * abs(near)))
        if len(jumps):
            raise InputError(
                f"{terms.storage.name} jumps by {nearer[jumps[0]]:.6g} at {name} = {place[jumps[0]]:.6g}; spread the "
                f"jump over a narrow range, with min(max(({name} - start)/width, 0), 1)"
            )


def _require_poisson(terms: Terms, domain: Domain, *, is_alone: bool) -> None:
    name = next(wall.name for wall in terms.walls.values() if wall.table)
    conductivities = {term.form.constant for term in terms.diffusion}
    is_rz = domain.coordinates == "axisymmetric" and domain.dimension == 2 and domain.lower[0] == 0
    needs = {
        "three dimensions, or r and z from the axis out": domain.dimension == 3 or is_rz,
        "all sides to be open": not any(domain.periodic)
        and all(wall.table or wall.is_axis for wall in terms.walls.values()),
        "one steady, linear equation": is_alone and terms.is_linear,
        "one constant diffusion above zero": len(conductivities) == 1 and all(conductivities),
        "Poisson's equation, with no velocity or reaction": not terms.velocity and terms.reaction.form.constant == 0,
    }
    for need, is_met in needs.items():
        if not is_met:
            raise InputError(f'{name} = "open" needs {need}')


def check_equation(equation: Equation, domain: Domain) -> Terms:
    return check_equations(equation, domain)[0]
