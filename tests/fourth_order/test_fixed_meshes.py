"""Fourth order on given meshes, against exact solutions."""

import numpy as np
import pytest
from composite import as_vector
from hierarchies import random_hierarchy_arguments

import amrmg
from amrmg import Adapt, Dirichlet, Equation, Field, Hierarchy, InputError, Neumann, Robin, Solver, Time, solve
from amrmg.mesh.refinement import Refinement

EXACT, FLUX = Dirichlet("exact"), Neumann("exact")
MIXED = {"all": EXACT, "x_lower": FLUX, "y_lower": Robin(1, 2, "exact")}
WAVE = "sin(3*x + 2*y)*exp(x*y)"
PATCH = [Refinement(1, (0.25, 0.25), (0.75, 0.625))]
L_SHAPE = [Refinement(1, (0, 0), (0.5, 0.25)), Refinement(1, (0, 0), (0.25, 0.75))]
THREE_LEVELS = [*L_SHAPE, Refinement(2, (0, 0.125), (0.125, 0.5))]
CORNER = Refinement(1, (0, 0, 0), (0.5, 0.5, 0.25))
VORTEX = ["sin(pi*x)*cos(pi*y)", "-cos(pi*x)*sin(pi*y)"]
RADIATING = {"all": EXACT, "x_upper": Neumann("4*cos(4*x + y) - u**3 + sin(4*x + y)**3")}


def square(cells, dimension=2, **more):
    return Hierarchy(lower=(0,) * dimension, upper=(1,) * dimension, cells=(cells,) * dimension, **more)


def error(result):
    return result.summary()["fields"]["u"]["error_max"]


def observed_order(terms, mesh, sizes=(16, 32), **options):
    equation = Equation(**{"exact": WAVE, "boundary": MIXED} | terms)
    coarse, fine = (error(solve(equation, square(size, **mesh), order=4, **options)) for size in sizes)
    return np.log2(coarse / fine)


