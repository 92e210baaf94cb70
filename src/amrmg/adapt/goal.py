"""The options of the adaptive loop, checked against a problem."""

from __future__ import annotations

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from amrmg.adapt.options import INDICATORS, Adapt
from amrmg.errors import InputError
from amrmg.expressions import parse
from amrmg.geometry.domain import Domain
from amrmg.operators.term import Function, Scope, Term


@dataclass(frozen=True)
class Goal:
    """`rule` is the user's own indicator."""

    weight: Term
    rule: Term | None


def check_goal(options: Adapt, domain: Domain, unknowns: Sequence[str], parameters: Mapping[str, float | str]) -> Goal:
    weight = _term("adapt.weight", options.weight, Scope(domain.axes), parameters)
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
    return Goal(weight, _term("adapt.indicator", indicator, Scope(domain.axes, tuple(unknowns)), parameters))


def _term(name: str, given: Any, scope: Scope, parameters: Mapping[str, float | str]) -> Term:
    arguments = (*scope.axes, *scope.unknowns)
    if not callable(given):
        return Term(name, scope, parse(given, name, (*arguments, *scope.gradients), parameters))
    return Term(name, scope, scope.refer_to(Function(name, given, arguments)))
