"""A problem stated or solved in another way has the same answer."""

from dataclasses import replace
from functools import reduce

import numpy as np

from laws.frames import Frame
from laws.tolerances import PARTS_ERROR, mesh_error, solver_error, step_error
from laws.trial import Miss, worst

OFFSETS = (300, 101325)
# A host's last step had slightly another source.
WARM_START = """\
from dataclasses import replace
earlier = [replace(equations[0], source={source!r}), *equations[1:]]
guess = amrmg.Solver({earlier}).solve().fields
result = amrmg.Solver({arguments}).solve(dict(guess))"""
RESTART = """\
from tempfile import TemporaryDirectory
with TemporaryDirectory() as folder:
    path = mesh.comm.allgather(folder)[0] + "/pause.vtkhdf"
    amrmg.Stepper({arguments}).advance(PAUSE).save(path)
    result = amrmg.solve({arguments}, restart=path)"""
GENERATED = """\
from generated import kernels_at_once
with kernels_at_once():
    result = amrmg.solve({arguments})"""
# The answer is that of the middle one of three species.
SPECIES = """\
solver, u = amrmg.Solver({arguments}), [amrmg.Field(mesh) for _ in range(3)]
reaction = equations[0].reaction
result = solver.solve_each(u, fluxes=[amrmg.FaceField(mesh) for _ in u], reaction=[STRONG, reaction, 1.0])[1]"""


def restatement(trial):
    """One twin has all the changes of frame. If it differs, each is tried alone, to name the one that matters."""
    changes = [change for draw in (_offset, _units, _symmetry) if (change := draw(trial.dice, trial.problem))]
    together = _compare(trial, reduce(Frame.then, changes))
    if together and not together.holds:
        for change in changes:
            if (alone := _compare(trial, change)) and not alone.holds:
                return alone
        return _compare(trial, reduce(Frame.then, changes))  # so that its script is the last
    return together


def _offset(dice, problem):
    # A singular problem has zero mean in any frame, and traces in kinetics fall below the rounding of the offset.
    if problem.has("singular", "kinetics", "free space") or dice.chance(0.15):
        return None
    return Frame(offset=dice.pick(*OFFSETS))


def _units(dice, problem):
    size, other_size, length, duration, factor = (dice.magnitude(1e-6, 1e6) for _ in range(5))
    if problem.adapt:
        other_size = size  # one tolerance serves all unknowns
    sign = dice.sign()
    return Frame(size=sign * size, other_size=sign * other_size, length=length, duration=duration, factor=factor)


def _symmetry(dice, problem):
    """Reflect, swap and shift the axes."""
    grid = problem.grid
    straight = grid.straight_axes
    # Clustering has a bias, and a run on other meshes cannot be compared.
    if not straight or (problem.time and problem.adapt and dice.chance(0.7)):
        return None
    mirrored = tuple(sorted({dice.pick(*straight), dice.pick(*straight)}))
    places = dice.shuffled(straight) if grid.coordinates == "cartesian" else Frame.places
    return Frame(origin=dice.pick(0, 7), mirrored=mirrored, places=places)


def warm_start(trial):
    problem, dice = trial.problem, trial.dice
    if problem.time or problem.adapt:
        return None
    frame = Frame(offset=0 if problem.has("singular", "free space") else dice.pick(0, *OFFSETS, OFFSETS[-1]))
    first = problem.unknowns[0]
    change = f"{dice.magnitude(1e-3, 1)}*cos({problem.grid.axes[0]})"
    if problem.hole:
        change += f"*where({problem.hole}, 0, 1)"
    nearby = replace(problem, unknowns=[replace(first, source=f"{first.source} + {change}"), *problem.unknowns[1:]])
    source = frame.restate(nearby).unknowns[0].source
    earlier = ", ".join(["earlier", "mesh", *(f"{key}={value!r}" for key, value in problem.options.items())])
    return _compare(trial, frame, WARM_START.format(source=source, earlier=earlier, arguments="{arguments}"))


