"""Boundary layers that lie wholly between a wall and the first cell centre.

Two meshes that both miss a layer agree with each other, so comparing them cannot find it. What gives it away is that
the solution, continued smoothly to the wall, does not meet the boundary condition.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.terms import Wall
from amrmg.fields.field import Field, contents
from amrmg.geometry.boxes import Indices, intersect, list_cells, nonempty, whole
from amrmg.geometry.side import Side
from amrmg.kernels.simd import pad
from amrmg.kernels.tables import STRIDE
from amrmg.operators.fourth_order.polynomials import combined, slope_weights, value_weights
from amrmg.spaces.activity import INACTIVE, has_inactive
from amrmg.spaces.grid import Floats, Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing, grown

# By order, the polynomial through the first centres: its value at the wall, its outward slope times the cell width,
# and its highest difference.
_WEIGHTS = {
    2: np.array([(15 / 8, -10 / 8, 3 / 8), (2, -3, 1), (1, -2, 1)]),
    4: np.array([value_weights(5, [-0.5])[0], -slope_weights(5, -0.5), (1, -4, 6, -4, 1)]),
}
# A smooth solution misses the wall by much less than that difference.
_ABRUPT = 2.0


def missed_layers(
    field: Field, walls: Mapping[Side, Wall], order: int
) -> Iterator[tuple[int, Indices, NDArray[np.int64], Floats]]:
    """For levels and sides: the level, and this rank's wall cells as blocks and indices, with each layer's height."""
    storage, arrays = contents(field)
    sides = np.array(list(walls), dtype=np.int64)
    for level, (layout, array) in enumerate(zip(storage.layouts, arrays, strict=True)):
        skins = whole(layout.grid.shape).repeat(len(sides), axis=0)
        for skin, side in zip(skins, walls, strict=True):
            skin[1 - side.upper, side.axis] = skin[side.upper, side.axis] - side.outward
        pieces = intersect(layout.boxes[:, None], skins)
        block, which = nonempty(pieces).nonzero()
        if not len(block):
            return
        # Blocks may be thin, so the cells behind the wall cells are fetched as ghosts.
        skin = Layout(layout.comm, layout.grid, pieces[block, which], layout.owners[block], order)
        values = skin.zeros()
        values.fill(np.nan)
        # No polynomial may reach into a hole.
        known = pad(np.where(storage.levels[level].flags & INACTIVE, np.nan, array)) if has_inactive(storage) else array
        Pairing(skin, layout).plan(grown(skin.ghosts)).run(known, values)
        found = []
        with layout.comm.together():
            cells, piece = list_cells(skin.own_boxes)
            for side, wall in walls.items():
                chosen = sides[which[skin.mine]][piece] == side
                if chosen.any():
                    inward = skin.blocks[piece[chosen], STRIDE + side.axis] * -side.outward
                    line = values[skin.address(piece[chosen], cells[chosen]) + np.arange(order + 1)[:, None] * inward]
                    heights = _heights(layout.grid, side, wall, cells[chosen], line)
                    found.append((level, layout.local(block[skin.mine][piece[chosen]]), cells[chosen], heights))
        yield from found


def _heights(grid: Grid, side: Side, wall: Wall, cells: NDArray[np.int64], line: Floats) -> Floats:
    axis = side.axis
    points = [grid.centres(other, cells[:, other]) for other in range(grid.dimension)]
    points[axis] = np.full(len(cells), (grid.domain.upper if side.upper else grid.domain.lower)[axis])
    value, derivative = wall.value.at(points), wall.derivative.at(points) / grid.spacing[axis]
    at_wall, slope, difference = (combined(weights, line) for weights in _WEIGHTS[len(line) - 1])
    height = abs(wall.equals.at(points) - value * at_wall - derivative * slope) / (abs(value) + 2 * abs(derivative))
    return np.where(height > _ABRUPT * abs(difference), height, 0.0)
