"""Components, arithmetic, functions over blocks, and such fields in the solver."""

import numba
import numpy as np
import pytest
from hosts import faces
from schemes import bits, filled, noise, on_levels, patches

import amrmg
from amrmg import Dirichlet, Equation, FaceField, Field, Hierarchy, InputError, Refinement, Solver


def refined(**options):
    return Hierarchy((0, 0), (2, 1), (16, 8), refine=[Refinement(2, (0.5, 0.25), (1.25, 0.5))], max_box=4, **options)


def test_reductions_give_one_value_for_each_component():
    state = filled(refined(), lambda x, y: x + 0 * y, lambda x, y: 1 - y + 0 * x, ghosts=3)
    np.testing.assert_allclose([state.integral(), state.min(), state.max()], [[2, 1], [1 / 16] * 2, [31 / 16, 31 / 32]])
    state.component(1).assign(np.nan)
    assert np.isnan(state.max()).tolist() == [False, True]
    assert Field(state.mesh, components=1, ghosts=0).integral().shape == (1,)


def test_arithmetic_is_numpys():
    mesh = refined()
    state, weight = filled(mesh, noise, np.add, ghosts=3), filled(mesh, lambda x, y: 1 + x * y)

    def work(a, b):
        c = np.maximum(2 / b * a**2 - [1, 2], -abs(a)) + np.greater(a, 0.5) + np.float64(3) * np.sqrt(b)
        c -= 1 - a
        c /= b
        return c

    found = work(state, weight)
    assert (found.components, found.ghosts) == (2, 1)
    for level, a, b in zip(on_levels(found), on_levels(state), on_levels(weight), strict=True):
        np.testing.assert_array_equal(level, work(a, b[..., None]))
    assert bits(Field(mesh, components=2, ghosts=2).assign(state)) == bits(state)
    assert len({state, state.copy()}) == 2


def test_arithmetic_on_faces():
    velocity = faces(refined(), lambda x, y: x + 0 * y, lambda x, y: 3 * y + 0 * x)
    fluxes = FaceField(velocity.mesh, components=2).assign([1, -2]) * velocity
    divergence = fluxes.divergence()
    np.testing.assert_allclose([divergence.min(), divergence.max()], [[4, -8]] * 2)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda state: state + Field(refined()), "lives on another mesh"),
        (lambda state: state + Field(state.mesh, components=3), "2 components and 3 components do not match"),
        (lambda state: Field(state.mesh).assign(state), "do not match"),
        (lambda state: state * FaceField(state.mesh), "must be a Field"),
        (lambda state: state * [1, 2, 3], "one number for each component"),
        (lambda state: np.add.reduce(state), "only elementwise"),
        (lambda state: state.component(2), "no component 2"),
        (lambda state: state.to_vector(), r"field.component\(n\)"),
        (lambda state: state.plot("unused.png"), r"field.component\(n\)"),
        (lambda state: Solver(Equation(source=state, boundary=Dirichlet(0)), state.mesh), r"field.component\(n\)"),
        (lambda state: Solver(Equation(boundary=Dirichlet(0)), state.mesh).solve(state), r"field.component\(n\)"),
        (lambda state: amrmg.for_each_block(print, state, Field(refined())), "argument 2 .* another mesh"),
        (lambda state: amrmg.for_each_block(print, state, ghosts=2), "2 ghosts are needed"),
        (lambda state: Field(refined(centering="node"), ghosts=2), "centering = 'node'"),
    ],
)
def test_bad_input(work, message):
    with pytest.raises(InputError, match=message):
        work(Field(refined(), components=2))


@pytest.mark.parametrize("ghosts", [0, 1, 2, 4])
@pytest.mark.parametrize("terms", [{}, {"velocity": [3, 1]}, {"diffusion": "where(x < 1, 1, 1e3)"}, {"reaction": "u"}])
def test_the_solver_takes_a_component_whatever_lies_in_its_ghosts(ghosts, terms):
    mesh = refined()
    state = filled(mesh, np.add, noise, ghosts=ghosts)
    state *= state / state  # which is NaN outside the cells
    plain, source, results = (part.moved_to(mesh) * 1 for part in map(state.component, (0, 1))), state.component(1), []
    for u, given in (map(Field.assign, (Field(mesh), Field(mesh)), plain), (state.component(0), source)):
        results.append(Solver(Equation(source=given, boundary=Dirichlet(0), **terms), mesh).solve(u).solution)
    np.testing.assert_allclose(results[0].to_vector(), state.component(0).to_vector(), rtol=0, atol=1e-10)


