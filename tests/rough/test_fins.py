"""A good conductor along an axis, whose edges lie between the cell centres."""

import math

import numpy as np
import pytest

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, Refinement, Robin, Time, solve

pytestmark = pytest.mark.filterwarnings("error::amrmg.ResultWarning")

STRIP = "(0.37 < y < 0.444)"
SQUARE = Hierarchy((0, 0), (1, 1), (32, 32))
WALLS = {"y": Neumann(0), "x_lower": Dirichlet(0), "x_upper": Neumann(0)}
PARABOLA = "x - x**2/2"


def error(result):
    return result.summary()["fields"]["u"]["error_max"]


@pytest.mark.parametrize("poor", [0, 1e-6, 1e-3])
@pytest.mark.parametrize(("in_diffusion", "in_source"), [("1", "1"), ("1 + 1e-9*u", "1"), ("1", "1 + 1e-9*u")])
def test_a_strip_conducts_what_it_makes(poor, in_diffusion, in_source):
    medium = f"where({STRIP}, 1, {poor})"
    terms = {"diffusion": f"{medium}*({in_diffusion})", "source": f"{medium}*({in_source})"}
    assert error(solve(Equation(**terms, exact=PARABOLA, boundary=WALLS), SQUARE)) < 2e-4


@pytest.mark.parametrize("end", [Neumann(1), Robin(1, 1, 2), Neumann(f"where({STRIP}, 1, 1 + 1e-9)")])
def test_a_flux_enters_the_whole_strip(end):
    equation = Equation(diffusion=f"where({STRIP}, 1, 1e-6)", source=0, exact="x", boundary=WALLS | {"x_upper": end})
    assert error(solve(equation, SQUARE, rtol=1e-12)) < 1e-5


def test_a_tube():
    tube, walls = "(0.3 < r < 0.356)", {"r_upper": Neumann(0), "z_lower": Dirichlet(0), "z_upper": Neumann(0)}
    mesh = Hierarchy((0, 0), (1, 1), (32, 32), coordinates="axisymmetric")
    assert error(solve(Equation(diffusion=tube, source=tube, exact="z - z**2/2", boundary=walls), mesh)) < 2e-4


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("capacity", [STRIP, f"{STRIP}*(1 + 1e-9*u)"])
def test_a_wave_decays_at_its_own_rate(periodic, capacity):
    mesh = Hierarchy((0, 0), (1, 1), (32, 32), periodic=(periodic, False))
    walls = {"y": Neumann(0)} if periodic else Neumann(0)
    equation = Equation(diffusion=STRIP, capacity=capacity, initial="cos(2*pi*x)", boundary=walls)
    result = solve(equation, mesh, time=Time(end=0.04, step=0.002))
    assert result.solution.max() == pytest.approx(math.exp(-0.16 * math.pi**2), rel=0.01)


@pytest.mark.parametrize("corners", [((0.25, 0.25), (0.75, 0.625)), ((0, 0.375), (1, 0.4375))], ids=["across", "along"])
def test_patches_and_boxes(corners):
    medium = f"where({STRIP}, 1, 1e-3)"
    equation = Equation(diffusion=medium, source=medium, exact=PARABOLA, boundary=WALLS)
    meshes = (Hierarchy((0, 0), (1, 1), (32, 32), refine=[Refinement(1, *corners)], max_box=size) for size in (4, 64))
    small, large = (error(solve(equation, mesh)) for mesh in meshes)
    assert small == large < 1e-2


def with_patch(cells, ratio, **arguments):
    refine = [Refinement(1, (0.201, 0.301), (0.699, 0.599))]
    return Hierarchy((0, 0), (1, 1), (cells, cells), ratio=ratio, refine=refine, **arguments)


