"""Ghosts beyond a wall, from the polynomial through the cells inside and the boundary condition."""

from __future__ import annotations

import numpy as np

from amrmg.geometry.boxes import list_cells
from amrmg.geometry.side import Side
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import STRIDE
from amrmg.operators.fourth_order.polynomials import combined, slope_weights, value_weights
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout

# Positions count inward from the first centre, in cell widths.
_CELLS, _WALL, _GHOSTS = 5, -0.5, (-1, -2, -3)
_AT_WALL, _OUTWARD = value_weights(_CELLS, [_WALL])[0], -slope_weights(_CELLS, _WALL)
_AT_GHOSTS = value_weights(_CELLS, _GHOSTS)
# The polynomial that is 1 on the wall and 0 in the cells; a multiple of it makes up what the condition lacks.
_LIFT = [float(np.prod((ghost - np.arange(_CELLS)) / (_WALL - np.arange(_CELLS)))) for ghost in _GHOSTS]
_LIFT_OUTWARD = float(np.sum(1 / (np.arange(_CELLS) - _WALL)))


class WallLines:
    """The lines of cells normal to one wall, in each of this rank's blocks whose stencils reach through it."""

    def __init__(self, layout: Layout, side: Side) -> None:
        grid, (axis, upper) = layout.grid, (side.axis, side.upper)
        gaps = abs(layout.own_boxes[:, upper, axis] - upper * grid.shape[axis])
        near = np.flatnonzero(gaps < len(_GHOSTS))
        skins = layout.own_boxes[near]
        skins[:, :, axis] = upper * (grid.shape[axis] - 1) + np.arange(2)
        index, origin = list_cells(skins)
        self._first = layout.address(near[origin], index)
        self._inward = layout.blocks[near[origin], STRIDE + axis] * (1 - 2 * upper)
        self._cells = self._first + np.arange(_CELLS)[:, None] * self._inward
        # A block that ends short of the wall stores fewer of the ghosts beyond it.
        stored = layout.ghosts[axis] - gaps[near[origin]]
        self._lines = [slice(None) if (stored >= -ghost).all() else stored >= -ghost for ghost in _GHOSTS]
        self._width = grid.spacing[axis]
        self.count = len(index)
        self.points = [grid.centres(other, index[:, other]) for other in range(grid.dimension)]
        self.points[axis] = np.full(self.count, (grid.domain.upper if upper else grid.domain.lower)[axis])

    def at_wall(self, values: Doubles) -> Floats:
        return combined(_AT_WALL, values.take(self._cells))

    def extrapolate(self, values: Doubles) -> None:
        """For a coefficient, which obeys no condition."""
        lines = values.take(self._cells)
        for ghost, weights, kept in zip(_GHOSTS, _AT_GHOSTS, self._lines, strict=True):
            values[(self._first + ghost * self._inward)[kept]] = combined(weights, lines)[kept]

    def impose(self, u: Doubles, value: Floats, derivative: Floats, equals: Floats) -> None:
        """value*u + derivative*du/dn = equals"""
        lines = u.take(self._cells)
        # The weights are large, and differences keep them from magnifying the rounding of u's own size.
        first, rises = lines[0], lines[1:] - lines[0]
        per_width = derivative / self._width
        lack = (equals - value * first) - value * combined(_AT_WALL[1:], rises)
        lack = (lack - per_width * combined(_OUTWARD[1:], rises)) / (value + per_width * _LIFT_OUTWARD)
        for ghost, weights, lift, kept in zip(_GHOSTS, _AT_GHOSTS, _LIFT, self._lines, strict=True):
            u[(self._first + ghost * self._inward)[kept]] = (first + (combined(weights[1:], rises) + lift * lack))[kept]
