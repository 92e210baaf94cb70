"""Any mixture of terms. Nothing is known of the answer, so twins alone judge it."""

from dataclasses import replace

from laws import features, shapes
from laws.problem import INSULATED, Unknown, Wall, plus, times
from laws.settings import draw_setting


def driven(dice):
    problem = draw_setting(dice, other_schemes=0.25)
    first = _unknown(dice, problem, "u")
    problem.unknowns = [first]
    if not problem.has("nodes") and dice.chance(0.25):
        if dice.chance(0.5):
            problem.unknowns.append(_unknown(dice, problem, "v"))
            features.add_exchange(dice, problem, *problem.unknowns)
        else:
            _add_constraint(dice, problem)
    elif problem.time and problem.is_linear and problem.time["order"] <= 2 and not first.velocity and dice.chance(0.2):
        problem.note("inertia")
        first.inertia, first.initial_rate = dice.magnitude(0.01, 0.1), shapes.wave(dice, problem.grid)
    elif not problem.time and problem.is_linear and not problem.has("fast flow") and dice.chance(0.15):
        _set_afloat(problem)
    if problem.is_finite_volume and problem.grid.dimension > 1 and not problem.has("flow") and dice.chance(0.15):
        features.cut_hole(dice, problem)
    features.choose_method(dice, problem)
    features.respell(dice, problem, ("diffusion", "velocity", "reaction", "source", "capacity", "initial"))
    return problem


def _unknown(dice, problem, name):
    grid, unknown = problem.grid, Unknown(name)
    features.add_diffusion(dice, problem, unknown)
    if dice.chance(0.25):
        may_be_fast = not problem.time and not problem.adapt and not problem.has("nodes") and grid.straight_axes
        if may_be_fast and dice.chance(0.4):
            problem.note("fast flow")
        features.add_flow(dice, problem, unknown, fastest=300 if problem.has("fast flow") else 2)
    if dice.chance(0.3):
        features.add_reaction(dice, problem, unknown)
    unknown.source = _source(dice, problem)
    features.draw_wall_kinds(dice, problem, unknown)
    _add_wall_data(dice, problem, unknown)
    if problem.time or dice.chance(0.3):
        unknown.initial = dice.pick(0, 0.5, shapes.wave(dice, grid))
    if dice.chance(0.4):
        _add_nonlinearity(dice, problem, unknown)
        features.state_weak_walls_as_fluxes(problem, unknown)
    return unknown


def _source(dice, problem):
    grid = problem.grid
    kinds = {"smooth source": 4, "jumping source": 2 * problem.is_finite_volume, "spot": 1}
    kind, height = problem.note(dice.weighted(kinds)), dice.sign() * dice.number(1, 8)
    if kind == "smooth source":
        source = f"{height}*{shapes.wave(dice, grid)}"
    elif kind == "jumping source":
        source = f"{height}*{shapes.block(dice, grid, range(grid.dimension)).formula}"
    else:
        source = f"{4 * height}*{shapes.hill(dice, grid, dice.number(0.1, 0.3))}"
    if problem.time and dice.chance(0.4):
        problem.note("data that change")
        source += f"*cos({dice.number(1 / problem.time['end'], 5 / problem.time['end'])}*t)"
    return source


def _add_wall_data(dice, problem, unknown):
    """All walls take one profile, so that given values agree where they meet."""
    profile = dice.pick(0, dice.number(0.2, 1), shapes.wave(dice, problem.grid))
    if problem.time and dice.chance(0.3):
        problem.note("data that change")
        profile = times(profile, f"cos({dice.number(1 / problem.time['end'], 5 / problem.time['end'])}*t)")
    for side, wall in unknown.walls.items():
        unknown.walls[side] = replace(wall, equals=times(wall.value or dice.pick(0, 1), profile))


def _add_nonlinearity(dice, problem, unknown):
    u, grid = unknown.name, problem.grid
    free_sides = [side for side, wall in unknown.walls.items() if wall.derivative]
    kinds = {"sink": 3, "diffusion": 3, "capacity": 3 * bool(problem.time), "wall": 3 * bool(free_sides), "gradient": 1}
    for kind in sorted({dice.weighted(kinds), dice.weighted(kinds)}):
        if kind == "sink":
            features.add_nonlinear_sink(dice, problem, unknown)
        elif kind == "diffusion":
            features.add_nonlinear_diffusion(dice, problem, unknown)
        elif kind == "capacity":
            features.add_nonlinear_capacity(dice, problem, unknown, latent_heat=dice.chance(0.3))
        elif kind == "wall":
            problem.note("nonlinear wall")
            radiation = f"{dice.magnitude(0.005, 0.1)}*({dice.number(3, 4)}**4 - max(3 + {u}, 0)**4)"
            unknown.walls[dice.pick(*free_sides)] = Wall(0, 1, radiation)
        else:
            problem.note("nonlinear gradient term")
            unknown.source = plus(unknown.source, f"{dice.number(0.1, 0.5)}*tanh({u}_{dice.pick(*grid.axes)})")


def _add_constraint(dice, problem):
    """An unknown with no capacity and no data of its own, which the first one drives."""
    problem.features |= {"system", "constraint"}
    driven = Unknown("v", capacity=0, source=f"{dice.magnitude(1, 10)}*u")
    features.draw_wall_kinds(dice, problem, driven)
    problem.unknowns.append(driven)
    if dice.chance(0.5):
        problem.unknowns[0].source = plus(problem.unknowns[0].source, "-v")


def _set_afloat(problem):
    """Nothing fixes the constant, so the answer has zero mean."""
    problem.note("singular")
    (unknown,) = problem.unknowns
    unknown.reaction, unknown.walls = 0, dict.fromkeys(unknown.walls, INSULATED)
    problem.options["remove_mean"] = True
