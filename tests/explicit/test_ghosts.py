"""What `fill_ghosts` puts around each patch."""

import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments
from schemes import bits, filled, noise, on_levels, padded_centres, patches

from amrmg import Dirichlet, Field, Hierarchy, InputError, Neumann, Refinement, Robin

TIGHT = [Refinement(3, (0.0, 0.4), (0.1, 0.45))]


def worst(field, function):
    return max(
        abs(field.padded(patch) - function(*padded_centres(field.mesh, patch, field.ghosts))).max()
        for patch in patches(field.mesh)
    )


@pytest.mark.parametrize("seed", range(24))
def test_a_plane_is_exact_and_noise_stays_in_its_range_whatever_the_boxes(seed):
    arguments, ghosts = random_hierarchy_arguments(seed), 1 + seed // 3 % 4 + 3 * (seed > 17)
    slopes = np.where(arguments["periodic"], 0, [2, -3, 0.5][: len(arguments["cells"])])

    def plane(*points):
        return 1 + sum(slope * along for slope, along in zip(slopes, points, strict=True))

    found = []
    for max_box in (arguments["max_box"], 64):
        state = filled(Hierarchy(**arguments | {"max_box": max_box}), plane, noise, ghosts=ghosts)
        state.fill_ghosts([Dirichlet(plane), "even"])
        found.append(bits(state, ghosts))
    assert found[0] == found[1]
    assert worst(state.component(0), plane) < 1e-12 or ghosts > min(arguments["cells"])
    assert worst(state.component(1), lambda *_: 0.5) <= 0.5


@pytest.mark.parametrize("cells", [(7, 5), (2, 3), (1, 2)])
def test_reflections_and_periodic_images_are_those_of_numpy(cells):
    mesh = Hierarchy((0, 0, 0), (1, 1, 1), (*cells, 3), periodic=(False, False, True), max_box=4)
    state = filled(mesh, noise, noise, ghosts=5)
    state.fill_ghosts({"x": ["even", "odd"], "all": "even"})
    inside = np.pad(on_levels(state)[0], [(0, 0), (0, 0), (5, 5), (0, 0)], "wrap")
    expected = np.pad(inside, [(5, 5), (5, 5), (0, 0), (0, 0)], "symmetric")
    expected[..., 1] *= (-1.0) ** (np.arange(-5, cells[0] + 5) // cells[0])[:, None, None]
    np.testing.assert_array_equal(on_levels(state, 5)[0], expected)


def test_gradients_robin_conditions_and_data_in_time():
    def plane(x, y):
        return 2 + 3 * x - y

    state = filled(Hierarchy((0, 0), (1, 1), (16, 16), refine=TIGHT), plane, ghosts=4)
    walls = {
        "x_lower": Neumann(-3),
        "x_upper": Robin(2, 0.5, "2*(t + 3 - y) + 1.5"),
        "y_lower": Dirichlet(lambda x, t: t + 3 * np.sqrt(x) ** 2),  # which is not asked for beyond the domain
        "y_upper": Neumann(lambda x, y: -y),
    }
    state.fill_ghosts(walls, time=2)
    assert worst(state, plane) < 1e-13


def test_a_users_function_sees_the_place_the_time_and_the_mirror_image():
    mesh = Hierarchy((0, 0), (1, 1), (16, 16), refine=TIGHT)
    state = filled(mesh, lambda x, y: x + 2 * y, lambda x, y: 5 + 0 * x, ghosts=3)
    state.fill_ghosts({"all": lambda x, y, t, inside: [x + t * y, inside[:, 1]]}, time=2)
    assert worst(state.component(0), lambda x, y: x + 2 * y) < 1e-14
    state.fill_ghosts([lambda x, y, inside: x + 2 * y + inside[:, 1] - 5, lambda inside: inside[:, 1]])
    assert worst(state.component(0), lambda x, y: x + 2 * y) < 1e-14
    assert worst(state.component(1), lambda *_: 5) == 0


@pytest.mark.parametrize(("coordinates", "ratio"), [("cartesian", 2), ("axisymmetric", 4), ("cartesian", (1, 2))])
def test_the_ghosts_over_a_coarse_cell_hold_its_integral(coordinates, ratio):
    refine = [Refinement(1, (0.125, 0.25), (0.5, 0.75))]
    mesh = Hierarchy((0, 0), (1, 1), (16, 16), refine=refine, coordinates=coordinates, ratio=ratio)
    state = filled(mesh, lambda x, y: np.sin(5 * x + y) + 0.1 * noise(x, y), ghosts=4)
    state.average_down()
    state.fill_ghosts("even")
    coarse, fine = (each[4:-4, 4:-4] for each in on_levels(state, 4))
    (rx, ry), weights = mesh.ratio[:2], np.ones_like(fine)
    if coordinates == "axisymmetric":
        weights *= np.arange(len(fine))[:, None] + 0.5
    means = np.divide(*(each.reshape(16, rx, 16, ry).sum(axis=(1, 3)) for each in (fine * weights, weights)))
    assert np.isfinite(means).sum() > 6 * 8
    assert np.nanmax(abs(means - coarse)) < 1e-15


def test_interpolation_is_of_second_order():
    def wave(x, y):
        return np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)

    errors = []
    for size in (32, 64):
        mesh = Hierarchy((0, 0), (1, 1), (size, size), periodic=True, refine=[Refinement(1, (0, 0), (0.25, 0.5))])
        (state := filled(mesh, wave, ghosts=2)).fill_ghosts()
        errors.append(worst(state, wave))
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.2


