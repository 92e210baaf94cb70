"""Input that is valid, but probably not what was meant."""

from __future__ import annotations

import inspect
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from typing import Any

from amrmg.boundary import Condition
from amrmg.equations.equation import Equation
from amrmg.equations.term import Function, Scope
from amrmg.equations.terms import Equations
from amrmg.errors import InputError
from amrmg.expressions import Expression, syntax


def find_slips(equations: Equations, scopes: Iterable[Scope], other_formulas: Iterable[Any] = ()) -> list[str]:
    """Sentences for checked equations. `other_formulas`, such as an indicator, may use the parameters too."""
    listed = [equations] if isinstance(equations, Equation) else list(equations)
    slips = [
        f"parameters.{name} is not used by any expression, so it has no effect"
        for name in _unused_parameters(listed, other_formulas)
    ]
    for scope in scopes:
        for function in scope.functions.values():
            slips += _misleading_arguments(function, scope)
    return list(dict.fromkeys(slips))


def _names_in(given: Any) -> Iterator[str]:
    """The names as they were written, since a product with zero simplifies away."""
    if isinstance(given, Expression):
        yield from given.variables
    elif isinstance(given, str):
        try:
            yield from syntax.read(given)[1]
        except InputError:  # a term that this kind of problem does not read
            yield from re.findall(r"\w+", given)
    elif isinstance(given, Condition):
        yield from _names_in([getattr(given, key.name) for key in fields(given)])
    elif isinstance(given, Mapping):
        yield from _names_in(list(given.values()))
    elif isinstance(given, Iterable) and getattr(given, "ndim", 1) == 1:
        for entry in given:
            yield from _names_in(entry)


def _unused_parameters(equations: list[Equation], other_formulas: Iterable[Any]) -> list[str]:
    if not any(equation.parameters for equation in equations):
        return []
    definitions: dict[str, list[Any]] = {}
    terms = list(other_formulas)
    for equation in equations:
        terms += [getattr(equation, key.name) for key in fields(equation) if key.name not in ("name", "parameters")]
        for name, value in (equation.parameters or {}).items():
            definitions.setdefault(unicodedata.normalize("NFKC", name), []).append(value)
    waiting = list(_names_in(terms))
    while waiting:
        waiting += _names_in(definitions.pop(waiting.pop(), []))
    return list(definitions)


def _misleading_arguments(function: Function, scope: Scope) -> Iterator[str]:
    """A function whose parameters are not all known names receives the coordinates, whatever it calls them."""
    try:
        parameters = inspect.signature(function.call).parameters.values()
    except (TypeError, ValueError):
        return
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    for number, (name, axis) in enumerate(zip(names, function.arguments, strict=False)):
        if name != axis and not _could_name_axis(name, number, scope):
            known = [*scope.axes, *(scope.scalars.keys() & {"t"}), *scope.unknowns]
            yield (
                f"{function.name} is a function whose argument '{name}' receives the coordinate {axis}; "
                f"if that is not meant, name its arguments from {', '.join(known)}"
            )


def _could_name_axis(name: str, number: int, scope: Scope) -> bool:
    """Such as X, xx, x0, xs or x_cell for the first axis."""
    word = name.lower()
    if word in (unknown.lower() for unknown in scope.unknowns):
        return False
    if len(scope.axes) == 1 and name in ("y", "z", "r", "s", "pos", "position"):
        return True
    letter = f"[{scope.axes[number]}{'xyz'[number]}]"
    return bool(re.fullmatch(rf"_.*|{letter}(\w|_\w+)?|[cp]{letter}|x_?\d|radius", word))
