"""Fluxes on faces: their order, their upwinding, and the cycles that they take."""

import numpy as np
import pytest
from balance_problems import EXACT, along, box, cahn_hilliard, error_of, ions, order, profile

import amrmg
from amrmg import Dirichlet, Equation, Influx, InputError, Neumann, Robin, Solver, Stepper, Time

WAVE = "sin(3*x + 2*y)"


@pytest.mark.parametrize(
    "terms",
    [
        {"flux": ["u*u*(1 + y)", "-3*u*x"]},
        {
            "flux": ["-u_y*u/4", "x"],
            "boundary": {"all": EXACT, "x_upper": Influx("exact"), "y_lower": Neumann("exact")},
        },
        {"diffusion": along((2, 1)), "boundary": {"all": EXACT, "y": Influx("exact")}},
        {"diffusion": [["2 + x", "x*y"], ["x*y", "1 + u*u"]], "boundary": {"all": EXACT, "x": Robin(3, 1, "exact")}},
        {"diffusion": "1 + 0.05*(u_x**2 + u_y**2)"},
        {"velocity": ["u_y", "x"]},
        {"velocity": [1, "y"], "boundary": {"all": EXACT, "y": Influx("exact")}},
        {"velocity": [1, "y"], "bounds": [-1.5, 1.5]},
        {"boundary": {"all": EXACT, "x_upper": Neumann("u_y/4 + 2.5*cos(3*x + 2*y)")}},
    ],
)
def test_second_order_across_patch_edges_and_at_walls(terms):
    assert order(Equation(**{"exact": WAVE, "boundary": EXACT} | terms))[0] == pytest.approx(2, abs=0.25)


def test_the_derived_source_is_that_of_a_calculation_by_hand():
    # For u = exp(x), div(u*u - u') = 2 u*u - u.
    equation = Equation(exact="exp(x)", flux=["u*u"], source="2*exp(2*x) - exp(x)", boundary=EXACT)
    assert order(equation, dimension=1)[0] == pytest.approx(2, abs=0.25)


def test_rings():
    equation = Equation(exact="cos(2*r)*exp(z)", flux=["r*u", "u*u"], diffusion=[[2, "r"], ["r", 1]], boundary=EXACT)
    assert order(equation, coordinates="axisymmetric")[0] == pytest.approx(2, abs=0.25)


def test_scherks_minimal_surface():
    surface = Equation(exact="log(cos(y)/cos(x))", source=0, diffusion="1/sqrt(1 + u_x**2 + u_y**2)", boundary=EXACT)
    found, result = order(surface, cells=64)
    assert found == pytest.approx(2, abs=0.25)
    assert result.cycles <= 25


@pytest.mark.parametrize("direction", [(1, 0.02), (1, 0.4), (1, 1), (-1, 2), (1, 1, 1), (1, 0.4, 0.1)])
def test_a_tensor_of_100_to_1_takes_at_most_30_cycles(direction):
    equation = Equation(diffusion=along(direction), source="1000*exp(-50*(x - 0.4)**2)", boundary=Dirichlet(WAVE))
    assert amrmg.solve(equation, box(len(direction), 128 if len(direction) == 2 else 24)).cycles <= 30


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        ([[1, 0.5], [0.4, 1]], r"must be symmetric, but is \[\[1.0, 0.5\], \[0.4, 1.0\]\] at x = "),
        ([[1, "2*x"], ["2*x", 1]], r"indefinite.* at x = 0\.[56]"),
        ([[1, 0], [0]], "needs 2 entries"),
        ([[1, "3*u"], ["3*u", 1]], "indefinite"),
    ],
)
def test_a_bad_tensor_is_refused_with_its_place(diffusion, message):
    with pytest.raises(InputError, match=message):
        amrmg.solve(Equation(diffusion=diffusion, boundary=Dirichlet(1)), box(2, 16))


def cycles_of_a_step(equations, mesh, step):
    stepper = Stepper(equations, mesh, Time(end=2 * step, step=step, order=1))
    stepper.advance()
    assert stepper.steps == 2
    return stepper.cycles


CROSS_DIFFUSION = [
    Equation(
        name=a,
        initial=start,
        diffusion=0.01,
        flux=[f"-3*({b}*{a}_{x} + {a}*{b}_{x})" for x in "xy"],
        boundary=Influx(0),
    )
    for a, b, start in (("u", "v", "1 + 0.9*cos(pi*x)"), ("v", "u", "1 + 0.9*x*cos(pi*y)"))
]


@pytest.mark.parametrize(
    ("equations", "length", "step", "sizes"),
    [
        (cahn_hilliard("xy", "0.5*cos(2*pi*x)*cos(3*pi*y)"), 1, 1e-3, (32, 128)),
        (cahn_hilliard("xyz", "0.5*cos(2*pi*x)*cos(pi*z)"), 1, 1e-3, (16, 32)),
        (ions("xy", "x*y/25"), 10, 1, (32, 96)),
        (CROSS_DIFFUSION, 1, 0.01, (32, 96)),
    ],
)
def test_cycles_do_not_grow_where_the_highest_derivatives_couple(equations, length, step, sizes):
    coarse, fine = (cycles_of_a_step(equations, box(len(equations[0].flux), each, length), step) for each in sizes)
    assert fine <= min(1.4 * coarse, 45)


def test_a_small_wave_grows_at_cahn_and_hilliards_rate():
    result = amrmg.solve(cahn_hilliard("x", "1e-3*cos(2*pi*x)"), box(1, 128), time=Time(end=0.02, rtol=1e-5))
    k = 2 * np.pi
    assert result.solution.max() == pytest.approx(1e-3 * np.exp(0.02 * (k**2 - 1e-3 * k**4)), rel=2e-3)


