"""Smooth features that are far narrower than a cell: adaptivity finds them, and a fixed mesh warns."""

import math
import warnings

import numpy as np
import pytest

from amrmg import (
    Adapt,
    ConvergenceError,
    Dirichlet,
    Equation,
    Hierarchy,
    Neumann,
    Refinement,
    ResultWarning,
    Robin,
    solve,
)
from amrmg.equations.checking import check_equations
from amrmg.rough.unresolved import unresolved_data

pytestmark = pytest.mark.filterwarnings("error::amrmg.ResultWarning")


def box(*cells, **arguments):
    return Hierarchy((0,) * len(cells), (1,) * len(cells), cells, **arguments)


def sentences(mesh, fourth_order=False, **terms):
    system = check_equations(Equation(**{"boundary": Dirichlet(0)} | terms), mesh.domain)
    return unresolved_data(system, mesh, fourth_order=fourth_order)


@pytest.mark.parametrize(
    "source",
    [
        "exp(-(x - 0.3)**2/1e-12)",
        "1 + sin(x) + exp(-(x - 0.3)**2/1e-8)",
        "exp(-(x*x - 0.6*x + 0.09)/1e-8)",
        "exp(-(x - 0.3)**2/1e-9)*exp(u)",
        "(x > 0.29)*exp(-(x - 0.3)**2/1e-10)",
        "1/(1e-10 + (x - 0.3)**2)",
        "1/cosh((x - 0.3)/1e-5)**2",
        "max(0, 1 - abs(x - 0.3)/1e-5)",
        "where(abs(x - 0.3) < 1e-5, 1e-10 - (x - 0.3)**2, 0)",
        "tanh((x - 0.3)/1e-7) - tanh((x - 0.30001)/1e-7)",
        "tanh((x - 0.3)/1e-6)",
    ],
)
def test_a_narrow_feature_is_named_with_its_place(source):
    (sentence,) = sentences(box(32), source=source)
    assert sentence.startswith("equation.u.source has a")
    assert "near x = 0.3," in sentence


@pytest.mark.parametrize(
    ("name", "terms"),
    [
        ("source", {"source": "exp(-((x - 0.3)**2 + (x - 0.3)*(y - 0.4) + (y - 0.4)**2)/1e-8)"}),
        ("source", {"source": "exp(-(x - y - 0.1)**2/1e-10)"}),
        ("diffusion", {"diffusion": "1 - 0.999*exp(-(x - 0.3)**2/1e-8)"}),
        ("diffusion", {"diffusion": "where(abs(x - y - 0.1) < 1e-4, 1e4, 1)"}),
        ("velocity", {"velocity": ["exp(-(y - 0.3)**2/1e-8)", 0]}),
        ("neumann", {"boundary": Neumann("exp(-(y - 0.3)**2/1e-8)")}),
        ("dirichlet", {"boundary": Dirichlet("300 + exp(-(y - 0.3)**2/1e-8)")}),
        ("derivative", {"boundary": Robin("abs(y - 0.3) < 1e-4", "abs(y - 0.3) >= 1e-4", 0)}),
    ],
)
def test_every_kind_of_term_is_looked_at(name, terms):
    small, large = (sentences(box(16, 16, max_box=size), **terms) for size in (4, 16))
    assert small == large
    assert [sentence.split()[0].split(".")[-1] for sentence in small] == [name]


@pytest.mark.parametrize(
    "terms",
    [
        {"exact": "exp(-1000*((x - 0.5)**2 + (y - 0.5)**2))", "boundary": Dirichlet("exact")},
        {"source": "exp(-(x*x - x + 0.25)/0.0025) + sin(8*pi*x)*cos(8*pi*y) + tanh((x - 0.3)/0.05)"},
        {"source": "1/sqrt(x*x + y*y) + log(x) + sqrt(x) + sin(x)/x + exp(20*x)"},
        {"source": "sin(atan2(y - 0.5, x - 0.5))"},
        {"source": "exp(-1e4*(x + 1)**2)"},
        {"source": "where(abs(x - 0.3) < 1e-3, 2 + cos(500*pi*(x - 0.3)), 0)"},
        {"diffusion": "where((x - 0.5)**2 + (y - 0.5)**2 < 0.1, 1e4, 1)"},
        {"diffusion": "where(abs(x - y - 0.1) < 1e-4, 1e-4, 1)"},
        {"diffusion": "where(abs(x - 0.1) < 1e-4, 1e4, 1)"},
    ],
)
def test_resolved_and_integrated_data_raise_no_alarm(terms):
    assert sentences(box(32, 32), **terms) == []


def test_methods_that_only_sample_jumps_say_so():
    assert "solver.order = 4" in sentences(box(32), fourth_order=True, source="x < 0.3")[0]
    assert "centering = 'node'" in sentences(box(32, centering="node"), source="abs(x - 0.3) < 1e-4")[0]
    assert sentences(box(32), fourth_order=True, source="x < 0.5") == []


def gaussian(dimension, width, centre=(0.31, 0.43, 0.52)):
    """Of unit integral."""
    square = " + ".join(f"({axis} - {along})**2" for axis, along in zip("xyz"[:dimension], centre, strict=False))
    return f"exp(-({square})/{width}**2)/({width}*sqrt(pi))**{dimension}"


