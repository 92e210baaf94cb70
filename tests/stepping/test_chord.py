"""The quick iteration of a step finds what Newton's method finds, or else leaves the step to it."""

import re

import numpy as np
import pytest
from composite import as_vector
from scipy.linalg import expm

import amrmg
from amrmg.solvers.nonlinear.chord import Chord

CLOSED = amrmg.Neumann(0)
RATE = "50*Y*exp(-10*(1 - T)/(1 - 0.8*(1 - T)))"


def mesh_of(dimension):
    patch = amrmg.Refinement(1, [0] * dimension, [4] * dimension)
    return amrmg.Hierarchy([0] * dimension, [8] * dimension, [(0, 64, 32, 16)[dimension]] * dimension, refine=[patch])


def flame(unit=1, further=()):
    rate, burnt = RATE.replace("Y", f"Y/{unit}"), "0.5*(1 - tanh(x - 2))"
    return [
        amrmg.Equation(name="T", source=rate, initial=burnt, boundary=CLOSED),
        amrmg.Equation(
            name="Y", diffusion="1.2", source=f"-{unit}*{rate}", initial=f"{unit}*(1 - {burnt})", boundary=CLOSED
        ),
        *(
            amrmg.Equation(name=f"P{n}", diffusion=k, source=f"{rate} - P{n}*T", boundary=CLOSED)
            for n, k in enumerate(further)
        ),
    ]


@pytest.mark.parametrize(
    ("dimension", "equations", "method"),
    [
        (1, flame(), "V cycles"),
        (2, flame(), "float32.*sweeps alone"),
        (3, flame(), "float32.*sweeps alone"),
        (2, flame(further=["2 + sin(x*y)", 0]), "4 unknowns"),
        (2, flame(unit=1e20), "float64.*sweeps alone"),
    ],
)
def test_it_agrees_with_newtons_method(dimension, equations, method, monkeypatch):
    def run():
        return amrmg.solve(equations, mesh_of(dimension), time=amrmg.Time(end=0.1, step=0.025, order=1))

    quick = run()
    assert re.search(method, quick.method)
    monkeypatch.setattr(Chord, "suits", False)
    for name, field in run().fields.items():
        np.testing.assert_allclose(as_vector(quick.fields[name]), as_vector(field), rtol=0, atol=1e-8 * field.max())


def test_a_fast_equilibrium_diffuses_at_its_mean_rate():
    """Each unknown's own reaction is huge, but damps nothing of their sum."""
    wave, exchange = "1 + cos(pi*x/8)", "1e8*(u - v)*(1 + 1e-30*u)"
    equations = [
        amrmg.Equation(name="u", diffusion=10, source=f"-{exchange}", initial=wave, boundary=CLOSED),
        amrmg.Equation(name="v", diffusion=30, source=exchange, initial=wave, boundary=CLOSED),
    ]
    mesh = amrmg.Hierarchy([0, 0], [8, 8], [64, 64])
    result = amrmg.solve(equations, mesh, time=amrmg.Time(end=0.5, rtol=1e-5))
    decay = expm(0.5 * (-np.diag([10, 30]) * (np.pi / 8) ** 2 + 1e8 * np.array([[-1, 1], [1, -1]]))) @ [1, 1]
    assert "float64" in result.method
    assert result.fields["u"].max() - 1 == pytest.approx(decay[0], rel=2e-3)


def test_a_step_that_it_cannot_take_is_newtons_to_the_bit(monkeypatch):
    """The reaction's slope changes a hundredfold within the step."""
    equation = amrmg.Equation(source="100 - 100*u**5", initial="0.2*x", boundary=CLOSED)
    attempts, attempt = [], Chord.attempt
    monkeypatch.setattr(Chord, "attempt", lambda *given: attempts.append(attempt(*given)) or attempts[-1])

    def run():
        return as_vector(amrmg.solve(equation, mesh_of(1), time=amrmg.Time(end=0.1, step=0.1, order=1)).solution)

    after_a_failure = run()
    assert attempts[0] is False
    monkeypatch.setattr(Chord, "attempt", lambda *_: False)
    np.testing.assert_array_equal(after_a_failure, run())


@pytest.mark.parametrize(
    "sources",
    [
        {"a": "a*(1 - a)"},
        {"a": "a*b", "b": "-a*b"},
        {"a": "(2*c - a)*b", "c": "(2*a - c)*b", "b": "-(a + c)*b/2"},  # only the loop through a and c grows
    ],
)
def test_a_trace_beyond_single_precision_ignites_on_time(sources):
    seed, delay = "where(x < 2, 0.5, 1e-50)", 50 * np.log(10)
    equations = [
        amrmg.Equation(name=name, diffusion=0, source=source, initial=f"1 - {seed}" if name == "b" else seed)
        for name, source in sources.items()
    ]
    mesh = amrmg.Hierarchy([0, 0], [8, 8], [32, 32], periodic=[True, True])
    result = amrmg.solve(equations, mesh, time=amrmg.Time(end=delay, step=0.125, order=4))
    assert result.fields["a"].min() == pytest.approx(0.5, abs=0.01)  # halfway up the logistic curve
