"""The one call that solves a problem."""

from __future__ import annotations

import reprlib
from dataclasses import replace
from typing import Any

from amrmg.adapt.linear import LinearProblem
from amrmg.adapt.loop import solve_adaptively
from amrmg.adapt.options import Adapt
from amrmg.errors import InputError
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.equation import Equation
from amrmg.solvers.iteration import Monitor
from amrmg.solvers.result import Result
from amrmg.solvers.solver import Solver


def solve(
    equation: Equation,
    mesh: Hierarchy,
    *,
    tolerance: float | None = None,
    adapt: Adapt | None = None,
    monitor: Monitor | None = None,
    **options: Any,
) -> Result:
    """Solve an equation. Collective. The keyword options are those of `Solver`.

    With a `tolerance` on the max-norm error, or with `adapt`, the mesh is refined as needed, and the one that was
    found is `result.solution.mesh`. If a limit stops refinement short, the ConvergenceError carries the result.
    """
    if not isinstance(mesh, Hierarchy):
        raise InputError(f"solve needs a Hierarchy, not {reprlib.repr(mesh)}")
    with mesh.comm.together():
        adapt = _joined(tolerance, adapt)
    if adapt is None:
        return Solver(equation, mesh, **options).solve(monitor=monitor)
    return solve_adaptively(LinearProblem(equation, mesh, options, monitor), mesh, adapt)


def _joined(tolerance: float | None, adapt: Adapt | None) -> Adapt | None:
    if not isinstance(adapt, Adapt | None):
        raise InputError(f"adapt must be an amrmg.Adapt, not {reprlib.repr(adapt)}")
    if tolerance is None:
        return adapt
    if adapt is not None and adapt.tolerance is not None:
        raise InputError("tolerance is given twice; give it to solve or to Adapt")
    return replace(adapt or Adapt(), tolerance=tolerance)
