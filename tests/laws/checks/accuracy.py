"""An answer is as close to the truth as its order or its tolerance says."""

import math
from dataclasses import replace

import numpy as np

from laws.checks.twins import difference
from laws.tolerances import mesh_error, solver_error, step_error
from laws.trial import Miss, worst

ORDER_MARGIN = 0.4
MOST_WORK = 4_000_000  # cells times steps
MOST_HALVINGS = 4
ROUND_OFF_ERROR = 1e-10  # below this, the error on the next mesh would be that of the solver


def _error(problem, answer):
    end = problem.time["end"] if problem.time else 0
    errors = [answer.evaluate(f"{name} - ({formula})", t=end) for name, formula in problem.exact.items()]
    return float(np.abs(errors).max())


def _refined(problem, expected):
    """Half the spacing, and steps whose error falls by as much as that of the mesh."""
    grid = replace(problem.grid, cells=tuple(2 * cells for cells in problem.grid.cells), max_box=None)
    time = problem.time
    if time:
        steps = round(time["end"] / time["step"] * 2 ** (expected / time["order"]))
        time = time | {"step": time["end"] / steps}
    return replace(problem, grid=grid, time=time, options=problem.options | {"rtol": 1e-12})


def order(trial):
    """Coarse meshes may not show the order yet, so the mesh is halved until it does or grows too large."""
    problem, answer = trial.problem, trial.answer
    if not problem.exact or problem.exact_within or problem.adapt or problem.has("controlled steps"):
        return None
    expected, errors = problem.options.get("order", 2), [_error(problem, answer)]
    while True:
        problem = _refined(problem, expected)
        answer = trial.runs.solve(problem)
        errors.append(_error(problem, answer))
        found = math.log2(errors[-2] / errors[-1])
        if found > expected and len(errors) > 2:  # the mesh in between may have had a patch unluckily near a wall
            found = min(found, math.log2(errors[-3] / errors[-1]) / 2, key=lambda each: abs(each - expected))
        listed = ", ".join(f"{error:.3g}" for error in errors)
        miss = Miss(f"errors {listed} show order {found:.2f}; from {expected}", abs(found - expected), ORDER_MARGIN)
        next_work = len(answer.keys) * 2**problem.grid.dimension * max(2 * answer.steps, 4)
        if errors[-1] < ROUND_OFF_ERROR and found > expected:
            return None  # a wall's error of higher order leads until the solver's own takes over
        if miss.holds or next_work > MOST_WORK or len(errors) > MOST_HALVINGS or errors[-1] < ROUND_OFF_ERROR:
            return miss


def exact_solution(trial):
    problem, answer = trial.problem, trial.answer
    allowed = mesh_error(problem) or problem.exact_within
    if not problem.exact or not allowed:
        return None
    return Miss("largest error", _error(problem, answer), allowed + solver_error(problem, answer))


def known_mean(trial):
    problem, answer = trial.problem, trial.answer
    if not problem.mean:
        return None
    true, allowed = problem.mean
    mean = answer.integral("u") / problem.grid.volume
    return Miss(f"the mean is {mean:.5g}, and should be {true:.5g}", abs(mean - true), allowed)


def step_control(trial):
    """A tighter tolerance and short steps change a controlled run by no more than its own tolerance allows."""
    problem, answer = trial.problem, trial.answer
    if not problem.has("controlled steps") or problem.adapt or not trial.dice.chance(1 if problem.exact else 0.1):
        return None
    time = problem.time | {"rtol": problem.time["rtol"] / 5, "max_step": problem.time["end"] / 20}
    tighter = replace(problem, time=time)
    twin = trial.runs.solve(tighter)
    share = step_error(problem, answer) + step_error(tighter, twin) + 2 * solver_error(problem, answer)
    return worst(
        Miss(f"change of {name} with tighter steps", difference(answer, twin, name), share * answer.size(name))
        for name in answer.values
    )