@numba.njit
def laplacian(block, u, out, factor):
    g, (hx, hy) = block.ghosts, block.spacing
    for j in range(block.shape[1]):
        for i in range(block.shape[0]):
            x, here = block.origin[0] + (block.start[0] + i + 0.5) * hx, u[i + g, j + g]
            across = (u[i + g, j + g - 1] - 2 * here + u[i + g, j + g + 1]) / hy**2
            out[i, j] = factor * (across + (u[i + g - 1, j + g] - 2 * here + u[i + g + 1, j + g]) / hx**2) + x
    return block.shape[0] * block.shape[1]


def test_a_numba_function_is_called_once_for_each_block_not_patch():
    mesh = Hierarchy((1, 0), (2, 1), (32, 16), max_box=4)
    u, out = filled(mesh, lambda x, y: x * x + 2 * y * y, ghosts=3), Field(mesh, ghosts=0)
    u.fill_ghosts(lambda x, y: x * x + 2 * y * y)
    assert amrmg.for_each_block(laplacian, u, out, 0.5) == [512]
    assert len(patches(mesh)) == 32
    assert abs(out - filled(mesh, lambda x, y: 3 + x + 0 * y)).max() < 1e-11


def test_blocks_know_their_cells_and_faces():
    def set_values(block, u, flux):
        x, y = block.centres(block.ghosts)
        u[...] = x * y
        assert u[block.inside].shape == block.shape
        for axis, values in enumerate(flux):
            values[...] = block.faces(axis)[axis] ** 2

    u, flux = Field(mesh := refined(), ghosts=2), FaceField(mesh)
    amrmg.for_each_block(set_values, u, flux, ghosts=1)
    assert bits(u) == bits(filled(mesh, np.multiply))
    assert abs(flux.divergence() - 2 * filled(mesh, np.add)).max() < 1e-13
    assert set(amrmg.for_each_block(lambda block, _: block.level, u, level=1)) == {1}


def test_comparisons_are_masks_and_never_one_truth():
    u = filled(Hierarchy((0,), (1,), (8,)), lambda x: x)
    middle = (u > 0.25) & ~(u >= 0.75) | (u < 0)
    assert middle.integral() == 0.5
    assert np.where(middle, u, -1).integral() == 0.25 - 0.5
    assert np.clip(u, 0.25, +u / 2 + 0.25).integral() == pytest.approx(15 / 32)
    assert np.clip(-u, -0.5, None, out=middle).min() == -0.5
    assert abs(faces(u.mesh, lambda x: 0.25 - x)).max() == 0.75
    assert u
    assert u != u.copy()
    with pytest.raises(InputError, match="true in some cells only"):
        bool(np.isnan(u))
    with pytest.raises(InputError, match=r"use np\.equal"):
        u * (u == 1)
    with pytest.raises(InputError, match=r"np\.mean does not take fields"):
        np.mean(u)


@pytest.mark.parametrize("least", [0, 1e-30])
def test_what_arithmetic_leaves_between_the_faces_does_not_reach_a_projection(least):
    mesh = Hierarchy((0, 0), (1, 1), (16, 16), periodic=True, refine=[Refinement(1, (0.25, 0.25), (0.5, 0.75))])
    density = faces(mesh, lambda x, y: 2 + 0 * x, lambda x, y: 2 + 0 * x)
    momentum = faces(mesh, lambda x, y: np.sin(2 * np.pi * x), lambda x, y: 0 * x)
    velocity = (momentum + 1) / np.maximum(density, least)
    Solver(Equation(diffusion=1 / np.maximum(density, least)), mesh).project(velocity)
    assert abs(velocity.divergence()).max() < 1e-8
