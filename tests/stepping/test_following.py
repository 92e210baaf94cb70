import numpy as np
import pytest
from composite import local_patches
from evolving import DRIFTING, error_of, flame, line, square

from amrmg import Adapt, ConvergenceError, Dirichlet, Equation, Hierarchy, Stepper, Time, solve

FRONT = Equation(diffusion=0.01, velocity=["u"], source=0, exact="(1 - tanh(25*(x - 0.2 - t/2)))/2",
                 boundary=Dirichlet("exact"))  # fmt: skip


def test_regrids_conserve_the_enthalpy_of_a_flame():
    adapt = Adapt(indicator="rate > 0.05", max_level=3)
    stepper = Stepper(flame(0.7), line(32, 16), Time(end=3, rtol=1e-3), adapt=adapt, rtol=1e-7)
    totals = []
    result = stepper.advance(monitor=lambda _: totals.append(sum(stepper.integrals().values())))
    assert result.summary()["regrids"] >= 2
    np.testing.assert_allclose(totals, 16, rtol=1e-7)


def test_a_spot_keeps_its_mass_and_its_patches_across_periodic_sides():
    equation = Equation(diffusion=1e-3, velocity=[1, 0.5], initial="exp(-200*((x - 0.7)**2 + (y - 0.5)**2))")
    mesh = Hierarchy((0, 0), (1, 1), (32, 32), periodic=True)
    stepper = Stepper(equation, mesh, Time(end=0.4, step=0.02), adapt=Adapt(indicator="u > 0.2", max_level=1))
    mass = stepper.integrals()["u"]
    for step in range(1, 21):
        u = stepper.advance(0.02 * step).solution
        coarse = [u[patch][u.uncovered(patch)] for patch in local_patches(u.mesh) if patch.level == 0]
        assert np.concatenate(coarse).max() <= 0.2 < u.max()
        assert u.integral() == pytest.approx(mass, rel=1e-8)
    assert u.mesh.levels[1].cells < 64 * 64


def test_a_tolerance_follows_a_burgers_front():
    result = solve(FRONT, line(32), time=Time(end=0.2, step=0.01, order=4, start_from_exact=True), tolerance=1e-3)
    mesh = result.solution.mesh
    assert error_of(result) < 3e-3
    assert mesh.levels[-1].cells < 32 * 2 ** (len(mesh.levels) - 1) / 2


def test_too_many_cells_end_the_run_with_its_last_solution():
    growing = Adapt(indicator="x < 4*t", max_level=1, max_cells=500)
    with pytest.raises(ConvergenceError, match=r"adapt\.max_cells") as failure:
        solve(DRIFTING, square(16, ()), time=Time(end=0.25, step=0.025), adapt=growing)
    assert failure.value.result.time < 0.25
    assert failure.value.result.solution.mesh.cells <= 500
