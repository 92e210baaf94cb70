import math

import pytest
from evolving import after, assert_same_bits, bratu, line, square

from amrmg import Continuation, ConvergenceError, Dirichlet, Hierarchy, InputError, Neumann, solve

HALF_SLAB = {"x_lower": Neumann(0), "x_upper": Dirichlet(0)}
VESSELS = {
    "slab": (lambda: line(128), HALF_SLAB, 0.8785),
    "cylinder": (
        lambda: Hierarchy((0, 0), (1, 0.0625), (64, 4), coordinates="axisymmetric"),
        {"r_upper": Dirichlet(0), "z": Neumann(0)},
        2,
    ),
    "sphere": (lambda: line(128, coordinates="spherical"), Dirichlet(0), 3.322),
    "square": (lambda: square(64), Dirichlet(0), 6.8081),
}


@pytest.mark.parametrize("vessel", VESSELS)
def test_critical_values(vessel):
    mesh, boundary, critical = VESSELS[vessel]
    plan = Continuation(parameter="lam", start=0, end=math.ceil(1.1 * critical), max_turning_points=1)
    result = solve(bratu(0, boundary=boundary), mesh(), continuation=plan)
    assert result.turning_points == (pytest.approx(critical, rel=1e-3),)
    assert sum(point["full_mesh"] for point in result.branch) < len(result.branch) / 2


def test_the_walk_returns_along_the_upper_branch():
    plan = Continuation(parameter="lam", start=2, end=4, max_step=0.5)
    result = solve(bratu(0), line(255), continuation=plan)
    assert result.branch[-1]["parameter"] == 2
    # c = 8.5072 is the larger root of c = sqrt(2 lam) cosh(c/4).
    assert result.solution.max() == pytest.approx(2 * math.log(math.cosh(8.5072 / 4)), rel=2e-4)


@pytest.mark.parametrize("calls", [3, 9, 16])
def test_a_stopped_walk_resumes_with_the_same_bits(tmp_path, calls):
    plan, path = Continuation(parameter="lam", start=3, end=4, max_step=0.2), tmp_path / "walk.vtkhdf"
    with pytest.raises(ConvergenceError, match="stopped") as stop:
        solve(bratu(0), line(64), continuation=plan, stop=after(calls))
    stop.value.result.save(path)
    unbroken = solve(bratu(0), line(64), continuation=plan)
    for _ in ("from the break", "from the end"):
        resumed = solve(bratu(0), line(64), continuation=plan, restart=path)
        assert resumed.turning_points == pytest.approx(unbroken.turning_points)
        if stop.value.result.branch:
            assert resumed.branch == unbroken.branch
            assert_same_bits(resumed, unbroken)
        resumed.save(path)


def test_an_unknown_parameter_is_refused():
    with pytest.raises(InputError, match=r"continuation\.parameter.*lam"):
        solve(bratu(0), line(), continuation=Continuation(parameter="lamb", start=0, end=1))
