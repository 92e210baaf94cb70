"""Fourth order on several ranks gives the bits of one process, and is refused on all ranks together."""

import pytest
from composite import as_vector, general_equation
from hierarchies import random_hierarchy_arguments
from mpi4py import MPI

from amrmg import Dirichlet, Equation, Hierarchy, InputError, solve
from amrmg.mesh.refinement import Refinement

pytestmark = pytest.mark.mpi(min_size=2)

WORLD = MPI.COMM_WORLD
SQUARE = {"lower": (0, 0), "upper": (1, 1), "cells": (16, 16), "max_box": 8}


def assert_same_bits(run):
    def bits(comm):
        result = run(comm)
        return result.residuals, result.error_estimates, as_vector(result.solution).tobytes()

    together = bits(WORLD)
    assert WORLD.allreduce(WORLD.rank > 0 or together == bits(MPI.COMM_SELF), MPI.LAND)


@pytest.mark.parametrize("seed", [9, 10, 22, 25, 41])
def test_awkward_meshes(seed):
    def run(comm):
        mesh = Hierarchy(**random_hierarchy_arguments(seed), comm=comm)
        return solve(general_equation(mesh.domain, seed), mesh, order=4, rtol=1e-2)

    assert_same_bits(run)


def test_a_nonlinear_problem_with_a_level_on_one_rank():
    equation = Equation(diffusion="1 + u*u", source="1 + u_x", boundary=Dirichlet("x*y"))
    refine = [Refinement(1, (0, 0), (0.125, 0.25))]
    assert_same_bits(lambda comm: solve(equation, Hierarchy(**SQUARE, refine=refine, comm=comm), order=4, rtol=1e-3))


def test_the_choice_of_order_and_mesh():
    peak = Equation(exact="exp(-200*(x - 0.4)**2)", boundary=Dirichlet("exact"))
    line = {"lower": (0,), "upper": (1,), "cells": (32,), "max_box": 16}
    assert_same_bits(lambda comm: solve(peak, Hierarchy(**line, comm=comm), order="auto", tolerance=1e-4, rtol=1e-6))


def test_a_jump_on_one_rank_is_refused_on_all():
    spot = Equation(diffusion="where(x > 0.8 and y > 0.8, 5, 1)", source=1, boundary=Dirichlet(0))
    with pytest.raises(InputError, match="diffusion jumps"):
        solve(spot, Hierarchy(**SQUARE, comm=WORLD), order=4)
