import numpy as np
import pytest
from balance_problems import EXACT, box, imbalance

import amrmg
from amrmg import Adapt, ConvergenceError, Dirichlet, Equation, Influx, InputError, Neumann, Stepper, Time

SQUARE = "(0.1 < x < 0.3)*(0.1 < y < 0.4)"


@pytest.mark.parametrize("stored", [{}, {"capacity": "1 + x*(1 - x)"}, {"storage": "u + u**3"}])
@pytest.mark.parametrize("time_order", [2, 3])
def test_steps_outputs_and_regrids_keep_the_bounds_and_the_total(stored, time_order):
    equation = Equation(initial=SQUARE, diffusion=1e-4, flux=["u", "u/2"], bounds=[0, 1], **stored)
    mesh, time = amrmg.Hierarchy((0, 0), (1, 1), (48, 8), periodic=True), Time(end=0.2, step=0.02, order=time_order)
    stepper = Stepper(equation, mesh, time, adapt=Adapt(indicator="abs(x - 0.1 - 2*t) < 0.05", max_level=1))
    for until in (0.05, 0.13, 0.2):
        result = stepper.advance(until)
        assert 0 <= result.solution.min() < result.solution.max() <= 1
        assert imbalance(result.books["u"]) < 1e-7
    assert result.summary()["regrids"] > 0


def test_a_front_that_diffuses_across_a_patch_edge_stays_inside():
    equation = Equation(initial="(0.3 < x < 0.7)*(0.5 < y < 0.62)", bounds=[0, 1], boundary=Neumann(0))
    result = amrmg.solve(equation, box(2, 32), time=Time(end=1e-3, step=1e-4))
    assert result.solution.min() >= 0
    assert result.solution.integral() == pytest.approx(0.048, rel=1e-9)


def test_a_bound_picks_the_root_and_keeps_a_logarithm_defined():
    equation = Equation(source="-4e4*log(u) - 2e5", bounds=[0, "inf"], boundary=Dirichlet(1))
    assert amrmg.solve(equation, box(1, 100)).solution.min() == pytest.approx(np.exp(-5), rel=1e-6)


@pytest.mark.parametrize("time", [None, Time(end=1), Time(end=1, step=0.01)])
def test_it_says_so_if_no_solution_lies_inside(time):
    equation = Equation(source=-10, initial=1, bounds=[0, np.inf], boundary=Dirichlet(1))
    with pytest.raises(ConvergenceError, match=r"beyond equation.u.bounds = \[0.0, inf\] at x = .*no solution"):
        amrmg.solve(equation, box(1, 32), time=time)


def test_a_storage_in_other_unknowns_and_in_time_is_of_second_order():
    equations = [
        Equation(name="T", storage="T + T**3/9 + 2*f*(1 + t)", exact="cos(2*x + t)", boundary=EXACT),
        Equation(name="f", exact="x*x*exp(-t)", boundary=EXACT),
    ]
    results = [amrmg.solve(equations, box(1, cells), time=Time(end=0.5, step=1 / cells)) for cells in (32, 64)]
    coarse, fine = (each.summary()["fields"]["T"]["error_max"] for each in results)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.25)
    assert imbalance(results[1].books["T"]) < 1e-9


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"bounds": [1, 0]}, "least below most"),
        ({"bounds": 1}, r"must be \[least, most\]"),
        ({"bounds": [0, "x"]}, "must be numbers, inf"),
        ({"bounds": [0, 1], "initial": "2*x"}, "first values of u lie outside .* at x = 0.98"),
        ({"storage": "u", "capacity": 2}, "takes the place of capacity"),
        ({"storage": "x"}, "must be an expression that uses u"),
        ({"storage": "-u"}, "must not be negative"),
    ],
)
def test_bad_input(terms, message):
    with pytest.raises(InputError, match=message):
        amrmg.solve(Equation(boundary=Influx(0), **terms), box(1, 32), time=Time(end=1))


@pytest.mark.parametrize("storage", ["u + where(u > 0.5, 10, 0)", "where(u <= 0, u, 2*u + 1e-3)", "u + x*(u > x)"])
def test_a_storage_that_jumps_is_refused(storage):
    with pytest.raises(InputError, match=r"storage jumps by .* narrow range"):
        amrmg.solve(Equation(storage=storage, initial=0, boundary=Influx(1)), box(1, 8), time=Time(end=1))


def test_a_jump_that_is_not_refused_shows_in_the_books():
    equation = Equation(storage="where(u**3 > 0.125, u + 10*x, u)", initial=0, source=1, boundary=Influx(0))
    with pytest.warns(amrmg.ResultWarning, match="the books of u do not balance"):
        amrmg.solve(equation, amrmg.Hierarchy((0,), (1,), (8,)), time=Time(end=1))


def test_a_storage_with_a_kink_is_conserved():
    equation = Equation(storage="where(u > 0, 3*u, u)", initial=-0.5, boundary=Influx(1))
    assert imbalance(amrmg.solve(equation, box(1, 8), time=Time(end=1)).books["u"]) < 1e-5


@pytest.mark.parametrize(
    ("flux", "initial", "walls", "most"),
    [
        ("u", 1, Influx(0), np.inf),
        ("-u", 0, {"x_lower": Neumann(0), "x_upper": Influx(1)}, 1),
        ("u*(1 - u)", 0.3, Influx(0), 1),
    ],
)
def test_the_cell_at_an_influx_does_not_overshoot(flux, initial, walls, most):
    equation = Equation(diffusion=0, flux=[flux], initial=initial, boundary=walls)
    stepper = Stepper(equation, amrmg.Hierarchy((0,), (1,), (20,)), Time(end=0.4, step=0.01))
    for until in np.linspace(0.04, 0.4, 10):
        solution = stepper.advance(until).solution
        assert -1e-6 < solution.min() < solution.max() < most + 1e-6
