"""Finding a few cells among many, by ruling out whole boxes of them at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from amrmg.geometry.boxes import Boxes, Indices, count_off, extents
from amrmg.rough.frame import Mask
from amrmg.spaces.grid import Floats, Grid

# By dimension, the parts per axis that a box falls into. Fewer would save bounds, but take more NumPy calls.
_BRANCHES = {1: 32, 2: 8, 3: 4}
_BATCH = 1 << 9


def search(boxes: Boxes, dimension: int, may_hold: Callable[[Boxes], Mask]) -> tuple[Indices, Indices]:
    """The cells for which `may_hold` is true, and the box that each is in.

    It must be true of every box around such a cell. Then the cells do not depend on how the boxes are cut.
    """
    cells, origins = [np.empty((0, 3), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    pending = [(boxes, np.arange(len(boxes)))] if len(boxes) else []
    while pending:
        boxes, origin = pending.pop()
        kept = may_hold(boxes)
        boxes, origin = boxes[kept], origin[kept]
        is_cell = (extents(boxes) == 1).all(axis=1)
        cells.append(boxes[is_cell, 0])
        origins.append(origin[is_cell])
        boxes, origin = boxes[~is_cell], origin[~is_cell]
        for start in range(0, len(boxes), _BATCH):
            pending.append(_divided(boxes[start : start + _BATCH], origin[start : start + _BATCH], dimension))
    return np.concatenate(cells), np.concatenate(origins)


def _divided(boxes: Boxes, origin: Indices, dimension: int) -> tuple[Boxes, Indices]:
    for axis in range(dimension):
        lengths = boxes[:, 1, axis] - boxes[:, 0, axis]
        steps = -(-lengths // _BRANCHES[dimension])
        parent, number = count_off(-(-lengths // steps))
        boxes, origin = boxes[parent], origin[parent]
        boxes[:, 0, axis] += number * steps[parent]
        boxes[:, 1, axis] = np.minimum(boxes[:, 1, axis], boxes[:, 0, axis] + steps[parent])
    return boxes, origin


def corners(grid: Grid, boxes: Boxes, face_axis: int | None = None) -> tuple[Floats, Floats]:
    """The lower and upper coordinates [axis, box] of boxes of cells, or of faces normal to `face_axis`."""
    low, high = np.empty((2, grid.dimension, len(boxes)))
    for axis in range(grid.dimension):
        first, last = boxes[:, 0, axis], boxes[:, 1, axis] - 1
        if axis != face_axis:
            low[axis], high[axis] = grid.position(axis, first, 0.0), grid.position(axis, last, 1.0)
            continue
        low[axis], high[axis] = grid.faces(axis, first), grid.faces(axis, last)
        if grid.is_periodic(axis):  # the last face is the first
            wraps = (last == grid.shape[axis]) & (first < last)
            high[axis, wraps], low[axis, wraps] = grid.domain.upper[axis], grid.domain.lower[axis]
    return low, high


def as_boxes(cells: Indices) -> Boxes:
    return np.stack([cells, cells + 1], axis=1)
