"""Fields as whole-level arrays, the operator applied to them, and equations that suit any random mesh."""

from __future__ import annotations

import numpy as np

from amrmg import Dirichlet, Equation, Field, Neumann, Robin
from amrmg.equations.checking import check_equation
from amrmg.fields.field import copy_values, wrap
from amrmg.operators.composite import CompositeOperator, composite_residual
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.profile import Profile
from amrmg.spaces.storage import storage_of

QUADRATICS = {
    1: "1 + x - 2*x*x",
    2: "1 + x - 2*x*x + 3*x*y + y*y - y",
    3: "1 + x - 2*x*x + 3*x*y + y*y - y + 2*y*z - x*z + 1.5*z*z",
}


def local_patches(mesh):
    return [patch for level in mesh.levels for patch in level.local_patches]


def field_of(mesh, function):
    field = Field(mesh)
    for patch in local_patches(mesh):
        field[patch] = function(*np.broadcast_arrays(*patch.centres()))
    return field


def random_field(mesh, seed=0):
    rng = np.random.default_rng(seed)
    return field_of(mesh, lambda x, *_: rng.uniform(-1, 1, x.shape))


def by_cell(field):
    """{(level, index): value} for the uncovered cells of all ranks."""
    values = {}
    for patch in local_patches(field.mesh):
        uncovered = field.uncovered(patch)
        indices = (np.argwhere(uncovered) + patch.box.lo).tolist()
        values.update(zip(((patch.level, tuple(index)) for index in indices), field[patch][uncovered], strict=True))
    return {cell: value for part in field.mesh.comm.allgather(values) for cell, value in part.items()}


def as_vector(field):
    """The uncovered cells in an order that does not depend on boxes or owners."""
    rows = []
    for patch in local_patches(field.mesh):
        uncovered = field.uncovered(patch)
        indices = np.argwhere(uncovered) + patch.box.lo
        rows.append(np.column_stack([field[patch][uncovered], indices, np.full(len(indices), patch.level)]))
    table = np.concatenate([row for part in field.mesh.comm.allgather(rows) for row in part])
    return table[np.lexsort(table.T[1:]), 0]


def residual(equation, u):
    """source - A u"""
    mesh = u.mesh
    terms = check_equation(equation, mesh.domain)
    load_kernels(mesh.comm, ["core", "convection"])
    storage = storage_of(mesh, 2 if terms.velocity else 1)
    operator = CompositeOperator(storage, 1)
    operator.set_coefficients(terms)
    operator.set_data(terms)
    operator.close()
    copy_values(u, storage, [level.u for level in operator.levels])
    out = [layout.zeros() for layout in storage.layouts]
    composite_residual(operator.levels, out, 1.0, Profile(mesh.comm))
    return wrap(mesh, storage, out)


def mixed_walls(domain, seed, data="exact"):
    """Dirichlet, Robin and Neumann in turn around the sides that are not periodic."""
    kinds = [Dirichlet(data), Robin(2, 0.5, data), Neumann(data)]
    axes = [axis for axis, periodic in zip(domain.axes, domain.periodic, strict=True) if not periodic]
    sides = [f"{axis}_{end}" for axis in axes for end in ("lower", "upper")]
    return {side: kinds[(seed // 3 + number) % 3] for number, side in enumerate(sides)}


def general_equation(domain, seed, **terms):
    last = domain.axes[-1]
    usual = {"diffusion": f"2 + 0.3*sin(x + 2*{last})", "reaction": "2 + x*x", "source": f"cos(3*x - {last})"}
    return Equation(boundary=mixed_walls(domain, seed, f"x - {last}**2"), **usual | terms)
