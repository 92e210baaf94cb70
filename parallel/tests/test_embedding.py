"""A host's boxes, owners and communicators on several ranks."""

import gc

import numpy as np
import pytest
from composite import as_vector
from hosts import AWKWARD, CUBES, NESTED, cell_arrays, cell_error, cells, face_error, faces, host_mesh
from mpi4py import MPI

from amrmg import Dirichlet, Domain, Equation, Field, Hierarchy, InputError, Neumann, Solver

pytestmark = pytest.mark.mpi(min_size=2)

WORLD = MPI.COMM_WORLD


def quadratic(x, y, *_):
    return 1 + x - 2 * x * x + 3 * x * y + y * y


def bubble(x, y, *_):
    return np.where((x - 0.4) ** 2 + (y - 0.5) ** 2 < 0.05, 1, 0.1)


@pytest.mark.parametrize("boxes", [AWKWARD, CUBES])
def test_odd_boxes_travel_to_their_patches_and_back(boxes):
    mesh = host_mesh(boxes, WORLD)
    field, found = cells(mesh, quadratic), cell_arrays(mesh, lambda *_: 0)
    field.store(found)
    same = [
        np.array_equal(field[p], quadratic(*p.centres()) + 0 * field[p])
        for each in mesh.levels
        for p in each.local_patches
    ]
    for arrays, truths in zip(found, cell_arrays(mesh, quadratic), strict=True):
        same += map(np.array_equal, arrays, truths)
    assert WORLD.allreduce(all(same), MPI.LAND)
    assert face_error(faces(mesh, quadratic), quadratic) == 0


@pytest.mark.parametrize(
    ("boxes", "kind", "levels"),
    [(AWKWARD, cells, None), (AWKWARD, faces, None), (CUBES, faces, None), (AWKWARD, cells, (1, 2))],
)
def test_a_projection_gives_the_bits_of_one_process(boxes, kind, levels):
    def project(comm):
        mesh = host_mesh(boxes, comm)
        boundary = {"all": Neumann(0), "x_upper": Dirichlet(faces(mesh, quadratic))}
        solver, velocity = Solver(Equation(boundary=boundary), mesh, levels=levels), faces(mesh, quadratic)
        solver.update(diffusion=kind(mesh, bubble))
        result = solver.project(velocity, cells(mesh, bubble), Field(mesh))
        return as_vector(result.solution).tobytes(), cell_error(velocity.divergence(), bubble)

    (together, error), (alone, _) = project(WORLD), project(MPI.COMM_SELF)
    assert together == alone
    assert levels or error < 1e-6


def test_two_solvers_side_by_side_never_meet_the_hosts_messages():
    group = WORLD.Split(WORLD.rank == 0)
    inbox = np.zeros(1)
    waiting = [comm.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG) for comm in (WORLD, group)]
    scale = 2 if WORLD.rank == 0 else 3
    mesh = host_mesh([*NESTED[:1], [((8, 8), (14, 23)), ((15, 8), (23, 23))]], group)
    solvers = [Solver(Equation(diffusion=k, source=2 * k, boundary=Dirichlet(quadratic)), mesh) for k in (1, scale)]
    errors = [cell_error(solver.solve().solution, quadratic) for solver in solvers * scale]
    met = [request.Test() for request in waiting]
    for request in waiting:
        request.Cancel()
        request.Wait()
    group.Free()
    assert WORLD.allreduce(max(errors) < 1e-7 and not any(met), MPI.LAND)


def test_rebuilds_take_one_communicator_which_goes_with_the_hosts():
    host = WORLD.Dup()
    meshes = [host_mesh(NESTED, host) for _ in range(3)]
    ours = meshes[0].comm.handle
    assert all(mesh.comm.handle is ours for mesh in meshes)
    assert MPI.Comm.Compare(ours, host) == MPI.CONGRUENT
    del meshes
    gc.collect()
    host.Free()
    assert ours == MPI.COMM_NULL


def test_a_mistake_on_one_rank_is_raised_on_all():
    with pytest.raises(InputError, match="differ in boxes or owners"):
        Hierarchy.from_boxes(Domain([0], [1], [8]), [[((0,), (7,))]], [[WORLD.rank]], comm=WORLD)
    mesh = host_mesh(AWKWARD, WORLD)
    arrays = cell_arrays(mesh, quadratic)
    with pytest.raises(InputError, match="one entry per level"):
        Field(mesh).load(arrays[1:] if WORLD.rank else arrays)
    solver = Solver(Equation(boundary=Dirichlet(0)), mesh)
    with pytest.raises(InputError, match="must not be negative"):
        solver.update(diffusion=cells(mesh, lambda x, y: np.where(x + y < 0.1, -1, 1)))
    with pytest.raises(InputError, match="one process"):
        solver.linear_operator()
