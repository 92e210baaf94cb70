"""Fluxes and tensors where the diffusion jumps."""

import numpy as np
import pytest
from balance_problems import EXACT, box, error_of, order

import amrmg
from amrmg import Dirichlet, Equation, Field, Hierarchy, Influx, Neumann, Solver, Time

THROUGH_X = {"x_lower": Dirichlet(0), "x_upper": Dirichlet(1), "y": Influx(0)}


def in_every_form(mesh, formula):
    """Yields a conductivity as an expression and as a Field."""

    def function(x, y):
        return eval(formula) + 0 * x * y

    yield formula
    field = Field(mesh)
    for level in mesh.levels:
        for patch in level.local_patches:
            field[patch][...] = function(*patch.centres())
    yield field


def tensor(share):
    return [["k", f"{share}*k"], [f"{share}*k", "k"]]


def test_layers_of_a_tensor_have_their_exact_solution():
    def exact(x, y):  # the flux across the layers is 1
        return y + (x - 0.5) * np.where(x < 0.5, 1 - 0.5, 1e-3 - 0.5)

    mesh = box(2, 16)
    for k in in_every_form(mesh, "1 + 999*(x > 0.5)"):
        result = amrmg.solve(
            Equation(diffusion=tensor(0.5), parameters={"k": k}, exact=exact, source=0, boundary=EXACT), mesh
        )
        assert error_of(result) < 5e-3
        assert result.cycles < 25


@pytest.mark.parametrize(("contrast", "share", "flow"), [(100, 0.3, 1.732), (1000, 0.1, 1.792)])
def test_a_disc_in_a_tensor_has_the_heat_flow_of_finite_elements(contrast, share, flow):
    # The flows are those of linear elements on 256 x 256 squares.
    mesh = box(2, 32)
    for k in in_every_form(mesh, f"1 + {contrast - 1}*((x - 0.5)**2 + (y - 0.5)**2 < 0.09)"):
        result = amrmg.solve(Equation(diffusion=tensor(share), parameters={"k": k}, boundary=THROUGH_X), mesh)
        assert result.books["u"]["influx"]["x_upper"] == pytest.approx(flow, rel=0.015)
        assert 0 < result.solution.min() < result.solution.max() < 1
        assert result.cycles < 25


@pytest.mark.parametrize(("layer", "share"), [("x > 0.5", 0.5), ("x > 0.71", 0.29), ("0.505 < x < 0.51", 0.005)])
def test_the_cell_problem_of_homogenisation_gives_the_harmonic_mean(layer, share):
    mesh = Hierarchy((0,), (1,), (32,), periodic=True)
    solver = Solver(Equation(diffusion="k", flux=["-k"], parameters={"k": f"where({layer}, 1e-3, 1)"}), mesh)
    solver.solve(u := Field(mesh))
    assert -solver.fluxes(u)[mesh.levels[0].local_patches[0]][0] == pytest.approx(
        1 / (1 - share + 1e3 * share), rel=1e-4
    )


@pytest.mark.parametrize(
    "carried", [{"flux": ["-k*p_x*c", "-k*(p_y + 1)*c"]}, {"velocity": ["-k*p_x", "-k*(p_y + 1)"]}]
)
def test_darcys_flow_around_an_obstacle_is_free_of_divergence(carried):
    mesh = box(2, 16)
    for k in in_every_form(mesh, "1 - 0.999*((x - 0.5)**2 + (y - 0.45)**2 < 0.07)"):
        walls = {"x_lower": Dirichlet("1 - y"), "x_upper": Dirichlet("-y"), "y": Dirichlet("1 - x - y")}
        pressure = Equation(name="p", diffusion="k", flux=[0, "-k"], parameters={"k": k}, boundary=walls)
        tracer = Equation(name="c", diffusion=0.05, parameters={"k": k}, boundary=Dirichlet(1), **carried)
        result = amrmg.solve([pressure, tracer], mesh)
        assert (result.fields["c"].min(), result.fields["c"].max()) == pytest.approx((1, 1), abs=0.02)


@pytest.mark.parametrize("gravity", [0, 1])
def test_darcys_flow_does_not_leak_where_a_jump_meets_a_closed_wall(gravity):
    mesh = box(2, 16)
    for k in in_every_form(mesh, "1 - 0.999*(x + y/2 > 0.7)"):
        pressure = Equation(name="p", diffusion="k", flux=[0, f"-{gravity}*k"], parameters={"k": k}, boundary=THROUGH_X)
        walls = {"x": Dirichlet(1), "y": Influx(0)}
        flow = ["-k*p_x", f"-k*(p_y + {gravity})"]
        tracer = Equation(name="c", diffusion=0.01, velocity=flow, parameters={"k": k}, boundary=walls)
        found = amrmg.solve([pressure, tracer], mesh).fields["c"]
        assert (found.min(), found.max()) == pytest.approx((1, 1), abs=1e-3)


def test_second_order_where_a_diffusion_could_jump_but_is_smooth():
    k = "(1 + x*y + where(x > 2, 1, 0))"
    equation = Equation(diffusion=tensor(0.6), parameters={"k": k}, exact="sin(3*x + 2*y)", boundary=EXACT)
    assert order(equation)[0] == pytest.approx(2, abs=0.25)


def test_rain_through_layered_soil_keeps_its_rate():
    k = "where(x > 0.5, 1, 1e-2)*exp(u)"
    walls = {"x_lower": Neumann(0), "x_upper": Influx(1e-3)}
    equation = Equation(diffusion=k, flux=[f"-{k}"], storage="exp(u)", initial=-2, boundary=walls)
    result = amrmg.solve(equation, Hierarchy((0,), (1,), (32,)), time=Time(end=1e3))
    # exp(u) is 0.1 in the lower layer, and falls from there towards 1e-3 in the upper one.
    assert np.exp(result.solution.min()) == pytest.approx(1e-3 + 0.099 * np.exp(-(0.5 - 1 / 64)), rel=2e-3)
