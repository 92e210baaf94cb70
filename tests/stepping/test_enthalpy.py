"""A capacity that depends on the unknown conserves its integral."""

import math

import numpy as np
import pytest
from evolving import line
from scipy.optimize import brentq
from scipy.special import erf

from amrmg import Adapt, Dirichlet, Equation, Hierarchy, Neumann, Stepper, Time, solve

PEAK = "1 + 5*exp(-((u - 0.5)/0.01)**2)/(0.01*sqrt(pi))"
# Each holds a latent heat of 5 below u = 1.
LATENT = {
    "peak": PEAK,
    "needle": PEAK.replace("0.01", "1e-6"),
    "box": "where(0.49 < u < 0.51, 251, 1)",
    "moving with x": PEAK.replace("0.5", "0.3 - x/5"),
    "function": lambda u: 1 + 250 * (abs(u - 0.5) < 0.01),
}


def total(field, enthalpy):
    values = field.copy()
    for level in field.mesh.levels:
        for patch in level.local_patches:
            values[patch][...] = enthalpy(field[patch], patch.centres()[0])
    return values.integral()


@pytest.mark.parametrize("capacity", LATENT)
@pytest.mark.parametrize("time", [Time(end=6, rtol=1e-3), Time(end=6, step=1), Time(end=6, step=0.5, order=3)])
def test_a_latent_heat_is_never_stepped_over(time, capacity):
    equation = Equation(capacity=LATENT[capacity], diffusion=0, source=1, boundary=Neumann(0))
    solution = solve(equation, line(2), time=time).solution
    assert (solution.min(), solution.max()) == pytest.approx((1, 1), abs=1e-6 if time.step else 2e-3)


@pytest.mark.parametrize("steps", [{"rtol": 3e-3}, {"step": 0.4}])
def test_results_between_steps_hold_the_enthalpy(steps):
    capacity = "1 + 100*(1 - tanh((u - 0.5)/0.02)**2)"
    equation = Equation(capacity=capacity, diffusion=0.01, source="1 + 2*x", boundary=Neumann(0))
    stepper = Stepper(equation, line(4), Time(end=3, **steps), rtol=1e-10)
    for until in np.linspace(0.1, 3, 14):
        held = total(stepper.advance(until).solution, lambda u, x: u + 2 + 2 * np.tanh((u - 0.5) / 0.02))
        assert held == pytest.approx(2 * until, rel=1e-7)


def test_results_between_steps_stay_in_bounds_as_a_soil_saturates():
    """A polynomial through the water contents overshoots, and no head holds that much."""
    walls = {"x_lower": Dirichlet(1), "x_upper": Dirichlet(0.5)}
    stepper = Stepper(Equation(capacity="u < 0", initial=-1, boundary=walls), line(8), Time(end=0.1, step=0.02))
    assert max(stepper.advance(until).solution.max() for until in np.linspace(0.005, 0.095, 10)) < 1.05


def test_on_nodes():
    mesh = Hierarchy((0,), (1,), (8,), centering="node")
    result = solve(Equation(capacity=PEAK, source=1, boundary=Neumann(0)), mesh, time=Time(end=6, step=1))
    assert result.solution.max() == pytest.approx(1, abs=1e-6)


def test_the_error_is_controlled_while_the_unknown_stands_still():
    equation = Equation(capacity=LATENT["needle"], source="1 + 4*sin(pi*t)**2", boundary=Neumann(0))
    assert solve(equation, line(2), time=Time(end=2, rtol=1e-3)).solution.max() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_order(order):
    equations = [
        Equation(capacity="exp(u) + v*t", exact="sin(t)", boundary=Neumann(0)),
        Equation(name="v", exact="1 + t*t", boundary=Neumann(0)),
    ]
    times = (Time(end=1, step=step, order=order, start_from_exact=True) for step in (1 / 32, 1 / 64))
    coarse, fine = (solve(equations, line(2), time=time).summary()["fields"]["u"]["error_max"] for time in times)
    assert order - 0.25 < math.log2(coarse / fine) < order + 0.25


@pytest.mark.parametrize(
    ("capacity", "enthalpy"),
    [
        (PEAK.replace("0.01", "0.05"), lambda u, x: u + 2.5 * (1 + erf((u - 0.5) / 0.05))),
        ("1 + 30*x", lambda u, x: (1 + 30 * x) * u),
    ],
)
def test_regridding_keeps_the_enthalpy(capacity, enthalpy):
    equation = Equation(capacity=capacity, initial="1 - x", boundary={"all": Neumann(0), "x_lower": Neumann(3)})
    adapt = Adapt(indicator="abs(x - 8*t) < 0.03", max_level=1, buffer=0, min_box=2)
    stepper = Stepper(equation, line(64), Time(end=0.12, step=0.002), adapt=adapt)
    before, result = total(stepper.advance(0).solution, enthalpy), stepper.advance()
    assert result.summary()["regrids"] > 2
    assert total(result.solution, enthalpy) - before == pytest.approx(0.36, rel=1e-7)


