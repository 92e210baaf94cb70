"""Meshes and equations that the tests of balance laws share."""

import math

import numpy as np

import amrmg
from amrmg import Dirichlet, Equation, Hierarchy, Influx, Refinement

EXACT = Dirichlet("exact")


def box(dimension, cells, length=1.0, **options):
    """With a patch, unless it is told otherwise."""
    corners = np.multiply([(0.25, 0.25, 0.25), (0.75, 0.625, 0.5)], length)[:, :dimension].tolist()
    options.setdefault("refine", [Refinement(1, *corners)])
    return Hierarchy([0] * dimension, [length] * dimension, [cells] * dimension, **options)


def error_of(result):
    return max(each["error_max"] for each in result.summary()["fields"].values())


def order(equations, dimension=2, cells=32, **options):
    """In the max norm; and the finer result."""
    coarse, fine = (amrmg.solve(equations, box(dimension, count, **options)) for count in (cells, 2 * cells))
    return math.log2(error_of(coarse) / error_of(fine)), fine


def along(direction, strength=100):
    """The tensor that is so many times stronger in one direction."""
    unit = np.divide(direction, np.linalg.norm(direction))
    return (np.eye(len(unit)) + (strength - 1) * np.outer(unit, unit)).tolist()


def cahn_hilliard(axes, initial):
    return [
        Equation(name="c", initial=initial, diffusion=0, flux=[f"-mu_{axis}" for axis in axes], boundary=Influx(0)),
        Equation(
            name="mu",
            capacity=0,
            diffusion=0,
            flux=[f"1e-3*c_{axis}" for axis in axes],
            reaction=1,
            source="c**3 - c",
            boundary=Influx(0),
        ),
    ]


def ions(axes, voltage):
    drifting = [
        Equation(name=name, initial=1, flux=[f"{sign}{name}*phi_{axis}" for axis in axes], boundary=Influx(0))
        for name, sign in (("p", "-"), ("n", ""))
    ]
    return [*drifting, Equation(name="phi", capacity=0, source="p - n", boundary=Dirichlet(voltage))]


def imbalance(books):
    """As a share of the largest entry."""
    if "made" in books:
        entries = [-books["stored"], books["stored_at_start"], books["made"], *books["entered"].values()]
    else:
        entries = [books["sources"], *books["influx"].values()]
    return abs(sum(entries)) / max(map(abs, entries))


def profile(field):
    """The centres and values of the uncovered cells of a line, in order."""
    pairs = [
        np.column_stack([patch.centres()[0], field[patch]])[field.uncovered(patch)]
        for level in field.mesh.levels
        for patch in level.patches
    ]
    return np.array(sorted(np.concatenate(pairs).tolist())).T
