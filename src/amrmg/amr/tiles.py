"""Sparse sets of tiles: the compact form in which tags leave the rank that made them.

A tile is a small block of cells on a lattice that starts at the domain's low corner. A set of tiles is an (n, 3)
array of lattice positions, sorted with x running fastest, so it does not depend on who found its members.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Boxes, Indices, Vector, list_cells, no_boxes
from amrmg.geometry.search import overlaps, periodic_overlaps
from amrmg.kernels.tables import ORIGIN, START, STRIDE
from amrmg.spaces.layout import Layout

Tiles = NDArray[np.int64]


def tagged_runs(layout: Layout, marked: NDArray[np.bool_]) -> Boxes:
    """The marked cells of a flat array as runs along x. Its ghosts must be unmarked, which ends every run."""
    edges = np.flatnonzero(marked[1:] != marked[:-1]) + 1
    if not len(edges):
        return no_boxes()
    first, stop = edges[::2], edges[1::2]
    blocks = layout.blocks[layout.blocks[:, ORIGIN].searchsorted(first, side="right") - 1]
    runs = np.empty((len(first), 2, 3), dtype=np.int64)
    runs[:, 0] = blocks[:, START : START + 3]
    offset = first - blocks[:, ORIGIN]
    for axis in reversed(range(layout.grid.dimension)):
        steps, offset = np.divmod(offset, blocks[:, STRIDE + axis])
        runs[:, 0, axis] += steps
    runs[:, 1] = runs[:, 0] + 1
    runs[:, 1, 0] += stop - first - 1
    return runs


def as_runs(spans: Boxes) -> Boxes:
    """The union of boxes on the lattice as the fewest runs along x, in order."""
    if not len(spans):
        return spans
    rows = spans.copy()
    rows[:, 1, 0] = rows[:, 0, 0] + 1
    starts, origin = list_cells(rows)
    order = np.lexsort(starts.T)
    starts, stops = starts[order], spans[origin[order], 1, 0]
    opens = np.ones(len(starts), dtype=bool)
    opens[1:] = (starts[1:, 1:] != starts[:-1, 1:]).any(axis=1)
    # Laying the rows end to end lets one running maximum serve them all.
    shift = opens.cumsum() * (stops.max() + 1)
    opens[1:] |= (starts[:, 0] + shift)[1:] > np.maximum.accumulate(stops + shift)[:-1]
    runs = np.stack([starts[opens], starts[opens] + 1], axis=1)
    runs[:, 1, 0] = np.maximum.reduceat(stops, np.flatnonzero(opens))
    return runs


def tiles_of(spans: Boxes) -> Tiles:
    return list_cells(as_runs(spans))[0]


def touching(runs: Boxes, seeds: Boxes, period: Vector) -> Boxes:
    """The runs that are connected to a seed, through faces, edges or corners of other runs."""
    if not len(runs) or not len(seeds):
        return no_boxes()
    one, other, _ = periodic_overlaps(runs + np.array([[-1], [1]]), runs, period)
    group = _components(len(runs), one, other)
    return runs[np.isin(group, group[overlaps(runs, seeds)[0]])]


def _components(count: int, one: Indices, other: Indices) -> NDArray[Any]:
    """The least member of each vertex's component, given every edge in both directions."""
    group = np.arange(count)
    while (group[one] != group[other]).any():
        np.minimum.at(group, group[one], group[other])
        while (group[group] != group).any():
            group = group[group]
    return group
