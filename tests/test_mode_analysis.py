import numpy as np
import pytest

import amrmg
from amrmg import InputError, smoothing_factor
from amrmg.cli.main import main

LAPLACE = [[0, -1, 0], [-1, 4, -1], [0, -1, 0]]
LAPLACE_3D = [
    [[0, 0, 0], [0, -1, 0], [0, 0, 0]],
    [[0, -1, 0], [-1, 6, -1], [0, -1, 0]],
    [[0, 0, 0], [0, -1, 0], [0, 0, 0]],
]


def upwind(eta):
    """Brandt's (6.3a)."""
    return [1, -(2 + eta), 1 + eta]


def stretched(alpha):
    return [[0, -(alpha**2), 0], [-1, 2 + 2 * alpha**2, -1], [0, -(alpha**2), 0]]


@pytest.mark.parametrize(
    ("stencil", "smoother", "options", "known"),
    [
        (LAPLACE, "gauss-seidel", {}, 0.5),  # Brandt's (2.7)
        (LAPLACE, "jacobi", {"omega": 0.8}, 0.6),
        (LAPLACE, "red-black", {}, 0.25),
        (LAPLACE_3D, "red-black", {}, 4 / 9),
        (LAPLACE, "line", {}, 0.25),
        (stretched(1), "ordered-line", {}, 5**-0.5),
        (stretched(1e-3), "ordered-line", {}, 5**-0.5),
        (stretched(0.1), "ordered-line", {"axis": 1}, 0.980),
    ],
)
def test_published_factors(stencil, smoother, options, known):
    assert smoothing_factor(stencil, smoother, **options) == pytest.approx(known, abs=1e-3)


@pytest.mark.parametrize("eta", [0, 0.5, 1, 2, 10, 100])
def test_brandts_formulas_for_convection(eta):
    forward, backward = abs((1 + eta) / (2 + eta + 1j)), abs(1 / (2 + eta + 1j * (1 + eta)))
    symmetric = abs((1 + eta) / (3 + 3 * eta + eta**2 + 1j * (2 + eta) ** 2)) ** 0.5
    assert smoothing_factor(upwind(eta), "gauss-seidel") == pytest.approx(forward, abs=1e-9)
    assert smoothing_factor(upwind(eta), "gauss-seidel", backward=True) == pytest.approx(backward, abs=1e-9)
    assert smoothing_factor(upwind(eta), "symmetric") == pytest.approx(symmetric, abs=1e-9)


@pytest.mark.parametrize("eta", [1, 10, 1e6])
def test_distribution_smooths_against_the_flow(eta):
    assert 0.4 < smoothing_factor(upwind(eta), "distributed") < 0.55
    assert smoothing_factor(upwind(eta), "distributed", distribution=0) == smoothing_factor(upwind(eta), "gauss-seidel")


@pytest.mark.parametrize(
    ("smoother", "omega"), [("jacobi", 0.8), ("jacobi", 0.5), ("gauss-seidel", 1), ("red-black", 1)]
)
def test_predictions_hold_against_measured_cycles(smoother, omega):
    mesh = amrmg.Hierarchy((0, 0), (1, 1), (64, 64), periodic=True)
    noise, rng = amrmg.Field(mesh), np.random.default_rng(1)
    for patch in mesh.levels[0].patches:
        noise[patch] = rng.normal(size=patch.box.shape)
    sweeps = 1 if smoother == "red-black" else 2  # two red-black sweeps outrun the coarse-grid correction
    options = {"smoother": smoother, "omega": omega, "pre_sweeps": sweeps - 1, "post_sweeps": 1, "krylov": "none"}
    residuals = amrmg.solve(amrmg.Equation(reaction=1, source=noise), mesh, cycle="W", rtol=1e-12, **options).residuals
    measured = (residuals[-1] / residuals[-9]) ** (1 / 8 / sweeps)
    assert measured == pytest.approx(smoothing_factor(LAPLACE, smoother, omega=omega), abs=0.1)


@pytest.mark.parametrize("eps", [1e-2, 1e-4, 1e-6])
def test_distributed_cycles_do_not_mind_marching_against_the_flow(eps):
    flow = amrmg.Equation(diffusion=eps, velocity=[-1], exact="sin(3*x)", boundary=amrmg.Dirichlet("exact"))
    mesh = amrmg.Hierarchy((0,), (1,), (4096,))
    result = amrmg.solve(flow, mesh, smoother="distributed", rtol=1e-8, max_cycles=25)
    assert result.summary()["fields"]["u"]["error_max"] < 1e-5
    if eps == 1e-6:
        with pytest.raises(amrmg.ConvergenceError, match="smoother set by hand"):
            amrmg.solve(flow, mesh, smoother="gauss-seidel", rtol=1e-8, max_cycles=25)


def test_distribution_crosses_boxes_unchanged():
    flow = amrmg.Equation(diffusion=1e-2, velocity=[-1, -0.5], source=1, boundary=amrmg.Dirichlet())
    ell = [amrmg.Refinement(1, (0.25, 0.25), (0.75, 0.5)), amrmg.Refinement(1, (0.25, 0.5), (0.5, 0.75))]
    meshes = (amrmg.Hierarchy((0, 0), (1, 1), (32, 32), refine=ell, max_box=side) for side in (32, 6))
    whole, cut = (amrmg.solve(flow, mesh, smoother="distributed") for mesh in meshes)
    assert whole.residuals == cut.residuals


@pytest.mark.parametrize(
    ("stencil", "options", "word"),
    [([1, 2], {}, "odd"), ([1, 0, 1], {}, "middle"), ("x", {}, "stencil"), (LAPLACE, {"axis": 2}, "axis")],
)
def test_bad_input(stencil, options, word):
    with pytest.raises(InputError, match=word):
        smoothing_factor(stencil, **options)


def test_the_command(capsys):
    assert main(["smoothing", str(LAPLACE), "--smoother", "gauss-seidel"]) == 0
    assert "gauss-seidel: 0.500" in capsys.readouterr().out
