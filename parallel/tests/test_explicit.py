"""A user's own scheme on several ranks: the bits of one rank, and errors that reach all."""

import sys

import numpy as np
import pytest
from hierarchies import random_hierarchy_arguments
from mpi4py import MPI
from schemes import bits, diffusion_and_drift, filled, in_a_box, noise, noisy_faces

import amrmg
from amrmg import Dirichlet, FaceField, Field, FluxRegister, Hierarchy, InputError, Refinement, Subcycler

pytestmark = pytest.mark.mpi(min_size=2)

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1
TWO_OF_A_SIZE = Refinement(1, (0, 0), (0.25, 0.25)), Refinement(1, (0.75, 0.75), (1, 1))


@pytest.fixture
def path(tmp_path):
    return WORLD.bcast(tmp_path) / "a.vtkhdf"


def square(cells=16, **options):
    return Hierarchy((0, 0), (1, 1), (cells, cells), max_box=8, **options)


@pytest.mark.parametrize("seed", range(9))
def test_ghosts_steps_regrids_and_files_have_the_bits_of_one_rank(seed, path):
    def decay(block, time, dt, u):
        u[..., 1] *= 1 - dt * u[..., 0]

    arguments, found = random_hierarchy_arguments(seed), []
    axes = range(len(arguments["cells"]))
    for comm in (MPI.COMM_SELF, WORLD):
        mesh = Hierarchy(**arguments | {"max_box": 4 if comm is WORLD else 64}, comm=comm)
        state, flux = (
            filled(mesh, noise, lambda *at: at[0] ** 2, ghosts=1 + seed % 5),
            noisy_faces(mesh, 2),
        )
        state.fill_ghosts(["odd", Dirichlet(noise)])
        found.append(bits(state, state.ghosts))
        tags = {"tags": lambda block, u: u[block.inside][..., 0] > 0.95, "max_level": 2 - len(axes) // 3, "min_box": 4}
        run = Subcycler(state, in_a_box(mesh.domain), boundary="even", sources=decay, costs=lambda patch: 1, **tags)
        for _ in range(3):
            run.step(min(mesh.levels[0].spacing[: len(axes)]) / 16)
        flux = flux.moved_to(run.mesh)
        found[-1] += bits(run.state) + bits(flux, axis=axes[-1])
    assert found[0] == found[1]
    amrmg.save(path, {"state": run.state, "flux": flux})
    for comm in (MPI.COMM_SELF, WORLD):
        saved = amrmg.load(path, comm=comm)
        assert bits(saved.solution) + bits(saved.fields["flux"], axis=axes[-1]) == found[0][len(mesh.levels) :]


def test_a_field_of_costs_balances_the_work_and_a_small_change_moves_little():
    mesh = square(128)
    costs = filled(mesh, lambda x, y: np.where((x < 0.25) & (y < 0.5), 20, 1))
    balanced = mesh.regrid(Field(mesh), max_level=0, costs=costs)
    work = WORLD.allgather(sum(amrmg.for_each_block(lambda _, each: each.sum(), costs.moved_to(balanced), ghosts=0)))
    assert max(work) < 1.15 * np.mean(work)

    first, second = (
        lambda on, at=at: on.regrid(filled(on, lambda x, y: np.hypot(x - at, y - 0.5) < 0.3), max_level=1)
        for at in (0.5, 0.52)
    )
    before = first(mesh)
    owners = Field(before)
    amrmg.for_each_block(lambda _, each: each.fill(WORLD.rank), owners)
    moved = owners.moved_to(after := second(before))
    stayed = amrmg.for_each_block(lambda _, each: (each == WORLD.rank).sum(), moved, ghosts=0, level=1)
    assert WORLD.allreduce(sum(stayed)) > 0.85 * after.levels[1].cells


def _raise_on_last(*_):
    if IS_LAST:
        raise InputError("only here")


def _fails_on_last(*given):
    _raise_on_last()
    diffusion_and_drift(*given)


def _one_of(usual, on_last):
    return on_last if IS_LAST else usual


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda u, other: u.mesh.regrid(_one_of(u, None), max_level=1), "tags must be a Field on every rank"),
        (lambda u, other: u.mesh.regrid(_one_of(u, other), max_level=1), "another mesh"),
        (lambda u, other: u.mesh.regrid(u, max_level=_one_of(1, 2)), "all ranks must make the same call"),
        (lambda u, other: u.mesh.regrid(u, max_level=1, costs=_one_of(u, None)), "the same call"),
        (lambda u, other: u.fill_ghosts("even", level=_one_of(0, 1)), "the same call"),
        (lambda u, other: _one_of(u.average_down, lambda: u.fill_ghosts("even"))(), "the same call"),
        (lambda u, other: u.fill_ghosts(_one_of("even", "odd")), "the same call"),
        (lambda u, other: u.moved_to(_one_of(*(square(32, refine=[each]) for each in TWO_OF_A_SIZE))), "the same call"),
        (lambda u, other: FluxRegister(_one_of(u, Field(u.mesh, components=2))), "the same call"),
        (lambda u, other: _one_of(u, Field(u.mesh, components=2)).plot("unused.png"), "2 components"),
        (lambda u, other: u.fill_ghosts(_one_of("even", "evn")), "must be Dirichlet"),
        (lambda u, other: u.fill_ghosts(lambda x, y: np.where(x > 1, np.nan, 0)), "NaN or infinite"),
        (lambda u, other: u.moved_to(_one_of(other.mesh, square(8))), "same domain"),
        (lambda u, other: amrmg.for_each_block(_raise_on_last, u), "only here"),
        (lambda u, other: amrmg.for_each_block(lambda *_: None, u, ghosts=_one_of(1, 2)), "2 ghosts are needed"),
        (lambda u, other: FluxRegister(u).add(FaceField(_one_of(u, other).mesh), 1, 0), "another mesh"),
        (lambda u, other: Subcycler(u, diffusion_and_drift, boundary="odd").step(_one_of(1e-3, 2e-3)), "the same call"),
        (lambda u, other: Subcycler(u + 1, _fails_on_last, boundary="odd").step(1e-3), "only here"),
        (lambda u, other: amrmg.save("unused.vtkhdf", {"u": u, **_one_of({}, {"v": u})}), "the same call"),
        (lambda u, other: amrmg.save("unused.vtkhdf", {"u": u}, metadata={"a": _one_of(1, print)}), "metadata"),
    ],
)
def test_bad_use_on_one_rank_is_an_error_on_all(work, message):
    u, other = (Field(square(32, refine=[Refinement(1, (0.25, 0.25), (1, 1))])) for _ in range(2))
    with pytest.raises(InputError, match=message):
        work(u, other)
    assert u.integral() == 0


def test_an_exit_on_one_rank_is_one_on_all():
    def leaves(*given):
        return sys.exit("enough") if IS_LAST else diffusion_and_drift(*given)

    with pytest.raises(SystemExit, match="enough"):
        Subcycler(filled(square(), noise), leaves, boundary="even").step(1e-3)


def test_a_flux_that_depends_on_the_block_is_refused():
    def one_sided(block, time, dt, u, out):
        for axis, flux in enumerate(out):
            flux[...] = np.pad(u[block.inside], [(int(each == axis), 0) for each in range(2)], "edge")

    with pytest.raises(InputError, match="nothing would be conserved"):
        Subcycler(filled(square(), noise), one_sided, boundary="even").step(1e-3)
