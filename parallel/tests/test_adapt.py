"""Regridding, migration and the adaptive loop on several ranks, against one."""

import numpy as np
import pytest
from mpi4py import MPI

import amrmg
from amrmg.amr.regrid import recut, regrid
from amrmg.fields.field import contents, gather_section
from amrmg.fields.moving import migrate
from amrmg.parallel.balance import imbalance

pytestmark = pytest.mark.mpi(min_size=2)

BOTH = (MPI.COMM_WORLD, MPI.COMM_SELF)


def sampled(mesh, function):
    field = amrmg.Field(mesh)
    for patch in (patch for level in mesh.levels for patch in level.local_patches):
        field[patch] = function(*patch.centres())
    return field


def assert_same(shared, alone):
    for ours, theirs in zip(shared.mesh.levels, alone.mesh.levels, strict=True):
        np.testing.assert_array_equal(ours.boxes, theirs.boxes)
    same = [
        np.array_equal(shared[patch], alone[alone.mesh.levels[patch.level].patches[patch.index]])
        for level in shared.mesh.levels
        for patch in level.local_patches
    ]
    assert all(MPI.COMM_WORLD.allgather(all(same)))


def follow_a_ball(comm, coordinates):
    mesh = recut(amrmg.Hierarchy((0, 0), (1, 1), (64, 49), periodic=(False, True), coordinates=coordinates, comm=comm))
    field, history = sampled(mesh, lambda x, y: np.exp(x) + np.sin(7 * y)), []
    for step in range(6):
        ball = sampled(mesh, lambda x, y, step=step: (x - 0.3 - 0.03 * step) ** 2 + (y - 0.8) ** 2 < 0.06)
        mesh = regrid(mesh, contents(ball)[1], max_level=2)
        before = mesh.comm.bytes_sent
        (field,), moved = migrate([field], mesh)
        history.append((field.integral(), moved, int(mesh.comm.sum(mesh.comm.bytes_sent - before)[0]), mesh.cells))
    return field, history


@pytest.mark.parametrize("coordinates", ["cartesian", "axisymmetric"])
def test_a_moving_patch_has_the_same_boxes_and_bits_and_little_moves(coordinates):
    (shared, history), (alone, _) = (follow_a_ball(comm, coordinates) for comm in BOTH)
    assert_same(shared, alone)
    integrals, moved, sent, cells = np.array(history).T
    assert integrals == pytest.approx(integrals[0], rel=1e-15)
    assert (moved <= sent).all()
    assert 0 < moved.sum() < 0.25 * 8 * cells.sum()
    assert shared.mesh.levels[2].imbalance < 1.1


def test_costs_are_balanced_in_place_of_cells():
    def costs(patch):
        return patch.box.cells * (9 if patch.box.lo[0] < 16 else 1)

    level = recut(amrmg.Hierarchy((0, 0), (1, 1), (64, 64), max_box=8), costs=costs).levels[0]
    assert imbalance(level.owners, [costs(patch) for patch in level.patches], MPI.COMM_WORLD.size) <= 1.1


@pytest.mark.parametrize(
    ("cells", "terms", "options"),
    [
        ((32, 32), {"exact": "exp(-300*((x-0.4)**2 + (y-0.1)**2))"}, {}),
        ((19, 23), {"exact": "exp(-300*((x-0.4)**2 + (y-0.1)**2))"}, {"indicator": "abs(u_y) > 9", "max_level": 4}),
        ((16,), {"exact": "exp(-1000*x)", "diffusion": 1e-6, "reaction": 1}, {"max_level": 12, "weight": "1 - x"}),
    ],
)
def test_the_loop_finds_the_same_mesh_and_bits(cells, terms, options):
    equation = amrmg.Equation(boundary=amrmg.Dirichlet("exact"), **terms)
    corners = [0] * len(cells), [1] * len(cells)
    shared, alone = (
        amrmg.solve(equation, amrmg.Hierarchy(*corners, cells, comm=comm), tolerance=3e-3, adapt=amrmg.Adapt(**options))
        for comm in BOTH
    )
    assert shared.error_estimates == alone.error_estimates
    assert_same(shared.solution, alone.solution)
    boxes = sum(len(level.boxes) for level in shared.solution.mesh.levels)
    assert len(gather_section(shared.solution, None)[1]) == (boxes if MPI.COMM_WORLD.rank == 0 else 0)


@pytest.mark.parametrize("options", [{"weight": "0.9 - x"}, {"indicator": "sqrt(0.9 - x)"}, {"costs": lambda _: "1"}])
def test_a_fault_that_one_rank_meets_is_raised_on_all(options):
    equation = amrmg.Equation(source=1, boundary=amrmg.Dirichlet(0))
    with pytest.raises(amrmg.InputError, match=next(iter(options))):
        amrmg.solve(equation, amrmg.Hierarchy([0], [1], [64], max_box=8), tolerance=0.1, adapt=amrmg.Adapt(**options))
