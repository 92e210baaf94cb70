"""Cutting boxes into smaller ones, at indices that survive as many coarsenings as possible."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.geometry.boxes import Boxes, Indices, coarsen, extents, list_cells

# Cuts move to rounder indices by at most this share of a piece, which keeps the pieces near equal.
_ROUNDING_SHARE = 1 / 4


def piece_counts(boxes: Boxes, longest: ArrayLike, alignment: ArrayLike) -> NDArray[np.int64]:
    """How many pieces `chop` makes of each box along each axis."""
    steps_per_piece = np.floor_divide(longest, alignment)
    return np.where(extents(boxes) <= np.asarray(longest), 1, -(-extents(coarsen(boxes, alignment)) // steps_per_piece))


def chop(boxes: Boxes, longest: int, alignment: ArrayLike = 1) -> tuple[Boxes, Indices]:
    """Near-equal pieces with no side above `longest`, and the box that each came from, ascending.

    Cuts fall on multiples of `alignment`: a power of two per axis, none of them above `longest`.
    """
    if (extents(boxes) <= longest).all():
        return boxes, np.arange(len(boxes))
    return _cut(boxes, piece_counts(boxes, longest, alignment), longest, alignment)


def can_halve(boxes: Boxes, alignment: ArrayLike) -> NDArray[np.bool_]:
    return np.asarray((extents(coarsen(boxes, alignment)) > 1).any(axis=1))


def halve(boxes: Boxes, chosen: NDArray[np.bool_], alignment: ArrayLike) -> tuple[Boxes, Indices]:
    """Cut each chosen box across its longest side that allows it; returns all boxes and their origins."""
    sides = np.where(extents(coarsen(boxes, alignment)) > 1, extents(boxes), 0)
    axis = 2 - sides[:, ::-1].argmax(axis=1)
    counts = np.ones((len(boxes), 3), dtype=np.int64)
    counts[np.arange(len(boxes)), axis] += chosen & sides.any(axis=1)
    return _cut(boxes, counts, int(extents(boxes).max()), alignment)


def _cut(boxes: Boxes, counts: NDArray[np.int64], longest: int, alignment: ArrayLike) -> tuple[Boxes, Indices]:
    finest = np.asarray(alignment, dtype=np.int64)
    wanted = np.maximum(_ROUNDING_SHARE * extents(boxes) / counts, finest)
    step = 2 ** np.log2(wanted).astype(np.int64)
    while True:
        spans = coarsen(boxes, step[:, None])
        too_long = (-(-extents(spans) // counts) * step > longest) & (counts > 1) & (step > finest)
        if not too_long.any():
            break
        step[too_long] //= 2

    lattice = np.zeros_like(boxes)
    lattice[:, 1] = counts
    position, origin = list_cells(lattice)
    ordinals = np.stack([position, position + 1], axis=1)
    cuts = spans[origin, :1] + ordinals * extents(spans)[origin, None] // counts[origin, None]
    return np.minimum(np.maximum(cuts * step[origin, None], boxes[origin, :1]), boxes[origin, 1:]), origin
