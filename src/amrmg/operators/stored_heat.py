"""Initial values in cells where the capacity jumps. They are means by capacity, so that a run starts with its heat."""

from __future__ import annotations

import numpy as np

from amrmg.equations.term import Term
from amrmg.equations.terms import Terms
from amrmg.kernels.compiled import Doubles
from amrmg.operators.level import LevelOperator
from amrmg.rough.averages import jump_sets
from amrmg.rough.data import at_unit_values

_ROUNDING = 1e-13


def needs_weighing(initial: Term | None, terms: Terms) -> bool:
    return initial is not None and initial.has_profile and bool(jump_sets(terms.capacity))


def weigh_by_capacity(initial: Term, terms: Terms, operator: LevelOperator, values: Doubles) -> None:
    """Correct the `values`, which are means by volume."""
    capacity = at_unit_values(terms.capacity)
    heats, capacities = operator.layout.zeros(), operator.layout.zeros()
    operator.sample(initial.like(capacity.form * initial.form), terms.diffusion, heats)
    operator.sample(capacity, terms.diffusion, capacities)
    differs = (capacities > 0) & (abs(heats - capacities * values) > _ROUNDING * abs(heats))
    np.divide(heats, capacities, out=values, where=differs)
