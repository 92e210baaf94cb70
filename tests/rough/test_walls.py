"""Walls that a jump meets or lies close to, judged by what must pass through them."""

import pytest

from amrmg import Equation, Hierarchy, Neumann, Robin, Time, solve


def box(dimension, cells=16):
    return Hierarchy((0,) * dimension, (1,) * dimension, (cells,) * dimension)


JUMPS = {
    "diffusion within a face": (2, "where(y < 0.53, 0.1, 1)", "v"),
    "velocity within a face": (2, "0.1", "where(y < 0.53, v, 0.2)"),
    "in the second cell": (1, "where(x < 0.93, 1, 0.1)", "v"),
    "a poor coating": (1, "where(x < 0.98, 1, 0.1)", "v"),
    "a good coating": (1, "where(x < 0.98, 0.1, 1)", "v"),
    "oblique": (2, "where(y < 0.33 + 0.4*x, 0.1, 1)", "v"),
    "a disc": (2, "where((x - 1)**2 + (y - 0.5)**2 < 0.05, 0.1, 1)", "v"),
}


@pytest.mark.parametrize("speed", [-1, 5])
@pytest.mark.parametrize(("dimension", "diffusion", "drift"), JUMPS.values(), ids=JUMPS)
def test_walls_with_no_total_flux_keep_the_mass(dimension, diffusion, drift, speed):
    walls = {"all": Neumann(0), "x_lower": Robin(drift, diffusion, 0), "x_upper": Robin(f"-{drift}", diffusion, 0)}
    velocity = [drift, 0][:dimension]
    equation = Equation(diffusion=diffusion, velocity=velocity, initial=1, boundary=walls, parameters={"v": speed})
    result = solve(equation, box(dimension), time=Time(end=1, step=0.1))
    assert result.solution.integral() == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize("slope", [0.4, -2])
@pytest.mark.parametrize("contrast", [10, 0.01])
def test_an_oblique_jump_leaves_each_medium_its_share_of_the_wall(contrast, slope):
    diffusion = f"where(y < 0.33 + {slope}*x, {contrast}, 1)"
    for wall, supply in ((Neumann(1), 0.33 * contrast + 0.67), (Robin(0, diffusion, 1), 1)):
        equation = Equation(diffusion=diffusion, reaction=1, boundary={"all": Neumann(0), "x_lower": wall})
        assert solve(equation, box(2)).solution.integral() == pytest.approx(supply, rel=1e-7)
