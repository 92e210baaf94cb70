"""Warnings that the mesh of a run in time is too coarse, for its data or for its tolerance."""

from __future__ import annotations

from amrmg.equations.system import System
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.operators.system import SystemOperator
from amrmg.rough.data import data_of
from amrmg.rough.unresolved import warnings_for
from amrmg.stepping.following import Follower


class ResolutionWatch:
    """To be asked at the start and after each step. It names each term once, and `max_level` once."""

    def __init__(self, system: System, start: float, follower: Follower | None) -> None:
        self._system, self._start = system, start
        self._follower = follower if follower and follower.options.tolerance else None
        self._at_start, self._always = data_of(system.equations, initial=True), data_of(system.equations)
        self._mesh: Hierarchy | None = None
        self._named: set[str] = set()
        self._fell_short = False

    def new_warnings(self, mesh: Hierarchy, state: SystemOperator) -> list[str]:
        """For the values in `state`, at the scope's present time. Collective."""
        if self._follower:
            shortfall = None if self._fell_short else self._follower.shortfall(mesh, state)
            self._fell_short |= shortfall is not None
            return [shortfall] if shortfall else []
        data = self._at_start if self._system.scope.scalars["t"] == self._start else self._always
        is_new, self._mesh = mesh is not self._mesh, mesh
        data = [each for each in data if each.term.name not in self._named and (is_new or each.term.follows_scalars)]
        sentences = warnings_for(data, mesh, fourth_order=self._system.fourth_order)
        self._named |= sentences.keys()
        return list(sentences.values())
