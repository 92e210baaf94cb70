"""A linear equation's matrix and its cycle, as operators for SciPy's Krylov methods."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from amrmg.errors import InputError
from amrmg.fields.field import Field
from amrmg.fields.vectors import gather_uncovered, scatter_uncovered
from amrmg.operators.composite import CompositeOperator, composite_residual
from amrmg.parallel.profile import Profile
from amrmg.solvers.linear import LinearEngine
from amrmg.solvers.linear_cycles import LinearCycles
from amrmg.spaces.grid import Floats


@contextmanager
def _without_data(operator: CompositeOperator) -> Iterator[None]:
    """Zero u, and zero data on the walls."""
    kept = [level.sides.outside.copy() for level in operator.levels]
    try:
        for level in operator.levels:
            level.sides.outside.fill(0)
        with operator.solution_replaced():
            yield
    finally:
        for level, values in zip(operator.levels, kept, strict=True):
            level.sides.outside[:] = values


def multiply(engine: LinearEngine, vector: Floats) -> Floats:
    operator = engine.operator
    engine.multigrid.assemble_if_changed()
    engine.replace_source(None)
    out = [layout.zeros() for layout in operator.storage.layouts]
    with _without_data(operator):
        scatter_uncovered(operator.storage, vector, [level.u for level in operator.levels])
        composite_residual(operator.levels, out, -1.0, Profile(operator.comm))
    return gather_uncovered(operator.storage, out)


def run_one_cycle(engine: LinearEngine, vector: Floats) -> Floats:
    operator, multigrid = engine.operator, engine.multigrid
    engine.multigrid.assemble_if_changed()
    engine.replace_source(None)
    scatter_uncovered(operator.storage, vector, [level.source for level in operator.levels])
    cycles = LinearCycles(multigrid)
    with _without_data(operator):
        cycles.composite_norm(float(abs(vector).max()) or 1.0)
    change = cycles.visit()
    return change.factor * gather_uncovered(operator.storage, change.arrays[0])


def scipy_operator(engine: Callable[[], LinearEngine], action: Callable[[LinearEngine, Floats], Floats]) -> Any:
    """`engine` is asked anew for every product, so that the operator follows updates."""
    from scipy.sparse.linalg import LinearOperator

    mesh, storage = engine().mesh, engine().operator.storage
    if mesh.comm.size > 1:
        raise InputError(f"SciPy's operators work on one process, but the mesh is on {mesh.comm.size}")
    if len(storage.layouts) < len(mesh.levels):
        raise InputError("SciPy's operators need a solver on all levels of the mesh")
    size = len(Field(mesh).to_vector())
    return LinearOperator((size, size), lambda vector: action(engine(), np.ravel(vector)), dtype=np.float64)
