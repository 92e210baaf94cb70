"""The options of the adaptive loop, checked against a problem."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from amrmg.adapt.options import INDICATORS, Adapt
from amrmg.errors import InputError
from amrmg.geometry.domain import Domain
from amrmg.operators.equation import Equation
from amrmg.operators.term import Scope, Term
from amrmg.operators.term_reader import TermReader


@dataclass(frozen=True)
class Goal:
    """`rule` is the user's own indicator."""

    weight: Term
    rule: Term | None


def check_goal(options: Adapt, domain: Domain, unknowns: Sequence[str], parameters: Mapping[str, float | str]) -> Goal:
    reader = _OptionReader(domain, unknowns, parameters)
    weight = reader.option("weight", options.weight)
    if weight.follows_unknowns:
        raise InputError("adapt.weight cannot depend on the unknowns")
    if weight.constant is not None and not 0 < weight.constant < math.inf:
        raise InputError(f"adapt.weight must be positive and finite, not {weight.constant:g}")
    weight, indicator = replace(weight, non_negative=True), options.indicator
    if indicator in INDICATORS:
        if options.tolerance is None:
            raise InputError(
                "adapt.tolerance is missing: give it, or an indicator expression that says where to refine"
            )
        return Goal(weight, None)
    if isinstance(indicator, str) and indicator.isidentifier() and indicator not in (*unknowns, *parameters):
        for near in difflib.get_close_matches(indicator.lower()[:100], INDICATORS, n=1):
            raise InputError(f"adapt.indicator cannot be {indicator!r}; did you mean '{near}'?")
    return Goal(weight, reader.option("indicator", indicator))


class _OptionReader(TermReader):
    """Reads expressions and functions by the same rules as an equation's."""

    def __init__(self, domain: Domain, unknowns: Sequence[str], parameters: Mapping[str, float | str]) -> None:
        super().__init__(Equation(parameters=parameters), domain, Scope(domain.axes, tuple(unknowns)))
        self.prefix = "adapt"

    def option(self, key: str, given: Any) -> Term:
        term = Term(f"adapt.{key}", self.scope, self._form(key, given))
        if "t" in term.needs or not term.needs.isdisjoint(self.scope.fields):
            raise InputError(f"{term.name} cannot depend on t or on a Field")
        return term
