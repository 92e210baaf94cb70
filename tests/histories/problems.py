"""The problems. Each is a function that returns a list of results and Fields."""

from functools import partial

from laws.families import draw
from laws.scripts import script

import amrmg
from amrmg import Adapt, Continuation, Dirichlet, Equation, Field, Hierarchy, Neumann, Refinement, Time

# Random problems that take well under a second each.
SEEDS = (
    *(0, 1, 2, 5, 6, 8, 13, 14, 15, 17, 18, 19, 20, 22, 23, 24, 25, 26, 27, 29, 32, 33, 34, 35, 36, 38, 40, 42, 43),
    *(44, 47, 48, 51, 52, 53, 54, 55, 56, 57, 58, 60, 62, 63, 64, 67, 69, 70, 71, 72, 74, 75, 76, 77, 78, 80, 81, 82),
    *(83, 87, 89, 91, 93, 94, 95, 96, 99, 101, 102, 103, 104, 106, 107, 108, 109, 110, 111, 112, 113, 114, 115, 116),
)

HELD = Dirichlet(0)
POISSON = Equation(exact="sin(3*x + 2*y)", boundary=Dirichlet("exact"))
BRATU = Equation(source="lam*exp(u)", parameters={"lam": 5}, boundary=HELD)
HEAT = Equation(diffusion="1 + x*y", source="sin(9*t)", initial="sin(pi*x)*sin(pi*y)", boundary=HELD)
EQUATIONS = {
    "poisson": POISSON,
    "warm wall": Equation(diffusion="where(x < 0.25, 400, 0.04)", source=1, boundary=Dirichlet(300)),
    "singular": Equation(source="cos(pi*x)", boundary=Neumann(0)),
    "singular with flow": Equation(source="cos(pi*y)", velocity=["sin(pi*x)", 0], boundary=Neumann(0)),
    "faint reaction": Equation(source="cos(pi*x)", reaction=1e-9, boundary=Neumann(0)),
    "anisotropic": Equation(diffusion=[1, 1e-3], source=1, boundary=HELD),
    "vortex": Equation(diffusion=1e-3, velocity=["y - 0.5", "0.5 - x"], reaction=1, source="x", boundary=HELD),
    "indefinite": Equation(reaction=-30, source=1, boundary=HELD),
    "bubbles": Equation(diffusion="where(sin(14*x)*sin(14*y) > 0.5, 1000, 1)", source=1, boundary=HELD),
    "bratu": BRATU,
    "conduction": Equation(diffusion="1 + u**2", source=10, boundary=HELD),
    "radiation": Equation(source=1, boundary=Neumann("1 - u**4")),
    "burgers": Equation(diffusion=0.05, velocity=["u", 0], source=1, boundary=HELD),
    "pair": [Equation(source="1 - 9*(u - v)", boundary=HELD), Equation(name="v", source="9*(u - v)", boundary=HELD)],
}
STEADY_OPTIONS = {
    "poisson": [
        *({"cycle": cycle} for cycle in ("V", "W", "variable-V", "FMG")),
        *({"smoother": name} for name in ("jacobi", "symmetric", "line", "ilu")),
        *({"krylov": "gmres"}, {"order": 4}, {"rtol": 0}, {"max_cycles": 2}, {"tau_extrapolation": True}),
        *({"tolerance": 1e-4}, {"tolerance": 1e-6, "order": "auto"}, {"adapt": Adapt(truncation_tolerance=0.01)}),
    ],
    "bratu": [
        *({"nonlinear": name} for name in ("modified-newton", "fas", "fas-dual")),
        *({"nonlinear": "fas", "cycle": "FMG"}, {"order": 4}, {"rtol": 0}, {"tolerance": 1e-3}),
        {"newton_steps": 2, "cycles_per_step": 2},
        {"continuation": Continuation(parameter="lam", start=0, end=8, max_turning_points=1)},
    ],
    "conduction": [{"nonlinear": "fas"}, {"krylov": "none"}],
}
NODE_OPTIONS = {
    "poisson": [{}, {"krylov": "gmres"}, {"cycle": "FMG", "nonlinear": "fas"}, {"smoother": "ilu-7"}],
    "bratu": [{}, {"nonlinear": "fas"}, {"newton_steps": 2, "cycles_per_step": 2}],
    **{name: [{}] for name in ("singular", "singular with flow", "warm wall", "conduction", "bubbles", "indefinite")},
}
TIMES = [
    Time(end=0.1),
    Time(end=0.1, step=0.01, order=3),
    Time(end=0.1, step=0.005, coarse_steps=3),
    Time(end=0.05, rtol=1e-2, estimate_error=True),
]


def square(**arguments):
    return Hierarchy((0, 0), (1, 1), (32, 32), refine=[Refinement(1, (0.25, 0.25), (0.75, 0.625))], **arguments)


def _drawn(seed):
    variables = {}
    exec(script(draw(seed)), variables)
    return [variables["result"]]


def _solved(equations, options, **mesh):
    return [amrmg.solve(equations, square(**mesh), **options)]


def _filled(field, value):
    for level in field.mesh.levels:
        for patch in level.local_patches:
            x, y = patch.centres()
            field[patch] = value(x, y)
    return field


def _host_loop():
    mesh = square()
    density, source = _filled(Field(mesh), lambda x, y: 1 + 5 * (x > y)), _filled(Field(mesh), lambda x, y: x - y * y)
    solver, u, found = amrmg.Solver(Equation(diffusion=density, reaction=1, boundary=Neumann(0)), mesh), Field(mesh), []
    for terms in ({"reaction": 100}, {"boundary": Dirichlet(1)}, {"diffusion": 2}, {"source": "x"}, {}):
        solver.update(**terms)
        found.append(solver.solve(u.copy(), source))
        solver.solve(u)
        found += [solver.solve(u.copy()), solver.residual(u, source)]
    solver.update(diffusion=density, reaction=0, boundary=Neumann(0))
    velocity = solver.fluxes(source)
    return [*found, solver.apply(u), velocity.divergence(), solver.project(velocity), velocity.divergence()]


def _one_level_at_a_time():
    mesh = square()
    u = Field(mesh)
    return [amrmg.Solver(POISSON, mesh, levels=(level, level)).solve(u.copy() if level else u) for level in (0, 1)]


def problems():
    """By name."""
    found = {f"seed {seed}": partial(_drawn, seed) for seed in SEEDS}
    for name, equations in EQUATIONS.items():
        for options in [{}, *STEADY_OPTIONS.get(name, [])]:
            found[f"{name} {options}"] = partial(_solved, equations, options)
        for options in NODE_OPTIONS.get(name, []):
            found[f"{name} on nodes {options}"] = partial(_solved, equations, options, centering="node")
    for number, time in enumerate(TIMES):
        found[f"heat {number}"] = partial(_solved, HEAT, {"time": time})
    found["heat on nodes"] = partial(_solved, HEAT, {"time": TIMES[1]}, centering="node")
    found["heat, following"] = partial(_solved, HEAT, {"time": TIMES[0], "tolerance": 3e-4})
    found["pair in time"] = partial(_solved, EQUATIONS["pair"], {"time": TIMES[1]})
    found["bratu in time"] = partial(_solved, BRATU, {"time": TIMES[0]})
    return found | {"host loop": _host_loop, "one level at a time": _one_level_at_a_time}
