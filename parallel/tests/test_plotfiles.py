import resource

import numpy as np
import pytest
from plotfiles import sampled, slope

from amrmg import Hierarchy, InputError, Refinement
from amrmg.io.plotfile import writing
from amrmg.io.plotfile.reading import Plotfile
from amrmg.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def comm():
    return Communicator.of()


@pytest.fixture
def path(tmp_path, comm):
    yield comm.broadcast(tmp_path) / "plt"
    comm.barrier()


def sloping_field(cells):
    corner = Refinement(1, (0, 0, 0), (0.5, 0.5, 0.5))
    return sampled(Hierarchy((0, 0, 0), (1, 1, 1), (cells,) * 3, refine=[corner], max_box=8), slope)


@pytest.mark.parametrize(("cells", "most_files"), [(20, 64), (20, 2), (8, 64)])
def test_ranks_read_what_other_ranks_wrote(path, comm, monkeypatch, cells, most_files):
    monkeypatch.setattr(writing, "_MOST_FILES", most_files)
    writing.write_plotfile(path, {"u": sloping_field(cells)})
    for readers in (comm, Communicator()):
        plotfile = Plotfile(path, readers)
        mesh = plotfile.hierarchy(max_box=6)
        field = plotfile.field("u", mesh)
        assert mesh.cells == 2 * cells**3
        assert all(np.array_equal(field[p], slope(*p.centres())) for level in mesh.levels for p in level.local_patches)


def test_a_full_disk_on_one_rank_keeps_the_earlier_plotfile(path, comm):
    field = sloping_field(16)
    writing.write_plotfile(path, {"earlier": field})
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    if comm.rank == 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            writing.write_plotfile(path, {"u": field})
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (Plotfile(path).names, list(path.parent.iterdir())) == (("earlier",), [path])


def test_damage_that_one_rank_meets_is_raised_on_all(path, comm):
    writing.write_plotfile(path, {"u": sloping_field(16)})
    plotfile, victim = Plotfile(path), path / "Level_1" / "Cell_D_00001"
    comm.on_root(lambda: victim.write_bytes(victim.read_bytes()[:100]))
    with pytest.raises(InputError, match="Level_1/Cell_D_00001 is truncated"):
        plotfile.field("u", plotfile.hierarchy(max_box=8))
