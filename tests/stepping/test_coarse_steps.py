import pytest

import amrmg
from amrmg import Adapt, Dirichlet, Equation, Hierarchy, InputError, Refinement, Time

# Fine detail that stays, under a smooth part that decays.
HEAT = Equation(exact="sin(7*pi*x)*sin(5*pi*y) + exp(-2*pi**2*t)*sin(pi*x)*sin(pi*y)", boundary=Dirichlet())


def run(cells, coarse_steps, end=0.04, refine=(), **more):
    mesh = Hierarchy((0, 0), (1, 1), (cells, cells), refine=refine)
    time = Time(end=end, step=0.001, start_from_exact=True, coarse_steps=coarse_steps)
    stepper, on_the_mesh = amrmg.Stepper(HEAT, mesh, time, **more), []
    result = stepper.advance(monitor=on_the_mesh.append)
    return result.summary()["fields"]["u"]["error_max"], len(on_the_mesh), result


@pytest.mark.parametrize("refine", [(), [Refinement(1, (0.25, 0.25), (0.75, 0.5))]])
def test_coarse_steps_keep_the_fine_accuracy(refine):
    (usual, _, _), (frozen, fine_steps, result) = (run(64, count, refine=refine) for count in (0, 7))
    assert (result.steps, result.time) == (40, 0.04)
    assert fine_steps == 6
    assert frozen < 1.5 * usual
    assert run(16, 0)[0] > 8 * frozen


def test_a_restart_between_coarse_stretches_is_exact(tmp_path):
    run(32, 7, end=0.017)[2].save(tmp_path / "part.vtkhdf")
    assert run(32, 7, restart=tmp_path / "part.vtkhdf")[0] == run(32, 7)[0]


def test_refusals():
    with pytest.raises(InputError, match="fixed step"):
        Time(end=1, coarse_steps=3)
    with pytest.raises(InputError, match="cannot adapt"):
        run(16, 3, adapt=Adapt(indicator="u > 1"))
