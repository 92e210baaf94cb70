"""What the centres of a cell's neighbours see of a formula, also across its corners."""

from __future__ import annotations

from itertools import product

import numpy as np

from amrmg.expressions import Expression
from amrmg.geometry.boxes import Indices
from amrmg.rough.data import Datum
from amrmg.rough.frame import Frame, Mask
from amrmg.spaces.grid import Floats

_DISTINCT = 0.125  # the difference of two values over their sum


def _steps(datum: Datum, frame: Frame) -> list[tuple[int, ...]]:
    """To the cell itself and its neighbours. The furthest come first, since they most often settle a question."""
    steps = product(*((-1, 0, 1) if axis in datum.axes else (0,) for axis in range(frame.grid.dimension)))
    return sorted(steps, key=lambda step: (-np.count_nonzero(step), max(step, tuple(-each for each in step))))


def _values(datum: Datum, frame: Frame, form: Expression, cells: Indices, step: tuple[int, ...]) -> tuple[Floats, Mask]:
    """One step away, and whether that is another cell: at a wall it may not be."""
    grid = frame.grid
    index = np.array([grid.inside(axis, cells[:, axis] + by) for axis, by in enumerate(step)])
    points = datum.onto_wall(grid, np.array([grid.centres(axis, along) for axis, along in enumerate(index)]))
    return frame.values(form, points), np.asarray((index != cells.T[: len(index)]).any(axis=0))


def range_around(datum: Datum, frame: Frame, form: Expression, cells: Indices) -> tuple[Floats, Floats]:
    """Without each cell's own centre."""
    least, most = np.full(len(cells), np.inf), np.full(len(cells), -np.inf)
    for step in _steps(datum, frame):
        values, is_other = _values(datum, frame, form, cells, step)
        values = np.where(is_other, values, np.nan)
        least, most = np.fmin(least, values), np.fmax(most, values)
    return least, most


def largest_around(datum: Datum, frame: Frame, form: Expression, cells: Indices, enough: Floats) -> Floats:
    """With each cell's own centre. Its search ends at a value that is `enough`."""
    most = np.full(len(cells), -np.inf)
    for step in _steps(datum, frame):
        if len(asked := np.flatnonzero(most < enough)):
            most[asked] = np.fmax(most[asked], _values(datum, frame, form, cells[asked], step)[0])
    return most


def centres_differ(datum: Datum, frame: Frame, form: Expression, cells: Indices) -> Mask:
    """Whether any two of them, or of each cell's own, have distinct values."""
    least, most, found = np.full(len(cells), np.inf), np.full(len(cells), -np.inf), np.zeros(len(cells), dtype=bool)
    for step in _steps(datum, frame):
        if len(asked := np.flatnonzero(~found)):
            values, _ = _values(datum, frame, form, cells[asked], step)
            least[asked], most[asked] = np.fmin(least[asked], values), np.fmax(most[asked], values)
            found = most - least > _DISTINCT * abs(most + least)
    return found
