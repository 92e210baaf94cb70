"""What a user asks of the ghosts beyond each wall, checked and sorted by side and component."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from amrmg import validation
from amrmg.boundary import Dirichlet, Neumann, Robin, keys_of, side_keys
from amrmg.errors import InputError
from amrmg.expressions import Expression, parse
from amrmg.geometry.domain import Domain
from amrmg.geometry.side import Side, sides_of

# A number, or a function of the variables by name: the coordinates, `t`, and for `Given` also `inside`.
Datum = float | Callable[[Mapping[str, Any]], Any]

_REFLECTIONS = {"even": Neumann(0), "odd": Dirichlet(0)}


class Reflection(NamedTuple):
    """value*u + derivative*du/dn = equals, for the line through a ghost and its mirror image."""

    name: str
    value: Datum
    derivative: Datum
    equals: Datum
    is_wall_value: bool = False  # of the solution, so that sources act on it; "odd" is only a mirror


class Given(NamedTuple):
    """The user's function for the ghosts of one component, or else of `all_components` at once."""

    name: str
    values: Callable[[Mapping[str, Any]], Any]
    all_components: bool


Conditions = dict[Side, list[Reflection | Given]]


def read_conditions(boundary: Any, domain: Domain, components: int | None) -> Conditions:
    """`boundary` is one condition, a mapping by side, or a list by component; the last two may hold each other."""
    return {
        side: [
            _Reader(domain, components, side, number).read("boundary", boundary) for number in range(components or 1)
        ]
        for side in _walls_of(boundary, domain)
    }


def gives_values(conditions: Conditions) -> bool:
    return any(isinstance(each, Given) or each.is_wall_value for side in conditions.values() for each in side)


def in_plain_values(conditions: Conditions) -> list[list[object]]:
    """For comparing the conditions between ranks. Expressions and functions are only told from numbers."""
    return [
        [
            "function" if isinstance(each, Given) else ["varies" if callable(x) else x for x in each[1:4]]
            for each in side
        ]
        for side in conditions.values()
    ]


def _walls_of(boundary: Any, domain: Domain) -> list[Side]:
    _require_known_sides("boundary", boundary, domain)
    return [side for side in sides_of(domain.dimension) if not domain.periodic[side.axis]]


def _require_known_sides(name: str, given: Any, domain: Domain) -> None:
    if isinstance(given, list | tuple):
        for number, entry in enumerate(given):
            _require_known_sides(f"{name}[{number}]", entry, domain)
    elif isinstance(given, Mapping):
        for key in given:
            if key not in (keys := side_keys(domain.axes)):
                raise InputError(f"{name} has no side {key!r}; {validation.suggestion(key, keys)}")
            if key != "all" and domain.periodic[domain.axes.index(key[0])]:
                raise InputError(f"{name}.{key} gives a condition, but the domain is periodic along {key[0]}")
            _require_known_sides(f"{name}.{key}", given[key], domain)


class _Reader(NamedTuple):
    domain: Domain
    components: int | None
    side: Side
    number: int

    @property
    def _is_axis(self) -> bool:
        return self.side == Side.X_LOWER and self.domain.radial_power > 0 and self.domain.lower[0] == 0

    def read(self, name: str, given: Any, *, is_own: bool = False, is_named: bool = False) -> Reflection | Given:
        """Whether it `is_own` to the component, and `is_named` for this very side."""
        keys = keys_of(self.side, self.domain.axes)
        if isinstance(given, list | tuple) and not is_own:
            if len(given) != self.components:
                has = f"has {self.components}" if self.components else "is a scalar"
                raise InputError(f"{name} lists {len(given)} components, but the field {has}")
            return self.read(f"{name}[{self.number}]", given[self.number], is_own=True, is_named=is_named)
        if isinstance(given, Mapping) and (key := next((key for key in keys if key in given), None)):
            return self.read(f"{name}.{key}", given[key], is_own=is_own, is_named=key == keys[0])
        is_reflection = isinstance(given, str) and given in _REFLECTIONS
        if self._is_axis and not (is_named or is_reflection):  # what holds on the true walls does not hold there
            return self._condition(name, Neumann(0))
        if given is None or isinstance(given, Mapping):
            raise InputError(f"{name} has no condition for the side {keys[0]}; set {keys[0]!r} or 'all'")
        if callable(given):
            return Given(name, self._function(name, given, "inside"), self.components is not None and not is_own)
        condition = self._condition(name, _REFLECTIONS[given] if is_reflection else given)
        return condition._replace(is_wall_value=not is_reflection and condition.derivative == 0)

    def _condition(self, name: str, given: Any) -> Reflection:
        match given:
            case Dirichlet():
                return Reflection(name, 1.0, 0.0, self._datum(name, given.value))
            case Neumann():
                return Reflection(name, 0.0, 1.0, self._datum(name, given.derivative))
            case Robin():
                value, derivative, equals = (
                    self._datum(name, each) for each in (given.value, given.derivative, given.equals)
                )
                return Reflection(name, value, derivative, equals)
        raise InputError(
            f"{name} must be Dirichlet, Neumann, Robin, 'even', 'odd' or a function, not {reprlib.repr(given)}"
        )

    def _datum(self, name: str, given: Any) -> Datum:
        if callable(given):
            return self._function(name, given)
        if isinstance(given, str):
            return partial(_evaluated, _parsed(given, name, self.domain.axes))
        return validation.number(f"the data of {name}, unless an expression or a function,", given)

    def _function(self, name: str, call: Callable[..., Any], *more: str) -> Callable[[Mapping[str, Any]], Any]:
        arguments = validation.arguments_of(name, call, self.domain.axes, [*self.domain.axes, "t", *more])
        return lambda variables: call(*(_own_copy(variables[each]) for each in arguments))


@lru_cache(maxsize=64)
def _parsed(text: str, name: str, axes: tuple[str, ...]) -> Expression:
    return parse(text, name, [*axes, "t"])


def _evaluated(formula: Expression, variables: Mapping[str, Any]) -> Any:
    return formula.evaluate(variables)


def _own_copy(value: Any) -> Any:
    """A function may work in its arguments."""
    return value.copy() if isinstance(value, np.ndarray) else value
