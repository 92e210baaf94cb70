import math

import numpy as np
import pytest
from evolving import error_of, line, square
from scipy.integrate import solve_ivp

from amrmg import ConvergenceError, Dirichlet, Equation, InputError, Neumann, Stepper, Time, solve

# Quadratic in space, so that all error comes from the steps.
WAVING = Equation(reaction="u", exact="(1 + x*x)*cos(3*t + 0.4)", boundary=Dirichlet("exact"))
DE_VRIES_2 = Equation(
    diffusion="1/(1 + t)",
    source="u_x**2 + u_y**2 - exp(-t)*(4/(1 + t) + (1 + 4*exp(-t))*(x*x + y*y))",
    exact="1 + exp(-t)*(x*x + y*y)",
    boundary=Dirichlet("exact"),
)
DE_VRIES_3 = Equation(
    capacity="2*(1 + t)/(x + y)",
    diffusion="3*u**2",
    source="2*pi*(1 + t)*cos(2*pi*t) - 1.5*(x + y)*sin(2*pi*t)**3",
    exact="(x + y)*sin(2*pi*t)/2",
    boundary=Dirichlet("exact"),
)


def lumped(**sources_and_starts):
    """Ordinary differential equations, the same in every cell."""
    return [
        Equation(name=name, diffusion=0, source=source, initial=initial, boundary=Neumann(0))
        for name, (source, initial) in sources_and_starts.items()
    ]


@pytest.mark.parametrize("from_exact", [False, True])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_order(order, from_exact):
    """Nothing damps the errors of the start-up here."""
    equation = Equation(diffusion=0, reaction="-u/4", exact="(1 + x)*exp(t)/4", boundary=Neumann(0))
    times = (Time(end=0.5, step=step, order=order, start_from_exact=from_exact) for step in (1 / 32, 1 / 64))
    coarse, fine = (error_of(solve(equation, line(8), time=time, rtol=1e-14)) for time in times)
    assert order - 0.25 < math.log2(coarse / fine) < order + 0.15


def test_boundary_data_in_time_keep_the_order_on_a_refined_mesh():
    coarse, fine = (error_of(solve(WAVING, square(8), time=Time(end=0.5, step=step))) for step in (0.05, 0.025))
    assert 1.8 < math.log2(coarse / fine) < 2.2


@pytest.mark.parametrize(("equation", "step", "printed"), [(DE_VRIES_2, 0.1, 6.08), (DE_VRIES_3, 0.025, 4.30)])
def test_de_vries_digits(equation, step, printed):
    """His Tables 4.4a and 4.5a. The diffusion of problem III vanishes at t = 0, 1/2 and 1."""
    result = solve(equation, square(24, ()), time=Time(end=1, step=step, order=4, start_from_exact=True), rtol=1e-12)
    assert -math.log10(error_of(result)) == pytest.approx(printed, abs=0.1)


def test_a_porous_medium_front_advances_into_zero_diffusion():
    barenblatt = "max(0, 1 - x*x/(12*t**(2/3)))/t**(1/3)"
    equation = Equation(diffusion="2*abs(u)", source=0, exact=barenblatt, boundary=Neumann(0))
    stepper = Stepper(equation, line(128, 6), Time(start=1, end=2, rtol=1e-3))
    mass = stepper.integrals()["u"]
    result = stepper.advance()
    assert error_of(result) < 0.01
    assert result.solution.integral() == pytest.approx(mass, rel=1e-6)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_the_error_follows_the_tolerance(order):
    loose, tight = (solve(WAVING, line(8), time=Time(end=1, rtol=rtol, order=order)) for rtol in (3e-3, 1e-4))
    assert error_of(loose) < 10 * 3e-3
    assert error_of(tight) < error_of(loose) / 3
    assert tight.steps < {1: 275, 2: 70, 3: 50, 4: 60}[order]


def test_steps_are_rejected_at_a_sudden_pulse():
    equations = lumped(u=("max(0, 2500*(t - 0.5))*exp(-50*abs(t - 0.5))", 1))
    result = solve(equations, line(4), time=Time(end=0.8, rtol=1e-4))
    assert result.summary()["rejected_steps"] > 0
    assert result.solution.max() == pytest.approx(2, abs=5e-3)


def test_max_step_catches_a_pulse_amid_slow_change():
    equations = lumped(u=("2*t + where(0.5 < t < 0.52, 50, 0)", 1))
    assert solve(equations, line(4), time=Time(end=1, max_step=0.015)).solution.max() == pytest.approx(3, abs=5e-3)


def test_robertsons_stiff_kinetics():
    def rates(_, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    equations = lumped(a=("-0.04*a + 1e4*b*c", 1), b=("0.04*a - 1e4*b*c - 3e7*b*b", 0), c=("3e7*b*b", 0))
    result = solve(equations, line(4), time=Time(end=40, rtol=1e-4, atol=1e-9, order=3))
    truth = solve_ivp(rates, (0, 40), [1, 0, 0], method="Radau", rtol=1e-8, atol=1e-12).y[:, -1]
    np.testing.assert_allclose([field.max() for field in result.fields.values()], truth, rtol=3e-3)
    assert result.steps < 200


def test_an_unknown_without_capacity_follows_the_others():
    equations = [
        Equation(name="u", source="-v", exact="exp(-t)*(1 + x)", boundary=Dirichlet("exact")),
        Equation(name="v", capacity=0, reaction=1, source="u", exact="exp(-t)*(1 + x)", boundary=Dirichlet("exact")),
    ]
    result = solve(equations, line(8), time=Time(end=1))
    assert max(error_of(result, name) for name in "uv") < 1e-3


@pytest.mark.parametrize(("time", "advice"), [(Time(end=2, rtol=1e-2), "blow up"), (Time(end=2, step=0.1), "smaller")])
def test_a_blow_up_is_reported_with_the_last_good_solution(time, advice):
    with pytest.raises(ConvergenceError, match=advice) as failure:
        solve(lumped(u=("u*u", 1)), line(4), time=time)
    result = failure.value.result
    assert result.status == "not_converged"
    assert 0.6 < result.time < 1.01
    assert 2 < result.solution.max() < math.inf


def test_terms_need_not_make_sense_past_the_end():
    result = solve(lumped(u=("sqrt(1 - t)", 0)), line(4), time=Time(end=1, step=0.03))
    assert result.solution.max() == pytest.approx(2 / 3, abs=5e-3)


def test_results_only_go_forward():
    stepper = Stepper(WAVING, line(8), Time(end=1, step=0.1))
    assert error_of(stepper.advance(0.25)) < 0.02
    with pytest.raises(InputError, match="cannot go back"):
        stepper.advance(0.2)
