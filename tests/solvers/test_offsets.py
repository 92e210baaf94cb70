"""Adding a constant to the solution changes nothing else."""

import math

import numpy as np
import pytest
from composite import as_vector
from evolving import line, square

from amrmg import Dirichlet, Equation, Field, Hierarchy, Neumann, Refinement, Robin, Solver, Stepper, Time, solve

OFFSETS = [0, 300, 101325]
WAYS = {"linear": {}, "newton": {"nonlinear": "newton"}, "fas": {"nonlinear": "fas"}}


def warm_wall(offset, way, far_end=None):
    """Copper, then foam."""
    walls = {"x_lower": Dirichlet(offset), "x_upper": far_end or Neumann(0)}
    source = "(x > 0.5)" + ("" if way == "linear" else f" + 1e-30*(u - {offset})**2")
    return Equation(diffusion="where(x < 0.25, 400, 0.04)", source=source, initial=offset, boundary=walls)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("offset", OFFSETS)
def test_the_rise_behind_a_warm_wall(offset, way):
    result = solve(warm_wall(offset, way), line(256), **WAYS[way])
    assert result.status == "converged"
    assert result.solution.max() - offset == pytest.approx(0.5 * 0.25 / 400 + 0.25 / 0.04, rel=1e-7)


@pytest.mark.parametrize("way", WAYS)
def test_a_large_residual_at_a_wall_hides_no_source(way):
    """The first guess solves the problem without its source, and the walls differ by far more than the rise."""
    mesh, equation = line(256), warm_wall(0, way, Dirichlet(1e4))
    u = solve(Equation(diffusion=equation.diffusion, boundary=equation.boundary), mesh).solution
    before = u.copy()
    Solver(equation, mesh, **WAYS[way]).solve(u)
    rise = solve(warm_wall(0, "linear", Dirichlet(0)), mesh).solution
    np.testing.assert_allclose(as_vector(u) - as_vector(before), as_vector(rise), atol=1e-3)


@pytest.mark.parametrize("offset", OFFSETS)
def test_a_host_solves_again_from_its_last_answer(offset):
    mesh = square(128, ())
    solver, u = Solver(Equation(boundary=Dirichlet(offset)), mesh), Field(mesh)
    assert solver.solve(u).cycles == 0
    solver.update(source=1)
    result = solver.solve(u)
    assert (result.status, result.cycles <= 10) == ("converged", True)
    assert u.max() - offset == pytest.approx(0.073671, rel=2e-4)


HELD = {
    "by a reaction": lambda c: Equation(reaction=100, source=f"100*{c} + cos(9*x*y)", boundary=Neumann(0)),
    "by a Robin wall": lambda c: Equation(source="x", boundary=Robin(0.3, 0.7, 0.3 * c)),
    "by a cubic": lambda c: Equation(source=f"{c} - u - (u - {c})**3 + x", initial=c + 1, boundary=Neumann(0)),
    "in an ignition": lambda c: Equation(source=f"6*exp(u - {c})", boundary=Dirichlet(c)),
    "with a diffusion": lambda c: Equation(diffusion=f"sqrt(1 + u - {c})", source=9, boundary=Dirichlet(c)),
}


@pytest.mark.parametrize("held", HELD)
def test_a_loose_tolerance_refers_to_what_varies(held):
    exact = as_vector(solve(HELD[held](0), square()).solution)
    found = as_vector(solve(HELD[held](101325), square(), rtol=1e-6).solution) - 101325
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-4 * np.ptp(exact))


@pytest.mark.parametrize("held", ["in an ignition", "by a reaction"])
def test_on_nodes(held):
    mesh = Hierarchy((0, 0), (1, 1), (16, 16), centering="node")
    plain, raised = (solve(HELD[held](offset), mesh).solution.max() for offset in (0, 101325))
    assert raised - 101325 == pytest.approx(plain, rel=1e-7)


@pytest.mark.parametrize("source", ["(1 + x)*300", "(1 + x)*(300 + 1e-30*u*u)"])
def test_a_constant_solution_converges(source):
    result = solve(Equation(reaction="1 + x", source=source, boundary=Robin(0.3, 0.7, 90.0)), square())
    assert result.status == "converged"
    np.testing.assert_allclose(as_vector(result.solution), 300, rtol=1e-13)


