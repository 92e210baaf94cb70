"""Functions and Fields that jump where an expression does. Only the expression is averaged, so they disagree."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import Expression
from amrmg.fields.field import Field, contents
from amrmg.fields.grid import Floats
from amrmg.fields.neighbours import Neighbours
from amrmg.fields.storage import Storage
from amrmg.geometry.boxes import Indices
from amrmg.rough.crossings import crossings
from amrmg.rough.frame import Frame, Mask, Pieces, moved

_FURTHER = 100
_ROUNDING = 1e-12
_NOTABLE_STEP, _LEVEL = 0.2, 0.01  # of a Field's range, and of that step


def jumps_with(frame: Frame, function: Term, level_sets: Sequence[Expression], cells: Pieces) -> Indices:
    """The cells in which the function changes as much just across a level set as it does much further across."""
    found = []
    for axis in range(frame.grid.dimension):
        cell, at = crossings(frame, level_sets, cells, axis)
        if len(cell):
            (below, above), (far_below, far_above) = (
                [_values(function, moved(cells.centres[:, cell], axis, at + sign * reach)) for sign in (-1, 1)]
                for reach in (frame.margin[axis], _FURTHER * frame.margin[axis])
            )
            found += cell[abs(above - below) > abs(far_above - far_below) / 2 + _ROUNDING * abs(above)].tolist()
    return np.unique(np.array(found, dtype=np.int64))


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


def _values(function: Term, points: Floats) -> Floats:
    """With 1 for each unknown and field. A table may refuse that, and then nothing is known."""
    given = {name: np.ones(1) for name in function.needs - {*function.axes, *function.scope.scalars}}
    try:
        return np.broadcast_to(function.unchecked(list(points), given), points[0].shape)
    except Exception:
        return np.full(points[0].shape, np.nan)
