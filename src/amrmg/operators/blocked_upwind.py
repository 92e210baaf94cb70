"""Upwind differences beside blocked faces.

What flows through a face is extrapolated from the two cells upstream. If a blocked face parts those two, the further
one has nothing to do with the flow, so its share is taken back.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from amrmg.geometry.boxes import list_cells
from amrmg.geometry.side import sides_of
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import ON_LEVEL, SHADED, STRIDE, UNCOVERED
from amrmg.operators.sides import Sides
from amrmg.spaces.activity import Mask


class BlockedUpwind:
    """Bit s of `openings`, ghosts included, is set where a cell's side s is passable.

    `beyond` tells for each open face whether the far side of its coarse cell is blocked.
    """

    def __init__(self, sides: Sides, flags: np.ndarray, openings: Doubles, beyond: Mask) -> None:
        self.beyond, layout = beyond, sides.layout
        index, block = list_cells(layout.own_boxes)
        cells, bits = layout.address(block, index), openings.astype(np.uint8)
        self._parts = []
        for side in sides_of(layout.grid.dimension):
            axis, upper = side.axis, side.upper
            sign, grid = 2 * upper - 1, layout.grid
            steps = sign * layout.blocks[block, STRIDE + axis]
            is_used = (flags[cells] == UNCOVERED) & (flags[cells + steps] & SHADED == 0) & (grid.period[axis] != 1)
            # The upstream cell is this one for an outflow, and the next for an inflow. A wall behind it is no obstacle.
            for shift, behind in ((0, side.opposite), (1, side)):
                further = index[:, axis] + sign * (3 * shift - 1)
                is_inside = grid.is_periodic(axis) | (grid.inside(axis, further) == further)
                near = cells + shift * steps
                found = is_used & is_inside & (flags[near] & ON_LEVEL != 0) & (bits[near] >> behind & 1 == 0)
                *areas, volume = grid.measures(axis, index[found, axis])
                far, faces = (cells + (3 * shift - 1) * steps)[found], (cells + upper * steps)[found]
                self._parts.append((axis, shift, cells[found], faces, near[found], far, sign * areas[upper] / volume))

    def take_back(self, velocity: Sequence[Doubles], u: Doubles, remainder: Doubles) -> None:
        """`remainder` is the source less the convection of u, whose ghosts are set."""
        for axis, is_inflow, cells, faces, near, far, apertures in self._parts:
            outflow = apertures * velocity[axis].take(faces, mode="wrap")  # a uniform velocity is a short array
            remainder[cells] += (np.minimum if is_inflow else np.maximum)(outflow, 0) * (u[near] - u[far]) / 2
