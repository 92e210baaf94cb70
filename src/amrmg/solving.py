"""The one call that solves a problem."""

from __future__ import annotations

from typing import Any

from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.equation import Equation
from amrmg.solvers.iteration import Monitor
from amrmg.solvers.result import Result
from amrmg.solvers.solver import Solver


def solve(equation: Equation, mesh: Hierarchy, *, monitor: Monitor | None = None, **options: Any) -> Result:
    """Solve an equation on a mesh. Collective. The keyword options are those of `Solver`."""
    return Solver(equation, mesh, **options).solve(monitor=monitor)
