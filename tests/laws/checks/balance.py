"""Nothing is made or lost, and no new extremes arise."""

import numpy as np

from laws import shapes
from laws.scripts import script
from laws.tolerances import mesh_error, solver_error, step_error
from laws.trial import Miss, worst

PROJECTION = """\
from dataclasses import replace
solver = amrmg.Solver(replace(equations[0], reaction=0, source=0, velocity=None, boundary=amrmg.Neumann(0)), mesh)
velocity = solver.fluxes(sampled(lambda {axes}: {potential}))
before = velocity.divergence()
solver.project(velocity)
after = velocity.divergence()"""


def books(trial):
    problem, answer = trial.problem, trial.answer
    if not problem.books:
        return None
    stored, supplied = problem.books.stored, problem.books.supplied
    gained = answer.integral(stored) - (answer.first.integral(stored) if problem.time else 0)
    turnover = max(supplied, problem.grid.volume)
    share = solver_error(problem, answer)
    if problem.has("controlled steps"):
        # The steps integrate a steady supply exactly, which leaves the solver's hundredth of the tolerance.
        share += step_error(problem, answer) * (1 if problem.has("pulse") else 0.01)
    allowed = share * turnover + problem.books.slack
    return Miss(f"{stored} gained {gained:.6g} for {supplied:.6g} put in", abs(gained - supplied), allowed)


def reported_books(trial):
    """What a result says has entered, been made and been stored adds up."""
    problem, answer = trial.problem, trial.answer
    if not problem.is_finite_volume or problem.has("singular") or "coarse_steps" in (problem.time or ()):
        return None
    misses, share = [], solver_error(problem, answer) + step_error(problem, answer) / 100
    for name, books in answer.books.items():
        if not problem.time:
            entries = [books["sources"], *books["influx"].values()]
        elif "stored" in books:
            entries = [-books["stored"], books["stored_at_start"], books["made"], *books["entered"].values()]
        else:
            continue
        misses.append(Miss(f"{name}'s books {books} are out by", abs(sum(entries)), share * max(1, *map(abs, entries))))
    return worst(misses) if misses else None


def maximum_principle(trial):
    problem, answer = trial.problem, trial.answer
    if not problem.bounds:
        return None
    least, most = problem.bounds
    allowed = solver_error(problem, answer) + step_error(problem, answer) + mesh_error(problem)
    return worst(
        Miss(f"{name} spans {low:.6g} to {high:.6g}", float(np.max([least - low, high - most, 0])), allowed)
        for name, (low, high) in answer.extremes.items()
    )


def projection(trial):
    """In a closed box with the problem's diffusion, `project` leaves no divergence."""
    problem = trial.problem
    if (
        problem.time
        or problem.adapt
        or not problem.is_linear
        or not problem.is_finite_volume
        or problem.has("balance law")
    ):
        return None
    potential = shapes.wave(trial.dice, problem.grid)
    ending = PROJECTION.format(axes=", ".join(problem.grid.axes), potential=potential)
    variables = trial.runs.execute(script(problem, ending))
    before, after = (max(-variables[name].min(), variables[name].max()) for name in ("before", "after"))
    return Miss("share of the divergence left", after / before, solver_error(problem, trial.answer))
