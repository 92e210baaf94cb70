"""Arrays of index boxes, and what can be done to each box alone.

A box array has shape (n, 2, 3): `[:, 0]` is the first cell and `[:, 1]` is one past the last, along x, y and z.
An axis that the problem does not have runs from 0 to 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Boxes: TypeAlias = NDArray[np.int64]
Indices: TypeAlias = NDArray[np.int64]
Vector: TypeAlias = NDArray[np.int64]

_OUTWARD = np.array([[-1], [1]], dtype=np.int64)
_STOP_ONLY = np.array([[0], [1]], dtype=np.int64)


def vector(values: Sequence[int], fill: int = 1) -> Vector:
    """One value per axis of the problem, padded to three."""
    return np.array([*values, fill, fill][:3], dtype=np.int64)


def no_boxes() -> Boxes:
    return np.empty((0, 2, 3), dtype=np.int64)


def whole(shape: ArrayLike) -> Boxes:
    """The one box that covers a grid."""
    result = np.zeros((1, 2, 3), dtype=np.int64)
    result[0, 1] = shape
    return result


def extents(boxes: Boxes) -> NDArray[np.int64]:
    return boxes[..., 1, :] - boxes[..., 0, :]


def volumes(boxes: Boxes) -> NDArray[np.int64]:
    """Cells per box; an inverted box has none."""
    sides = np.maximum(extents(boxes), 0)
    cells: NDArray[np.int64] = sides[..., 0] * sides[..., 1] * sides[..., 2]
    return cells


def nonempty(boxes: Boxes) -> NDArray[np.bool_]:
    positive = boxes[..., 1, :] > boxes[..., 0, :]
    return positive[..., 0] & positive[..., 1] & positive[..., 2]


def grow(boxes: Boxes, width: ArrayLike) -> Boxes:
    """Move every face outward by the axis's width, or inward if that is negative."""
    return boxes + _OUTWARD * np.asarray(width, dtype=np.int64)


def refine(boxes: Boxes, ratio: ArrayLike) -> Boxes:
    return boxes * np.asarray(ratio, dtype=np.int64)


def coarsen(boxes: Boxes, ratio: ArrayLike) -> Boxes:
    """The smallest coarse boxes that cover the given ones."""
    ratio = np.asarray(ratio, dtype=np.int64)
    coarse: Boxes = (boxes + _STOP_ONLY * (ratio - 1)) // ratio
    return coarse


def intersect(a: Boxes, b: Boxes) -> Boxes:
    """Elementwise, with broadcasting. Where two boxes do not meet, the result fails `nonempty`."""
    result: Boxes = np.maximum(a, b)
    np.minimum(a[..., 1, :], b[..., 1, :], out=result[..., 1, :])
    return result


def count_off(counts: Indices) -> tuple[Indices, Indices]:
    """Every pair (i, k) with 0 <= k < counts[i], in order."""
    group = np.arange(len(counts)).repeat(counts)
    return group, np.arange(len(group)) - (counts.cumsum() - counts)[group]


def list_cells(boxes: Boxes) -> tuple[NDArray[np.int64], Indices]:
    """The index triple of every cell, box by box with x running fastest, and the box it is in."""
    origin, serial = count_off(volumes(boxes))
    sides = extents(boxes)
    cells = boxes[:, 0].take(origin, axis=0)
    for axis in (0, 1):
        serial, offset = np.divmod(serial, sides[origin, axis])
        cells[:, axis] += offset
    cells[:, 2] += serial
    return cells, origin