@pytest.mark.parametrize("ratio", [2, 4, (4, 2)])
@pytest.mark.parametrize("jump", [0.416, 0.707, 0.695, 0.71], ids=["across", "beyond", "within", "half beyond"])
@pytest.mark.parametrize("sides", ["1, 1e-5", "1e-5, 1"])
def test_flow_along_a_conductor_passes_the_edges_of_a_patch(ratio, jump, sides):
    """The sliver's flux makes a detour of less than a coarse cell, whatever the contrast."""
    medium, walls = f"where(x < {jump}, {sides})", {"x": Neumann(0), "y": Dirichlet("exact")}
    equation = Equation(diffusion=medium, source=f"2*{medium}", exact="1.5*y - y**2", boundary=walls)
    assert error(solve(equation, with_patch(20, ratio))) < 0.2 / 20


@pytest.mark.parametrize("ratio", [2, 4])
@pytest.mark.parametrize("poor", [0, 1e-6])
@pytest.mark.parametrize(("conductor", "length"), [("x < 0.73", 0.73), ("x > 0.69", 0.31)], ids=["coarse", "fine"])
def test_a_share_crosses_the_side_of_a_patch(ratio, poor, conductor, length):
    medium, held = f"where({conductor}, 1, {poor})", "x_lower" if "<" in conductor else "x_upper"
    equation = Equation(diffusion=medium, source=conductor, boundary={"all": Neumann(0), held: Dirichlet(0)})
    small, large = (solve(equation, with_patch(10, ratio, max_box=size)).solution.max() for size in (4, 64))
    assert small == large == pytest.approx(length**2 / 2, rel=0.05)


@pytest.mark.parametrize("x", ["x", "(1 - x)"])
def test_the_two_sides_of_a_thin_wall_keep_their_own_sources(x):
    """The wall holds a cell's centre, and only one of that cell's two conducting parts is heated."""
    exact = f"where({x} < 0.54, 0.54*{x} - {x}**2/2, 0)"
    equation = Equation(diffusion=f"abs({x} - 0.55) > 0.01", source=f"{x} < 0.54", exact=exact, boundary=Dirichlet(0))
    assert error(solve(equation, Hierarchy((0,), (1,), (10,)), rtol=1e-12)) < 1e-10


@pytest.mark.parametrize("poor", [0, 1e-3])
def test_reflections_and_swaps_of_a_plate_with_a_hole_change_nothing(poor):
    def values(x, y, patch):
        medium = f"where((0.41 < {x} < 0.69)*(0.33 < {y} < 0.58), {poor}, 1)"
        equation = Equation(
            diffusion=medium, reaction=f"20*{medium}", source=f"{medium}*{x}*exp({y})", boundary=Neumann(0)
        )
        mesh = Hierarchy((0, 0), (1, 1), (10, 10), refine=[Refinement(1, *patch)])
        return np.sort(solve(equation, mesh, rtol=1e-12).solution.to_vector())

    plain = values("x", "y", ((0.51, 0.21), (0.79, 0.49)))
    assert values("(1 - x)", "(1 - y)", ((0.21, 0.51), (0.49, 0.79))) == pytest.approx(plain, abs=1e-11, nan_ok=True)
    assert values("y", "x", ((0.21, 0.51), (0.49, 0.79))) == pytest.approx(plain, abs=1e-11, nan_ok=True)


@pytest.mark.parametrize(
    ("hole", "heat"),
    [
        ("(0.3 < x < 0.712)*(0.31 < y < 0.68)", "sin(x + 3*y)"),
        ("(0.3 < x < 0.712)*(0.31 < y < 0.68)", "(x + 0.3*y < 0.61)"),
        ("(x - 0.5)**2 + (y - 0.48)**2 < 0.05", "sin(x + 3*y)"),
    ],
)
def test_a_sliver_with_several_takers_keeps_source_and_reaction_in_balance(hole, heat):
    def rise(offset):
        solid = f"where({hole}, 0, 1)"
        terms = {"diffusion": solid, "reaction": f"2*{solid}", "source": f"({2 * offset} + {heat})*{solid}"}
        solution = solve(Equation(**terms, boundary=Dirichlet(offset)), SQUARE).solution
        return solution.max() - offset

    assert rise(101325) == pytest.approx(rise(0), rel=1e-4)