def layout(trial):
    """One rank and other boxes give the same bits."""
    problem = trial.problem
    if not trial.runs.is_parallel and not trial.dice.chance(0.1):
        return None
    grid = replace(problem.grid, max_box=32 if problem.grid.max_box else 8)
    return _same_bits(trial.answer, trial.runs.solve(replace(problem, grid=grid), one_rank=True))


def restart(trial):
    """A run that is saved and taken up again gives the same bits."""
    problem = trial.problem
    if not problem.time or not trial.dice.chance(0.15):
        return None
    pause = trial.dice.number(0.1 * problem.time["end"], 0.9 * problem.time["end"])
    return _same_bits(trial.answer, trial.runs.solve(problem, ending=RESTART.replace("PAUSE", str(pause))))


def generated_kernels(trial):
    """Terms in generated kernels have the bits that NumPy gives them."""
    if not trial.dice.chance(0.15):
        return None
    return _same_bits(trial.answer, trial.runs.solve(trial.problem, ending=GENERATED))


def species(trial):
    """Other equations in the same call, before it and after it, change nothing."""
    problem = trial.problem
    is_plain = problem.is_linear and len(problem.unknowns) == 1 and problem.grid.centering == "cell"
    if problem.time or problem.adapt or not is_plain or "nonlinear" in problem.options or problem.has("balance law"):
        return None
    return _compare(trial, Frame(), SPECIES.replace("STRONG", str(trial.dice.magnitude(1, 1e6))))


def _same_bits(answer, twin):
    if not np.array_equal(twin.keys, answer.keys):
        return Miss("cells that only one mesh has", len(np.setxor1d(twin.keys, answer.keys)), 0)
    return worst(Miss(f"change of {name}", difference(answer, twin, name), 0) for name in twin.values)


def difference(answer, other, name):
    """The largest one, over the cells that both answers have."""
    _, ours, theirs = np.intersect1d(answer.keys, other.keys, assume_unique=True, return_indices=True)
    return float(np.abs(answer.values[name][ours] - other.values[name][theirs]).max(initial=0))


def _divide_differently(problem, answer, twin):
    """Whether a fixed step may fail, and so be crossed in parts, can hang on the last bits."""
    is_alike = len(answer.times) == len(twin.times) and np.allclose(answer.times, twin.times, rtol=1e-9, atol=0)
    return not is_alike and not problem.has("controlled steps")


def _with_shorter_steps(trial, frame, miss):
    """A difference that is only the error of the steps shrinks with them."""
    problem = trial.problem
    finer = replace(problem, time=problem.time | {"step": problem.time["step"] / 4})
    answer, twin = trial.runs.solve(finer), trial.runs.solve(finer, frame)
    return worst(
        Miss(
            f"change of {name} in {frame}, with a quarter of the step",
            difference(answer, twin, name),
            max(miss.found / 2, PARTS_ERROR * answer.size(name)),
        )
        for name in answer.values
    )


def _compare(trial, frame, ending=None):
    problem, answer = trial.problem, trial.answer
    twin = trial.runs.solve(problem, frame, ending)
    same_cells = np.array_equal(twin.keys, answer.keys)
    if not problem.adapt and not same_cells:
        return Miss(f"cells that only one mesh has, in {frame}", len(np.setxor1d(twin.keys, answer.keys)), 0)
    if problem.time and problem.adapt and not (same_cells and answer.meshes == twin.meshes):
        return None  # no bound is promised on what other meshes change in a run
    share = solver_error(problem, answer) + solver_error(problem, twin, frame.offset)
    share += step_error(problem, answer) + step_error(problem, twin)
    misses = []
    for name in answer.values:
        allowed = share * answer.size(name) + (0 if same_cells else 2 * mesh_error(problem))
        misses.append(Miss(f"change of {name} in {frame}", difference(answer, twin, name), allowed))
        if same_cells:
            moved = float(np.abs(answer.extremes[name] - twin.extremes[name]).max())
            misses.append(Miss(f"change of {name}'s min() or max() in {frame}", moved, allowed))
    if not (miss := worst(misses)).holds and _divide_differently(problem, answer, twin):
        return _with_shorter_steps(trial, frame, miss)
    return miss
