"""A decay that turns to growth is followed, or else draws a warning. Most of these return to where they began."""

import math

import pytest
from evolving import line

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, ResultWarning, Time, solve

pytestmark = pytest.mark.filterwarnings("error::amrmg.ResultWarning")
TIME = {"end": 2, "rtol": 1e-3, "order": 3}


def insulated(name="u", initial=1, **terms):
    return Equation(name=name, diffusion=0, initial=initial, boundary=Neumann(0), **terms)


def regrowing(folds):
    """Ways to fall by this many e-folds until t = 1, and to rise as much until t = 2."""
    return {
        "smoothly": [insulated(source=f"{2 * folds}*(t - 1)*u")],
        "at a switch": [insulated(reaction=f"where(t < 1, {folds}, {-folds})")],
        "by a function": [insulated(reaction=lambda t: 2 * folds * (1 - t))],
        "by another unknown": [insulated(source=f"{2 * folds}*v*u"), insulated("v", -1, source=1)],
        "above 300": [insulated(initial=301, source=f"{2 * folds}*(t - 1)*(u - 300)")],
    }


def test_with_defaults():
    assert solve(regrowing(16)["smoothly"], line(2), time=Time(end=2)).solution.max() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("way", regrowing(16))
def test_from_a_ten_millionth(way):
    equations = regrowing(16)[way]
    found = solve(equations, line(2), time=Time(**TIME)).fields["u"].max()
    assert found == pytest.approx(equations[0].initial, abs=0.2)


@pytest.mark.parametrize("way", regrowing(40))
def test_from_too_deep(way):
    with pytest.warns(ResultWarning, match="make u grow.*time.step"):
        solve(regrowing(40)[way], line(2), time=Time(**TIME | {"rtol": 1e-2}))


def test_the_advice_of_the_warning_helps():
    result = solve(regrowing(40)["smoothly"], line(2), time=Time(end=2, step=0.004, order=4))
    assert result.solution.max() == pytest.approx(1, abs=0.05)


def test_from_below_atol():
    with pytest.warns(ResultWarning, match="time.atol"):
        solve(regrowing(16)["smoothly"], line(2), time=Time(**TIME, atol=1e-4))


def test_in_a_part_of_the_domain():
    with pytest.warns(ResultWarning, match="time.rtol"):
        solve(insulated(source="32*(x < 0.5)*(t - 1)*u"), line(4), time=Time(**TIME))


@pytest.mark.parametrize("centering", ["cell", "node"])
@pytest.mark.parametrize("source", ["5*u - u**3", "12*sin(6*t)*u"])
def test_growth_that_diffusion_outweighs_is_no_alarm(source, centering):
    equation = Equation(source=source, initial="sin(pi*x)", boundary=Dirichlet(0))
    result = solve(equation, Hierarchy((0,), (1,), (8,), centering=centering), time=Time(end=4, rtol=1e-2))
    assert abs(result.solution.max()) < 1e-4


def test_a_plain_decay_is_not_followed_for_ever():
    short, long = (solve(insulated(source="-u"), line(2), time=Time(end=end)) for end in (10, 1000))
    assert short.solution.max() == pytest.approx(math.exp(-10), rel=0.2)
    assert long.steps < 1.5 * short.steps


def test_the_rounding_of_one_unknown_does_not_hold_back_another():
    def steps(offset):
        warm = insulated("T", offset + 1, source=f"{offset} - T")
        return solve([warm, insulated(source=f"(T - {offset})*(1 + u) - 3*u")], line(2), time=Time(end=50)).steps

    assert steps(1e6) <= steps(0)
