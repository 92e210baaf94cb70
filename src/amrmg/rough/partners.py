"""Functions and Fields that jump where an expression does. Only the expression is averaged, so they disagree."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from amrmg.equations.term import Term
from amrmg.fields.field import Field, contents
from amrmg.geometry.boxes import Indices
from amrmg.rough.averages import evaluator, stand_ins
from amrmg.rough.frame import Mask
from amrmg.rough.quadrature import Rule
from amrmg.spaces.neighbours import Neighbours
from amrmg.spaces.storage import Storage

_NOTABLE_STEP, _LEVEL = 0.2, 0.01  # of a Field's range, and of that step


def jumps_with(function: Term, rule: Rule) -> Mask:
    """The boxes in which it jumps across the rule's cuts. Where it cannot be evaluated, nothing is known."""
    evaluate = evaluator(function, stand_ins(function, rule.count))
    try:
        return rule.jumps(lambda points, box: np.nan_to_num(evaluate(points, box)))
    except Exception:  # a user's table may refuse the stand-ins
        return np.zeros(rule.count, dtype=bool)


def fields_of(term: Term, storage: Storage, level: int) -> list[tuple[Neighbours, float]]:
    """The term's Fields on one level, each with its range. Collective."""
    fields = [term.scope.fields[name] for name in sorted(term.needs & term.scope.fields.keys())]
    return [
        (Neighbours(storage.levels[level], contents(field)[1][level]), field.max() - field.min())
        for field in fields
        if isinstance(field, Field) and contents(field)[0] is storage
    ]


def lie_at_steps(fields: Sequence[tuple[Neighbours, float]], addresses: Indices, dimension: int) -> Mask:
    """The cells in which one of these Fields has the value of one side of a step, and no mean of the two."""
    found = np.zeros(len(addresses), dtype=bool)
    for (around, height), axis in product(fields, range(dimension)):
        rises = np.abs(around.rises(addresses, axis))
        found |= (rises.max(axis=0) > _NOTABLE_STEP * height) & (rises.min(axis=0) < _LEVEL * rises.max(axis=0))
    return found
