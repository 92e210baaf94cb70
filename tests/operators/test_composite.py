"""The discrete operator on random hierarchies."""

import numpy as np
import pytest
from composite import QUADRATICS, as_vector, by_cell, field_of, mixed_walls, random_field, residual
from hierarchies import random_hierarchy_arguments
from reference_matrix import Reference
from robustness import nested
from scipy.sparse.linalg import spsolve

from amrmg import Dirichlet, Equation, Hierarchy, Neumann, Refinement, Robin, solve
from amrmg.expressions import parse
from amrmg.mesh import nesting

WALLS = [(1, 0), (2, 0.5), (0, 1)]


def reference_problem(arguments):
    """An equation with coefficients that repeat over the domain, its mesh, its cells, and its matrix."""
    mesh = Hierarchy(**arguments)
    domain = mesh.domain
    lengths = np.subtract(domain.upper, domain.lower)

    def diffusion(*point):
        return 2 + 0.01 * np.sin(2 * np.pi * sum(x / length for x, length in zip(point, lengths, strict=True)))

    def reaction(*point):
        return 1 + point[-1] ** 2

    sides = [(axis, sign) for axis in range(domain.dimension) if not domain.periodic[axis] for sign in (-1, 1)]
    walls = {side: WALLS[(number + domain.cells[0]) % 3] for number, side in enumerate(sides)}
    boundary = {f"{'xyz'[axis]}_{'upper' if sign > 0 else 'lower'}": Robin(*walls[axis, sign]) for axis, sign in sides}
    cells = list(by_cell(random_field(mesh)))
    ratio = mesh.ratio[: domain.dimension]
    matrix = Reference(cells, domain.lower, domain.upper, domain.cells, ratio, walls, diffusion, reaction).matrix()
    return Equation(diffusion=diffusion, reaction=reaction, source=1, boundary=boundary), mesh, cells, matrix


def in_order(field, cells):
    values = by_cell(field)
    return np.array([values[cell] for cell in cells])


MESHES = [random_hierarchy_arguments(seed) for seed in (0, 1, 3, 4, 7, 9, 10, 16)] + [
    nested((12, 10), levels=2, ratio=(2, 1)),
    nested((12, 10), ratio=(2, 4)),
    nested((7, 7, 7), ratio=(1, 2, 2), span=(0.3, 0.55)),
    nested(
        (7, 7, 7),
        refine=[Refinement(1, (0, 0.3, 0.3), (0.4, 0.4, 0.55)), Refinement(1, (0.3, 0.3, 0.3), (0.4, 0.7, 0.4))],
    ),
]


@pytest.mark.parametrize("arguments", MESHES)
def test_operator_equals_an_independent_matrix(arguments):
    equation, mesh, cells, matrix = reference_problem(arguments)
    u = random_field(mesh)
    difference = in_order(residual(equation, u), cells) - (1 - matrix @ in_order(u, cells))
    assert abs(difference / matrix.diagonal()).max() < 1e-7  # a function is sampled just beside each face


@pytest.mark.parametrize("seed", [0, 1, 4])
def test_solution_equals_that_of_the_independent_matrix(seed):
    equation, mesh, cells, matrix = reference_problem(random_hierarchy_arguments(seed))
    found = in_order(solve(equation, mesh, rtol=1e-11).solution, cells)
    np.testing.assert_allclose(found, spsolve(matrix.tocsc(), np.ones(len(cells))), rtol=1e-7)


@pytest.mark.parametrize("seed", range(21))
def test_quadratics_are_exact(seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed) | {"periodic": False})
    domain = mesh.domain
    exact = QUADRATICS[domain.dimension]
    equation = Equation(diffusion=1.5, reaction="1 + x*x", exact=exact, boundary=mixed_walls(domain, seed))
    result = solve(equation, mesh, rtol=1e-13)
    assert result.summary()["fields"]["u"]["error_max"] < 1e-9
    assert np.searchsorted(-np.minimum.accumulate(result.residuals), -1e-10) <= 12


def assert_conserved(equation, mesh):
    change = residual(equation, random_field(mesh))
    size = change.copy()
    for level in mesh.levels:
        for patch in level.patches:
            size[patch] = abs(size[patch])
    assert abs(change.integral()) < 1e-14 * size.integral()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("diffusion", ["2 + sin(5*x)", "where(sin(9*(x + {last}**2)) > 0, 1000, 1)"])
def test_diffusion_is_conservative(seed, diffusion):
    mesh = Hierarchy(**random_hierarchy_arguments(seed))
    assert_conserved(Equation(diffusion=diffusion.format(last=mesh.domain.axes[-1]), boundary=Neumann(0)), mesh)


@pytest.mark.parametrize("seed", range(12))
def test_convection_is_conservative(seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed) | {"periodic": True})
    assert_conserved(Equation(diffusion=1e-6, velocity=[1, -0.7, 0.4][: mesh.domain.dimension]), mesh)


@pytest.mark.parametrize(("coordinates", "cells"), [("axisymmetric", (12, 9)), ("spherical", (20,))])
def test_curved_coordinates_are_conservative(coordinates, cells):
    mesh = Hierarchy(**nested(cells, levels=2, span=(0, 0.5), coordinates=coordinates))
    assert_conserved(Equation(diffusion="1 + r", boundary=Neumann(0)), mesh)


def test_one_cell_between_a_patch_and_a_wall_reads_no_covered_cell(monkeypatch):
    """Nesting fills such a gap, but boxes from elsewhere may have one."""
    monkeypatch.setattr(nesting, "_fill_gaps", lambda footprint, *_: footprint)
    mesh = Hierarchy(**nested((16, 16), span=(1 / 16, 0.5)))
    assert mesh.levels[1].boxes[:, 0, 0].min() == 2
    result = solve(Equation(exact="1 + x - 2*y", boundary=Dirichlet("exact")), mesh, rtol=1e-13)
    assert result.summary()["fields"]["u"]["error_max"] < 1e-10


@pytest.mark.parametrize("seed", range(12))
def test_convection_of_a_linear_function_is_exact(seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed) | {"periodic": False})
    axes = mesh.domain.axes
    exact = " + ".join(f"{slope}*{axis}" for slope, axis in zip((2, -1, 3), axes, strict=False))
    equation = Equation(diffusion=1e-6, velocity=[1, -0.7, 0.4][: len(axes)], exact=exact, boundary=Dirichlet("exact"))
    u = field_of(mesh, lambda *point: parse(exact, "exact", axes, {}).evaluate(dict(zip(axes, point, strict=True))))
    assert abs(as_vector(residual(equation, u))).max() < 1e-9
