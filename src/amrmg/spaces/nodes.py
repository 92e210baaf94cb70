"""Fields with values at nodes. Node (i, j, k) is the lower corner of that cell, so ghosts hold a block's last nodes."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Boxes, Vector
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import UNCOVERED
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.grid import Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.level_storage import LevelStorage


def corners(grid: Grid) -> list[Vector]:
    """The shifts from a cell's index to those of the values that it touches."""
    reach = grid.used * (grid.domain.centering == "node")
    return [np.array(shift) for shift in product(*(range(1 + each) for each in reach))]


def with_values(grid: Grid, boxes: Boxes) -> Boxes:
    """The indices of the values that boxes of cells have."""
    return boxes + np.array([[0], [1]]) * grid.used if grid.domain.centering == "node" else boxes


def cell_means(layout: Layout, array: Doubles) -> Doubles:
    """The mean of each cell's corners, whose integral is that of the trapezoidal rule."""
    shifts = corners(layout.grid)
    if len(shifts) == 1:
        return array
    means = layout.zeros()
    for chunk in box_chunks(layout):
        chunk.write(means, sum(chunk.shifted(each).read(array) for each in shifts) / len(shifts))
    return means


def uncovered_extreme(level: LevelStorage, array: Doubles, sign: float) -> float:
    """The largest of sign*value at the corners of this rank's uncovered cells."""
    layout, found = level.layout, [-np.inf]
    for chunk in box_chunks(layout):
        counted = chunk.read(level.flags) == UNCOVERED
        for shift in corners(layout.grid):
            found.append(np.max(sign * chunk.shifted(shift).read(array), where=counted, initial=-np.inf))
    return float(np.max(found))


def touched_nodes(cells: NDArray[np.bool_]) -> NDArray[Any]:
    """True at the corners of the cells that are true."""
    nodes = np.zeros([size + 1 for size in cells.shape], dtype=bool)
    for part in product((slice(-1), slice(1, None)), repeat=cells.ndim):
        nodes[part] |= cells
    return nodes
