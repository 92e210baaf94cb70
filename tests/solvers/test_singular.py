"""Problems that fix the solution only up to a constant."""

import pytest
from composite import QUADRATICS
from robustness import VORTEX, nested

from amrmg import Equation, Hierarchy, InputError, Neumann, solve

FLOWS = [{}, {"velocity": VORTEX}]


def off_balance(offset, terms, **options):
    equation = Equation(source=f"{offset} + cos(pi*x)*cos(pi*y)", boundary=Neumann(0), **terms)
    return solve(equation, Hierarchy(**nested((32, 32), span=(0.25, 0.75))), **options)


@pytest.mark.parametrize("cells", [(2,), (5,), (300,), (2, 2), (3, 2), (37, 21), (2, 2, 2), (9, 7, 11)])
def test_the_solution_has_zero_mean_down_to_a_few_cells(cells):
    equation = Equation(exact=QUADRATICS[len(cells)], boundary=Neumann("exact"))
    result = solve(equation, Hierarchy(**nested(cells, levels=int(min(cells) > 4))))
    figures = result.summary()["fields"]["u"]
    assert result.cycles <= 10
    assert figures["error_max"] < 1e-8
    assert abs(figures["integral"]) < 1e-14


@pytest.mark.parametrize("terms", FLOWS)
def test_a_small_imbalance_is_removed_and_reported(terms):
    assert off_balance(1e-3, terms).removed_mean == pytest.approx(1e-3, rel=1e-2)


@pytest.mark.parametrize("terms", FLOWS)
def test_a_large_imbalance_is_refused_unless_asked_for(terms):
    with pytest.raises(InputError, match=r"incompatible.*remove_mean"):
        off_balance(0.1, terms)
    result = off_balance(0.1, terms, remove_mean=True)
    assert result.removed_mean == pytest.approx(0.1, rel=1e-3)
    assert result.solution.max() == pytest.approx(off_balance(0, terms).solution.max())


@pytest.mark.parametrize("terms", FLOWS)
def test_a_constant_source_leaves_nothing_to_solve(terms):
    equation = Equation(source=0.3, boundary=Neumann(0), **terms)
    result = solve(equation, Hierarchy(**nested((61, 47))), remove_mean=True)
    assert result.cycles == 0
    assert result.solution.min() == result.solution.max() == 0


def test_data_that_cancel_within_one_cell_are_compatible():
    equation = Equation(exact="x*x + 0.3*y*y", boundary=Neumann("exact"))
    assert solve(equation, Hierarchy((0, 0, 0), (1, 1, 1), (1, 1, 1))).solution.max() == 0


@pytest.mark.parametrize("reaction", [1e-3, 1e-8])
def test_a_faint_reaction_fixes_the_mean(reaction):
    equation = Equation(reaction=reaction, source="1 + cos(pi*x)", boundary=Neumann(0))
    result = solve(equation, Hierarchy(**nested((32, 32), span=(0.25, 0.75))))
    assert result.cycles <= 12
    assert result.solution.integral() == pytest.approx(1 / reaction, rel=1e-5)


@pytest.mark.parametrize(("reaction", "mean", "within"), [(1e-8, 1, 1e-7), (1e-14, 1, 0.02), (1e-20, 0, 1e-12)])
@pytest.mark.parametrize("profile", ["1", "2*y"])
def test_a_reaction_below_round_off_still_gives_the_mean_that_the_data_can_tell(reaction, mean, within, profile):
    rate = f"{reaction}*{profile}"
    equation = Equation(reaction=rate, source=f"{mean}*{rate} + cos(pi*x)", boundary=Neumann(0))
    result = solve(equation, Hierarchy(**nested((16, 16), span=(0.25, 0.75))))
    assert result.solution.integral() == pytest.approx(mean, abs=within)
    assert ("mean uncertain" in result.method) == (reaction < 1e-8)
