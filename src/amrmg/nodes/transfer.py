"""Transfers between two grids of nodes, as products of one rule along each axis.

The grids need not be nested: an odd count of cells coarsens to the next whole half.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from amrmg.errors import InputError
from amrmg.kernels.compiled import Doubles, DoubleTable, Indices, Table
from amrmg.kernels.nodes import weigh_rows
from amrmg.nodes.grid import NodeGrid

# From positions counted in source cells, the source's cells, a target cell's width and periodicity,
# to the source nodes and weights of each position.
Rule = Callable[[Doubles, int, float, bool], tuple[Table, DoubleTable]]


def _lagrange(points: int) -> Rule:
    def rule(at: Doubles, cells: int, _width: float, periodic: bool) -> tuple[Table, DoubleTable]:
        count = points if periodic else min(points, cells + 1)
        first = np.floor(at).astype(np.int64) - (points // 2 - 1)
        if not periodic:
            first = np.clip(first, 0, cells + 1 - count)
        weights = np.ones((len(at), count))
        for node in range(count):
            for other in range(count):
                if other != node:
                    weights[:, node] *= (at - first - other) / (node - other)
        return first[:, None] + np.arange(count), weights

    return rule


linear, cubic = _lagrange(2), _lagrange(4)


def full_weighting(at: Doubles, cells: int, width: float, periodic: bool) -> tuple[Table, DoubleTable]:
    """The mean under a coarse node's hat function, mirrored at walls."""
    nodes = np.floor(at).astype(np.int64)[:, None] + np.arange(-1, 3)
    weights = np.maximum(width - abs(nodes - at[:, None]), 0)
    return nodes if periodic else cells - abs(cells - abs(nodes)), weights / weights.sum(axis=1, keepdims=True)


class NodeTransfer:
    """Gives values at the chosen `nodes` of `target` from those of `source`. Collective."""

    def __init__(self, source: NodeGrid, target: NodeGrid, nodes: Indices, rule: Rule) -> None:
        self.nodes = nodes
        row, keys, weights = np.arange(len(nodes)), np.zeros(len(nodes), dtype=np.int64), np.ones(len(nodes))
        for axis in reversed(range(source.dimension)):
            theirs, ours = int(source.cells[axis]), int(target.cells[axis])
            common = math.gcd(theirs, ours)
            steps, step_of = np.unique(target.index[nodes, axis], return_inverse=True)
            at = steps * (theirs // common) / (ours // common)
            taps, shares = rule(at, theirs, theirs / ours, source.domain.periodic[axis])
            entry, tap = np.nonzero((shares != 0)[step_of[row]])
            row = row[entry]
            keys = keys[entry] * source.shape[axis] + taps[step_of[row], tap] % source.shape[axis]
            weights = weights[entry] * shares[step_of[row], tap]
        self._starts, self._weights = np.searchsorted(row, np.arange(len(nodes) + 1)), weights
        self._halo, self._columns = source.reach(keys)
        if source.comm.max(bool((self._columns == self._halo.size - 1).any())):  # only a host's boxes nest so tightly
            raise InputError("with centering = 'node', a level must reach two of its cells beyond the next finer one")

    def __call__(self, values: Doubles) -> Doubles:
        out = np.empty(len(self.nodes))
        weigh_rows(self._starts, self._columns, self._weights, self._halo.extended(values), out)
        return out

    def put(self, values: Doubles, target: Doubles) -> None:
        target[self.nodes] = self(values)
