import numpy as np
import pytest

import amrmg
from amrmg import Dirichlet, Equation, Hierarchy, InputError, Refinement, Time

# Brandt's problem. A solution whose Laplacian vanished on the walls would hide a wrong treatment of them.
BRANDT = Equation(exact="sin(3*x + 3*y)", boundary=Dirichlet("exact"))


def error(cells, extrapolated, equation=BRANDT, **mesh):
    result = amrmg.solve(
        equation, Hierarchy((0, 0), (3, 2), (3 * cells, 2 * cells), **mesh), tau_extrapolation=extrapolated
    )
    return result.summary()["fields"]["u"]["error_max"]


def test_the_gain_and_the_order_on_brandts_problem():
    coarse, fine = error(32, True), error(64, True)
    assert error(32, False) / coarse > 10
    assert 2.7 < np.log2(coarse / fine) < 4


def test_a_refined_mesh_gains_too_whatever_its_boxes():
    refine = [Refinement(1, (0.75, 0.5), (2.25, 1.5))]
    whole, cut = (error(32, True, refine=refine, max_box=side) for side in (128, 10))
    assert whole == cut
    assert error(32, False, refine=refine) / whole > 1.5  # patch edges stay second order


def test_refusals():
    with pytest.raises(InputError, match="even counts"):
        error(5, True)
    for more in ({"time": Time(end=1)}, {"tolerance": 1e-3}):
        with pytest.raises(InputError, match="steady problem on a fixed mesh"):
            amrmg.solve(BRANDT, Hierarchy((0, 0), (1, 1), (16, 16)), tau_extrapolation=True, **more)
