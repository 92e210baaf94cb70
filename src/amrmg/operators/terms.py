"""An equation's terms and boundary conditions, checked against a domain and ready to evaluate."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.expressions import Expression, check_parameters, constant, parse, variable
from amrmg.geometry.domain import Domain
from amrmg.operators.boundary import Condition, Dirichlet, Neumann, Robin
from amrmg.operators.equation import Equation

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Term:
    """A function of position; `name` is how messages refer to it."""

    name: str
    axes: tuple[str, ...]
    form: Expression | Callable[..., Any]
    non_negative: bool = False

    @property
    def constant(self) -> float | None:
        return self.form.constant if isinstance(self.form, Expression) else None

    @property
    def has_profile(self) -> bool:
        """Whether it varies in space and can be evaluated at any point."""
        return self.constant is None

    @property
    def may_jump(self) -> bool:
        return not isinstance(self.form, Expression) or self.form.has_jumps

    def formula(self, purpose: str) -> Expression:
        if not isinstance(self.form, Expression):
            raise InputError(f"{purpose} needs {self.name} as a number or an expression")
        return self.form

    def unchecked(self, points: Sequence[Floats]) -> Floats:
        if isinstance(self.form, Expression):
            return self.form.evaluate(dict(zip(self.axes, points, strict=False)))
        spread = [array.copy() for array in np.broadcast_arrays(*points[: len(self.axes)])]
        with np.errstate(all="ignore"):
            values = np.asarray(self.form(*spread))
        if values.dtype.kind not in "biuf" or values.shape not in ((), spread[0].shape):
            found = f"{values.dtype} values of shape {values.shape}"
            raise InputError(f"{self.name} must return one real number per point, shape {spread[0].shape}, not {found}")
        return values.astype(np.float64, copy=False)

    def at(self, points: Sequence[Floats]) -> Floats:
        """The values at points given as one array per axis; the result broadcasts with them."""
        return self.checked(self.unchecked(points), points)

    def checked(self, values: Floats, points: Sequence[Floats]) -> Floats:
        least, most = values.min(initial=0), values.max(initial=0)
        if -np.inf < least and most < np.inf and not (self.non_negative and least < 0):
            return values
        values, *spread = np.broadcast_arrays(values, *points[: len(self.axes)])
        faulty = ~np.isfinite(values) | (self.non_negative & (values < 0))
        first = np.unravel_index(faulty.argmax(), values.shape)
        place = ", ".join(f"{axis} = {along[first]:.6g}" for axis, along in zip(self.axes, spread, strict=True))
        rule = "must not be negative" if np.isfinite(values[first]) else "must be finite"
        raise InputError(f"{self.name} {rule}, but is {values[first]:g} at {place}")


@dataclass(frozen=True)
class Wall:
    """value*u + derivative*du/dn = equals"""

    name: str
    value: Term
    derivative: Term
    equals: Term


@dataclass(frozen=True, eq=False)
class Terms:
    """`walls` is keyed by side: 2*axis for the lower one, 2*axis + 1 for the upper. Periodic sides are absent."""

    name: str
    diffusion: tuple[Term, ...]
    velocity: tuple[Term, ...]  # empty if there is no flow
    reaction: Term
    source: Term
    exact: Term | None
    initial: Term | None
    walls: Mapping[int, Wall]


def check_equation(equation: Equation, domain: Domain) -> Terms:
    if not isinstance(equation, Equation):
        raise InputError(f"expected an Equation, not {reprlib.repr(equation)}")
    return _Reader(equation, domain).terms()


class _Reader:
    def __init__(self, equation: Equation, domain: Domain) -> None:
        self.equation, self.domain = equation, domain
        if not isinstance(equation.name, str) or not equation.name.isidentifier() or equation.name in domain.axes:
            raise InputError(f"an unknown cannot be called {equation.name!r}: use letters, digits and '_', and no axis")
        self.parameters = {} if equation.parameters is None else equation.parameters
        if not isinstance(self.parameters, Mapping):
            raise InputError(
                f"parameters must map names to numbers or expressions, not {reprlib.repr(self.parameters)}"
            )
        check_parameters(self.parameters, domain.axes)
        self.exact = None if equation.exact is None else self.term("exact", equation.exact)

    def term(self, key: str, given: Any, *, non_negative: bool = False) -> Term:
        name = f"equation.{self.equation.name}.{key}"
        form = given if callable(given) else parse(given, name, self.domain.axes, self.parameters)
        term = Term(name, self.domain.axes, form, non_negative)
        if term.constant is not None:
            term.at([np.array([low]) for low in self.domain.lower])
        return term

    def per_axis(self, key: str, given: Any, *, non_negative: bool = False) -> tuple[Term, ...]:
        name = f"equation.{self.equation.name}.{key}"
        return validation.per_axis(
            name, given, self.domain.dimension, lambda _, entry: self.term(key, entry, non_negative=non_negative)
        )

    def terms(self) -> Terms:
        equation = self.equation
        if validation.is_list(equation.diffusion):
            diffusion = self.per_axis("diffusion", equation.diffusion, non_negative=True)
        else:
            diffusion = (self.term("diffusion", equation.diffusion, non_negative=True),) * self.domain.dimension
        velocity = () if equation.velocity is None else self.per_axis("velocity", equation.velocity)
        velocity = velocity if any(term.constant != 0 for term in velocity) else ()
        reaction = self.term("reaction", equation.reaction)
        if equation.source is None and self.exact is not None:
            source = self.term(
                "source (derived from exact)", self.manufactured(self.exact, diffusion, velocity, reaction)
            )
        else:
            source = self.term("source", 0 if equation.source is None else equation.source)
        initial = None if equation.initial is None else self.term("initial", equation.initial)
        return Terms(equation.name, diffusion, velocity, reaction, source, self.exact, initial, self.walls())

    def manufactured(
        self, exact: Term, diffusion: Sequence[Term], velocity: Sequence[Term], reaction: Term
    ) -> Expression:
        purpose = "with no source given, deriving it"
        u = exact.formula(purpose)
        source = reaction.formula(purpose) * u
        for axis, conductivity in zip(self.domain.axes, diffusion, strict=True):
            flux = conductivity.formula(purpose) * u.derivative(axis)
            source = source - flux.derivative(axis)
            if axis == "r":
                source = source - self.domain.radial_power * flux / variable(axis)
        for axis, speed in zip(self.domain.axes, velocity, strict=False):
            source = source + speed.formula(purpose) * u.derivative(axis)
        return source

    def walls(self) -> dict[int, Wall]:
        given: Any = self.equation.boundary
        prefix = f"equation.{self.equation.name}.boundary"
        conditions = given if isinstance(given, Mapping) else {} if given is None else {"all": given}
        axes = self.domain.axes
        keys = ["all", *axes, *(f"{axis}_{end}" for axis in axes for end in ("lower", "upper"))]
        for key, condition in conditions.items():
            if key not in keys:
                raise InputError(f"{prefix} has no side {key!r}; {validation.suggestion(key, keys)}")
            if not isinstance(condition, Condition):
                advice = "; periodic axes are set by Hierarchy(periodic=...)" if condition == "periodic" else ""
                raise InputError(f"{prefix}.{key} must be Dirichlet, Neumann or Robin, not {condition!r}{advice}")
        walls = {}
        for side in range(2 * self.domain.dimension):
            axis = axes[side // 2]
            name = f"{axis}_{'upper' if side % 2 else 'lower'}"
            key = next((key for key in (name, axis, "all") if key in conditions), None)
            if self.domain.periodic[side // 2]:
                if key not in ("all", None):
                    raise InputError(f"{prefix}.{key} gives a condition, but the domain is periodic along {axis}")
            elif name == "r_lower" and self.domain.lower[0] == 0:
                walls[side] = self.wall(f"boundary.{name}", Neumann(0), side)
                if key == name and not isinstance(conditions[key], Neumann):
                    raise InputError(f"{prefix}.{name} is the axis r = 0, where only symmetry holds; leave it out")
            elif key is None:
                raise InputError(f"{prefix}: the side {name} has no condition; set boundary.{name} or boundary.all")
            else:
                walls[side] = self.wall(f"boundary.{key}", conditions[key], side)
        return walls

    def wall(self, key: str, condition: Condition, side: int) -> Wall:
        match condition:
            case Dirichlet():
                data_key, given = f"{key}.dirichlet", (1, 0, condition.value)
            case Neumann():
                data_key, given = f"{key}.neumann", (0, 1, condition.derivative)
            case Robin():
                data_key, given = f"{key}.robin.equals", (condition.value, condition.derivative, condition.equals)
        value, derivative = self.term(f"{key}.robin.value", given[0]), self.term(f"{key}.robin.derivative", given[1])
        data = given[2]
        if isinstance(data, str) and data.strip() == "exact":
            data = self.exact_data(data_key, value, derivative, side)
        return Wall(f"equation.{self.equation.name}.{key}", value, derivative, self.term(data_key, data))

    def exact_data(self, key: str, value: Term, derivative: Term, side: int) -> Any:
        purpose = f'equation.{self.equation.name}.{key} = "exact"'
        if self.exact is None:
            raise InputError(f"{purpose}, but the equation has no exact solution")
        if value.constant == 1 and derivative.constant == 0:
            return self.exact.form
        u = self.exact.formula(purpose)
        outward = u.derivative(self.domain.axes[side // 2]) * constant(1 if side % 2 else -1)
        return value.formula(purpose) * u + derivative.formula(purpose) * outward
