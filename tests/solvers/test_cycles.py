"""Cycle shapes, smoothers set by hand, full multigrid and warm starts."""

import numpy as np
import pytest
from composite import as_vector
from robustness import VORTEX, nested, wave

from amrmg import ConvergenceError, Equation, Hierarchy, Neumann, Solver, solve
from amrmg.options import SMOOTHERS


def solved(mesh, terms=None, **options):
    return solve(Equation(**wave(mesh, **terms or {})), Hierarchy(**mesh), **options)


def assert_same_answer(result, other):
    np.testing.assert_allclose(as_vector(result.solution), as_vector(other.solution), rtol=0, atol=1e-6)


@pytest.mark.parametrize("mesh", [nested((32, 32), levels=4), nested((8, 8, 8), levels=2, ratio=4)])
@pytest.mark.parametrize("cycle", ["W", "variable-V", "variable-W"])
def test_heavier_cycles_need_no_more_than_v_cycles(mesh, cycle):
    plain, heavy = (solved(mesh, cycle=shape, krylov="none") for shape in ("V", cycle))
    assert heavy.cycles <= plain.cycles <= 9
    assert heavy.residuals[3] < plain.residuals[3]
    assert_same_answer(heavy, plain)


@pytest.mark.parametrize("mesh", [nested((32, 32), levels=2, max_box=8), nested((12, 12, 12), ratio=4)])
@pytest.mark.parametrize("smoother", SMOOTHERS[1:])
def test_every_smoother_solves_poisson(mesh, smoother):
    result = solved(mesh, smoother=smoother, krylov="none")
    assert smoother in result.method
    assert result.cycles <= 15
    assert result.summary()["fields"]["u"]["error_max"] < 2.5e-3


@pytest.mark.parametrize("smoother", ["symmetric", "flow-following", "ilu"])
@pytest.mark.parametrize("velocity", [[1, -0.5], VORTEX])
def test_downstream_smoothers_need_no_diffusion(smoother, velocity):
    result = solved(
        nested((48, 48)), {"diffusion": 1e-6, "velocity": velocity, "reaction": 0.1}, smoother=smoother, rtol=1e-8
    )
    assert result.cycles <= 32


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"coarsening": "full"}, "full coarsening"),
        ({"coarsening": "semi"}, "semi-coarsening"),
        ({"prolongation": "operator"}, "operator prolongation"),
        ({"krylov": "gmres"}, "GMRES around"),
        ({"pre_sweeps": 0, "post_sweeps": 4}, "line"),
        ({"pre_sweeps": 4, "post_sweeps": 0}, "line"),
    ],
)
def test_other_choices_can_be_set_by_hand(options, phrase):
    mesh = nested((64, 64), (1, 0.1))
    result = solved(mesh, **options)
    assert phrase in result.method
    assert result.cycles <= 20
    assert_same_answer(result, solved(mesh))


@pytest.mark.parametrize(
    "mesh",
    [nested((512,)), nested((64, 64), levels=2), nested((75, 61)), nested((24, 24, 24)), nested((32, 32), ratio=4)],
)
def test_one_pass_of_full_multigrid_reaches_the_discretisation_error(mesh):
    with pytest.raises(ConvergenceError) as caught:
        solved(mesh, cycle="FMG", max_cycles=1, rtol=0)
    one_pass, converged = (
        each.summary()["fields"]["u"]["error_max"] for each in (caught.value.result, solved(mesh, rtol=1e-12))
    )
    assert one_pass < 1.5 * converged


@pytest.mark.parametrize(
    "terms", [{}, {"diffusion": "where(x < 0.4, 1000, 1)"}, {"diffusion": 1e-3, "velocity": [1, 1]}]
)
def test_a_warm_start_from_the_answer_takes_no_cycle(terms):
    mesh = nested((32, 32), levels=2)
    solver = Solver(Equation(**wave(mesh, **terms)), Hierarchy(**mesh))
    answer = solver.solve().solution
    again = solver.solve(answer.copy())
    assert (again.cycles, again.status) == (0, "converged")
    np.testing.assert_array_equal(as_vector(again.solution), as_vector(answer))
    np.testing.assert_array_equal(as_vector(solver.solve().solution), as_vector(answer))


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_strong_reaction_needs_no_coarse_grids(dimension):
    """One solver goes down to other depths as the reaction changes, and no cycle gets slower for it."""
    mesh, ends = Hierarchy(**nested((32,) * dimension, levels=2)), []
    solver = Solver(Equation(diffusion="1 + x", reaction=1, source="1 + x", boundary=Neumann(1)), mesh)
    for reaction in (1e5, 3e3, 1, 3e3, 1e5):
        solver.update(reaction=reaction)
        result = solver.solve()
        ends.append(result.method.rpartition(" to ")[2])
        assert result.cycles <= 9
        assert max(-(left := solver.residual(result.solution)).min(), left.max()) < 1e-6
    assert ends[0] == "sweeps alone on " + " x ".join(["32"] * dimension) == ends[-1]
    assert ends[2].startswith("a direct solve")
