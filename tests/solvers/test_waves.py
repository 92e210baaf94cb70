"""Marching through many blocks equals marching through one."""

import numpy as np
import pytest

from amrmg.geometry.domain import Domain
from amrmg.kernels.tables import BLOCK, STRIDE
from amrmg.multigrid.marching import all_directions
from amrmg.multigrid.waves import March
from amrmg.parallel.communicator import Communicator
from amrmg.spaces.grid import Grid
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import Pairing

# Three bars, each behind the next along another axis: as whole blocks, they wait for each other in a circle.
BARS = np.array([[(0, 0, 2), (4, 2, 4)], [(2, 0, 0), (4, 4, 2)], [(0, 2, 0), (2, 4, 4)]])
PINWHEEL = np.array([[(0, 0, 0), (4, 2, 1)], [(4, 0, 0), (6, 4, 1)], [(2, 4, 0), (6, 6, 1)], [(0, 2, 0), (2, 6, 1)]])


def count_paths(values, cell, steps):
    values[cell] = 1 + sum(values[cell - step] for step in steps)


@pytest.mark.parametrize("boxes", [BARS, PINWHEEL], ids=["bars", "pinwheel"])
@pytest.mark.parametrize("signs", all_directions(3), ids=str)
def test_each_cell_comes_after_its_upstream_neighbours(boxes, signs):
    grid = Grid(Domain((0, 0, 0), (1, 1, 1), (6, 6, 6)), np.full(3, 6), np.full(3, 1 / 6), np.ones(3))
    layout = Layout(Communicator(), grid, boxes, np.zeros(len(boxes), dtype=np.int64))
    march, found = March(layout, Pairing(layout, layout), signs), layout.zeros()

    def downstream(some):
        cells = [low + offset for low, high in some for offset in np.ndindex(*high - low)]
        return sorted(cells, key=lambda cell: cell @ signs)

    def work(tiles, blocks):
        for block in tiles[:, BLOCK]:
            for cell in downstream(march.layout.boxes[[block]]):
                address = march.layout.address(np.array([block]), cell[None])[0]
                count_paths(found, address, blocks[block, STRIDE : STRIDE + 3] * signs)

    march.run(work, [found])
    expected, strides = np.zeros((8, 8, 8)), np.array([1, 8, 64])
    for cell in downstream(boxes):
        count_paths(expected.reshape(-1), (cell + 1) @ strides, strides * signs)
    for block, box in enumerate(boxes):
        inside = tuple(slice(low + 1, high + 1) for low, high in box.T[::-1])
        np.testing.assert_array_equal(layout.view(found, block, box), expected[inside])