def test_a_steady_step_at_a_high_peclet_number_makes_no_oscillation():
    walls = {"all": Dirichlet(0), "x_lower": Dirichlet("y > 0.2")}
    u = amrmg.solve(Equation(diffusion=1e-6, flux=["u", "0.6*u"], boundary=walls), box(2, 32)).solution
    assert -1e-9 < u.min() < u.max() < 1 + 1e-9
    assert u.integral() == pytest.approx(0.5, abs=0.02)


def riemann(equations, end):
    return amrmg.solve(equations, box(1, 100), time=Time(end=end, step=end / 100))


def test_the_shock_of_buckley_and_leverett_has_its_fan_behind_it():
    walls = {"x_lower": Dirichlet(1), "x_upper": Neumann(0)}
    flood = Equation(diffusion=0, flux=["u*u/(u*u + (1 - u)**2)"], bounds=[0, 1], initial=0, boundary=walls)
    x, u = profile(riemann(flood, 0.5).solution)
    front = 0.5 * (1 + 2**0.5) / 2  # Welge's tangent touches at u = sqrt(1/2)
    assert x[u > 0.35].max() == pytest.approx(front, abs=0.01)
    assert np.interp(front - 0.03, x, u) == pytest.approx(0.5**0.5, abs=0.03)
    assert np.diff(u).max() < 1e-6


def test_a_square_wave_does_not_overshoot_in_long_steps():
    u = riemann(Equation(diffusion=0, flux=["u"], initial="0.1 < x < 0.3", boundary=Neumann(0)), 0.5).solution
    assert -1e-8 < u.min() < u.max() < 1 + 1e-8


def test_a_dam_break_has_stokers_depth():
    water = [
        Equation(name="h", diffusion=0, flux=["q"], initial="where(x < 0.5, 2, 1)", boundary=Neumann(0)),
        Equation(name="q", diffusion=0, flux=["q*q/h + h*h/2"], boundary=Neumann(0)),
    ]
    x, h = profile(riemann(water, 0.2).solution)
    assert h[(x > 0.45) & (x < 0.7)] == pytest.approx(1.4538, abs=0.005)
    assert 0.995 < h.min() < h.max() < 2.005


def test_fluxes_and_apply_agree_with_the_solution():
    equation = Equation(
        flux=["u*u", "y*u"], diffusion=along((1, 1), 3), source="x", boundary={"x": Dirichlet("y"), "y": Influx("x")}
    )
    solver = Solver(equation, box(2, 16))
    u = solver.solve().solution
    source = solver.residual(u) + solver.apply(u)
    assert source.integral() == pytest.approx(0.5)
    assert abs(solver.fluxes(u).divergence() - source).max() < 1e-6


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({"flux": ["u", 0], "boundary": Influx(0)}, {}, "nothing fixes the total of u"),
        ({"flux": ["u", 0]}, {"order": 4}, "order = 4 cannot be used with equation.u.flux"),
        ({"bounds": [0, 1]}, {"nonlinear": "fas"}, "cannot be used with equation.u.bounds"),
        ({"boundary": Neumann("u_x")}, {}, "uses u_x, which is known on that side only if"),
        ({"reaction": "u_x"}, {}, "may depend on gradients"),
        ({"flux": "u"}, {}, "one entry per axis"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(InputError, match=message):
        amrmg.solve(Equation(**{"boundary": Dirichlet(0)} | terms), box(2, 16), **options)


def test_second_order_at_an_influx_with_no_diffusion():
    walls = {"x_lower": Influx("exact"), "x_upper": Neumann("exact")}
    equation = Equation(diffusion=0, flux=["(1 + x)*u"], exact="exp(x)", boundary=walls)
    errors = [error_of(amrmg.solve(equation, amrmg.Hierarchy((0,), (1,), (cells,)))) for cells in (32, 64)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)


@pytest.mark.parametrize("wall", [Influx("exact"), Neumann("exact")])
def test_a_tensor_with_no_held_wall_has_a_solution_of_zero_mean(wall):
    equation = Equation(diffusion=[[2, 1], [1, 2]], exact="x**3 - y**3 + sin(2*pi*x)*y", boundary=wall)
    assert order(equation)[0] == pytest.approx(2, abs=0.3)


def test_a_tensor_with_data_out_of_balance():
    equation = Equation(diffusion=[[2, 1], [1, 2]], source="1 + x", boundary=Influx(0))
    with pytest.raises(InputError, match="the data are incompatible"):
        amrmg.solve(equation, box(2, 16))
    result = amrmg.solve(equation, box(2, 16), remove_mean=True)
    assert (result.removed_mean, result.books["u"]["sources"]) == pytest.approx((1.5, 0), abs=1e-9)


def test_a_strong_flux_does_not_hide_data_out_of_balance():
    with pytest.raises(InputError, match="the data are incompatible"):
        amrmg.solve(Equation(flux=[0, -1000], source=1, boundary=Influx(0)), box(2, 16))
    at_rest = amrmg.solve(Equation(flux=[0, -1000], exact="500 - 1000*y", source=0, boundary=Influx(0)), box(2, 16))
    assert error_of(at_rest) < 1e-6


def test_a_tensor_needs_two_cells_between_influxes():
    equation = Equation(diffusion=[[2, 1], [1, 2]], boundary={"x": Dirichlet("x"), "y": Influx(0)})
    with pytest.raises(InputError, match="two cells along y"):
        amrmg.solve(equation, amrmg.Hierarchy((0, 0), (1, 1), (8, 1)))
