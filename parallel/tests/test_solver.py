"""Solving on several ranks gives the bits of one process, and fails on all ranks together."""

from dataclasses import replace

import numpy as np
import pytest
from composite import as_vector, field_of, general_equation
from hierarchies import random_hierarchy_arguments
from mpi4py import MPI
from robustness import CASES, nested

from amrmg import ConvergenceError, Dirichlet, Equation, Hierarchy, InputError, Solver, solve
from amrmg.options import SMOOTHERS

pytestmark = pytest.mark.mpi(min_size=2)

WORLD = MPI.COMM_WORLD
IS_LAST = WORLD.rank == WORLD.size - 1


def assert_same_bits(run):
    """`run(comm)` solves. Alone, it runs on the last rank only, to spare the cores."""

    def bits(comm):
        result = run(comm)
        return result.residuals, result.method, result.solution.integral(), as_vector(result.solution).tobytes()

    together = bits(WORLD)
    same = not IS_LAST or together == bits(MPI.COMM_SELF)
    assert WORLD.allreduce(same, MPI.LAND)


def assert_same_bits_on(arguments, seed=0, terms=None, **options):
    def run(comm):
        mesh = Hierarchy(**arguments, comm=comm)
        return solve(general_equation(mesh.domain, seed, **terms or {}), mesh, rtol=1e-2, **options)

    assert_same_bits(run)


@pytest.mark.parametrize("seed", range(2 * len(SMOOTHERS)))
def test_every_smoother_on_random_hierarchies(seed):
    assert_same_bits_on(random_hierarchy_arguments(seed), seed, smoother=SMOOTHERS[seed // 2])


@pytest.mark.parametrize("seed", range(30, 36))
def test_convection_on_random_hierarchies(seed):
    arguments = random_hierarchy_arguments(seed)
    terms = {"diffusion": 1e-3, "velocity": [1, "-0.5", 0.7][: len(arguments["cells"])], "reaction": 5}
    assert_same_bits_on(arguments, seed, terms, smoother=("auto", "ilu", "symmetric")[seed // 2 % 3])


@pytest.mark.parametrize("cycle", ["W", "variable-V", "FMG"])
def test_cycle_shapes(cycle):
    assert_same_bits_on(nested((21, 19), levels=3, max_box=8), cycle=cycle)


@pytest.mark.parametrize(
    "arguments", [nested((301, 299), partitioner="curve"), nested((47, 45, 49), max_box=16), nested((3, 2), max_box=64)]
)
def test_distributed_coarse_grids_and_idle_ranks(arguments):
    assert_same_bits_on(arguments)


@pytest.mark.parametrize(
    "name",
    [
        "Cells 100:1, thin in x, ratio 4",
        "Cells 100:1, 3D, two thin axes",
        "Cells 100:1, thin axis periodic",
        "Ratio [2, 1], 7 levels",
        "Layers 816:1, on a patch edge",
        "Sphere at 1e-06",
        "Singular, with flow",
        "Singular, periodic, odd sizes",
        "Flow along thin cells",
        "Axisymmetric, patches on the axis",
    ],
)
def test_hard_problems(name):
    def first_cycles(comm):
        with pytest.raises(ConvergenceError) as caught:
            replace(CASES[name], options={"max_cycles": 3, "rtol": 0}).solve(comm=comm, max_box=16)
        return caught.value.result

    assert_same_bits(first_cycles)


@pytest.mark.parametrize("term", ["source", "diffusion", "reaction", "initial"])
def test_nan_in_one_corner_is_raised_on_every_rank(term):
    equation = Equation(boundary=Dirichlet(0), **{term: lambda x, y: np.where(x + y > 1.9, np.nan, 1)})
    with pytest.raises(InputError, match=f"{term} must be finite"):
        solve(equation, Hierarchy(**nested((32, 32), max_box=8)))


def test_a_bad_option_or_guess_on_one_rank_is_raised_on_every_rank():
    equation, mesh = Equation(source=1, boundary=Dirichlet(0)), Hierarchy(**nested((32, 32), max_box=8))
    with pytest.raises(InputError, match="rtol"):
        Solver(equation, mesh, rtol=-1 if IS_LAST else 1e-6)
    with pytest.raises(InputError, match="u must be finite"):
        Solver(equation, mesh).solve(field_of(mesh, lambda x, y: np.nan if IS_LAST else 0))


def test_every_rank_gives_the_same_explanation():
    with pytest.raises(ConvergenceError) as caught:
        solve(Equation(source=1, boundary=Dirichlet(0)), Hierarchy(**nested((32, 32), max_box=8)), max_cycles=1)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1
