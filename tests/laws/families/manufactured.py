"""Smooth problems whose source and wall data are made to fit a chosen solution.

SymPy takes the derivatives, so the truth owes nothing to amrmg's own.
"""

from dataclasses import replace

import sympy

from laws import features, shapes
from laws.problem import Unknown, plus
from laws.settings import draw_setting


def manufactured(dice):
    problem = draw_setting(dice, in_time=0.3, other_schemes=0.35, adaptive=0.25)
    if problem.time and problem.has("order 4", "3D") and problem.has("BDF1"):
        problem.features ^= {"BDF1", "BDF2"}  # order 1 would need too many steps to keep up with the mesh
        problem.time["order"] = 2
    names = "uv" if not problem.has("nodes") and dice.chance(0.2) else "u"
    problem.unknowns = [_unknown(dice, problem, name) for name in names]
    problem.exact = {name: solution_for(dice, problem) for name in names}
    if len(names) > 1:
        features.add_exchange(dice, problem, *problem.unknowns)
        if problem.time and dice.chance(0.5):
            problem.note("constraint")
            problem.unknowns[1].capacity = 0
    for unknown in problem.unknowns:
        fit(problem, unknown)
    features.choose_method(dice, problem)
    # A Field of diffusion or velocity is brought to the faces at second order.
    features.respell(dice, problem, ("diffusion", "velocity", "capacity"), fields=not problem.has("order 4"))
    features.respell(dice, problem, ("reaction", "source"))
    return problem


def _unknown(dice, problem, name):
    unknown = Unknown(name)
    features.add_diffusion(dice, problem, unknown, jumps=False)
    if dice.chance(0.3):
        features.add_flow(dice, problem, unknown, fastest=2)
    if dice.chance(0.3):
        features.add_reaction(dice, problem, unknown)
    features.draw_wall_kinds(dice, problem, unknown)
    if dice.chance(0.25):
        features.add_nonlinear_diffusion(dice, problem, unknown)
    if dice.chance(0.2):
        features.add_nonlinear_sink(dice, problem, unknown)
    if problem.time and dice.chance(0.3):
        features.add_nonlinear_capacity(dice, problem, unknown, latent_heat=False)
    for side, wall in unknown.walls.items():
        if wall.derivative and dice.chance(0.12):
            problem.note("nonlinear wall")
            unknown.walls[side] = replace(wall, equals=f"-{dice.number(0.5, 2)}*{name}**3")
    return unknown


def solution_for(dice, problem):
    grid = problem.grid
    solution = shapes.wave(dice, grid)
    if problem.has("adaptive") and not any(grid.periodic) and dice.chance(0.6):
        problem.note("narrow spot")
        solution += f" + {shapes.spot(dice, grid, dice.magnitude(0.005 * grid.dimension**2.5, 0.1)).formula}"
    if problem.time:
        solution = f"({solution})*cos({dice.number(0.7 / problem.time['end'], 2 / problem.time['end'])}*t)"
    return solution


def fit(problem, unknown):
    """Add to the source and the wall data whatever the exact solution leaves over."""
    grid, time = problem.grid, sympy.Symbol("t")
    axes = [sympy.Symbol(name) for name in grid.axes]
    exact = {name: sympy.parse_expr(formula) for name, formula in problem.exact.items()}
    gradients = {f"{name}_{x}": formula.diff(x) for name, formula in exact.items() for x in axes}

    def on_exact(formula):
        return sympy.parse_expr(str(formula), exact | gradients)

    u = exact[unknown.name]
    potential = on_exact(unknown.potential or unknown.name)
    left = on_exact(unknown.reaction) * u + on_exact(unknown.capacity) * u.diff(time) - on_exact(unknown.source)
    if unknown.storage:
        left += on_exact(unknown.storage).diff(time) - on_exact(unknown.capacity) * u.diff(time)
    fluxes = []
    for axis, x in enumerate(axes):
        row = unknown.diffusion[axis] if unknown.has_tensor else [0] * axis + [unknown.diffusion_along(axis)]
        flux = sum(on_exact(entry) * potential.diff(along) for entry, along in zip(row, axes, strict=False))
        fluxes.append(flux := flux - on_exact(unknown.flux[axis] if unknown.flux else 0))
        left -= flux.diff(x) + grid.power(axis) * flux / x
        if unknown.velocity:
            left += on_exact(unknown.velocity[axis]) * u.diff(x)
    unknown.source = plus(unknown.source, _text(left))
    for (axis, end), wall in unknown.walls.items():
        left = wall.value * u + wall.derivative * (1 if end else -1) * u.diff(axes[axis]) - on_exact(wall.equals)
        if wall.kind == "influx":
            left = (1 if end else -1) * fluxes[axis] - on_exact(wall.equals)
        unknown.walls[axis, end] = replace(wall, equals=plus(wall.equals, _text(left)))
    features.state_weak_walls_as_fluxes(problem, unknown, _text(on_exact(unknown.diffusion_factor or 1)))
    if problem.time:
        unknown.initial = _text(u.subs(time, 0))


def _text(expression):
    return sympy.sstr(expression, full_prec=False, order="none")
