"""Storage with components and wide ghosts, its metric, and the shapes of stencils."""

import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments

from amrmg import Hierarchy
from amrmg.geometry.boxes import grow, list_cells
from amrmg.operators.stencil import star
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.storage import storage_of


def label(grid, cells, component):
    wrapped = np.where(grid.period > 0, cells % grid.shape, cells)
    return 1 + component + 4 * (wrapped @ [1, 1 << 12, 1 << 24])


@pytest.mark.parametrize("corners", [False, True])
@pytest.mark.parametrize(("seed", "ghosts"), [(0, 1), (1, 2), (2, 3), (3, 17), (4, 5), (5, 2), (7, 4), (8, 1)])
def test_each_ghost_of_each_component_mirrors_its_cell(seed, ghosts, corners):
    mesh = Hierarchy(**random_hierarchy_arguments(seed))
    load_kernels(mesh.comm, ["core"])
    for level in storage_of(mesh, ghosts).levels:
        layout, grid = level.layout, level.layout.grid
        whole, parts = layout.components(3)
        own, block = list_cells(layout.own_boxes)
        for component, part in enumerate(parts):
            part[layout.address(block, own)] = label(grid, own, component)
        level.space.exchange(3, corners=corners).run(whole, whole)

        stored, block = list_cells(grow(layout.own_boxes, layout.ghosts))
        addresses, boxes = layout.address(block, stored), layout.own_boxes[block]
        assert len(np.unique(addresses)) == len(addresses)
        assert 0 <= addresses.min() <= addresses.max() < layout.size
        is_on_level = np.isin(label(grid, stored, 0), label(grid, list_cells(layout.boxes)[0], 0))
        axes_outside = ((stored < boxes[:, 0]) | (stored >= boxes[:, 1])).sum(axis=1)
        is_filled = is_on_level & (corners | (axes_outside <= 1))
        for component, part in enumerate(parts):
            np.testing.assert_array_equal(part[addresses], label(grid, stored, component) * is_filled)


def test_the_metric_of_shells():
    metric = storage_of(Hierarchy((1,), (2,), (4,), coordinates="spherical")).levels[0].space.metric
    radii = np.linspace(1, 2, 5)
    volumes, areas = 4 * np.pi / 3 * np.diff(radii**3), 4 * np.pi * radii**2
    np.testing.assert_allclose(metric.volumes[:4], volumes)
    np.testing.assert_allclose([each[:4] for each in metric.apertures], [areas[:-1], areas[1:]] / volumes)
    np.testing.assert_allclose([each[:4] for each in metric.conductances], [areas[:-1], areas[1:]] / (volumes / 4))


def test_a_star_lists_the_nearest_neighbours_first():
    assert star(1, reach=2).offsets[:, 0].tolist() == [0, -1, 1, -2, 2]
    assert star(2, reach=1).offsets[:, :2].tolist() == [[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]]
    assert star(3, reach=2).width == 13
