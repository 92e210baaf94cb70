"""Equations in conservation form: fluxes, tensors, storage, bounds, influx and open walls."""

import math
from dataclasses import replace

from laws import features, shapes
from laws.families.manufactured import fit, solution_for
from laws.problem import Books, Unknown, Wall, plus
from laws.settings import draw_setting

CLOSED = Wall(0, 1, 0, "influx")


def fluxes(dice):
    """Smooth, and mild enough for the diffusion to keep one stable solution."""
    problem = draw_setting(dice, in_time=0.3, adaptive=0.2)
    problem.note("balance law")
    names = "uv" if dice.chance(0.3) else "u"
    problem.unknowns = [_unknown(dice, problem, name, names.replace(name, "")) for name in names]
    problem.exact = {name: solution_for(dice, problem) for name in names}
    for unknown in problem.unknowns:
        fit(problem, unknown)
    features.respell(dice, problem, ("flux",), fields=False)
    return problem


def _unknown(dice, problem, u, other):
    grid, unknown = problem.grid, Unknown(u, reaction=dice.magnitude(1, 5))
    kinds = {"plain": 2, "tensor": 4 * (grid.dimension > 1), "nonlinear gradient in the diffusion": 2}
    if (kind := problem.note(dice.weighted(kinds))) == "tensor":
        _add_tensor(dice, problem, unknown)
    elif kind != "plain":
        unknown.diffusion = f"1 + 0.5*tanh(({' + '.join(f'{u}_{axis}**2' for axis in grid.axes)})/20)"
    unknown.flux = [0] * grid.dimension
    for axis, name in enumerate(grid.axes):
        strength = f"{dice.number(-1, 1)}{'*r' * (name == 'r')}"
        kinds = {"no flux": 2, "drift": 2, "nonlinear flux": 2, "cross-diffusion": 4 * bool(other)}
        carried = {"drift": u, "nonlinear flux": f"{u}**2/2"}.get(kind := problem.note(dice.weighted(kinds)))
        if carried:
            unknown.flux[axis] = f"{strength}*{carried}"
        elif kind == "cross-diffusion":
            unknown.flux[axis] = f"{dice.number(-0.3, 0.3)}*{other}_{name}"
    features.draw_wall_kinds(dice, problem, unknown)
    for side, wall in unknown.walls.items():
        if wall.derivative and (unknown.has_tensor or other or dice.chance(0.5)):  # du/dn would not hold these
            problem.note("influx")
            unknown.walls[side] = replace(CLOSED, equals=f"-{dice.number(1, 3)}*{u}")
    if problem.time and dice.chance(0.5):
        problem.note("nonlinear storage")
        unknown.storage = plus(f"{u} + {dice.number(0.1, 1)}*{u}**3", (other and f"0.2*{other}") or 0)
    if dice.chance(0.3):
        problem.note("bounds")
        unknown.bounds = [-3, dice.pick(3, math.inf)]
    return unknown


def _add_tensor(dice, problem, unknown):
    """Stronger in one direction. Symmetry leaves no cross term on the axis r = 0."""
    grid, strength = problem.grid, dice.magnitude(1, 99)
    parts = [dice.number(-1, 1) / grid.dimension**0.5 for _ in grid.axes]
    factor = "*r*r" if grid.axes[0] == "r" else ""
    unknown.diffusion = [
        [f"{int(a == b)} + {strength * first * second:.12g}{factor}" for b, second in enumerate(parts)]
        for a, first in enumerate(parts)
    ]
    problem.contrast = max(problem.contrast, 1 + strength)


def conserved(dice):
    """Nothing enters or is made."""
    problem = draw_setting(dice, in_time=1, adaptive=0.25)
    problem.note("balance law")
    grid, walls = problem.grid, dict.fromkeys(problem.grid.sides, CLOSED)
    kind = problem.note(
        dice.weighted({"nonlinear drift": 3, "nonlinear shock": 3, "nonlinear ions": 2, "nonlinear mixture": 2})
    )
    first = Unknown("u", dice.magnitude(1e-4, 0.1), initial=f"0.5 + 0.4*{shapes.wave(dice, grid)}", walls=walls)
    problem.unknowns, problem.books = [first], Books("u")
    if kind in ("nonlinear drift", "nonlinear shock"):  # the limiter makes a drift nonlinear too
        carried = "u" if kind == "nonlinear drift" else "u*(1 - u)"
        first.flux = [f"{dice.sign() * dice.magnitude(0.3, 2)}*{carried}" for _ in grid.axes]
        first.bounds = problem.bounds = [0, math.inf if kind == "nonlinear drift" else 1]
        first.initial = dice.pick(first.initial, shapes.block(dice, grid, range(grid.dimension)).formula)
    elif kind == "nonlinear ions":
        first.diffusion, first.flux = 1, [f"-u*v_{axis}" for axis in grid.axes]
        problem.unknowns.append(
            Unknown("v", capacity=0, reaction=1, source=f"{dice.magnitude(1, 100)}*(u - 0.5)", walls=walls)
        )
    else:
        first.diffusion, first.flux = 0, [f"-0.1*v_{axis}" for axis in grid.axes]
        flux = [f"0.05*u_{axis}" for axis in grid.axes]
        problem.unknowns.append(Unknown("v", 0, flux=flux, capacity=0, reaction=1, source="u**3 - u", walls=walls))
    return problem


def free_space(dice):
    """A ball whose density falls smoothly to zero at its edge, where the potential joins that of a point."""
    while True:
        problem = draw_setting(dice, in_time=0, adaptive=0.2, curved=0.6, periodic=0)
        grid = problem.grid
        if grid.dimension == 3 or (grid.axes == "rz" and grid.lower[0] == 0):
            break
    problem.features |= {"balance law", "free space"}
    radius = 0.45 * min(map(grid.length, range(grid.dimension)))
    centre = [
        0 if name == "r" else dice.number(radius, grid.length(axis) - radius) for axis, name in enumerate(grid.axes)
    ]
    squares = " + ".join(f"({name} - {middle})**2" for name, middle in zip(grid.axes, centre, strict=True))
    q = f"(({squares})/{radius**2})"
    walls = dict.fromkeys(grid.sides, Wall(1, 0, 0, "open"))
    problem.unknowns = [Unknown("u", radius**2, source=f"8*max(1 - {q}, 0)**3", walls=walls)]
    problem.exact = {
        "u": f"where({q} < 1, 1 - 4*{q}/3 + 6*{q}**2/5 - 4*{q}**3/7 + {q}**4/9, 128/315/sqrt(max({q}, 1)))"
    }
    return problem
