from dataclasses import replace
from functools import cache

import pytest
from evolving import RUNS, after, assert_same_bits, error_of, line

from amrmg import ConvergenceError, Dirichlet, Equation, InputError, Refinement, Stepper, Time, solve

WAVING = Equation(exact="(1 + x*x)*cos(3*t)", boundary=Dirichlet("exact"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "break.vtkhdf"


@cache
def unbroken(name):
    equations, mesh, time, adapt, _ = RUNS[name]
    result = solve(equations, mesh(), time=time, adapt=adapt)
    assert bool(result.summary()["regrids"]) == bool(adapt)
    return result


@pytest.mark.parametrize("name", RUNS)
def test_a_shorter_run_extends_to_the_same_bits(name, path):
    equations, mesh, time, adapt, pause = RUNS[name]
    solve(equations, mesh(), time=replace(time, end=pause), adapt=adapt).save(path)
    assert_same_bits(solve(equations, mesh(), time=time, adapt=adapt, restart=path), unbroken(name))


@pytest.mark.parametrize("name", ["mid start-up", "a flame"])
def test_a_run_stopped_again_and_again_gives_the_same_bits(name, path):
    """The requests come before the first step, between steps and within them."""
    equations, mesh, time, adapt, _ = RUNS[name]
    for calls in (0, 4, 9, 11):
        with pytest.raises(ConvergenceError, match="stopped") as stop:
            solve(equations, mesh(), time=time, adapt=adapt, restart=path if calls else None, stop=after(calls))
        stop.value.result.save(path)
    assert_same_bits(solve(equations, mesh(), time=time, adapt=adapt, restart=path), unbroken(name))


@pytest.mark.parametrize("name", ["controlled steps", "a flame"])
def test_results_on_the_way_change_nothing(name):
    equations, mesh, time, adapt, _ = RUNS[name]
    stepper = Stepper(equations, mesh(), time, adapt=adapt)
    for part in range(7):
        stepper.advance(part * time.end / 7)
    assert_same_bits(stepper.advance(), unbroken(name))


@pytest.mark.parametrize(
    ("first", "second"),
    [({"rtol": 1e-7}, {"step": 0.02}), ({"step": 0.02}, {"rtol": 1e-6}), ({"step": 0.003}, {"step": 0.02})],
)
def test_the_way_of_stepping_may_change(first, second, path):
    solve(WAVING, line(8), time=Time(end=0.05, order=4, **first)).save(path)
    assert error_of(solve(WAVING, line(8), time=Time(end=0.3, order=4, **second), restart=path)) < 1e-5


def test_the_patches_may_change(path):
    solve(WAVING, line(32), time=Time(end=0.1, step=0.01)).save(path)
    mesh = line(32, refine=[Refinement(1, (0.25,), (0.5,))])
    result = solve(WAVING, mesh, time=Time(end=0.3, step=0.01), restart=path)
    assert result.solution.mesh is mesh
    assert error_of(result) < 1e-3


def test_a_steady_result_serves_as_initial_values(path):
    solve(Equation(exact="1 + x*x", boundary=Dirichlet("exact")), line(8)).save(path)
    time = Time(end=0.2, step=0.02, order=4, start_from_exact=True)
    assert error_of(solve(WAVING, line(8), time=time, restart=path)) < 1e-5


@pytest.mark.parametrize(("time", "key"), [(Time(end=0.1), "time.end"), (Time(start=0.5, end=1), "time.start")])
def test_a_file_from_outside_the_interval_is_refused(time, key, path):
    solve(WAVING, line(8), time=Time(end=0.2, step=0.1)).save(path)
    with pytest.raises(InputError, match=f"break.vtkhdf.*{key}"):
        solve(WAVING, line(8), time=time, restart=path)
