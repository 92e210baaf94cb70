"""The equations on all levels of a node-centred mesh, joined as by Brandt (section 2.2) and Hemker.

The edge of a patch takes its values from the parent, by cubic interpolation. A parent's node inside a patch takes
the patch's value, which is what the tau-correction of its equation amounts to.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from amrmg.equations.system import System
from amrmg.equations.term import Term
from amrmg.geometry.boxes import coarsen
from amrmg.kernels.compiled import Doubles, Indices
from amrmg.nodes.forms import Forms
from amrmg.nodes.grid import FieldMap, NodeGrid
from amrmg.nodes.operator import NodeOperator
from amrmg.nodes.transfer import NodeTransfer, cubic, linear
from amrmg.spaces.states import State
from amrmg.spaces.storage import Storage


class Junction:
    """What passes between two neighbouring grids. `covered` are the coarse rows that the fine grid has too."""

    def __init__(self, coarse: NodeOperator, fine: NodeOperator, covered: Indices, *, is_patch: bool) -> None:
        self.coarse, self.fine, self.covered, self.is_patch = coarse, fine, covered, is_patch
        self.inject = NodeTransfer(fine.grid, coarse.grid, covered, linear)
        self._edges = NodeTransfer(coarse.grid, fine.grid, fine.edges, cubic) if is_patch else None

    def set_edges(self, coarse: Doubles, fine: Doubles) -> None:
        if self._edges:
            self._edges.put(coarse, fine)


class NodeComposite:
    """`removed_mean` is taken off the source, to balance a singular problem."""

    def __init__(self, system: System, storage: Storage) -> None:
        self.system, self.comm, self.forms = system, storage.comm, Forms(system)
        self.levels: list[NodeOperator] = []
        self.junctions: list[Junction] = []
        self.maps: list[FieldMap] = []
        for number, (layout, ratio) in enumerate(zip(storage.layouts, storage.ratios, strict=True)):
            grid = NodeGrid.over(layout)
            level = NodeOperator(str(number), self.forms, grid, grid.within(layout.boxes))
            if number:
                parent = self.levels[-1]
                is_covered = parent.grid.within(coarsen(layout.boxes, ratio))[parent.rows]
                parent.uncovered = parent.rows[~is_covered]
                self.junctions.append(Junction(parent, level, parent.rows[is_covered], is_patch=True))
            self.levels.append(level)
            self.maps.append(FieldMap(grid, layout))
        self.u = [[level.u for level in self.levels]]
        self.below: list[NodeOperator] = []  # the solver's coarser grids, which need the same data
        self.removed_mean = np.zeros(1)

    def refresh(self) -> None:
        """Follow a change of the time."""
        with self.comm.together():
            for level in (*self.levels, *self.below):
                level.sample()

    def join(self, arrays: Sequence[Doubles]) -> None:
        """Make the levels agree where they overlap."""
        pairs = list(zip(self.junctions, arrays, arrays[1:], strict=False))
        for junction, coarse, fine in reversed(pairs):
            junction.inject.put(fine, coarse)
        for junction, coarse, fine in pairs:
            junction.set_edges(coarse, fine)

    def close(self, arrays: Sequence[Doubles]) -> None:
        """Set every value that has no equation of its own."""
        for level, array in zip(self.levels, arrays, strict=True):
            level.set_walls(array)
        self.join(arrays)

    def sizes(self, state: State) -> Doubles:
        """The max norm over the unknowns of the composite grid."""
        pairs = zip(self.levels, state[0], strict=True)
        return self.comm.maxima(np.max([abs(array[level.uncovered]).max(initial=0) for level, array in pairs]))

    def residual(self, out: State) -> Doubles:
        self.close(self.u[0])
        for level, array in zip(self.levels, out[0], strict=True):
            array[level.uncovered] = level.residual(self.removed_mean[0])[level.uncovered]
        return self.sizes(out)

    def add(self, step: State, factor: float) -> None:
        for array, change in zip(self.u[0], step[0], strict=True):
            array += factor * change

    def zeros(self) -> list[list[Doubles]]:
        return [[level.grid.zeros() for level in self.levels]]

    def complete(self, values: State) -> None:
        """Nothing is left to do: every node has an equation."""

    def evaluate(self, term: Term, out: Sequence[Doubles], replaced: Mapping[str, Sequence[Doubles]]) -> None:
        """A term at each node, for the present unknown with some arrays `replaced`."""
        with self.comm.together():
            for number, level in enumerate(self.levels):
                arrays = level.given | {self.system.names[0]: level.u}
                arrays |= {name: each[number] for name, each in replaced.items()}
                given = {name: array[level.rows] for name, array in arrays.items()}
                out[number][level.rows] = term.unchecked(level.points, given)

    def require_valid(self) -> None:
        for level in self.levels:
            level.require_valid()

    def worst_place(self, arrays: Sequence[Doubles]) -> str:
        """In words, the unknown whose value is NaN or largest in size."""
        found: list[tuple[float, int, list[float]]] = [(-1.0, 0, [0.0] * 3)]
        for number, (level, array) in enumerate(zip(self.levels, arrays, strict=True)):
            sizes = np.nan_to_num(abs(array[level.uncovered]), nan=np.inf, posinf=np.inf)
            if len(sizes):
                point = level.grid.points(level.uncovered[[sizes.argmax()]])
                found.append((float(sizes.max()), number, [float(along[0]) for along in point]))
        _, number, place = max(self.comm.allgather(max(found)))
        named = (f"{axis} = {value:.6g}" for axis, value in zip(self.system.scope.axes, place, strict=False))
        return f"{', '.join(named)} on level {number}"
