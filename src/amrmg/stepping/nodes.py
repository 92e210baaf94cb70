"""One implicit step on a node-centred mesh."""

from __future__ import annotations

from typing import Any

from amrmg.kernels.compiled import Doubles
from amrmg.stepping.implicit import ImplicitStep


class NodeStep(ImplicitStep):
    engine: Any

    def capacities(self, key: str = "capacity") -> Doubles:
        terms = self.system.equations[0]
        with self.engine.comm.together():
            for level, array in zip(self.engine.state.levels, self._work[0], strict=True):
                array[level.rows] = getattr(terms, key).unchecked(level.points, {terms.name: level.u[level.rows]})
        return self.engine.state.sizes(self._work)
