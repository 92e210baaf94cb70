"""Many bubbles: finding them, and what relaxing them as wholes does to the cycles and the answer."""

import numpy as np
import pytest
from composite import as_vector, field_of
from robustness import nested
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, Solver, Time, solve
from amrmg.equations.checking import check_equation
from amrmg.multigrid.island_search import find_islands
from amrmg.operators.composite import CompositeOperator
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.storage import storage_of

SOURCE = "cos(pi*x)*cos(2*pi*y)"


def random_gas(cells, count, seed):
    random, centres = np.random.default_rng(seed), (np.indices(cells).T + 0.5) / cells
    gas = np.zeros(centres.shape[:-1], dtype=bool)
    for _ in range(count):
        gas |= np.linalg.norm(centres - random.random(len(cells)), axis=-1) < random.uniform(1, 3) / cells[0]
    return gas.T


def field_from(values, mesh):
    def look_up(*x):
        return values[tuple((along * count).astype(int) for along, count in zip(x, values.shape, strict=True))]

    return field_of(mesh, look_up)


def foam(mesh):
    return field_from(np.where(random_gas((96, 96), 80, 6), 1, 1e-3), mesh)


@pytest.mark.parametrize("cells", [(50, 41), (20, 23, 17)])
def test_the_islands_are_the_connected_parts_of_the_gas(cells):
    gas, mesh = random_gas(cells, 30, 1), Hierarchy(**nested(cells, levels=0))
    equation = Equation(diffusion=field_from(np.where(gas, 1, 1e-3), mesh), source=0, boundary=Neumann(0))
    terms = check_equation(equation, mesh.domain)
    load_kernels(mesh.comm, ["core", "islands"])
    operator = CompositeOperator(storage_of(mesh, 1), 1)
    operator.set_fields(terms.scope.fields, terms.diffusion)
    operator.set_coefficients(terms)
    sizes = np.bincount(ndimage.label(gas)[0].ravel())[1:]
    assert sorted(find_islands(operator.levels[0], 1).sizes) == sorted(sizes[sizes > 1])


def test_the_answer_is_that_of_the_assembled_matrix():
    size = 96
    diffusion = np.where(random_gas((size, size), 120, 2), 1, 1e-3)
    mesh = Hierarchy((0, 0), (1, 1), (size, size), periodic=True)
    result = solve(Equation(diffusion=field_from(diffusion, mesh), reaction=0.01, source=SOURCE), mesh)
    assert "islands" in result.method
    numbers, matrix = np.arange(size * size).reshape(size, size), 0.01 * sparse.eye_array(size * size)
    for axis in range(2):
        rise = sparse.eye_array(size * size, format="csr")[np.roll(numbers, 1, axis).ravel()] - sparse.eye_array(
            size**2
        )
        faces = 2 / (1 / diffusion + 1 / np.roll(diffusion, 1, axis))
        matrix = matrix + size**2 * rise.T @ sparse.diags_array(faces.ravel()) @ rise
    x = (np.arange(size) + 0.5) / size
    truth = spsolve(matrix.tocsc(), np.outer(np.cos(np.pi * x), np.cos(2 * np.pi * x)).ravel())
    np.testing.assert_allclose(as_vector(result.solution), truth.reshape(size, size).T.ravel(), rtol=0, atol=1e-7)


def test_150_bubbles_in_a_closed_box():
    mesh = Hierarchy((0, 0, 0), (1, 1, 1), (40, 40, 40))
    diffusion = field_from(np.where(random_gas((40, 40, 40), 150, 3), 1, 1e-3), mesh)
    assert solve(Equation(diffusion=diffusion, source=SOURCE, boundary=Neumann(0)), mesh).cycles <= 30


@pytest.mark.parametrize(
    ("mesh", "options"),
    [
        (nested((96, 96), levels=2), {}),
        (nested((81, 75), ratio=4), {}),
        (nested((96, 96), coordinates="axisymmetric"), {}),
        (nested((96, 96), periodic=(True, False)), {"cycle": "W"}),
        (nested((96, 96)), {"smoother": "ilu"}),
    ],
)
def test_other_meshes_and_methods(mesh, options):
    mesh = Hierarchy(**mesh)
    equation = Equation(diffusion=foam(mesh), source=1, boundary=Dirichlet(0))
    result = solve(equation, mesh, rtol=1e-8, **options)
    assert "islands" in result.method
    assert result.cycles <= 24


def test_an_update_finds_the_bubbles_where_they_now_are():
    mesh = Hierarchy((0, 0), (1, 1), (96, 96))
    before, after = (field_from(np.where(random_gas((96, 96), 100, seed), 1, 1e-3), mesh) for seed in (4, 5))
    solver = Solver(Equation(diffusion=before, source=SOURCE, boundary=Neumann(0)), mesh)
    solver.solve()
    solver.update(diffusion=after)
    fresh = solve(Equation(diffusion=after, source=SOURCE, boundary=Neumann(0)), mesh)
    assert solver.solve().residuals == fresh.residuals


def test_steps_in_time_relax_islands_too():
    mesh = Hierarchy((0, 0), (1, 1), (96, 96))
    equation = Equation(diffusion=foam(mesh), source=1, initial=0, boundary=Dirichlet(0))
    result = solve(equation, mesh, time=Time(end=200, step=100, order=1))
    assert "islands" in result.method
    assert result.cycles <= 24


def test_a_smooth_diffusion_has_no_islands_however_coarse_grids_show_it():
    equation = Equation(diffusion="exp(6*sin(60*x)*sin(60*y))", source=1, boundary=Dirichlet(0))
    assert "islands" not in solve(equation, Hierarchy((0, 0), (1, 1), (256, 256)), rtol=1e-3).method
