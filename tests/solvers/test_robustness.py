"""Each kind of hard problem, with default settings."""

import numpy as np
import pytest
from composite import as_vector, residual
from robustness import CASES, nested, wave

from amrmg import Equation, Hierarchy, Neumann, Refinement, Robin, Solver, solve


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_right_answer_within_the_cycle_bound(case):
    result = case.solve()
    assert result.cycles <= case.most_cycles
    if case.most_error:
        assert result.summary()["fields"]["u"]["error_max"] < case.most_error
    else:
        assert abs(as_vector(residual(Equation(**case.equation), result.solution))).max() < 1e-4


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("Poisson, 2D, 3 levels", ["V cycles in float32", "red-black smoothing", "full coarsening"]),
        ("Cells 2:1, thin in y", ["float32", "red-black smoothing", "semi-coarsening"]),
        ("Cells 100:1, thin in y", ["y-line", "semi-coarsening"]),
        ("Cells 100:1, 3D, two thin axes", ["xy-plane"]),
        ("Strong direction changes, 2D", ["x-line and y-line"]),
        ("Disc at 1000", ["GMRES", "float64", "operator prolongation"]),
        ("Vortex, diffusion 1e-06", ["GMRES", "flow-following"]),
    ],
)
def test_one_line_says_what_was_chosen(name, phrases):
    method = Solver(Equation(**CASES[name].equation), Hierarchy(**CASES[name].mesh)).method
    assert "\n" not in method
    assert [phrase for phrase in phrases if phrase not in method] == []


@pytest.mark.parametrize("cells", [(1,), (3,), (1001,), (1, 1), (1, 40), (40, 2), (65, 65), (1, 1, 1), (3, 50, 3)])
def test_any_size_reproduces_a_linear_function(cells):
    mesh = nested(cells, tuple(np.divide(cells, max(cells))), levels=int(min(cells) > 1))
    exact = " - ".join(["2", *"xyz"[: len(cells)]])
    result = Solver(Equation(**wave(mesh, exact=exact)), Hierarchy(**mesh)).solve()
    assert result.cycles <= 9
    assert result.summary()["fields"]["u"]["error_max"] < 1e-6


def test_a_mildly_negative_reaction_is_solved():
    mesh = nested((64, 64))
    result = Solver(Equation(**wave(mesh, reaction=-30)), Hierarchy(**mesh)).solve()
    assert result.cycles <= 8
    assert result.summary()["fields"]["u"]["error_max"] < 2e-4


@pytest.mark.parametrize(
    ("cells", "width", "refine"),
    [(32, 0.05, []), (140, 0.005, []), (16, 0.02, [Refinement(3, (0, 0.45), (0.05, 0.55))])],
)
def test_an_electrode_that_coarse_grids_miss(cells, width, refine):
    on = f"(abs(y - 0.5) < {width})"
    wall = Robin(on, f"not {on}", f"where({on}, y*y, 0)")
    sides = {"all": Neumann("exact"), "x_lower": wall}
    mesh = Hierarchy((0, 0), (1, 1), (cells, cells), refine=refine)
    result = solve(Equation(exact="x*x + y*y", boundary=sides), mesh)
    assert result.cycles <= 20
    assert result.summary()["fields"]["u"]["error_max"] < 1e-6