@pytest.mark.parametrize(("end", "share"), [(0.1, 0.01), (0.6, 0.05)])
def test_a_decay_on_top_of_an_offset(end, share):
    results = [
        solve(Equation(initial=f"{offset} + sin(pi*x)", boundary=Dirichlet(offset)), line(65), time=Time(end=end))
        for offset in OFFSETS
    ]
    for offset, result in zip(OFFSETS, results, strict=True):
        assert result.solution.max() - offset == pytest.approx(math.exp(-(math.pi**2) * end), rel=share)
        assert abs(result.steps - results[0].steps) <= 1


@pytest.mark.parametrize("wall", [0, "sin(pi*x)"])
@pytest.mark.parametrize("time", [None, Time(end=0.1), Time(end=0.1, step=0.005)])
def test_a_constraint_with_no_data_of_its_own(time, wall):
    source, peak = (0, math.exp(-(math.pi**2) / 10)) if time else ("pi**2*sin(pi*x)", 1)
    equations = [
        Equation(source=source, initial="sin(pi*x)" if time else None, boundary=Dirichlet(0)),
        Equation(name="v", capacity=0, source="u", boundary=Dirichlet(wall)),
    ]
    result = solve(equations, line(65), time=time)
    assert result.status == "converged"
    assert result.fields["v"].max() == pytest.approx(peak / math.pi**2, rel=5e-3)


SMOOTH = "(9 + 5*sin(7*x + 3*y))"
# Sources that are SMOOTH times the offset, plus something that jumps within cells.
BALANCING = [
    f"3*(x < 0.43)*(y > 0.29) + OFFSET*{SMOOTH}",
    f"OFFSET*{SMOOTH} - 3*(x < 0.43)",
    f"{SMOOTH}*where(x < 0.43, OFFSET + 2, OFFSET)",
    f"where(x + y/3 < 0.61, 3 + OFFSET*{SMOOTH}, OFFSET*{SMOOTH})",
    f"(x*(x < 0.43) + 2*OFFSET*{SMOOTH})*(x < 2)/2",
    f"exp(x < 0.43) - tanh(u - OFFSET) + OFFSET*{SMOOTH}",
]


@pytest.mark.filterwarnings("ignore:.*in a resistive layer")
@pytest.mark.parametrize("diffusion", [1, "where(x < 0.43, 1000, 1)", "where(x < 0.445, 1, 1000)"])
@pytest.mark.parametrize("source", BALANCING)
def test_a_source_that_jumps_in_a_cell_still_balances_a_smooth_reaction(source, diffusion):
    def rise(offset):
        exchange = Robin("2 + cos(5*y)", 1, f"(2 + cos(5*y))*{offset} + (y > 0.37)")
        walls = {"x_lower": exchange, "all": Dirichlet(offset)}
        terms = {"source": source.replace("OFFSET", str(offset)), "reaction": SMOOTH, "initial": offset}
        return as_vector(solve(Equation(diffusion=diffusion, boundary=walls, **terms), square(16)).solution) - offset

    np.testing.assert_allclose(rise(101325), rise(0), atol=1e-7)


@pytest.mark.parametrize("offset", OFFSETS[1:])
@pytest.mark.parametrize("layer", ["1", "where(0.36 < y < 0.4, 1e-3, 1)"])
def test_a_patch_edge_in_a_good_conductor_makes_no_heat(offset, layer):
    mesh = Hierarchy((0, 0), (1, 1), (16, 16), refine=[Refinement(1, (0.25, 0.25), (0.625, 0.625))])
    walls = {"all": Neumann(0), "x_upper": Dirichlet(offset)}
    solver = Solver(Equation(diffusion=f"where(x < 0.53, 1e10*{layer}, 1)", source=1, boundary=walls), mesh)
    assert solver.solve().solution.max() - offset == pytest.approx((1 - 0.53**2) / 2, rel=1e-3)


@pytest.mark.parametrize("offset", OFFSETS[1:])
def test_steps_do_not_chase_the_rounding_of_an_unknown_that_drives_another(offset):
    heated = Equation(name="a", source="t > 0.5", initial=offset, boundary=Neumann(0))
    dose = Equation(name="b", source=f"a - {offset}", initial=0, boundary=Neumann(0))
    result = solve([heated, dose], line(8), time=Time(end=1))
    assert result.fields["b"].max() == pytest.approx(0.125, rel=1e-3)
    assert result.steps < 150