@pytest.mark.parametrize(
    ("cells", "width", "tolerance"), [((16,), 1e-6, 1e-3), ((16, 16), 1e-4, 0.02), ((8, 8, 8), 4e-3, 2)]
)
def test_adaptivity_finds_a_narrow_source(cells, width, tolerance):
    equation = Equation(reaction=1, source=gaussian(len(cells), width), boundary=Neumann(0))
    result = solve(equation, box(*cells), adapt=Adapt(tolerance=tolerance, max_level=20))
    assert result.solution.integral() == pytest.approx(1, rel=5e-3)


def test_a_weak_source_is_found_beside_a_strong_one():
    source = f"{gaussian(1, 1e-3, [0.7])} + 0.01*{gaussian(1, 1e-4)}"
    result = solve(
        Equation(reaction=1, source=source, boundary=Neumann(0)), box(16), adapt=Adapt(tolerance=1e-4, max_level=20)
    )
    assert result.solution.integral() == pytest.approx(1.01, abs=1e-4)


def test_adaptivity_finds_a_narrow_flux_through_a_wall():
    walls = {"all": Neumann(0), "y_lower": Neumann(gaussian(1, 1e-4))}
    result = solve(Equation(reaction=1, boundary=walls), box(16, 16), adapt=Adapt(tolerance=0.05, max_level=14))
    assert result.solution.integral() == pytest.approx(1, rel=5e-3)


def test_adaptivity_finds_a_smooth_barrier():
    """Its resistance is 1, like that of the rest."""
    equation = Equation(
        diffusion=f"1/(1 + {gaussian(1, 1e-3)})", boundary={"x_lower": Dirichlet(0), "x_upper": Neumann(1)}
    )
    result = solve(equation, box(16), adapt=Adapt(tolerance=1e-2, max_level=20))
    assert result.solution.integral() == pytest.approx(0.5 + 0.69, abs=1e-2)


def test_a_source_beyond_max_level_is_no_success():
    equation = Equation(source=gaussian(1, 1e-8), boundary=Dirichlet(0))
    with pytest.raises(ConvergenceError, match=r"source has a peak .* near x = 0\.31, .*max_level = 3"):
        solve(equation, box(16), adapt=Adapt(tolerance=1e-3, max_level=3))


def test_a_coefficient_beyond_max_level_is_warned_of():
    equation = Equation(reaction=gaussian(1, 1e-8), boundary=Dirichlet(1))
    with pytest.warns(ResultWarning, match="reaction has a peak"):
        result = solve(equation, box(16), adapt=Adapt(tolerance=1e-3, max_level=3))
    assert len(result.warnings) == 1


@pytest.mark.parametrize("width", [0.02, 0.002])
def test_the_strip_heater_meets_its_tolerance_with_an_honest_estimate(width):
    strip = Neumann(f"where(abs(y - 0.05) < {width}/2, 5000, 0)")
    equation = Equation(diffusion=200, boundary={"all": Neumann(0), "x_lower": strip, "x_upper": Dirichlet(300)})
    result = solve(equation, Hierarchy((0, 0), (0.2, 0.1), (64, 32)), tolerance=0.1)
    waves, field, error = 20 * math.pi * np.arange(1, 4000), result.solution, 0.0
    heights = 1e5 * 2 * np.sin(waves * width / 2) / waves**2
    for patch in (patch for level in field.mesh.levels for patch in level.patches):
        x, y = (along.ravel() for along in np.broadcast_arrays(*patch.centres()))
        x, y = np.unique(x), np.unique(y)
        decay = np.exp(-np.outer(x, waves))  # what the far wall reflects is below 1e-4
        exact = 300 + 5e4 * width * (0.2 - x[:, None]) + (decay * heights) @ np.cos(np.outer(waves, y - 0.05))
        error = max(error, abs(field[patch] - exact)[field.uncovered(patch)].max(initial=0))
    assert error <= 0.1
    assert 0.5 <= result.error_estimates["u"] / error <= 10


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("ratio", [2, 4])
def test_a_bell_whose_foot_lies_beside_a_patch_is_summed_rightly_or_warned_of(dimension, ratio):
    width, warned = 0.0258, []
    for centre in np.linspace(0.47, 0.55, 9):
        patch = Refinement(1, (0.471,) + (0.3,) * (dimension - 1), (0.7,) * dimension)
        mesh = box(*[17] * dimension, ratio=ratio, refine=[patch])
        source = f"exp(-((x - {centre})**2 + {'(y - 0.5)**2' if dimension == 2 else 0})/{width}**2)"
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = solve(Equation(source=source, reaction=1, boundary=Neumann(0)), mesh)
        error = abs(result.solution.integral() / (width * math.sqrt(math.pi)) ** dimension - 1)
        warned.append(bool(result.warnings))
        assert error > 0.005 if result.warnings else error < 0.02
    assert any(warned)
    assert not all(warned)


def test_a_decay_from_a_wall_over_one_cell_is_warned_of():
    (sentence,) = sentences(box(32), source="exp(-32*x)")
    assert "falls off too steeply for the cell at x = 0.01562, so that about 3% of its integral" in sentence
    assert not sentences(box(64), source="exp(-32*x)")
