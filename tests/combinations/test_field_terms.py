"""Fields and FaceFields as terms of nonlinear problems, of runs in time, and on meshes that adapt."""

import numpy as np
import pytest
from composite import as_vector, field_of
from evolving import square
from hosts import cell_error, face_error, faces

from amrmg import Adapt, Continuation, Dirichlet, Equation, Hierarchy, InputError, Neumann, Refinement, Time, solve
from amrmg.adapt.companion import companion
from amrmg.adapt.resampling import resampled

SERIES = {"all": Neumann(0), "x": Dirichlet(0)}
FOLLOWING = Adapt(indicator="abs(x - 8*t) < 0.1", max_level=2)


def smooth(x, y):
    return 1 + x + y / 2


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("exp(u)", {}),
        ("exp(u)", {"nonlinear": "fas"}),
        ("exp(u)", {"nonlinear": "fas-dual"}),
        ("lam*exp(u)", {"continuation": Continuation(parameter="lam", start=0, end=2)}),
        ("1", {"time": Time(end=0.1)}),
        ("1", {"time": Time(end=0.1, step=0.01, coarse_steps=2)}),
        ("1", {"time": Time(end=0.1, step=0.02), "adapt": FOLLOWING}),
        ("1 - u**3", {"time": Time(end=0.1, step=0.02, estimate_error=True)}),
    ],
)
def test_values_on_faces_give_what_their_formulas_give(source, options):
    mesh = square(32)
    on_faces = faces(mesh, smooth, smooth)

    def solved(term, velocity):
        terms = {"diffusion": term, "velocity": velocity, "source": source, "boundary": Dirichlet(term)}
        parameters = {"lam": 0} if "continuation" in options else None
        return as_vector(solve(Equation(**terms, parameters=parameters), mesh, **options).solution)

    # On finer cells than its own a FaceField is a staircase.
    allowed = 1e-2 if "adapt" in options else 1e-4 if options.get("time") and options["time"].coarse_steps else 1e-7
    np.testing.assert_allclose(solved(on_faces, on_faces), solved("1 + x + y/2", ["1 + x + y/2"] * 2), atol=allowed)


def test_a_face_field_may_multiply_a_function_of_the_unknown():
    mesh = square()
    given, written = (
        solve(Equation(diffusion="k*exp(u)", source=9, boundary=Dirichlet(0), parameters={"k": k}), mesh).solution
        for k in (faces(mesh, smooth, smooth), "1 + x + y/2")
    )
    np.testing.assert_allclose(as_vector(given), as_vector(written), atol=1e-8)


@pytest.mark.parametrize("time", [None, Time(end=50, step=10, order=1)])
def test_layers_from_a_field_that_end_at_a_patch_edge_are_exact_on_every_engine(time):
    mesh = square(refine=[Refinement(1, (0.25, 0), (0.75, 1))])
    layers = field_of(mesh, lambda x, y: np.where(x < 0.25, 100, 1))
    walls = SERIES | {"x_upper": Dirichlet(0.7525)}
    u = solve(Equation(diffusion=layers, source="1e-30*u**2", boundary=walls), mesh, time=time).solution
    assert cell_error(u, lambda x, y: np.where(x < 0.25, x / 100, x - 0.2475)) < 1e-8


@pytest.mark.parametrize("extra", ["0", "1e-30*u**2"])
@pytest.mark.parametrize("adapt", [Adapt(tolerance=2e-5), Adapt(indicator="x < 0.6", max_level=3)])
def test_adaptivity_takes_a_field_as_constant_in_each_of_its_cells(adapt, extra):
    mesh = square(refine=[])
    layers = field_of(mesh, lambda x, y: np.where(x < 0.5, 1, 100))
    result = solve(Equation(diffusion=layers, source=f"1 + {extra}", boundary=SERIES), mesh, adapt=adapt)
    slope = 103 / 404

    def exact(x, y):
        return np.where(x < 0.5, slope * x - x**2 / 2, (slope * (x - 1) - (x**2 - 1) / 2) / 100)

    assert result.solution.mesh.cells > mesh.cells
    assert cell_error(result.solution, exact) < 3e-5


def test_fields_serve_the_dual_form_and_as_wall_data_and_exact_solutions():
    mesh = square()
    one = field_of(mesh, lambda x, y: 1 + 0 * x)
    equation = Equation(source="exp(-90*((x - 0.5)**2 + (y - 0.5)**2))", exact=one, boundary=Dirichlet(one))
    for adapt in (Adapt(truncation_tolerance=1e-3, max_level=4), Adapt(tolerance=1e-5)):
        figures = solve(equation, mesh, adapt=adapt).summary()["fields"]["u"]
        assert figures["error_max"] == pytest.approx(figures["max"] - 1)
        assert figures["max"] == pytest.approx(
            solve(Equation(source=equation.source, boundary=Dirichlet(1)), square(256, [])).solution.max(), abs=3e-5
        )


@pytest.mark.parametrize("ratio", [2, 4, (2, 4)])
@pytest.mark.parametrize("periodic", [False, True])
def test_resampling_keeps_integrals_and_divergences(ratio, periodic):
    settings = {"ratio": ratio, "periodic": (periodic, False), "max_box": 8}
    first, more = (
        Refinement(1, (0.3, 0.2), (0.6, 0.5)),
        [Refinement(1, (0, 0.4), (1, 1)), Refinement(2, (0, 0.7), (0.2, 1))],
    )
    own, deeper = (Hierarchy((0, 0), (1, 1), (10, 9), refine=each, **settings) for each in ([first], [first, *more]))
    field = field_of(own, lambda x, y: np.sin(9 * x + y))
    flow = faces(own, lambda x, y: np.sin(2 * np.pi * x) * y, lambda x, y: y**2)
    for mesh in (deeper, companion(deeper, finer=2), companion(own, finer=8)):
        for moved, original in (
            (resampled(field, mesh, diffuses=False), field),
            (resampled(flow, mesh, diffuses=False).divergence(), flow.divergence()),
        ):
            assert moved.integral() == pytest.approx(original.integral(), abs=1e-13)
        assert resampled(field, mesh, diffuses=False).max() == field.max()


def test_a_diffusion_is_linear_in_the_resistance_between_faces_and_a_blocked_face_stays_thin():
    mesh = square(8, refine=[])
    fine = companion(mesh, finer=4)
    moved = resampled(faces(mesh, lambda x, y: 1 / (1 + x), lambda x, y: 3.0 * (y != 0.5)), fine, diffuses=True)
    assert face_error(moved, lambda x, y: 1 / (1 + x), lambda x, y: 3.0 * (y != 0.5)) < 1e-14


def test_what_is_refused():
    mesh = square()
    equation = Equation(source=field_of(mesh, smooth), boundary=Dirichlet(0))
    with pytest.raises(InputError, match="order = 4 cannot adapt with a Field"):
        solve(equation, mesh, tolerance=1e-4, order=4)
    with pytest.raises(InputError, match="must live on the mesh"):
        solve(equation, square(), tolerance=1e-4)
    with pytest.raises(InputError, match="must live on the mesh"):
        solve(equation, square(24), time=Time(end=1))
