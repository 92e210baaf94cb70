"""Python functions that jump where an expression does. One is sampled and the other averaged, so they disagree."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import Expression
from amrmg.fields.grid import Floats
from amrmg.geometry.boxes import Indices
from amrmg.rough.crossings import crossings
from amrmg.rough.frame import Frame, Pieces, moved

_FURTHER = 100
_ROUNDING = 1e-12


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


def _values(function: Term, points: Floats) -> Floats:
    """With 1 for each unknown and field. A table may refuse that, and then nothing is known."""
    given = {name: np.ones(1) for name in function.needs - {*function.axes, *function.scope.scalars}}
    try:
        return np.broadcast_to(function.unchecked(list(points), given), points[0].shape)
    except Exception:
        return np.full(points[0].shape, np.nan)
