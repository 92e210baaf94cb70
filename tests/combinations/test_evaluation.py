"""`apply`, `residual` and `fluxes` for nonlinear equations, systems, order 4 and runs in time."""

import math

import numpy as np
import pytest
from composite import as_vector, field_of
from evolving import CORNER, WARMING, square
from hosts import cell_error, face_error

from amrmg import Adapt, Dirichlet, Equation, FaceField, Field, InputError, Neumann, Solver, Stepper, Time

HELD = Dirichlet(0)
PAIR = [
    Equation(diffusion="1 + v**2", source="3 - 9*(u - v)", boundary=HELD),
    Equation(name="v", diffusion=0.3, source="9*(u - v) + 1", boundary=HELD),
]


def wave(x, y):
    return np.sin(2 * x + y)


@pytest.mark.parametrize(
    "terms",
    [
        {"diffusion": "1 + u**2"},
        {"potential": "u + u**3/3"},
        {"diffusion": "where(x < 0.43, 30, 1)*exp(u)"},
        {"diffusion": lambda x, y: np.where(x < 0.25, 30, 1), "reaction": "1e-30*u"},
    ],
)
@pytest.mark.parametrize("method", ["newton", "fas"])
def test_nonlinear_fluxes_balance_the_source_in_every_cell(terms, method):
    equation, mesh = Equation(source=10, boundary=HELD, **terms), square()
    u = Solver(equation, mesh, nonlinear=method).solve().solution
    solver = Solver(equation, mesh, nonlinear=method)  # one that has not yet solved
    np.testing.assert_allclose(as_vector(solver.fluxes(u).divergence()), 10, rtol=1e-6)
    np.testing.assert_allclose(as_vector(solver.apply(u)), 10, rtol=1e-6)
    np.testing.assert_allclose(as_vector(solver.residual(u)), 0, atol=1e-5)


def test_the_left_side_has_the_reaction_and_the_flow_but_not_the_source():
    equation = Equation(velocity=["u", 0], reaction="1 + u", source="exp(u)", boundary=Dirichlet("x + 2*y"))
    mesh = square(refine=[])
    solver, u = Solver(equation, mesh), field_of(mesh, lambda x, y: x + 2 * y)
    values = as_vector(u)
    np.testing.assert_allclose(as_vector(solver.apply(u)), values + (1 + values) * values, atol=1e-9)
    np.testing.assert_allclose(as_vector(solver.residual(u)), np.exp(values) - (2 + values) * values, atol=1e-9)


def test_a_system_takes_and_gives_mappings():
    solver = Solver(PAIR, square())
    fields = solver.solve().fields
    out = FaceField(solver.mesh)
    fluxes, sides, residuals = solver.fluxes(fields, {"v": out}), solver.apply(fields), solver.residual(fields)
    assert fluxes["v"] is out
    assert sum(each.divergence().integral() for each in fluxes.values()) == pytest.approx(4, rel=1e-8)
    exchange = 9 * (as_vector(fields["u"]) - as_vector(fields["v"]))
    np.testing.assert_allclose(as_vector(sides["u"]), 3 - exchange, atol=1e-6)
    np.testing.assert_allclose(as_vector(residuals["v"]), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("u", "message"),
    [(lambda mesh: Field(mesh), "must map the names"), (lambda mesh: {"u": Field(mesh)}, "none for v")],
)
def test_a_system_needs_every_unknown(u, message):
    solver = Solver(PAIR, square())
    with pytest.raises(InputError, match=message):
        solver.fluxes(u(solver.mesh))


@pytest.mark.parametrize("order", [2, 4])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_fluxes_have_the_order_of_the_scheme(order, nonlinear):
    def diffusion(x, y):
        return 2 + x * y + nonlinear * wave(x, y)

    def error(cells):
        equation = Equation(diffusion="2 + x*y" + " + u" * nonlinear, exact="sin(2*x + y)", boundary=Dirichlet("exact"))
        solver = Solver(equation, square(cells, refine=[] if order == 2 else CORNER), order=order)
        exact = (lambda x, y, k=k: -k * diffusion(x, y) * np.cos(2 * x + y) for k in (2, 1))
        return face_error(solver.fluxes(solver.solve().solution), *exact)

    assert order - 0.4 < math.log2(error(32) / error(64)) < order + 1.3


def test_the_left_side_of_a_nonlinear_equation_is_fourth_order_inside():
    def error(cells):
        mesh = square(cells, refine=[], periodic=(True, True))
        solver = Solver(Equation(reaction="1 + u**2", source="u_x"), mesh, order=4)
        left = solver.apply(field_of(mesh, lambda x, y: np.sin(2 * np.pi * x)))
        return cell_error(left, lambda x, y: np.sin(2 * np.pi * x) * (4 * np.pi**2 + 1 + np.sin(2 * np.pi * x) ** 2))

    assert math.log2(error(16) / error(32)) == pytest.approx(4, abs=0.2)


def test_the_fluxes_of_a_step_account_for_what_it_stored():
    stepper = Stepper(
        Equation(diffusion="1 + u", source=2, boundary=Dirichlet("t")), square(), Time(end=1, step=0.1, order=1)
    )
    before, after = stepper.advance(0.2), stepper.advance(0.3)
    rate = (as_vector(after.solution) - as_vector(before.solution)) / 0.1
    np.testing.assert_allclose(2 - as_vector(stepper.fluxes().divergence()), rate, atol=1e-6)
    np.testing.assert_allclose(as_vector(stepper.residual(after)), rate, atol=1e-6)
    np.testing.assert_allclose(as_vector(stepper.apply(after)), 2 - rate, atol=1e-6)


def test_a_result_between_two_steps_is_evaluated_at_its_own_time():
    equation = Equation(diffusion="1 + 9*t", source=0, initial="x", boundary=Dirichlet("x"))
    stepper = Stepper(equation, square(), Time(end=1, step=0.25))
    result = stepper.advance(0.3)
    assert face_error(stepper.fluxes(result), lambda x, y: -3.7, lambda x, y: 0) < 1e-8
    assert stepper.reported_time == 0.3


WAVE = Equation(inertia=1, initial="sin(pi*x)*sin(pi*y)", boundary=HELD)
MELTING = Equation(capacity="1 + 5*exp(-100*(u - 0.3)**2)", source=9, boundary=Neumann(0))


@pytest.mark.parametrize("equations", [WARMING, PAIR, WAVE, MELTING])
def test_evaluating_does_not_change_a_run(equations):
    def run(monitor):
        return as_vector(Stepper(equations, square(), Time(end=0.05, rtol=1e-2)).advance(monitor=monitor).solution)

    np.testing.assert_array_equal(run(lambda stepper: (stepper.fluxes(), stepper.apply())), run(None))


def test_a_result_from_an_earlier_mesh_is_refused():
    adapt = Adapt(indicator="abs(x - 2*t) < 0.1", max_level=1)
    stepper = Stepper(Equation(source=1, boundary=HELD), square(refine=[]), Time(end=0.5, step=0.1), adapt=adapt)
    early = stepper.advance(0.1)
    stepper.advance()
    with pytest.raises(InputError, match="the mesh has changed"):
        stepper.fluxes(early)
