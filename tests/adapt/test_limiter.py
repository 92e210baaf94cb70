"""Moving data to a finer mesh makes no new extremes, and loses neither their integral nor the order."""

import numpy as np
import pytest

from amrmg import Field, Hierarchy, Refinement
from amrmg.fields.moving import migrate

GRIDS = {
    "1d": {"cells": [24]},
    "1d, ratio 4": {"cells": [24], "ratio": 4},
    "1d, periodic": {"cells": [24], "periodic": True},
    "sphere": {"cells": [24], "coordinates": "spherical", "ratio": 4},
    "2d": {"cells": [20, 17], "periodic": [True, False]},
    "2d, ratio 4": {"cells": [16, 16], "ratio": 4},
    "pipe, by axis": {"cells": [16, 20], "coordinates": "axisymmetric", "ratio": [4, 2]},
    "2d, one axis": {"cells": [20, 16], "ratio": [1, 2]},
    "3d": {"cells": [12, 10, 11], "periodic": [False, False, True]},
}


def mesh_of(levels, cells, **settings):
    lower, upper = [0] * len(cells), [1] * len(cells)
    refine = [Refinement(levels, lower, upper)] if levels else []
    return Hierarchy(lower, upper, cells, refine=refine, **{"max_box": 1024} | settings)


def cells_of(patch):
    return tuple(slice(low, high + 1) for low, high in zip(patch.box.lo, patch.box.hi, strict=True))


def refined(values, grid, levels=1):
    """The values on the finest level, with the change of their integral."""
    coarse, fine = mesh_of(0, **grid), mesh_of(levels, **grid)
    field = Field(coarse)
    for patch in coarse.levels[0].patches:
        field[patch] = values[cells_of(patch)]
    (moved,), _ = migrate([field], fine)
    result = np.empty(fine.levels[-1].shape[: values.ndim])
    for patch in fine.levels[-1].patches:
        result[cells_of(patch)] = moved[patch]
    return result, moved.integral() - field.integral()