@pytest.mark.parametrize("step", [0.002, 0.05])
def test_stefans_melting_front_with_fixed_steps(step):
    """The solid is at its melting point, and the Stefan number is 0.2."""
    rate = brentq(lambda k: k * math.exp(k * k) * math.erf(k) * math.sqrt(math.pi) - 0.2, 0.01, 2)
    walls = {"x_lower": Dirichlet(1), "x_upper": Neumann(0)}
    equation = Equation(capacity="where(-0.001 < u < 0, 5000, 1)", initial=-0.001, boundary=walls)
    solution = solve(equation, line(40), time=Time(end=0.2, step=step)).solution
    molten = total(solution, lambda u, x: np.clip(1 + 1000 * u, 0, 1))
    assert molten == pytest.approx(2 * rate * math.sqrt(0.2), rel=0.01)


@pytest.mark.parametrize("step", [None, 600])
def test_water_at_its_freezing_point(step):
    rate = brentq(lambda k: k * math.exp(k * k) * math.erf(k) * math.sqrt(math.pi) - 2e6 * 19.9 / 3e8, 0.01, 2)
    equation = Equation(
        capacity="2e6 + 3e9*(273.05 < u < 273.15)",
        diffusion="where(u < 273.15, 2.2, 0.6)",
        initial=273.15,
        boundary={"x_lower": Dirichlet(253.15), "x_upper": Neumann(0)},
    )
    solution = solve(equation, line(16, 0.1), time=Time(end=7200, step=step, rtol=0.1)).solution
    frozen = total(solution, lambda u, x: np.clip((273.15 - u) / 0.1, 0, 1))
    assert frozen == pytest.approx(2 * rate * math.sqrt(1.1e-6 * 7200), rel=0.03)


def test_a_latent_heat_a_millionth_of_a_kelvin_wide():
    walls = {"x_lower": Neumann(1000), "x_upper": Neumann(0)}
    equation = Equation(capacity="2e6 + 3e14*(273.15 < u < 273.150001)", diffusion=2, initial=263.15, boundary=walls)
    solution = solve(equation, line(16, 0.1), time=Time(end=3600, step=600)).solution
    gained = total(solution, lambda u, x: 2e6 * (u - 263.15) + 3e8 * np.clip((u - 273.15) / 1e-6, 0, 1))
    assert gained == pytest.approx(2000 * 3600, rel=1e-5)


def test_infiltration_into_dry_soil_with_fixed_steps():
    """Gardner's soil: water content and conductivity are both exp(u), so the content itself diffuses linearly."""
    walls = {"all": Neumann(0), "x_lower": Dirichlet(0)}
    equation = Equation(capacity="exp(u)", diffusion="exp(u)", initial=-12, boundary=walls)
    result = solve(equation, line(16), time=Time(end=0.04, step=0.005))
    assert result.steps == 8
    assert total(result.solution, lambda u, x: np.exp(u)) == pytest.approx(2 * math.sqrt(0.04 / math.pi), rel=0.01)


def test_a_fixed_step_that_fails_is_subdivided():
    """A backward Euler step of u' = u^2 from 1 has a solution only if it is at most a quarter long."""
    equation = Equation(source="u*u", initial=1, boundary=Neumann(0))
    result = solve(equation, line(2), time=Time(end=0.3, step=0.3, order=1))
    assert (result.steps, result.time) == (1, 0.3)
    assert result.summary()["rejected_steps"] > 0
    assert result.solution.max() == pytest.approx(1 / 0.7, rel=0.15)


@pytest.mark.parametrize("offset", [0, 300])
def test_a_regrid_keeps_earlier_steps_that_lie_outside_the_latest_range(offset):
    """Almost even heating moves the state by far more in a step than it varies."""
    equation = Equation(
        source="12.2 + 1e-6*cos(9*x)",
        capacity=f"1 + 1.26*(1 - tanh((u - {offset} - 0.5)/0.027)**2)/0.027",
        initial=offset,
        boundary=Neumann(0),
        diffusion="1 + 0.5*cos(2.5*x)",
    )
    adapt = Adapt(indicator="abs(x - 3.8*t) < 0.11", max_level=2)
    found = solve(equation, Hierarchy((0,), (1,), (33,)), time=Time(end=0.144, step=0.018), adapt=adapt).solution
    exact = brentq(lambda u: u + 1.26 * (math.tanh((u - 0.5) / 0.027) + 1) - 12.2 * 0.144, 0, 1)
    assert (found.min() - offset, found.max() - offset) == pytest.approx((exact, exact), abs=1e-7)