def test_coarser_levels_between_two_times():
    def at(time):
        return lambda x, y: time * x - y

    mesh = Hierarchy((0, 0), (1, 1), (16, 16), refine=TIGHT)
    earlier, later, state = filled(mesh, at(1)), filled(mesh, at(3), ghosts=6), Field(mesh, ghosts=6)
    for patch in mesh.levels[3].local_patches:
        state[patch] = at(1.5)(*patch.centres())
    state.fill_ghosts(Dirichlet("t*x - y"), time=1.5, level=3, between=((1, earlier), ([3, 3, 3], later)))
    for patch in patches(mesh):
        wanted = at(1.5)(*padded_centres(mesh, patch, 6)) * (patch.level == 3)
        np.testing.assert_allclose(state.padded(patch), wanted, atol=1e-14)


def test_the_axis_reflects_whatever_holds_on_the_walls():
    state = filled(Hierarchy((0, 0), (1, 1), (4, 4), coordinates="axisymmetric"), noise, noise)
    state.fill_ghosts([Dirichlet(7), {"r_lower": "odd", "all": "even"}])
    (values,) = on_levels(state, 1)
    np.testing.assert_array_equal(values[0, 1:-1], values[1, 1:-1] * [1, -1])


@pytest.mark.parametrize(
    ("boundary", "options", "message"),
    [
        (None, {}, "no condition for the side x_lower"),
        ({"x_lower": "even"}, {}, "no condition for the side x_upper"),
        ({"x_low": "even"}, {}, "did you mean 'x_lower'"),
        ({"y": "even", "all": "odd"}, {}, "periodic along y"),
        (["even"], {}, "lists 1 components, but the field has 2"),
        ("wall", {}, "must be Dirichlet, Neumann, Robin, 'even', 'odd' or a function"),
        (Dirichlet("log(x)"), {}, "NaN or infinite near x = -0.0625"),
        (lambda x, y: x, {}, "a list with an entry for each of the 2 components"),
        (lambda a, b, c: 0, {}, "name its parameters from x, y, t, inside"),
        ("even", {"level": 2}, "there is no level 2"),
        ("even", {"between": (0, 1)}, "two times, each with its Field"),
    ],
)
def test_bad_input(boundary, options, message):
    mesh = Hierarchy((0, 0), (1, 1), (8, 8), periodic=(False, True), refine=[Refinement(1, (0, 0), (0.5, 0.5))])
    with pytest.raises(InputError, match=message):
        Field(mesh, components=2).fill_ghosts(boundary, **options)


def test_too_few_ghosts_a_field_of_another_mesh_and_a_time_out_of_range():
    state, other = (
        Field(Hierarchy((0,), (1,), (8,), refine=[Refinement(1, (0,), (0.5,))]), ghosts=2) for _ in range(2)
    )
    with pytest.raises(InputError, match="3 ghosts are needed, but the field has 2"):
        state.padded(patches(state.mesh)[0], 3)
    with pytest.raises(InputError, match="lives on another mesh"):
        state.fill_ghosts("odd", between=((0, other), (1, state)))
    with pytest.raises(InputError, match="time must lie between 0 and 1, but is 2"):
        state.fill_ghosts("odd", time=2, between=((0, state), (1, state)))


@pytest.mark.parametrize(("dimension", "ratio"), [(2, 2), (2, 4), (3, 2)])
def test_a_wall_at_zero_makes_no_ghost_inside_the_domain_negative(dimension, ratio):
    corner = Refinement(1, (0.25, 0, 0)[:dimension], (0.5, 0.5, 0.5)[:dimension])
    mesh = Hierarchy([0] * dimension, [1] * dimension, [16] * dimension, ratio=ratio, refine=[corner])
    field = filled(mesh, lambda *at: noise(*at) ** 4, ghosts=4)
    field.fill_ghosts({"all": Dirichlet(0), "y_upper": "even"})
    assert np.nanmin(on_levels(field, 4)[1][(slice(4, -4),) * dimension]) >= 0


def test_a_mistyped_side_is_found_at_any_depth():
    with pytest.raises(InputError, match="no side 'x_lowr'"):
        Field(Hierarchy((0,), (1,), (8,)), components=2).fill_ghosts({"all": [{"all": "even", "x_lowr": "odd"}, "odd"]})