def test_an_unknown_at_rest_on_an_offset_excuses_no_error_in_a_stiff_one():
    still = Equation(name="a", initial=300, boundary=Neumann(0))
    follower = Equation(name="b", source="1e12*(a - 300 + sin(9*t) - b)", initial=0, boundary=Neumann(0))
    stepper = Stepper([still, follower], line(8), Time(end=1))
    for time in np.linspace(0.1, 1, 10):
        assert stepper.advance(time).fields["b"].max() == pytest.approx(math.sin(9 * time), abs=1e-2)


@pytest.mark.parametrize("unit", [1e-12, 1e-25])
def test_a_function_of_an_unknown_in_tiny_units(unit):
    equation = Equation(source=lambda u: unit * 1e3 * (1 - (u / unit) ** 2), initial=0, boundary=Neumann(0))
    result = solve(equation, line(8), time=Time(end=0.2, step=0.02))
    assert result.solution.max() / unit == pytest.approx(math.tanh(200), rel=1e-5)


@pytest.mark.parametrize("offset", OFFSETS)
@pytest.mark.parametrize("conductivity", [1e6, 1e8, 1e10])
def test_a_good_conductor_gives_off_through_its_wall_what_it_makes(offset, conductivity):
    walls = {"all": Neumann(0), "x_upper": Robin(1, conductivity, offset)}
    result = solve(Equation(diffusion=conductivity, source=1, boundary=walls), square(16))
    assert result.solution.max() - offset == pytest.approx(1, rel=1e-5)


@pytest.mark.parametrize("time", [None, Time(end=0.2, step=0.04)])
def test_a_diffusion_that_bends_within_a_tiny_variation(time):
    def rise(offset, unit):
        walls = {"x_lower": Dirichlet(f"{offset} + {2 * unit}*y"), "x_upper": Dirichlet(offset), "y": Neumann(0)}
        equation = Equation(diffusion=f"1 + ((u - {offset})/{unit})**2", initial=offset, boundary=walls)
        return (as_vector(solve(equation, square(16), time=time).solution) - offset) / unit

    np.testing.assert_allclose(rise(101325, 0.01), rise(0, 1), atol=1e-5)


def test_unknowns_on_offsets_beside_one_that_starts_from_zero():
    def run(offset):
        held, rise = Dirichlet(offset), f"(a - {offset})"
        equations = [
            Equation(name="a", source=f"10 - {rise}*b", initial=offset, boundary=held),
            Equation(name="b", diffusion=f"1 + {rise}", source=f"30*{rise} - b**2", initial=0, boundary=Dirichlet(0)),
            Equation(name="c", capacity=0, source="b/1000", boundary=held),
        ]
        return solve(equations, line(16), time=Time(end=0.01))

    plain, shifted = run(0), run(300)
    assert shifted.fields["b"].max() == pytest.approx(plain.fields["b"].max(), rel=1e-4)
    assert shifted.steps < 1.2 * plain.steps


def melted(offset):
    """A solid at its melting point, so that most cells rest on a kink of the potential."""
    equation = Equation(
        potential=f"min(u - {offset}, 0) + max(u - {offset} - 1, 0)",
        initial=offset,
        boundary={"x_lower": Dirichlet(offset + 1.4), "x_upper": Neumann(0), "y": Neumann(0)},
    )
    times = []
    stepper = Stepper(equation, Hierarchy((0, 0), (2, 1), (64, 4)), time=Time(end=0.25, order=1, step=1 / 128))
    result = stepper.advance(monitor=lambda each: times.append(each.time))
    return as_vector(result.solution) - offset, times


@pytest.mark.parametrize("offset", OFFSETS)
def test_melting_from_rest_takes_the_fixed_steps_as_given(offset):
    values, times = melted(offset)
    assert times == [step / 128 for step in range(1, 33)]
    np.testing.assert_allclose(values, melted(0)[0], atol=1e-6)


@pytest.mark.parametrize("offset", OFFSETS[:2])
def test_a_warm_start_finds_the_constant_that_solves_a_nonlinear_problem(offset):
    mesh = Hierarchy((0, 0), (1, 1), (16, 16))
    terms = {"diffusion": f"1 + (u - {offset})**2", "boundary": Dirichlet(offset)}
    guess = solve(Equation(source=1, **terms), mesh).solution
    result = Solver(Equation(**terms), mesh).solve(guess)
    np.testing.assert_allclose(as_vector(result.solution), offset, rtol=1e-14, atol=1e-14)
