from dataclasses import replace

import h5py
import numpy as np
import pytest
from evolving import RUNS, assert_same_bits, bratu, square

from amrmg import Adapt, Continuation, Dirichlet, Equation, InputError, Time, solve
from amrmg.parallel.communicator import Communicator

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture
def comm():
    return Communicator.of()


@pytest.fixture
def path(tmp_path, comm):
    yield comm.broadcast(tmp_path) / "break.vtkhdf"
    comm.barrier()


@pytest.mark.parametrize("name", ["mid start-up", "controlled steps", "a drifting spot"])
def test_a_run_moves_between_rank_counts_with_the_same_bits(name, path, comm):
    equations, mesh, time, adapt, pause = RUNS[name]

    def run(ranks, end, restart=None):
        return solve(equations, mesh(max_box=8, comm=ranks), time=replace(time, end=end), adapt=adapt, restart=restart)

    comm.on_root(lambda: run(Communicator(), pause / 2).save(path))
    run(comm, pause, path).save(path)
    comm.on_root(lambda: assert_same_bits(run(Communicator(), time.end, path), run(Communicator(), time.end)))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonlinear": "fas"},
        {"nonlinear": "fas", "cycle": "FMG"},
        {"adapt": Adapt(truncation_tolerance=0.01, max_level=3)},
        {"continuation": Continuation(parameter="lam", start=6, end=7, max_step=0.5, max_turning_points=1)},
    ],
    ids=["Newton", "FAS", "accommodative", "dual form", "continuation"],
)
def test_steady_solves_give_the_bits_of_one_process(options, comm):
    equation = bratu(0, source="lam*exp(u)*exp(-30*((x - 0.5)**2 + (y - 0.5)**2)*narrow)")
    equation = replace(equation, parameters={"lam": 6, "narrow": int("adapt" in options)})
    together, alone = (solve(equation, square(max_box=8, comm=each), **options) for each in (comm, Communicator()))
    assert together.residuals == alone.residuals
    assert_same_bits(together, alone)


@pytest.mark.parametrize("term", ["source", "diffusion", "capacity", "boundary", "derivatives", "indicator"])
def test_a_function_that_fails_on_one_rank_fails_on_all(term):
    def failing(x, y, t, u):
        if t > 0.15 and np.any((x > 0.9) & (y > 0.9)):
            raise ZeroDivisionError("in the corner")
        return 1 + u * u / 100

    terms = {"source": lambda u: 1 - u * u, "boundary": Dirichlet(0)}
    given = {"boundary": Dirichlet(failing), "derivatives": {"source": {"u": failing}}}.get(term, failing)
    adapt = Adapt(indicator=terms.pop(term, failing), max_level=1) if term == "indicator" else None
    equation = Equation(**terms | ({} if adapt else {term: given}))
    with pytest.raises(ZeroDivisionError, match="in the corner"):
        solve(equation, square(16, (), max_box=8), time=Time(end=0.3, step=0.1, order=1), adapt=adapt)


def test_damage_that_one_rank_reads_is_refused_on_all(path, comm):
    solve(bratu(1), square(max_box=8)).save(path)

    def damage():
        with h5py.File(path, "r+") as file:
            file["VTKHDF/Level1/CellData/u"][-1] += 1e-9

    comm.on_root(damage)
    with pytest.raises(InputError, match=r"break\.vtkhdf.*damaged"):
        solve(bratu(1), square(max_box=8), restart=path)
