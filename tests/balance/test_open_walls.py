import math

import numpy as np
import pytest
from balance_problems import error_of
from scipy.special import erf

import amrmg
from amrmg import Dirichlet, Equation, Hierarchy, InputError, Refinement, Solver, Time


def cloud(centre, variance):
    """A unit charge in a medium of diffusion 2."""

    def potential(*points):
        distance = np.sqrt(sum((along - middle) ** 2 for along, middle in zip(points, centre.values(), strict=True)))
        return erf(distance / variance**0.5) / (8 * np.pi * distance)

    squares = " + ".join(f"({axis} - {middle})**2" for axis, middle in centre.items())
    source = f"exp(-({squares})/{variance})/({variance}*pi)**1.5"
    return Equation(source=source, exact=potential, diffusion=2, boundary="open")


def corner_patch(cells):
    shape = (cells, 2 * cells + 1, cells + cells // 4)
    return Hierarchy((-1, -1, -1), (1, 1.5, 0.8), shape, refine=[Refinement(1, (0, 0, 0), (1, 1.5, 0.8))])


def cylinder(cells):
    refine = [Refinement(2, (0, 0.4), (0.4, 1))]
    return Hierarchy((0, -1), (1, 1), (2 * cells, 4 * cells), coordinates="axisymmetric", refine=refine)


@pytest.mark.parametrize(
    ("equation", "mesh_of"),
    [(cloud({"x": 0.5, "y": 1, "z": 0.3}, 0.01), corner_patch), (cloud({"r": 0, "z": 0.75}, 0.002), cylinder)],
)
def test_a_charge_near_a_wall_has_its_free_potential_to_second_order(equation, mesh_of):
    coarse, fine = (amrmg.solve(equation, mesh_of(cells)).summary()["fields"]["u"] for cells in (16, 32))
    assert math.log2(coarse["error_max"] / fine["error_max"]) == pytest.approx(2, abs=0.25)
    assert sum(fine["influx"].values()) == pytest.approx(-1, abs=1e-3)


def test_adaptivity_meets_its_tolerance():
    mesh = Hierarchy((0, -1), (1, 1), (16, 32), coordinates="axisymmetric")
    result = amrmg.solve(cloud({"r": 0, "z": 0.3}, 0.002), mesh, tolerance=2e-4)
    assert result.summary()["fields"]["u"]["error_max"] < 3e-4


def test_a_new_source_gets_new_walls():
    first, second, mesh = cloud({"r": 0, "z": 0.5}, 0.01), cloud({"r": 0, "z": -0.3}, 0.02), cylinder(8)
    solver = Solver(first, mesh)
    guess = solver.solve().solution
    solver.update(source=second.source)
    assert abs(solver.solve(guess).solution - amrmg.solve(second, mesh).solution).max() < 1e-8


@pytest.mark.parametrize(
    ("dimension", "terms", "time", "message"),
    [
        (2, {}, None, "three dimensions"),
        (3, {"boundary": {"all": "open", "z": Dirichlet(0)}}, None, "all sides"),
        (3, {"diffusion": "1 + x"}, None, "constant diffusion"),
        (3, {"reaction": 1}, None, "no velocity or reaction"),
        (3, {"source": "u*u"}, None, "linear"),
        (3, {}, Time(end=1), "steady"),
    ],
)
def test_refusals(dimension, terms, time, message):
    mesh = Hierarchy([0] * dimension, [1] * dimension, [8] * dimension)
    with pytest.raises(InputError, match=f'"open" needs .*{message}'):
        amrmg.solve(Equation(**{"boundary": "open"} | terms), mesh, time=time)


def test_a_wall_that_is_finer_than_its_sum_gets_a_warning():
    refine = [Refinement(8, (0, 0), (0.01, 0.01))]
    mesh = Hierarchy((0, 0), (1, 1), (32, 32), coordinates="axisymmetric", refine=refine)
    with pytest.warns(amrmg.ResultWarning, match="level 8 reaches an open wall"):
        result = amrmg.solve(cloud({"r": 0, "z": 0.004}, 1e-6), mesh)
    assert error_of(result) < float(result.warnings[-1].split("an error of ")[1].split()[0])


def test_open_walls_are_no_matrix():
    with pytest.raises(InputError, match='linear_operator cannot be used with "open"'):
        Solver(cloud({"r": 0, "z": 0}, 0.01), cylinder(4)).linear_operator()
