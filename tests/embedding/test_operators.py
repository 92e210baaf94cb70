"""Fluxes, projections, jumps in Fields and the SciPy operators, against solutions known in closed form."""

import numpy as np
import pytest
from hosts import AWKWARD, CUBES, NESTED, cell_error, cells, face_error, faces, host_mesh
from scipy.sparse.linalg import gmres

from amrmg import Dirichlet, Equation, Field, InputError, Neumann, Robin, Solver

QUADRATIC = "1 + x - 2*x*x + 3*x*y + y*y"
MIXED = {"all": Dirichlet("exact"), "x_upper": Neumann("exact"), "y_lower": Robin(2, 0.5, "exact")}


def quadratic(x, y, *_):
    return 1 + x - 2 * x * x + 3 * x * y + y * y


@pytest.mark.parametrize("velocity", [None, [1, -2]])
def test_apply_residual_and_fluxes_are_exact_for_a_quadratic(velocity):
    mesh = host_mesh([NESTED[0], [((8, 0), (31, 19))], [((24, 0), (63, 23))]])
    solver = Solver(Equation(diffusion=3, velocity=velocity, reaction=2, exact=QUADRATIC, boundary=MIXED), mesh)
    u = cells(mesh, quadratic)
    assert (
        face_error(solver.fluxes(u), lambda x, y: -3 * (1 - 4 * x + 3 * y), lambda x, y: -3 * (3 * x + 2 * y)) < 1e-11
    )
    if velocity is None:
        assert cell_error(solver.apply(u), lambda x, y: 6 + 2 * quadratic(x, y)) < 1e-9
        assert cell_error(solver.residual(u), lambda *_: 0) < 1e-9
        assert cell_error(solver.residual(u, u), lambda x, y: -6 - quadratic(x, y)) < 1e-9
    assert cell_error(u, quadratic) == 0


@pytest.mark.parametrize(("boxes", "settings"), [(AWKWARD, {}), (CUBES, {}), (NESTED, {"coordinates": "axisymmetric"})])
def test_the_fluxes_are_those_that_the_operator_balances(boxes, settings):
    mesh = host_mesh(boxes, **settings)
    u = Field.from_vector(mesh, np.random.default_rng(0).random(len(Field(mesh).to_vector())))
    diffusion = cells(mesh, lambda x, y, *_: 1 + x + 50 * (y > 0.5))
    solver = Solver(Equation(diffusion=diffusion, boundary=Robin(1, 2, 3)), mesh)
    np.testing.assert_allclose(solver.fluxes(u).divergence().to_vector(), solver.apply(u).to_vector(), atol=1e-7)


@pytest.mark.parametrize("on_faces", [False, True])
@pytest.mark.parametrize("contrast", [1.3, 1000, 1e-3])
@pytest.mark.parametrize("ratio", [2, 4])
@pytest.mark.parametrize("edge", [0.25, 0.5, 0.75])  # on the patch's lower edge, across it, and on its upper edge
def test_layers_given_as_fields_are_exact(on_faces, contrast, ratio, edge):
    mesh = host_mesh([NESTED[0], [((4 * ratio,) * 2, (12 * ratio - 1,) * 2)]], ratio=ratio)

    def layers(x, _y):
        return np.where(x == edge, 2 / (1 + 1 / contrast), np.where(x < edge, 1.0, contrast))

    def truth(x, _y):
        return (np.minimum(x, edge) + np.maximum(x - edge, 0) / contrast) / (edge + (1 - edge) / contrast)

    boundary = {"x_lower": Dirichlet(0), "x_upper": Dirichlet(1), "y": Neumann(0)}
    solver = Solver(
        Equation(diffusion=(faces if on_faces else cells)(mesh, layers), boundary=boundary), mesh, rtol=1e-14
    )
    assert cell_error(solver.solve().solution, truth) < 1e-9


