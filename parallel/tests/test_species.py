"""Species that are solved in lockstep: what each gets, and how many messages that takes."""

import numpy as np
import pytest
from hosts import AWKWARD, CUBES, NESTED, cell_error, cells, face_error, faces, host_mesh
from mixtures import Mixture
from mpi4py import MPI

from amrmg import ConvergenceError, InputError

pytestmark = pytest.mark.mpi(min_size=2)

WORLD = MPI.COMM_WORLD
RATES = (1, 1e-5, 3, 0.02)


@pytest.mark.parametrize(
    ("boxes", "options"),
    [
        (AWKWARD, {}),
        (CUBES, {"profile": True}),
        (AWKWARD, {"cycle": "W", "krylov": "gmres"}),
        (AWKWARD, {"smoother": "ilu"}),
        (AWKWARD, {"levels": (1, 2)}),
        (NESTED, {"order": 4}),
    ],
)
def test_each_gets_the_bits_that_it_would_alone(boxes, options):
    mesh = host_mesh(boxes, WORLD)
    together, alone = Mixture(mesh, RATES, **options), Mixture(mesh, RATES, **options)
    for _ in range(2):  # the second time on the operators of the first, in another order
        assert [each.residuals for each in together.in_one_call()] == [each.residuals for each in alone.one_by_one()]
        assert WORLD.allreduce(together.bits() == alone.bits(), MPI.LAND)
        for mixture in (together, alone):
            mixture.terms["diffusion"].reverse()


def test_each_has_its_own_values_under_a_range_of_levels():
    mesh, found = host_mesh(AWKWARD, WORLD), []
    for solve in (Mixture.in_one_call, Mixture.one_by_one):
        mixture = Mixture(mesh, (1, 2, 3), levels=(1, 1))
        mixture.solver.update(velocity=[10, 5])
        mixture.u = [cells(mesh, lambda x, y, k=k: k * (1 + x + y)) for k in mixture.rates]
        solve(mixture)
        found.append(mixture.bits())
    assert WORLD.allreduce(found[0] == found[1], MPI.LAND)


def test_fifty_three_share_their_messages_and_few_operators():
    mesh, rates = host_mesh(AWKWARD[:2], WORLD), 1 + np.arange(53) / 53
    together, waits = Mixture(mesh, rates), []
    for solve, count in ((together.in_one_call, 53), (Mixture(mesh, rates[:1]).one_by_one, 1)):
        before = mesh.comm.waits
        solve()
        waits.append(WORLD.allreduce(mesh.comm.waits - before) / count)
    assert waits[0] < waits[1] / 3
    assert len(together.solver._pool.spares) == 15
    assert max(cell_error(u, lambda x, y: x * x + y) for u in together.u) < 1e-2


def test_the_fluxes_are_those_of_each_ones_diffusion():
    mixture = Mixture(host_mesh(NESTED, WORLD), (1, 4))
    mixture.in_one_call()
    for k, u, flux in zip(mixture.rates, mixture.u, mixture.fluxes, strict=True):
        assert cell_error(u, lambda x, y: x * x + y) < 1e-8
        assert face_error(flux, lambda x, y, k=k: -2 * k * x, lambda x, y, k=k: -k) < 1e-6


@pytest.mark.parametrize(
    ("spoil", "error"),
    [
        (lambda mixture: mixture.terms["diffusion"].__setitem__(2, faces(mixture.mesh, lambda *_: -1)), InputError),
        (lambda mixture: mixture.sources.__setitem__(2, cells(mixture.mesh, lambda *_: np.nan)), InputError),
        (lambda mixture: mixture.terms["diffusion"].__setitem__(2, 1), ConvergenceError),
    ],
)
def test_a_failure_leaves_all_as_solving_in_turn_would(spoil, error):
    mesh, found = host_mesh(AWKWARD, WORLD), []
    for solve in (Mixture.in_one_call, Mixture.one_by_one):
        spoil(mixture := Mixture(mesh, [1e-9] * 4, max_cycles=5))
        with pytest.raises(error, match=r"^u\[2\]: " if solve is Mixture.in_one_call else None):
            solve(mixture)
        assert cell_error(mixture.u[1], lambda x, y: x * x + y) < 1e-6
        assert cell_error(mixture.u[3], lambda x, y: x) == 0
        found.append(mixture.bits())
    assert WORLD.allreduce(found[0] == found[1], MPI.LAND)


def test_one_that_needs_an_earlier_result_waits_for_it():
    mesh, found = host_mesh(AWKWARD, WORLD), []
    for solve in (Mixture.in_one_call, Mixture.one_by_one):
        mixture = Mixture(mesh, (1, 2, 3))
        mixture.sources[2] = mixture.u[1]
        solve(mixture)
        found.append(mixture.bits())
    assert WORLD.allreduce(found[0] == found[1], MPI.LAND)
