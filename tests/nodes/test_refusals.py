"""What a centering does not support is refused by name, and a solve that falls short says so."""

import pytest
from nodal import node_mesh, wave

from amrmg import (
    Adapt,
    Continuation,
    ConvergenceError,
    Dirichlet,
    Domain,
    Equation,
    FaceField,
    Field,
    Hierarchy,
    InputError,
    Neumann,
    Solver,
    Time,
    solve,
)

SQUARE, REFINED = node_mesh((8, 8)), node_mesh((8, 8), (1, 0, 0.5))
EXTRAPOLATED = {"tau_extrapolation": True}


@pytest.mark.parametrize(
    ("named", "equations", "mesh", "options"),
    [
        ("smoother = 'line'", wave(2), SQUARE, {"smoother": "line"}),
        ("krylov = 'gmres'", wave(2), SQUARE, {"krylov": "gmres", "cycles_per_step": 2}),
        ("order = 4", wave(2), SQUARE, {"order": 4}),
        ("fas-dual", wave(2), SQUARE, {"nonlinear": "fas-dual"}),
        ("threads", wave(2), SQUARE, {"threads": 2}),
        ("tolerance", wave(2), SQUARE, {"tolerance": 1e-3}),
        ("adapt", wave(2), SQUARE, {"adapt": Adapt(tolerance=1e-3), "time": Time(end=1)}),
        ("continuation", wave(2), SQUARE, {"continuation": Continuation(parameter="a", start=0, end=1)}),
        ("more than one equation", [wave(2), wave(2, name="v")], SQUARE, {}),
        ("a Field", wave(2, source=Field(SQUARE)), SQUARE, {}),
        ("spherical", Equation(boundary=Dirichlet(0)), node_mesh((8,), coordinates="spherical"), {}),
        ("ratio = 4", wave(2), node_mesh((8, 8), (1, 0, 0.5), ratio=4), {}),
        ("two dimensions", wave(1), node_mesh((8,)), {"smoother": "ilu-7"}),
        ("red-black", wave(2), SQUARE, {"smoother": "red-black", "restriction": "injection"}),
        ("halved only 2 times", wave(2), SQUARE, {"coarse_grids": 3}),
        ("start_sweeps needs", wave(2), SQUARE, {"start_sweeps": 3}),
        ("Peclet", wave(2, velocity=[17, 0]), SQUARE, {}),
        ("depends on the unknown", wave(2, boundary=Dirichlet("u/2")), SQUARE, {}),
        ("incompatible", Equation(source=1, boundary=Neumann(0)), REFINED, {}),
        ("singular", wave(2, "neumann", diffusion="1 + u**2"), SQUARE, {}),
        ("must not be negative", wave(2, diffusion="x - 0.5"), SQUARE, {}),
        ("in u alone", wave(2, potential="x*u"), SQUARE, {}),
        ("refined mesh", wave(2), REFINED, EXTRAPOLATED),
        ("even counts", wave(2), node_mesh((8, 7)), EXTRAPOLATED),
        ("Neumann or Robin", wave(2, "robin"), SQUARE, EXTRAPOLATED),
        ("in time", wave(2), SQUARE, EXTRAPOLATED | {"time": Time(end=1)}),
    ],
)
def test_on_nodes(named, equations, mesh, options):
    with pytest.raises(InputError, match=named):
        solve(equations, mesh, **options)


@pytest.mark.parametrize("more", [{}, {"time": Time(end=1)}, {"tolerance": 1e-3}])
@pytest.mark.parametrize("option", [{"smoother": "ilu-9"}, {"restriction": "injection"}, {"coarse_grids": 1}], ids=str)
def test_on_cells(option, more):
    with pytest.raises(InputError, match=f"{min(option)}.* needs centering = 'node'"):
        solve(wave(2), Hierarchy((0, 0), (1, 1), (8, 8)), **option, **more)


def test_an_imbalance_is_removed_on_request():
    result = solve(Equation(source=1, boundary=Neumann(1)), REFINED, remove_mean=True)
    assert result.removed_mean == pytest.approx(5)


@pytest.mark.parametrize("nonlinear", ["newton", "fas"])
def test_a_problem_with_no_solution_fails_aloud(nonlinear):
    with pytest.raises(ConvergenceError, match=r"not converged.* on level"):
        solve(Equation(source="9*exp(u)", boundary=Dirichlet(0)), node_mesh((16, 16)), nonlinear=nonlinear)


def test_the_limits_of_cycles_and_of_precision_are_told_apart():
    with pytest.raises(ConvergenceError, match="max_cycles"):
        solve(wave(2), node_mesh((32, 32)), max_cycles=2)
    assert solve(wave(2), node_mesh((32, 32)), rtol=0).status == "round_off"


def test_the_operations_for_host_codes():
    solver, field = Solver(wave(2), SQUARE), Field(SQUARE)
    for named, call in {
        "apply": lambda: solver.apply(field),
        "Field.load": lambda: field.load([]),
        "Field.to_vector": field.to_vector,
        "FaceField": lambda: FaceField(SQUARE),
        "levels": lambda: Solver(wave(2), REFINED, levels=(0, 0)),
    }.items():
        with pytest.raises(InputError, match=f"{named} is not supported with centering = 'node'"):
            call()
    tight = Hierarchy.from_boxes(
        Domain([0], [1], [8], centering="node"), [[([0], [7])], [([0], [1])], [([0], [1])]], [[0]] * 3
    )
    with pytest.raises(InputError, match="two of its cells"):
        solve(wave(1), tight, cycle="FMG")