def means(function, cells, points=4):
    """Cell means by Gauss's rule, or with one point the values at the centres."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    axes = [((np.arange(count)[:, None] + (nodes + 1) / 2) / count).ravel() for count in cells]
    values = function(*np.meshgrid(*axes, indexing="ij"))
    for axis, count in enumerate(cells):
        split = values.reshape(*values.shape[:axis], count, points, *values.shape[axis + 1 :])
        values = np.tensordot(split, weights / 2, (axis + 1, 0))
    return values


def rough_data(random, cells):
    """Steps, pulses one to three cells wide, and fronts that tend to zero, all flat or round and from 0 to 1."""
    centre, normal = random.random(len(cells)), random.normal(size=len(cells))
    radius, is_round = random.uniform(0, 5), random.random() < 0.5

    def distance(*x):
        along = [(at - middle) * count for at, middle, count in zip(x, centre, cells, strict=True)]
        if is_round:
            return np.sqrt(sum(part**2 for part in along)) - radius
        return sum(part * share for part, share in zip(along, normal / np.linalg.norm(normal), strict=True))

    width, thickness = random.uniform(1, 3), random.uniform(0.1, 0.8)
    for profile in (
        lambda d: d < 0,
        lambda d: abs(d) < width / 2,
        lambda d: (1 - np.tanh(d / thickness)) / 2,
        lambda d: np.exp(-np.maximum(d, 0) / thickness),
    ):
        for points in (1, 4):
            yield np.clip(means(lambda *x, profile=profile: 1.0 * profile(distance(*x)), cells, points), 0, 1)


@pytest.mark.parametrize("name", GRIDS)
def test_rough_data_keep_their_range_and_their_integral(name):
    grid, random = GRIDS[name], np.random.default_rng(1)
    for _ in range(2):
        for values in rough_data(random, grid["cells"]):
            fine, change = refined(values, grid, levels=2 if values.ndim < 3 else 1)
            assert fine.min() >= 0
            assert fine.max() <= 1
            assert abs(change) < 2e-15


@pytest.mark.parametrize("ratio", [2, 4])
@pytest.mark.parametrize("pulse", [[1], [1, 1], [1, 1, 1], [0.75, 1, 0.75], [0.7, 1, 1, 0.3]])
def test_a_narrow_pulse_is_no_smooth_peak_at_any_distance_from_a_wall(pulse, ratio):
    for first in range(13 - len(pulse)):
        values = np.pad(pulse, (first, 12 - len(pulse) - first)).astype(float)
        fine, _ = refined(values, {"cells": [12], "ratio": ratio}, levels=3)
        assert (fine.min(), fine.max()) == (0, 1)


@pytest.mark.parametrize("ratio", [2, 4])
@pytest.mark.parametrize("thickness", [0.2, 0.5, 1, 2, 4])
def test_a_front_stays_monotone_and_positive(thickness, ratio):
    for centre in np.linspace(3, 21, 8):
        values = 1 / (1 + np.exp(2 * (np.arange(24) - centre) / thickness))
        fine, _ = refined(values, {"cells": [24], "ratio": ratio}, levels=2)
        assert fine.min() > 0
        assert np.diff(fine).max() < 1e-15


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize(("factor", "offset"), [(-1, 1), (1e-200, 0), (3, 101325)])
def test_units_and_offsets_change_nothing(name, factor, offset):
    grid = GRIDS[name]
    smooth = means(lambda *x: np.cos(2 * np.pi * sum(x) + 1), grid["cells"])
    for values in (smooth, *list(rough_data(np.random.default_rng(2), grid["cells"]))[1::2]):
        moved = (refined(factor * values + offset, grid)[0] - offset) / factor
        np.testing.assert_allclose(moved, refined(values, grid)[0], rtol=0, atol=1e-13 * (1 + offset))


@pytest.mark.parametrize(
    ("grid", "sizes", "order"),
    [
        ({"dimension": 1, "periodic": True}, (32, 64), 5),
        ({"dimension": 1, "periodic": True, "ratio": 4}, (32, 64), 5),
        ({"dimension": 2, "periodic": True, "ratio": [4, 2]}, (32, 64), 5),
        ({"dimension": 3, "periodic": True}, (20, 40), 5),
        ({"dimension": 1, "ratio": 4}, (64, 128), 3),
        ({"dimension": 2}, (48, 96), 3),
    ],
)
def test_smooth_data_with_extrema_keep_their_order(grid, sizes, order):
    def wave(*x):
        return np.prod([np.sin(2 * np.pi * along + phase) for along, phase in zip(x, (0.3, 1, 2), strict=False)], 0)

    errors = []
    for size in sizes:
        settings = {key: value for key, value in grid.items() if key != "dimension"}
        coarse = means(wave, [size] * grid["dimension"], 3)
        fine, _ = refined(coarse, {"cells": coarse.shape, **settings})
        assert fine.max() > coarse.max()
        errors.append(abs(fine - means(wave, fine.shape, 3)).max())
    assert order - 0.3 < np.log2(errors[0] / errors[1]) < order + 0.3


@pytest.mark.parametrize(("coordinates", "power"), [("axisymmetric", 1), ("spherical", 2)])
def test_a_smooth_peak_on_the_axis_and_a_valley_beside_it_keep_their_order(coordinates, power):
    def by_volume(cells):
        return means(lambda r, *_: r**power * np.cos(5 * r), cells) / means(lambda r, *_: r**power, cells)

    errors = []
    for size in (32, 64):
        cells = [size, 8][: 3 - power]
        fine, _ = refined(by_volume(cells), {"cells": cells, "coordinates": coordinates})
        errors.append(abs(fine - by_volume(fine.shape)).max())
    assert 2.7 < np.log2(errors[0] / errors[1]) < 3.4


@pytest.mark.parametrize("periodic", [False, True])
def test_the_bits_do_not_depend_on_the_boxes(periodic):
    """Thin patches at the walls and in the middle, where the limiter looks beyond the coarser level's patches."""
    regions = [Refinement(2, (0, 0.2), (0.02, 0.8)), Refinement(2, (0.4, 0.97), (0.9, 1))]
    regions.append(Refinement(2, (0.4, 0.4), (0.6, 0.6)))
    found = []
    for max_box in (4, 64):
        settings = {"periodic": periodic, "max_box": max_box}
        coarse, fine = mesh_of(0, [24, 24], **settings), Hierarchy((0, 0), (1, 1), (24, 24), refine=regions, **settings)
        field, values = Field(coarse), np.zeros((96, 96))
        for patch in coarse.levels[0].patches:
            x, y = patch.centres()
            field[patch] = np.cos(7 * x + 3 * y) + (x + y > 1.4)
        (moved,), _ = migrate([field], fine)
        for patch in fine.levels[2].patches:
            values[cells_of(patch)] = moved[patch]
        found.append(values)
    np.testing.assert_array_equal(*found)
