"""Stiff kinetics against SciPy: a tight Radau run is the truth, and its BDF with defaults is the mark to meet."""

import numpy as np
import pytest
from evolving import line
from scipy.integrate import solve_ivp

from amrmg import Equation, InputError, Neumann, Stepper, Time, solve

ROBERTSON = {"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b*b", "c": "3e7*b*b"}


def lumped(sources, starts):
    return [
        Equation(name=name, diffusion=0, source=source, initial=start, boundary=Neumann(0))
        for (name, source), start in zip(sources.items(), starts, strict=True)
    ]


def by_scipy(times, method, **tolerances):
    def rates(_, y):
        slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return [-slow, slow - fast, fast]

    return solve_ivp(rates, (0, times[-1]), [1, 0, 0], method=method, t_eval=times, **tolerances).y.T


def test_robertson_to_its_end():
    times = np.array([1e1, 1e3, 1e5, 1e7, 1e9, 1e11])
    stepper = Stepper(lumped(ROBERTSON, [1, 0, 0]), line(2), Time(end=times[-1]))
    found = np.array([[field.max() for field in stepper.advance(at).fields.values()] for at in times])
    truth = by_scipy(times, "Radau", rtol=1e-8, atol=1e-18)
    np.testing.assert_allclose(found, truth, rtol=0.005)
    assert abs(found / truth - 1).max() < abs(by_scipy(times, "BDF") / truth - 1).max()
    assert found[-1, 0] == pytest.approx(2.083e-8, rel=0.005)


OSCILLATORS = {
    "Oregonator": (
        {"a": "77.27*(b + a*(1 - 8.375e-6*a - b))", "b": "(c - (1 + a)*b)/77.27", "c": "0.161*(a - c)"},
        [1, 2, 3],
        360,
    ),
    "Brusselator": ({"a": "1 + a*a*b - 4*a", "b": "3*a - a*a*b"}, [1.5, 3], 10),
}


@pytest.mark.parametrize("name", OSCILLATORS)
def test_an_oscillator_keeps_its_phase(name):
    sources, starts, end = OSCILLATORS[name]
    times, formulas = np.linspace(0, end, 13)[1:], compile(", ".join(sources.values()), name, "eval")

    def by(method, **tolerances):
        def rates(_, y):
            return eval(formulas, dict(zip(sources, y, strict=True)))

        return solve_ivp(rates, (0, end), starts, method=method, t_eval=times, **tolerances).y.T

    stepper = Stepper(lumped(sources, starts), line(2), Time(end=end))
    found = np.array([[field.max() for field in stepper.advance(at).fields.values()] for at in times])
    truth = by("Radau", rtol=1e-6, atol=1e-9)
    ours, scipys = (abs(each / truth - 1).max(axis=1) for each in (found, by("BDF")))
    assert ours.max() < scipys.max()
    assert np.median(ours) < np.median(scipys)


@pytest.mark.parametrize(
    ("terms", "time", "order"),
    [
        ({"source": "-u*u"}, {}, 3),
        ({"source": "-u*u"}, {"order": 2}, 2),
        ({"source": "-u*u"}, {"step": 0.1}, 2),
        ({"source": "-u*u", "velocity": [1]}, {}, 2),
        ({"source": "-u*u", "inertia": 1}, {}, 2),
        ({"source": "-u"}, {}, 2),
    ],
)
def test_the_default_order(terms, time, order):
    stepper = Stepper(Equation(initial=1, boundary=Neumann(0), **terms), line(4), Time(end=1, **time))
    assert stepper.latest().method.startswith(f"BDF{order}")


def test_a_trace_is_followed_beside_cells_where_nothing_reacts():
    equation = Equation(diffusion=0, source="-(x < 0.5)*u*u", initial=1, boundary=Neumann(0))
    result = solve(equation, line(2), time=Time(end=1e9, rtol=1e-3))
    assert result.solution.min() == pytest.approx(1e-9, rel=0.05)


def test_a_start_that_is_over_within_a_nanosecond():
    equations = lumped({"u": "1e10*v", "v": "-1e10*u"}, [0, 1])
    result = Stepper(equations, line(2), Time(end=1)).advance(2e-10)
    assert result.solution.max() == pytest.approx(np.sin(2), rel=5e-3)


def test_atol_by_unknown():
    equations = lumped({"u": "-u/100", "v": "-30*v"}, [1, 1e-6])
    loose, tight, other = (
        solve(equations, line(2), time=Time(end=0.1, atol={name: atol}))
        for name, atol in (("v", 1e-6), ("v", 0), ("u", 1e-6))
    )
    assert tight.fields["v"].max() == other.fields["v"].max() == pytest.approx(1e-6 * np.exp(-3), rel=0.02)
    assert loose.steps < tight.steps / 2


@pytest.mark.parametrize(("atol", "words"), [({"w": 1}, "time.atol"), ({"u": -1}, "atol.u")])
def test_a_faulty_atol_is_named(atol, words):
    with pytest.raises(InputError, match=words):
        solve(lumped({"u": "-u"}, [1]), line(2), time=Time(end=1, atol=atol))
