import numpy as np
import pytest
from composite import as_vector
from evolving import bratu, error_of, line, square

from amrmg import Adapt, ConvergenceError, Dirichlet, Equation, solve

SMOOTH = Equation(diffusion="1 + u*u/4", reaction="u*u", exact="sin(3*x + 2*y)", boundary=Dirichlet("exact"))
PEAK = Equation(reaction="u*u", exact="exp(-400*(x - 0.4)**2)", boundary=Dirichlet("exact"))
VARIANTS = {
    "V": {"nonlinear": "fas"},
    "W": {"nonlinear": "fas", "cycle": "W"},
    "accommodative": {"nonlinear": "fas", "cycle": "FMG"},
    "dual": {"nonlinear": "fas-dual"},
}


@pytest.mark.parametrize("equation", [bratu(6), SMOOTH], ids=["ignition", "diffusion"])
@pytest.mark.parametrize("variant", VARIANTS)
def test_each_variant_finds_newtons_answer(equation, variant):
    result = solve(equation, square(), **VARIANTS[variant])
    assert result.cycles <= 25
    np.testing.assert_allclose(as_vector(result.solution), as_vector(solve(equation, square()).solution), atol=1e-6)


@pytest.mark.parametrize("variant", ["accommodative", "dual"])
def test_one_pass_reaches_the_discretisation_error(variant):
    with pytest.raises(ConvergenceError) as failure:
        solve(SMOOTH, square(64, ()), max_cycles=1, **VARIANTS[variant])
    assert error_of(failure.value.result) < 3 * error_of(solve(SMOOTH, square(64, ())))


def test_cycles_that_diverge_are_rescued():
    steep = Equation(source="-100*sinh(u)", boundary=Dirichlet("10*x"))
    found, expected = (as_vector(solve(steep, square(32), nonlinear=name).solution) for name in ("fas", "newton"))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_the_dual_form_makes_patches_only_where_tau_is_large():
    result = solve(PEAK, line(64), adapt=Adapt(truncation_tolerance=0.3))
    levels = result.solution.mesh.levels
    assert len(levels) >= 3
    assert levels[-1].cells < 0.4 * 64 * 2 ** (len(levels) - 1)
    assert error_of(result) < error_of(solve(PEAK, line(64))) / 3


def test_the_dual_form_tells_when_a_limit_stops_it():
    with pytest.raises(ConvergenceError, match=r"adapt\.max_level"):
        solve(PEAK, line(64), adapt=Adapt(truncation_tolerance=0.3, max_level=1))
