"""Meshes, holes and fields for the tests of inactive cells."""

import numpy as np

from amrmg import Dirichlet, FaceField, Field, Hierarchy, Neumann, Refinement

RADIUS = "sqrt((x - 0.503)**2 + (y - 0.497)**2)"
DISC = f"where({RADIUS} < 0.2317, 0, 1)"
RING = f"where(abs({RADIUS} - 0.25) < 0.04, 0, 1)"
TWO_SIDES = {"all": Neumann(0), "x_lower": Dirichlet(1), "x_upper": Dirichlet(2)}


def square(cells=32, *, patches=0, dimension=2, **settings):
    corners = [((0.625 - 0.25 / level,) * dimension, (0.625 + 0.25 / level,) * dimension) for level in (1, 2)]
    refine = [Refinement(level + 1, *corners[level]) for level in range(patches)]
    return Hierarchy((0,) * dimension, (1,) * dimension, (cells,) * dimension, refine=refine, **settings)


def patches_of(mesh):
    return [patch for level in mesh.levels for patch in level.local_patches]


def cells_of(mesh, function):
    field = Field(mesh)
    for patch in patches_of(mesh):
        field[patch] = function(*patch.centres())
    return field


def faces_of(mesh, function):
    """function(axis, *coordinates)"""
    faces = FaceField(mesh)
    for patch in patches_of(mesh):
        spacing = mesh.levels[patch.level].spacing
        for axis, values in enumerate(faces[patch]):
            points = list(patch.centres())
            centres = np.take(points[axis], [-1], axis)
            points[axis] = np.concatenate([points[axis], centres + spacing[axis]], axis) - spacing[axis] / 2
            values[...] = function(axis, *points)
    return faces


def figures(result):
    """Without the books, which a Solver's results lack."""
    return {key: value for key, value in result.summary()["fields"]["u"].items() if key not in ("influx", "sources")}
