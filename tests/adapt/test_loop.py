"""The adaptive loop against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest

import amrmg
from amrmg import Adapt, Dirichlet, Equation, Neumann
from amrmg.adapt.loop import solve_adaptively
from amrmg.adapt.stages import StagedProblem
from amrmg.geometry.algebra import subtract
from amrmg.mesh import memory
from amrmg.options import Options


def mesh(*cells, **options):
    return amrmg.Hierarchy([0] * len(cells), [1] * len(cells), cells, **options)


def equation(exact, **terms):
    return Equation(**{"exact": exact, "boundary": Dirichlet("exact")} | terms)


def figures(result):
    return result.summary()["fields"]["u"]


PEAK = equation("exp(-300*((x-0.45)**2 + (y-0.6)**2))")
CASES = {
    "peak": (PEAK, mesh(32, 32), 3e-3),
    "odd sizes": (PEAK, mesh(21, 27), 3e-3),
    "ratio 4": (PEAK, mesh(16, 16, ratio=4), 3e-3),
    "one axis": (equation("tanh(40*(x-0.4)) + 0.3*sin(2*y)"), mesh(32, 16, ratio=[2, 1]), 1e-2),
    "on a wall": (equation("exp(-200*(x**2 + (y-0.3)**2))"), mesh(32, 32), 5e-3),
    "singular": (replace(PEAK, boundary=Neumann("exact")), mesh(16, 16), 1e-2),
    "periodic": (Equation(exact="exp(20*(cos(2*pi*x) - 1))", reaction=1), mesh(32, periodic=True), 1e-2),
    "0/0 on the coarser mesh": (
        equation("sin(9*x)", source="81*sin(9*x) * (x - 0.0625)/(x - 0.0625)"),
        mesh(16),
        1e-3,
    ),
    "sphere": (equation("exp(-300*r**2)"), mesh(16, coordinates="spherical"), 1e-2),
    "convection": (equation("tanh(10*(y - x/2 - 0.3))", diffusion=1e-2, velocity=[1, 0.5]), mesh(16, 16), 1e-2),
    "jump inside a cell": (
        equation("where(x < 1/3, x - 1/3, (x - 1/3)/100)", diffusion=lambda x: 1 + 99 * (x >= 1 / 3), source=0),
        mesh(16),
        6e-3,
    ),
    "corner": (equation("(x*x + y*y)**0.25 * sin(atan2(y, x)/2)", source=0), mesh(16, 16), 3e-4),
    "cusp on a large mesh": (equation("((x-0.5)**2 + (y-0.5)**2)**0.4"), mesh(260, 260), 5e-3),
    "3d": (equation("exp(-60*((x-0.5)**2 + (y-0.5)**2 + (z-0.4)**2))"), mesh(16, 16, 16), 1e-2),
}


@pytest.mark.parametrize("name", CASES)
def test_the_tolerance_is_met_and_the_estimate_is_honest(name):
    problem, start, tolerance = CASES[name]
    result = amrmg.solve(problem, start, tolerance=tolerance)
    found = figures(result)
    assert len(result.solution.mesh.levels) > 1
    assert found["error_estimate"] <= tolerance
    assert 0.7 < found["error_estimate"] / found["error_max"] < 1.5
    assert len(result.residuals) == result.cycles + 1


def test_richardson_needs_few_cells_too():
    result = amrmg.solve(PEAK, mesh(32, 32), tolerance=3e-3, adapt=Adapt(indicator="richardson"))
    assert figures(result)["error_max"] < 3.3e-3
    assert result.solution.mesh.cells < result.solution.mesh.levels[-1].shape.prod() / 5


def test_the_exact_solution_is_not_consulted():
    honest = Equation(source="exp(-300*(x-0.4)**2)", boundary=Dirichlet(0))
    one, other = (amrmg.solve(each, mesh(16), tolerance=1e-4) for each in (honest, replace(honest, exact="7*x")))
    assert one.passes == other.passes


def test_a_layered_solution_that_is_exact_needs_no_refinement():
    layered = equation("where(x < 0.5, x - 0.5, (x - 0.5)/100)", diffusion="where(x < 0.5, 1, 100)", source=0)
    assert len(amrmg.solve(layered, mesh(16, 16), tolerance=1e-6).passes) == 1


def test_a_peak_between_the_first_cell_centres_is_found():
    result = amrmg.solve(equation("exp(-40000*((x-0.5)**2 + (y-0.5)**2))"), mesh(8, 8), tolerance=5e-2)
    assert figures(result)["max"] > 0.9
    assert figures(result)["error_max"] < 6e-2


def test_the_weight_decides_whether_a_layer_is_resolved_or_skipped():
    layer = equation("exp(-x/1e-4)", diffusion=1e-4, velocity=[-1], source=0)
    resolved, skipped = (
        amrmg.solve(layer, mesh(64), adapt=Adapt(tolerance=2e-2, max_level=20, weight=weight)) for weight in (1, "x")
    )
    assert resolved.solution.mesh.levels[-1].spacing[0] < 1e-4
    assert figures(resolved)["error_max"] < 2.2e-2
    assert skipped.solution.mesh.levels[-1].spacing[0] > 1e-3
    assert skipped.error_estimates["u"] > 0.5


@pytest.mark.parametrize("rule", ["u > 0.5 or abs(u_x) > 8", lambda u, u_x: (u > 0.5) | (abs(u_x) > 8)])
def test_a_rule_alone_refines_until_the_mesh_settles_and_user_regions_stay(rule):
    start = mesh(32, 32, refine=[amrmg.Refinement(1, (0.8, 0.1), (0.9, 0.2))])
    result = amrmg.solve(PEAK, start, adapt=Adapt(indicator=rule, max_level=2))
    found, u = result.solution.mesh, result.solution
    assert (result.status, len(found.levels), result.error_estimates) == ("converged", 3, {})
    assert not len(subtract(start.levels[1].boxes, found.levels[1].boxes)[0])
    assert all(u[patch][u.uncovered(patch)].max(initial=0) <= 0.5 for patch in found.levels[1].patches)
    assert found.levels[2].cells < 128**2 / 8


@pytest.mark.parametrize(
    ("problem", "start", "limits", "words"),
    [
        (PEAK, mesh(32, 32), {"max_level": 1}, "adapt.max_level = 1"),
        (PEAK, mesh(32, 32), {"max_cells": 5000}, "adapt.max_cells"),
        (equation("sin(x + 9*y)"), mesh(16, 16, ratio=[2, 1]), {"max_level": 20}, "ratio is 1 along y"),
    ],
)
def test_a_limit_is_named_and_the_result_is_kept(problem, start, limits, words):
    with pytest.raises(amrmg.ConvergenceError, match=words) as failure:
        amrmg.solve(problem, start, adapt=Adapt(tolerance=1e-6, **limits))
    result = failure.value.result
    assert result.status == "not_converged"
    assert 0.5 < result.error_estimates["u"] / figures(result)["error_max"] < 3


def test_refinement_stops_when_memory_runs_short(monkeypatch):
    monkeypatch.setattr(memory, "_node_bytes", lambda: 2_000_000)
    with pytest.raises(amrmg.ConvergenceError, match="memory") as failure:
        amrmg.solve(PEAK, mesh(32, 32), tolerance=1e-7)
    assert len(failure.value.result.solution.mesh.levels) > 1
    assert failure.value.result.residuals[-1] <= 1e-10


def test_incompatible_data_are_still_refused():
    with pytest.raises(amrmg.InputError, match="incompatible"):
        amrmg.solve(Equation(source="1 + x", boundary=Neumann(0)), mesh(16), tolerance=1e-2)


def test_the_monitor_follows_the_last_solve():
    seen = []
    result = amrmg.solve(PEAK, mesh(32, 32), tolerance=1e-2, monitor=lambda *pair: seen.append(pair))
    assert seen == list(enumerate(result.residuals))


class Pair:
    """Two independent equations as one problem; it is its own discretisation."""

    orders, has_jumps, data = (2,), False, ()

    def __init__(self, parts):
        self.parts, self.parameters = parts, {}
        self.walls = {name: getattr(part, "walls", {}).get(name) for name, part in parts.items()}

    def on(self, mesh, order):
        return Pair({name: part.on(mesh, order) for name, part in self.parts.items()})

    def _joined(self, results):
        return replace(results[0], fields={name: u for result in results for name, u in result.fields.items()})

    def improve(self, guess, reduction):
        return self._joined([part.improve(guess, reduction) for part in self.parts.values()])

    def finish(self, guess):
        return self._joined([part.finish(guess) for part in self.parts.values()])

    def residual(self, values):
        return {name: part.residual(values)[name] for name, part in self.parts.items()}


def test_the_loop_serves_several_unknowns_with_unlike_equations():
    start, centres = mesh(32), {"u": 0.25, "v": 0.75}
    equations = [equation(f"exp(-900*(x-{x})**2)", name=n, diffusion=1e6**x) for n, x in centres.items()]
    problem = Pair({each.name: StagedProblem(each, start, Options(), None) for each in equations})
    result = solve_adaptively(problem, start, Adapt(tolerance=1e-2))
    for name, x in centres.items():
        u = result.fields[name]
        patches = [patch for level in u.mesh.levels for patch in level.patches]
        error = max(
            abs(u[p] - np.exp(-900 * (p.centres()[0] - x) ** 2))[u.uncovered(p)].max(initial=0) for p in patches
        )
        assert error == pytest.approx(result.error_estimates[name], rel=0.2)
        assert error < 1.1e-2


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"tolerance": None}, "tolerance is missing"),
        ({"max_level": -1}, "max_level"),
        ({"fill": 1.5}, "fill"),
        ({"indicator": "richardsen"}, "did you mean 'richardson'"),
        ({"indicator": 3}, "indicator"),
        ({"indicator": "w > 1"}, "adapt.indicator"),
        ({"indicator": lambda a, b, c: a}, "adapt.indicator"),
        ({"weight": "x - 0.5"}, "adapt.weight must not be negative"),
        ({"weight": "x > 2"}, "zero in every cell"),
        ({"weight": "u"}, "cannot depend on the unknowns"),
        ({"costs": lambda patch: -1}, "costs"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(amrmg.InputError, match=words):
        amrmg.solve(PEAK, mesh(16, 16), adapt=Adapt(**{"tolerance": 0.1} | options))


def test_the_profile_covers_every_cycle_on_the_last_mesh():
    result = amrmg.solve(equation("sin(3*x)"), mesh(128), tolerance=1e-2, profile=True, cycle="V")
    (row,) = (line for line in result.profile.splitlines() if "direct solve" in line)
    assert int(row.split()[3]) == result.cycles > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_an_extreme_between_the_centres_of_an_exact_solution_is_refined(sign):
    """The scheme is exact for this parabola, whose summit is a quarter of a cell from the nearest centre."""
    parabola = f"{sign}*(1 - (x - 0.265625)**2 - (y - 0.515625)**2)"
    equation = amrmg.Equation(source=4 * sign, boundary=amrmg.Dirichlet(parabola))
    solution = amrmg.solve(equation, amrmg.Hierarchy((0, 0), (1, 1), (16, 16)), tolerance=1e-5, order=2).solution
    assert (solution.max() if sign > 0 else -solution.min()) == pytest.approx(1, abs=2e-5)
    assert solution.mesh.cells < 128**2 / 4


def test_the_kink_at_the_edge_of_a_plateau_is_no_summit():
    equation = Equation(diffusion="where(x < 0.5, 1, 1e9)", boundary={"x_lower": Dirichlet(0), "x_upper": Dirichlet(1)})
    assert len(amrmg.solve(equation, amrmg.Hierarchy((0,), (1,), (16,)), tolerance=1e-5).solution.mesh.levels) == 1
