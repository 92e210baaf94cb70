import resource

import h5py
import numpy as np
import pytest

from amrmg.cli.main import main
from amrmg.errors import InputError
from amrmg.fields.field import Field
from amrmg.io.vtkhdf import write_vtkhdf
from amrmg.mesh.hierarchy import Hierarchy, Refinement
from amrmg.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def comm():
    return Communicator.of()


@pytest.fixture
def directory(tmp_path, comm):
    yield comm.broadcast(tmp_path)
    comm.barrier()


def sloping_field(dimension, cells, comm):
    corner = Refinement(1, (0,) * dimension, (0.5,) * dimension)
    mesh = Hierarchy((0,) * dimension, (1,) * dimension, (cells,) * dimension, refine=[corner], max_box=8, comm=comm)
    field = Field(mesh)
    for level in mesh.levels:
        for patch in level.local_patches:
            field[patch][...] = sum(10**axis * centres for axis, centres in enumerate(patch.centres()))
    return field


def datasets(path):
    with h5py.File(path) as file:
        names = []
        file.visit(names.append)
        kept = (name for name in names if "owners" not in name)  # these alone follow the rank count
        return {name: file[name][:] for name in kept if isinstance(file[name], h5py.Dataset)}


@pytest.mark.parametrize(
    ("dimension", "cells", "name"),
    [(3, 20, "a.vtkhdf"), (2, 36, "12:30.vtkhdf"), (2, 8, "idle ranks.vtkhdf"), (1, 40, "a.vtkhdf")],
)
def test_the_file_matches_that_of_one_process(directory, comm, dimension, cells, name):
    alone = directory / f"rank{comm.rank}.vtkhdf"
    write_vtkhdf(alone, {"u": sloping_field(dimension, cells, Communicator())})
    write_vtkhdf(directory / name, {"u": sloping_field(dimension, cells, comm)})
    np.testing.assert_equal(datasets(directory / name), datasets(alone))


@pytest.mark.parametrize("failing_rank", [0, 1])
def test_a_full_disk_on_one_rank_fails_on_all(directory, comm, failing_rank):
    path, field = directory / "a.vtkhdf", sloping_field(3, 16, comm)
    comm.on_root(lambda: path.write_text("earlier"))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank == failing_rank:
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            write_vtkhdf(path, {"u": field})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [(each, each.read_text()) for each in directory.iterdir()] == [(path, "earlier")]


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["--help"], 0),
        (["run", "--bogus"], 2),
        (["run", "missing.toml"], 2),
        (["run", "--set", "domain.cells=[16,16,16]"], 0),
        (["run", "--set", "domain.cells=[16,16,16]", "--set", "equation.u.source=sqrt(4-x-y-z)"], 2),
    ],
)
def test_only_rank_0_prints(directory, comm, capsys, monkeypatch, arguments, code):
    monkeypatch.chdir(directory)
    assert main(arguments) == code
    printed = capsys.readouterr()
    assert bool(printed.out + printed.err) == (comm.rank == 0)
    assert len(printed.err.splitlines()) == (comm.rank == 0 and code != 0)
