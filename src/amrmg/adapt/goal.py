"""The options of the adaptive loop, checked against a problem."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from amrmg.adapt.options import INDICATORS, Adapt
from amrmg.equations.checking import check_equations
from amrmg.equations.equation import Equation
from amrmg.equations.slips import find_slips
from amrmg.equations.term import Scope, Term
from amrmg.equations.term_reader import TermReader
from amrmg.equations.terms import Equations
from amrmg.errors import InputError
from amrmg.geometry.domain import Domain


@dataclass(frozen=True)
class Goal:
    """`rule` is the user's own indicator."""

    weight: Term
    rule: Term | None


def check_goal(
    options: Adapt,
    domain: Domain,
    unknowns: Sequence[str],
    parameters: Mapping[str, float | str],
    scalars: dict[str, float] | None = None,
) -> Goal:
    """In time, `scalars` is where the stepper keeps t."""
    reader = _OptionReader(domain, Scope(domain.axes, tuple(unknowns), {} if scalars is None else scalars), parameters)
    weight = reader.option("weight", options.weight)
    if weight.follows_unknowns:
        raise InputError("adapt.weight cannot depend on the unknowns")
    if weight.constant is not None and not 0 < weight.constant < math.inf:
        raise InputError(f"adapt.weight must be positive and finite, not {weight.constant:g}")
    weight, indicator = replace(weight, non_negative=True), options.indicator
    if indicator in INDICATORS:
        if options.tolerance is None and options.truncation_tolerance is None:
            raise InputError(
                "adapt.tolerance is missing: give it, or an indicator expression that says where to refine"
            )
        return Goal(weight, None)
    if isinstance(indicator, str) and indicator.isidentifier() and indicator not in (*unknowns, *parameters):
        for near in difflib.get_close_matches(indicator.lower()[:100], INDICATORS, n=1):
            raise InputError(f"adapt.indicator cannot be {indicator!r}; did you mean '{near}'?")
    return Goal(weight, reader.option("indicator", indicator))


def slips_of(equations: Equations, options: Adapt | None, domain: Domain, scalars: Mapping[str, float]) -> list[str]:
    """The slips of equations together with those of the options for adapting to them."""
    scope = check_equations(equations, domain, scalars)[0].scope
    if options is None:
        return find_slips(equations, [scope])
    goal = check_goal(options, domain, scope.unknowns, shared_parameters(equations), scope.scalars)
    return find_slips(equations, [scope, goal.weight.scope], [options.indicator, options.weight])


class _OptionReader(TermReader):
    """Reads expressions and functions by the same rules as an equation's."""

    def __init__(self, domain: Domain, scope: Scope, parameters: Mapping[str, float | str]) -> None:
        super().__init__(Equation(parameters=parameters), domain, scope)
        self.prefix = "adapt"

    def option(self, key: str, given: Any) -> Term:
        term = Term(f"adapt.{key}", self.scope, self._form(key, given))
        if "t" in term.needs - self.scope.scalars.keys() or not term.needs.isdisjoint(self.scope.fields):
            raise InputError(f"{term.name} cannot depend on a Field, nor on t in a steady problem")
        return term


def shared_parameters(equations: Equations) -> dict[str, Any]:
    """The numbers and expressions that any of the equations names."""
    listed = [equations] if isinstance(equations, Equation) else equations
    given = {name: value for each in listed for name, value in (each.parameters or {}).items()}
    return {name: value for name, value in given.items() if isinstance(value, str | Real)}