CASES = {
    "uniform": ({"boundary": EXACT}, {}),
    "variable": ({"diffusion": ["1 + x*y + sin(3*x)", "exp(y)"], "reaction": "x"}, {"refine": THREE_LEVELS}),
    "ratio 4": ({}, {"refine": L_SHAPE, "ratio": 4}),
    "ratio [2, 1]": ({}, {"refine": THREE_LEVELS, "ratio": [2, 1]}),
    "singular": ({"boundary": FLUX}, {"refine": PATCH}),
    "periodic": ({"exact": "sin(2*pi*x + 1)*cos(2*pi*y)", "boundary": None}, {"refine": L_SHAPE, "periodic": True}),
    "axis": (
        {"exact": "cos(3*r)*exp(z)", "diffusion": "1 + r*r", "boundary": EXACT},
        {"refine": L_SHAPE, "coordinates": "axisymmetric"},
    ),
    "sphere": ({"exact": "cos(3*r)", "boundary": EXACT}, {"dimension": 1, "coordinates": "spherical"}),
    "vortex": ({"diffusion": 1e-4, "reaction": 1, "velocity": VORTEX, "boundary": EXACT}, {"refine": L_SHAPE}),
    "3D": ({"exact": "sin(2*pi*x)*cos(2*pi*y)*sin(2*pi*z)"}, {"dimension": 3, "refine": [CORNER]}),
    "nonlinear": ({"diffusion": "1 + u*u/4", "reaction": "u*u", "velocity": ["u", 1]}, {"refine": L_SHAPE}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_max_error_is_fourth_order(name):
    assert 3.5 < observed_order(*CASES[name]) < 4.4


def test_gradients_and_walls_may_follow_the_unknown():
    terms = {"exact": "sin(4*x + y)", "source": "17*sin(4*x + y) + u_x*u_y/4 - cos(4*x + y)**2", "boundary": RADIATING}
    # The fifth-order error of the value on the wall is still the largest on these meshes.
    assert 3.7 < observed_order(terms, {"refine": L_SHAPE}) < 5.5


def test_time_steps_are_fourth_order_in_space():
    terms = {"exact": "sin(3*x + 2*y)*(1 + t)", "diffusion": "1 + t*x"}
    assert 3.6 < observed_order(terms, {"refine": L_SHAPE}, time=Time(end=0.2, step=0.1, start_from_exact=True)) < 4.4


def test_a_turning_point_gains_from_the_order():
    bratu = Equation(source="a*exp(u)", parameters={"a": 0}, boundary=Dirichlet(0))
    walk = amrmg.Continuation(parameter="a", start=0, end=4, max_turning_points=1)
    second, fourth = (
        abs(solve(bratu, square(32, 1), continuation=walk, order=order).turning_points[0] - 3.513830719)
        for order in (2, 4)
    )
    assert fourth < 2e-5 < second / 20


@pytest.mark.parametrize("seed", [0, 7, 9, 22, 25, 31, 41])
def test_quartics_are_exact_on_awkward_meshes(seed):
    mesh = Hierarchy(**random_hierarchy_arguments(seed))
    walled = [axis for axis, periodic in zip(mesh.domain.axes, mesh.domain.periodic, strict=True) if not periodic]
    boundary = {"all": EXACT} | {f"{axis}_lower": (FLUX, Robin(1, 2, "exact"))[n % 2] for n, axis in enumerate(walled)}
    exact = "(" + " + ".join(["0.3", *(f"{axis}/{n + 2}" for n, axis in enumerate(walled))]) + ")**4"
    assert error(solve(Equation(exact=exact, reaction=1, boundary=boundary), mesh, order=4, rtol=1e-13)) < 1e-10


def test_quartics_are_exact_on_a_hosts_tight_boxes():
    """One coarse cell lies between the patches, around the finest one, and beside the wall."""
    boxes = [[((0, 0), (7, 7))], [((2, 2), (7, 13)), ((10, 4), (11, 9))], [((6, 6), (13, 9))]]
    domain = amrmg.Domain(lower=(0, 0), upper=(1, 1), cells=(8, 8))
    mesh = Hierarchy.from_boxes(domain, boxes, [[0] * len(level) for level in boxes], ratio=2)
    assert error(solve(Equation(exact="(0.3 + x - y/2)**4", boundary=MIXED), mesh, order=4, rtol=1e-13)) < 1e-10


def test_an_unresolved_outflow_layer_leaves_no_wiggles():
    layer = Equation(diffusion=1e-7, velocity=[1], source=1, boundary=Dirichlet(0))
    u = as_vector(solve(layer, square(32, 1), order=4).solution)
    assert u == pytest.approx((np.arange(32) + 0.5) / 32, abs=1e-4)


def test_round_off_is_recognised():
    terms, mesh = CASES["periodic"]
    result = solve(Equation(**terms), square(32, **mesh | {"refine": THREE_LEVELS}), order=4, rtol=0)
    assert result.status == "round_off"
    assert result.residuals[-1] < 1e-11


def test_the_bits_do_not_depend_on_the_boxes():
    equation = Equation(exact=WAVE, diffusion="1 + x", boundary=MIXED)
    one, other = (solve(equation, square(16, refine=THREE_LEVELS, max_box=size), order=4) for size in (4, 64))
    assert as_vector(one.solution).tobytes() == as_vector(other.solution).tobytes()


def test_a_solver_takes_fields_and_updates():
    mesh, source = square(16, refine=L_SHAPE), "sin(3*x)"
    diffusion = Field(mesh)
    for patch in (patch for level in mesh.levels for patch in level.patches):
        diffusion[patch] = 1 + patch.centres()[0] ** 3
    solver = Solver(Equation(source=source, boundary=Dirichlet(0)), mesh, order=4)
    solver.solve()
    solver.update(diffusion=diffusion)
    u = solver.solve().solution
    expected = solve(Equation(diffusion="1 + x**3", source=source, boundary=Dirichlet(0)), mesh, order=4).solution
    assert as_vector(u) == pytest.approx(as_vector(expected), abs=1e-11)
    assert abs(as_vector(solver.residual(u))).max() < 1e-9


@pytest.mark.parametrize(
    ("terms", "cells", "options", "words"),
    [
        ({}, 8, {"order": 3}, "order must be 2, 4 or"),
        ({}, 8, {"order": "4"}, "order must be 2, 4 or"),
        ({}, 5, {}, "at least 6 cells along x"),
        ({"diffusion": "where(x < 0.5, 1, 2)"}, 16, {}, "diffusion jumps"),
        ({"diffusion": lambda x, y: 1.0 + (y > 0.3)}, 16, {}, "diffusion jumps"),
        ({"diffusion": "where(x < 1/16, 1, 2)"}, 16, {}, "diffusion jumps"),
        ({"diffusion": "where(x < 0.5, 1, 2) + u*u"}, 16, {}, "diffusion jumps"),
        ({"reaction": 1e-9, "boundary": Neumann(0)}, 8, {}, "so faint a reaction"),
        ({}, 8, {"nonlinear": "fas"}, "nonlinear = 'fas'"),
        ({}, 8, {"levels": (0, 0)}, "with levels"),
        ({}, 8, {"adapt": Adapt(truncation_tolerance=1)}, "adapt.truncation_tolerance"),
        ({}, 8, {"tolerance": 0.1, "time": Time(end=1)}, "time-dependent"),
        ({}, 8, {"time": Time(end=1, step=0.1, coarse_steps=2)}, "time.coarse_steps"),
        ({}, 8, {"order": "auto"}, "adapt.tolerance"),
        ({}, 8, {"order": "auto", "time": Time(end=1)}, "steady problem"),
        ({}, 8, {"order": "auto", "adapt": Adapt(indicator="x < 0.5")}, "adapt.tolerance"),
    ],
)
def test_what_would_not_be_fourth_order_is_refused(terms, cells, options, words):
    with pytest.raises(InputError, match=words):
        solve(Equation(**{"source": 1, "boundary": Dirichlet(0)} | terms), square(cells), **{"order": 4} | options)


def test_second_order_services_are_refused():
    mesh = square(8)
    solver, faces = Solver(Equation(boundary=Dirichlet(0)), mesh, order=4), amrmg.FaceField(mesh)
    for name, arguments in {
        "project": [faces],
        "linear_operator": [],
        "preconditioner": [],
    }.items():
        with pytest.raises(InputError, match=f"cannot be used with {name}"):
            getattr(solver, name)(*arguments)
    with pytest.raises(InputError, match="FaceField"):
        solver.update(velocity=faces)
