"""Writes a problem as a user's script. The laws run this very text, so what a failure prints reproduces it."""

from math import inf

from laws.problem import NUMPY_NAMES, Unknown, names_in

TERMS = (
    "storage",
    "flux",
    "bounds",
    "diffusion",
    "potential",
    "velocity",
    "reaction",
    "source",
    "capacity",
    "inertia",
    "initial",
    "initial_rate",
)
SAMPLED = """
def sampled(function):
    field = amrmg.Field(mesh)
    for level in mesh.levels:
        for patch in level.local_patches:
            field[patch] = function(*patch.centres())
    return field

"""
SOLVE = "result = amrmg.solve({arguments})"
STEP = """\
stepper = amrmg.Stepper({arguments})
first, steps = stepper.latest(), []
result = stepper.advance(monitor=lambda stepper: steps.append((stepper.time, stepper.mesh)))"""


def script(problem, ending=None, *, one_rank=False):
    """It leaves the answer in `result`, and in time the initial state in `first` and each time and mesh in `steps`.

    An `ending` takes the place of the usual solve, and `{arguments}` in it stands for those of `amrmg.solve`.
    """
    lines = [f"mesh = {_mesh(problem.grid, one_rank)}", "equations = ["]
    for unknown in problem.unknowns:
        lines += ["    amrmg.Equation(", *(f"        {line}," for line in _equation(problem, unknown)), "    ),"]
    arguments = ["equations", "mesh"]
    if problem.time:
        arguments.append(f"time=amrmg.Time({_keywords(problem.time)})")
    if problem.adapt:
        arguments.append(f"adapt=amrmg.Adapt({_keywords(problem.adapt)})")
    if problem.options:
        arguments.append(_keywords(problem.options))
    lines += ["]", (ending or (STEP if problem.time else SOLVE)).replace("{arguments}", ", ".join(arguments))]
    body = "\n".join(lines)
    return "\n".join([*_preamble(body), body])


def _preamble(body):
    yield "import amrmg"
    if "MPI." in body:
        yield "from mpi4py import MPI"
    if "lambda" in body.replace("lambda stepper", ""):
        used = sorted(names_in(body) & NUMPY_NAMES.keys())
        imports = [f"{name}imum as {name}" if name in ("min", "max") else name for name in used]
        yield from [f"from numpy import {', '.join(imports)}"] if imports else []
    yield SAMPLED if "sampled(" in body else ""


def _keywords(values):
    return ", ".join(f"{key}={value!r}" for key, value in values.items())


def _mesh(grid, one_rank):
    given = {"lower": grid.lower, "upper": grid.upper, "cells": grid.cells}
    usual = {
        "coordinates": "cartesian",
        "centering": "cell",
        "periodic": (False,) * grid.dimension,
        "ratio": (2,) * grid.dimension,
        "max_box": None,
    }
    given |= {key: getattr(grid, key) for key in usual if getattr(grid, key) != usual[key]}
    text = _keywords(given) + (", comm=MPI.COMM_SELF" if one_rank else "")
    if grid.regions:
        regions = [f"    amrmg.Refinement({each.level}, {each.lower}, {each.upper}),\n" for each in grid.regions]
        text += f", refine=[\n{''.join(regions)}]"
    return f"amrmg.Hierarchy({text})"


def _equation(problem, unknown):
    plain = Unknown("u")
    for key in ("name", *TERMS):
        term = getattr(unknown, key)
        is_used = key != "capacity" or (problem.time and not unknown.storage)
        if is_used and (term != getattr(plain, key) or (key == "capacity" and unknown.inertia)):
            yield f"{key}={_term(problem, term, unknown.spelling.get(key))}"
    if unknown.walls:
        sides = [
            f"            '{problem.grid.axes[axis]}_{('lower', 'upper')[end]}': {_wall(wall)},\n"
            for (axis, end), wall in sorted(unknown.walls.items())
        ]
        yield f"boundary={{\n{''.join(sides)}        }}"


def _term(problem, term, spelling):
    if isinstance(term, list):
        return f"[{', '.join(_term(problem, each, spelling) for each in term)}]"
    if not isinstance(term, str) or not spelling:
        return repr(str(term) if term in (inf, -inf) else term)
    if spelling == "field":
        return f"sampled(lambda {', '.join(problem.grid.axes)}: {term})"
    used = [name for name in problem.variables if name in names_in(term)]
    return f"lambda {', '.join(used)}: {term}" if used else repr(term)


def _wall(wall):
    if wall.kind != "robin":
        return f"amrmg.Influx({wall.equals!r})" if wall.kind == "influx" else repr(wall.kind)
    if (wall.value, wall.derivative) == (1, 0):
        return f"amrmg.Dirichlet({wall.equals!r})"
    if (wall.value, wall.derivative) == (0, 1):
        return f"amrmg.Neumann({wall.equals!r})"
    return f"amrmg.Robin({wall.value}, {wall.derivative}, {wall.equals!r})"
