"""Node-centred solves give the bits of one process, and fail on all ranks together."""

import pytest
from mpi4py import MPI
from nodal import by_node, node_mesh, wave

from amrmg import InputError, Time, solve

pytestmark = pytest.mark.mpi(min_size=2)

WORLD = MPI.COMM_WORLD
PATCHES = (1, 0, 0.5), (1, 0.25, 0.75), (2, 0.25, 0.375)
COUNTED = {"nonlinear": "fas", "cycles_per_step": 1}


def bits(result):
    figures = result.summary()["fields"]
    return result.residuals, result.method, result.work_units, figures, by_node(result.solution)


@pytest.mark.parametrize(
    ("cells", "patches", "side", "terms", "options"),
    [
        ((16,), PATCHES, "robin", {}, {"smoother": "symmetric"}),
        ((2, 2), (), "dirichlet", {}, {}),
        ((16, 16), PATCHES, "periodic", {}, {"krylov": "gmres"}),
        ((15, 17), PATCHES, "periodic", {"reaction": 1}, {"smoother": "ilu-7"}),
        ((16, 16), PATCHES, "dirichlet", {}, {"smoother": "ilu-9", "cycle": "W"}),
        ((16, 16), PATCHES, "robin", {"diffusion": "1 + u**2/9"}, {"nonlinear": "fas", "cycle": "FMG"}),
        ((16, 16), (), "dirichlet", {}, COUNTED | {"tau_extrapolation": True, "restriction": "injection"}),
        ((135, 131), (), "neumann", {"reaction": 1}, COUNTED | {"cycle": "FMG"}),
        ((8, 8, 8), PATCHES[:1], "robin", {"velocity": [1, 2, -1]}, {}),
        ((8, 8), PATCHES[:1], "neumann", {"initial": 1}, {"time": Time(end=1e-3, rtol=1e-2)}),
    ],
    ids=str,
)
def test_same_bits(cells, patches, side, terms, options):
    def run(comm, max_box):
        mesh = node_mesh(cells, *patches, periodic=side == "periodic", max_box=max_box, comm=comm)
        return bits(solve(wave(len(cells), side, **terms), mesh, rtol=1e-3, **options))

    together = run(WORLD, max(cells[0] // 16 * 4, 4))
    assert WORLD.allreduce(WORLD.rank > 0 or together == run(MPI.COMM_SELF, None), MPI.LAND)


def test_a_file_from_several_ranks_restarts_on_one(tmp_path):
    path = WORLD.bcast(tmp_path / "u.vtkhdf")
    result = solve(wave(2), node_mesh((16, 16), *PATCHES, max_box=4), rtol=1e-3)
    result.save(path)
    resumed = solve(wave(2), node_mesh((16, 16), *PATCHES, comm=MPI.COMM_SELF), rtol=1e-3, restart=path)
    assert by_node(resumed.solution) == by_node(result.solution)


@pytest.mark.parametrize("terms", [{"source": "1/(x + y - 0.125)"}, {"velocity": ["99*(x + y < 0.2)", 0]}])
def test_a_fault_on_one_rank_is_raised_on_all(terms):
    with pytest.raises(InputError, match=min(terms)):
        solve(wave(2, **terms), node_mesh((16, 16), max_box=4))
