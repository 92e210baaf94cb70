"""Files that a release stored open whole, and their runs go on. Commit efd9644 wrote those in `data`, in format 1."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from composite import as_vector
from evolving import bratu

from amrmg import Adapt, Continuation, Dirichlet, Equation, Hierarchy, Neumann, Refinement, Stepper, Time, solve
from amrmg.io.checkpoint import read_checkpoint

DATA = Path(__file__).parent / "data"
PATCH = [Refinement(1, (0.25, 0.25), (0.75, 0.75))]
WAVE = Equation(exact="sin(3*x + 3*y)", boundary=Dirichlet("exact"))


def square(cells, **settings):
    return Hierarchy((0, 0), (1, 1), (cells, cells), **settings)


def error_of(result):
    return result.summary()["fields"]["u"]["error_max"]


def test_a_steady_result_is_read_to_the_bit_and_needs_no_more_cycles():
    mesh, path = square(16, refine=PATCH), DATA / "steady.vtkhdf"
    stored = as_vector(read_checkpoint(path, mesh).fields["u"])
    with h5py.File(path) as file:
        raw = np.concatenate([file[f"VTKHDF/Level{level}/CellData/u"] for level in (0, 1)])
    assert np.isin(stored, raw).all()
    result = solve(WAVE, mesh, restart=path)
    assert result.cycles <= 1
    np.testing.assert_allclose(as_vector(result.solution), stored, atol=1e-8)


def test_a_result_on_nodes():
    result = solve(WAVE, square(16, centering="node"), restart=DATA / "nodes.vtkhdf")
    assert result.cycles <= 1
    assert error_of(result) == pytest.approx(0.001468, rel=1e-3)


def test_an_adaptive_run_with_controlled_steps():
    # The initial values are spoilt, so that only the file can lead to the answer.
    shared = {"initial": 0, "boundary": Neumann(0), "parameters": {"rate": "50*Y*exp(-10*(1 - T)/(0.2 + 0.8*T))"}}
    flame = [Equation(name="T", source="rate", **shared), Equation(name="Y", source="-rate", **shared)]
    adapt, time = Adapt(indicator="rate > 0.01", max_level=4), Time(end=2, rtol=1e-4)
    stepper = Stepper(flame, Hierarchy((0,), (32,), (64,)), time, adapt=adapt, restart=DATA / "flame.vtkhdf")
    assert stepper.steps > 0
    assert stepper.advance().fields["T"].integral() == pytest.approx(10.8107, rel=2e-3)


def test_fixed_steps_of_fourth_order_keep_their_history():
    equation = Equation(
        diffusion="1/(1 + t)",
        source="u_x**2 + u_y**2 - exp(-t)*(4/(1 + t) + (1 + 4*exp(-t))*q)",
        exact="1 + exp(-t)*q",
        initial=0,
        boundary=Dirichlet("exact"),
        parameters={"q": "x**2 + y**2"},
    )
    time = Time(end=1, step=0.0625, order=4)
    result = solve(equation, square(24), time=time, restart=DATA / "fixed.vtkhdf", rtol=1e-12)
    assert error_of(result) == pytest.approx(1.08691e-7, rel=0.01)


def test_a_branch_goes_on_to_its_turning_point():
    walk = Continuation(parameter="lam", start=0, end=8, max_turning_points=1)
    points = read_checkpoint(DATA / "branch.vtkhdf", square(32, refine=PATCH)).state["branch"]["points"]
    result = solve(bratu(6), square(32, refine=PATCH), continuation=walk, restart=DATA / "branch.vtkhdf")
    assert list(result.branch[: len(points)]) == points
    assert result.turning_points == pytest.approx([6.80883], rel=1e-4)
