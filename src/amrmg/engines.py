"""The one place that chooses how a problem is solved, and what every such engine offers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from amrmg.equations.checking import check_equations
from amrmg.equations.system import System
from amrmg.equations.terms import Equations, Terms
from amrmg.errors import InputError
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field
from amrmg.geometry.domain import refuse_nodes
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.nodes.engine import NodeEngine
from amrmg.nodes.support import node_bytes_per_rank, require_supported
from amrmg.operators.books import Books
from amrmg.options import Options
from amrmg.parallel.profile import Profile
from amrmg.solvers.linear import LinearEngine, is_plain
from amrmg.solvers.memory import bytes_per_rank, system_bytes_per_rank
from amrmg.solvers.nonlinear.engine import SystemEngine
from amrmg.solvers.nonlinear.extrapolation import ExtrapolatingEngine
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result

Fields = Mapping[str, Field]


class Engine(Protocol):
    """Steady equations on one mesh. Every method is collective, and one that does not apply raises an InputError."""

    def describe(self) -> str: ...

    def take(self, system: Sequence[Terms], *, data_only: bool) -> bool:
        """Change to these terms in place, unless that needs a new engine. `data_only` vouches for the coefficients."""

    def set_sources(self, sources: Fields) -> None:
        """Use these sources, and for the other unknowns their equation's own."""

    def solve(
        self, guess: Fields | None, monitor: Monitor | None, reduction: float | None = None, *, in_place: bool = False
    ) -> Result:
        """A `reduction` takes the place of the tolerances, counts from the first iteration, and accepts any imbalance.

        `in_place` lets the solve work in the arrays of the guess, or else in ones that its next call overwrites.
        """

    def apply(self, values: Fields) -> dict[str, Field]:
        """The left sides, in the uncovered cells."""

    def residual(self, values: Fields) -> dict[str, Field]:
        """The sources less the left sides, in the uncovered cells."""

    def fluxes(self, values: Fields, out: Mapping[str, FaceField]) -> None: ...

    def books(self, values: Fields | None = None) -> Books:
        """What enters through each side and what the sources make; by default for the last solution."""

    def as_linear(self, purpose: str) -> LinearEngine: ...


def steady_engine(
    system: Sequence[Terms], mesh: Hierarchy, options: Options, levels: tuple[int, int] | None = None
) -> Engine:
    """`levels` are the first and the last to solve on."""
    require_supported(options, system, mesh.domain)
    if levels:
        refuse_nodes(mesh.domain, "levels")
    if system[0].is_open and (levels or not is_plain(system, options)):
        raise InputError("open walls cannot be used with levels, newton_steps or cycles_per_step")
    if mesh.domain.centering == "cell" and is_plain(system, options):
        return LinearEngine(system[0], mesh, options, levels)
    if levels:
        raise InputError("levels can be given only for one linear equation")
    symbolic = System(system, options.is_fourth_order)
    if mesh.domain.centering == "cell" and options.tau_extrapolation:
        engine: SystemEngine = ExtrapolatingEngine(symbolic, mesh, options)
    else:
        engine = system_engine(symbolic, mesh, options)
    engine.load(None)  # so that it can describe its method, and a bad first guess is refused now
    return engine


def system_engine(system: System, mesh: Hierarchy, options: Options, profile: Profile | None = None) -> SystemEngine:
    """For a caller that changes the time or a parameter between solves, or looks into the cycles."""
    kind = NodeEngine if mesh.domain.centering == "node" else SystemEngine
    return kind(system, mesh, options, profile)


def estimate_bytes(equations: Equations, mesh: Hierarchy, in_time: bool = False) -> NDArray[np.int64]:
    """What the engine for these equations would take on each rank."""
    system = check_equations(equations, mesh.domain, {"t": 0.0} if in_time else {})
    if mesh.domain.centering == "node":
        return node_bytes_per_rank(mesh)
    if is_plain(system, Options()) and not in_time:
        return bytes_per_rank(system[0], mesh)
    return system_bytes_per_rank(system, mesh)
