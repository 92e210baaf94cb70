"""The adaptive loop at fourth order, and its choice of the order."""

import pytest

from amrmg import Dirichlet, Equation, Hierarchy, solve
from amrmg.adapt import judge

EXACT = Dirichlet("exact")
PEAK = Equation(exact="exp(-300*((x - 0.5)**2 + (y - 0.45)**2))", boundary=EXACT)
# Harmonic, with the r**2*log(r) that a constant source leaves in a corner: no scheme gains more than second order.
CORNER = Equation(exact="x*y*log(x*x + y*y) + (x*x - y*y)*atan2(y, x)", source=0, boundary=EXACT)


@pytest.fixture(autouse=True)
def without_probing(monkeypatch):
    """These small meshes are then judged as large ones are."""
    monkeypatch.setattr(judge, "_PROBE_CELLS", 1)


def adapted(equation, cells, tolerance, order):
    mesh = Hierarchy(lower=(0,) * len(cells), upper=(1,) * len(cells), cells=cells)
    result = solve(equation, mesh, tolerance=tolerance, order=order)
    error = result.summary()["fields"]["u"]["error_max"]
    assert error < 1.1 * tolerance
    return result, result.error_estimates["u"] / error


def test_a_peak_takes_far_fewer_cells():
    (second, _), (fourth, honesty) = (adapted(PEAK, (32, 32), 2e-4, order) for order in (2, 4))
    assert 0.7 < honesty < 2
    assert fourth.solution.mesh.cells < second.solution.mesh.cells / 3


def test_the_estimate_holds_where_a_corner_spoils_the_order():
    result, honesty = adapted(CORNER, (32, 32), 2e-6, 4)
    assert 0.8 < honesty < 2
    assert len(result.passes) > 1


def test_auto_raises_the_order_for_a_tight_tolerance_only():
    wave = Equation(exact="sin(5*x)", reaction="u*u", boundary=EXACT)
    (loose, _), (tight, honesty) = (adapted(wave, (32,), tolerance, "auto") for tolerance in (1e-3, 1e-7))
    assert {figures["order"] for figures in loose.passes} == {2}
    assert tight.passes[-1]["order"] == 4
    assert tight.method.startswith("fourth order")
    assert 0.7 < honesty < 2


def test_auto_stays_second_order_across_a_jump():
    exact = "where(x < 0.5, sin(2*pi*x), sin(2*pi*x)/10)"
    layers = Equation(diffusion="where(x < 0.5, 1, 10)", source="4*pi**2*sin(2*pi*x)", exact=exact, boundary=EXACT)
    result, _ = adapted(layers, (16,), 1e-4, "auto")
    assert {figures["order"] for figures in result.passes} == {2}
