"""Expressions with their names checked and their parameters filled in."""

from __future__ import annotations

import numbers
import reprlib
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from types import MappingProxyType

from amrmg import validation
from amrmg.errors import InputError
from amrmg.expressions import syntax
from amrmg.expressions.expression import Expression, constant
from amrmg.expressions.traversal import operands_first

MAX_OPERATIONS = 10_000

Formula = Expression | str | float


def parse(
    formula: Formula, name: str, variables: Iterable[str], parameters: Mapping[str, Formula] = MappingProxyType({})
) -> Expression:
    """Read a number or a formula in `variables` and `parameters`. Every error message starts with `name`."""
    try:
        scope = _Scope(variables, parameters)
        expression, names = scope.read(formula)
        scope.resolve(names)
        return scope.fill_in(expression)
    except InputError as problem:
        raise InputError(f"{name}: {problem}") from None


def check_parameters(parameters: Mapping[str, Formula], variables: Iterable[str]) -> None:
    """Refuse a faulty parameter even if nothing uses it; `parse` reads only those that it needs."""
    scope = _Scope(variables, parameters)
    scope.resolve(scope.parameters)


class _Scope:
    """The names that a formula may use."""

    def __init__(self, variables: Iterable[str], parameters: Mapping[str, Formula]) -> None:
        self.variables = list(variables)
        self.parameters: dict[str, Formula] = {}
        self.resolved: dict[str, Expression] = {}
        for name, value in parameters.items():
            if not isinstance(name, str) or not name.isidentifier():
                raise InputError(f"parameters.{name}: a name is letters, digits and '_', and starts with no digit")
            spelling = unicodedata.normalize("NFKC", name)  # as Python's parser spells names
            if spelling in syntax.RESERVED or spelling in (*self.variables, "t") or spelling in self.parameters:
                raise InputError(f"parameters.{name}: '{name}' already has a meaning in expressions; rename it")
            self.parameters[spelling] = value

    def read(self, formula: object) -> tuple[Expression, list[str]]:
        """The formula with its parameters still free, and the names of those."""
        names: Sequence[str]
        if isinstance(formula, str):
            expression, names = syntax.read(formula)
        elif isinstance(formula, Expression):
            expression, names = formula, sorted(formula.variables)
        elif isinstance(formula, numbers.Real) and not isinstance(formula, bool):
            expression, names = constant(formula), []  # type: ignore[arg-type]
        else:
            raise InputError(f"expected a number or an expression, not {reprlib.repr(formula)}")
        for name in names:
            if name in syntax.RESERVED:
                raise InputError(f"{name} is a function; write {name}(...)")
            if name not in self.parameters and name not in self.variables:
                advice = validation.suggestion(name, [*self.variables, *self.parameters, "pi"])
                raise InputError(f"unknown name {reprlib.repr(name)}; {'write exp(1)' if name == 'e' else advice}")
        return expression, [name for name in names if name in self.parameters]

    def resolve(self, wanted: Iterable[str]) -> None:
        """Expand the wanted parameters, each after those it refers to."""
        unexpanded: dict[str, tuple[Expression, list[str]]] = {}

        def references(name: str) -> list[str]:
            try:
                unexpanded[name] = self.read(self.parameters[name])
            except InputError as problem:
                raise InputError(f"parameters.{name}: {problem}") from None
            return unexpanded[name][1]

        for name in operands_first(wanted, references):
            expression, needed = unexpanded[name]
            for other in needed:
                if other not in self.resolved:
                    route = "" if other == name else f" through '{other}'"
                    raise InputError(f"parameters.{name} is defined in terms of itself{route}")
            self.resolved[name] = self._substituted(expression)

    def fill_in(self, expression: Expression) -> Expression:
        expanded = self._substituted(expression)
        size = sum(bool(node.operands) for node in operands_first([expanded]))
        if size > MAX_OPERATIONS:
            raise InputError(f"the expression has {size} operations with its parameters; the limit is {MAX_OPERATIONS}")
        return expanded

    def _substituted(self, expression: Expression) -> Expression:
        return expression.substitute({name: self.resolved[name] for name in expression.variables - {*self.variables}})