@pytest.mark.parametrize("kind", [cells, faces])
def test_smooth_coefficients_given_as_fields_are_second_order(kind):
    errors, source = [], "-exp(x + y)*(5*cos(3*x + 2*y) - 13*sin(3*x + 2*y))"
    for n in (16, 32, 64):
        mesh = host_mesh([[((0, 0), (n - 1, n - 1))], [((n // 2, 0), (3 * n // 2 - 1, n - 1))]])
        walls = Dirichlet(faces(mesh, lambda x, y: np.sin(3 * x + 2 * y)))
        equation = Equation(diffusion=kind(mesh, lambda x, y: np.exp(x + y)), source=source, boundary=walls)
        errors.append(cell_error(Solver(equation, mesh).solve().solution, lambda x, y: np.sin(3 * x + 2 * y)))
    assert errors[0] > 3.4 * errors[1] > 3.4**2 * errors[2]


@pytest.mark.parametrize("boxes", [AWKWARD, CUBES])
@pytest.mark.parametrize("outflow", [False, True])
def test_a_projection_leaves_the_wanted_divergence(boxes, outflow):
    mesh = host_mesh(boxes)
    density = cells(mesh, lambda x, y, *_: np.where((x - 0.4) ** 2 + (y - 0.5) ** 2 < 0.05, 1, 7))
    boundary = {"all": Neumann(0)} | ({"x_upper": Dirichlet(0)} if outflow else {})
    solver = Solver(Equation(diffusion="1/rho", parameters={"rho": density}, boundary=boundary), mesh, rtol=1e-11)
    velocity = faces(mesh, lambda *point: np.prod([np.sin(np.pi * along) for along in point], axis=0))

    def expansion(x, *_):
        return x - 0.5 + outflow

    assert solver.project(velocity, cells(mesh, expansion)).cycles <= 16
    assert cell_error(velocity.divergence(), expansion) < 1e-10
    if not outflow:  # what is left to remove is rounding, which need not balance
        for _ in range(3):
            solver.project(velocity)
        assert cell_error(velocity.divergence(), lambda *_: 0) < 1e-12


def test_a_projection_recovers_the_solenoidal_part():
    def swirl(axis, gradient):
        def component(x, y):
            sine, cosine = np.sin(2 * np.pi * (x, y)[axis]), np.cos(2 * np.pi * (y, x)[axis])
            return (1 - 2 * axis) * sine * cosine + gradient * sine * cosine / (2 + np.sin(2 * np.pi * x))

        return component

    errors = []
    for n in (16, 32):
        mesh = host_mesh([[((0, 0), (n - 1, n - 1))], [((0, n // 2), (n - 1, 3 * n // 2 - 1))]], periodic=True)
        velocity = faces(mesh, swirl(0, 1), swirl(1, 1))
        beta = faces(mesh, lambda x, _: 1 / (2 + np.sin(2 * np.pi * x)))
        Solver(Equation(diffusion=beta), mesh, remove_mean=True).project(velocity)
        errors.append(face_error(velocity, swirl(0, 0), swirl(1, 0)))
    assert errors[1] < min(errors[0] / 3, 0.01)


def test_a_closed_box_cannot_expand():
    mesh = host_mesh()
    solver, velocity = Solver(Equation(boundary=Neumann(0)), mesh), faces(mesh, lambda x, y: x * (1 - x) * y * (1 - y))
    with pytest.raises(InputError, match="incompatible"):
        solver.project(velocity, cells(mesh, lambda *_: 1))
    assert face_error(velocity, lambda x, y: x * (1 - x) * y * (1 - y)) == 0


def test_scipy_solves_with_the_operator_and_the_cycle():
    mesh = host_mesh(NESTED)
    solver = Solver(Equation(reaction=1, exact=QUADRATIC, boundary=MIXED), mesh)
    right_side, steps = solver.residual(Field(mesh)).to_vector(), []
    matrix, cycle = solver.linear_operator(), solver.preconditioner()
    found, failed = gmres(matrix, right_side, M=cycle, rtol=1e-11, callback=steps.append, callback_type="pr_norm")
    assert not failed
    assert len(steps) <= 16
    assert cell_error(Field.from_vector(mesh, found), quadratic) < 1e-8
    assert cell_error(solver.solve().solution, quadratic) < 1e-7


def test_fields_are_refused_where_they_make_no_sense():
    mesh = host_mesh()
    on_cells, on_faces = cells(mesh, quadratic), faces(mesh, lambda *_: 1)
    for terms, message in [
        ({"reaction": on_faces}, "needs a Field and not a FaceField"),
        ({"boundary": Robin(on_cells, 1)}, "cannot depend on a field"),
        ({"diffusion": faces(host_mesh(), quadratic)}, "must live on the mesh"),
        ({"diffusion": faces(mesh, lambda x, _: 0.5 - x)}, "must not be negative"),
        ({"diffusion": cells(mesh, lambda x, _: np.where(x > 0.5, np.nan, 1))}, "must be finite"),
    ]:
        with pytest.raises(InputError, match=message):
            Solver(Equation(**{"boundary": Dirichlet(0)} | terms), mesh)
    solver = Solver(Equation(reaction=1, boundary=Dirichlet(0)), mesh)
    with pytest.raises(InputError, match="no reaction"):
        solver.project(on_faces)
    with pytest.raises(InputError, match="velocity must be a FaceField"):
        solver.project(on_cells)
