import math

import pytest
from evolving import error_of, line, square

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, Refinement, solve

A, B, C = "(1 + x*x - x*y/2)", "(2 - y*y + x)", "(1 + x*y)"


def exchanging(rate, diffusion=(1, 1), velocity=None):
    """Three species in a + b <-> c, with sources that make quadratics, and so the discrete answer, exact."""
    along_x, along_y = diffusion
    u, v = velocity or (0, 0)
    net = f"{rate}*((a*b - c) - ({A}*{B} - {C}))"
    transport = {
        "a": (A, f"{-2 * along_x} + {u}*(2*x - y/2) - {v}*x/2 - {net}"),
        "b": (B, f"{2 * along_y} + {u} - {v}*2*y - {net}"),
        "c": (C, f"{u}*y + {v}*x + {net}"),
    }
    shared = {"diffusion": list(diffusion), "velocity": velocity, "boundary": Dirichlet("exact"), "initial": 1}
    return [Equation(name=name, exact=exact, source=source, **shared) for name, (exact, source) in transport.items()]


@pytest.mark.parametrize(
    ("equations", "options"),
    [
        (exchanging(1), {}),
        (exchanging(1e6), {}),
        (exchanging(1e3), {"cycle": "W"}),
        (exchanging(1e3), {"nonlinear": "fas"}),
        (exchanging(1e3), {"nonlinear": "modified-newton"}),
        (exchanging(1e2, (1, 1e-3)), {}),
        (exchanging(1e2, (1, 1e-3)), {"nonlinear": "fas"}),
    ],
    ids=["mild", "stiff", "W", "FAS", "modified", "anisotropic", "anisotropic FAS"],
)
def test_three_reacting_species(equations, options):
    result = solve(equations, square(), rtol=1e-12, **options)
    assert max(error_of(result, name) for name in "abc") < 1e-6
    assert result.cycles <= 60


@pytest.mark.parametrize("method", ["newton", "fas"])
def test_reacting_species_in_a_fast_flow(method):
    result = solve(exchanging(1e2, (1e-3, 1e-3), (1, 0.5)), square(32), nonlinear=method)
    assert max(error_of(result, name) for name in "abc") < 3e-3


def test_a_driven_unknown_with_a_free_constant_gets_zero_mean():
    equations = [
        Equation(name="u", reaction=1, exact="cos(2*pi*x)"),
        Equation(name="p", source="4*pi**2*u", exact="cos(2*pi*x)"),
    ]
    result = solve(equations, square(32, (), periodic=True))
    assert result.status == "converged"
    assert error_of(result, "p") < 0.01
    assert abs(result.fields["p"].integral()) < 1e-12


def test_second_order_in_3d_with_unlike_equations():
    equations = [
        Equation(name="T", diffusion="1 + Y*Y", reaction="Y", exact="sin(x + 2*y - z)", boundary=Dirichlet("exact")),
        Equation(name="Y", velocity=["T", 0, 1], reaction="2 + T", exact="cos(2*x + z)", boundary=Neumann("exact")),
    ]
    patch = [Refinement(1, (0, 0, 0), (0.5, 0.5, 0.5))]
    coarse, fine = (solve(equations, Hierarchy((0,) * 3, (1,) * 3, (size,) * 3, refine=patch)) for size in (8, 16))
    assert all(1.7 < math.log2(error_of(coarse, name) / error_of(fine, name)) < 2.6 for name in "TY")


def test_adaptation_meets_the_tolerance_in_each_unknown():
    peaks = {"a": ("exp(-2000*(x - 0.3)**2)", "1 + b*b"), "b": ("exp(-2000*(x - 0.7)**2)", "1 + a")}
    equations = [
        Equation(name=name, exact=exact, reaction=reaction, boundary=Dirichlet("exact"))
        for name, (exact, reaction) in peaks.items()
    ]
    result = solve(equations, line(64), tolerance=1e-3)
    assert max(error_of(result, name) for name in peaks) < 1.5e-3
    assert result.solution.mesh.cells < 2000
