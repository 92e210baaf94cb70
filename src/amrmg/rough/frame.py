"""Boxes in space, and the values and bounds of expressions there."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.expressions import Expression, differentiate
from amrmg.expressions.bounds import Interval, bounds_all
from amrmg.geometry.boxes import Indices, count_off
from amrmg.spaces.grid import Floats, Grid

Mask = NDArray[np.bool_]

_ROUNDING = 64 * float(np.finfo(np.float64).eps)
_THINNEST = 1e-10  # of a cell


@dataclass(frozen=True)
class Pieces:
    """Boxes, which may be flat along any axis. Each is a part of the cell or face whose number is its `owner`."""

    low: Floats  # [axis, piece]
    high: Floats
    owner: Indices
    weight: Floats  # its share of the owner

    @classmethod
    def whole(cls, low: Floats, high: Floats) -> Pieces:
        return cls(low, high, np.arange(low.shape[1]), np.ones(low.shape[1]))

    @classmethod
    def joined(cls, parts: Sequence[Pieces]) -> Pieces:
        low, high = np.hstack([part.low for part in parts]), np.hstack([part.high for part in parts])
        return cls(low, high, np.hstack([part.owner for part in parts]), np.hstack([part.weight for part in parts]))

    def __len__(self) -> int:
        return len(self.owner)

    def __getitem__(self, chosen: Any) -> Pieces:
        """A copy, for a mask or a list of numbers."""
        return Pieces(self.low[:, chosen], self.high[:, chosen], self.owner[chosen], self.weight[chosen])

    @property
    def centres(self) -> Floats:
        return (self.low + self.high) / 2

    def cut(self, axis: int, piece: Indices, at: Floats) -> tuple[Pieces, Indices]:
        """Cut across an axis, each listed piece at its coordinate. Also gives the piece that each part came from."""
        if not len(piece):
            return self, np.arange(len(self))
        origin, starts = np.hstack([np.arange(len(self)), piece]), np.hstack([self.low[axis], at])
        order = np.lexsort((starts, origin))
        origin, starts = origin[order], starts[order]
        parts = self[origin]
        widths = parts.high[axis] - parts.low[axis]
        parts.low[axis] = starts
        parts.high[axis, :-1] = np.where(origin[1:] == origin[:-1], starts[1:], parts.high[axis, :-1])
        parts.weight[:] *= np.divide(parts.high[axis] - starts, widths, out=np.ones(len(parts)), where=widths > 0)
        return parts[parts.weight > 0], origin[parts.weight > 0]

    def halved(self, axes: Sequence[int]) -> Pieces:
        pieces = self
        for axis in axes:
            pieces, _ = pieces.cut(axis, np.arange(len(pieces)), pieces.centres[axis])
        return pieces

    def at_gauss_points(self, axis: int, count: int) -> Pieces:
        """Flat pieces in place of those that extend along this axis."""
        nodes, weights = _gauss(count)
        is_wide = self.high[axis] > self.low[axis]
        origin, number = count_off(np.where(is_wide, count, 1))
        parts = self[origin]
        parts.low[axis] = parts.high[axis] = parts.low[axis] + (parts.high[axis] - parts.low[axis]) * nodes[number]
        parts.weight[:] *= np.where(is_wide[origin], weights[number], 1.0)
        return parts


@lru_cache
def _gauss(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=4096)
def derivative(expression: Expression, name: str) -> Expression:
    return differentiate(expression, name)


class Frame:
    """A grid's coordinates, with the present values of the time and other scalars."""

    def __init__(self, grid: Grid, scalars: Mapping[str, float]) -> None:
        self.grid, self.axes, self.scalars = grid, grid.domain.axes, scalars
        size, spacing = np.maximum(np.abs(grid.domain.lower), np.abs(grid.domain.upper)), grid.spacing[: grid.dimension]
        # Along each axis, coordinates this close together count as the same.
        self.margin = np.minimum(np.maximum(_ROUNDING * size, _THINNEST * spacing), 1e-3 * spacing)

    def axes_of(self, expression: Expression) -> set[int]:
        return {axis for axis, name in enumerate(self.axes) if name in expression.variables}

    def slope(self, expression: Expression, axis: int) -> Expression:
        return derivative(expression, self.axes[axis])

    def values(self, expression: Expression, points: Floats) -> Floats:
        values = expression.evaluate({**self.scalars, **dict(zip(self.axes, points, strict=True))})
        return values if values.shape == points.shape[1:] else np.broadcast_to(values, points.shape[1:])

    def bounds(self, expressions: Sequence[Expression], low: Floats, high: Floats) -> list[Interval]:
        ranges: dict[str, Any] = {name: (value, value) for name, value in self.scalars.items()}
        ranges |= {name: (low[axis], high[axis]) for axis, name in enumerate(self.axes)}
        return bounds_all(expressions, ranges)

    def inset(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Boxes without their rims, so that a jump on a face is in neither of its cells."""
        rim = np.minimum(self.margin[:, None], (high - low) / 2)
        return low + rim, high - rim

    def may_be_cut(self, level_sets: Sequence[Expression], low: Floats, high: Floats) -> Mask:
        found = np.zeros(low.shape[1], dtype=bool)
        if not level_sets:
            return found
        for interval in self.bounds(level_sets, *self.inset(low, high)):
            found |= holds_zero(interval)
        return found


def holds_zero(interval: Interval) -> Mask:
    low, high = interval
    return np.asarray((low <= 0) & (high >= 0) & (low < high))


def moved(points: Floats, axis: int, to: Floats) -> Floats:
    points = points.copy()
    points[axis] = to
    return points
