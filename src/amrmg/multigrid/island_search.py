"""Finding the islands of a level, across blocks, ranks and periodic sides."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from amrmg.geometry.boxes import Indices
from amrmg.kernels import islands as kernels
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.tables import ORIGIN, SHARED, STRIDE
from amrmg.operators.level import LevelOperator
from amrmg.spaces.reductions import is_uniform

# A face joins two cells only if its diffusion is over this part of the most on any face of theirs.
WEAK = 0.1


@dataclass(frozen=True)
class Members:
    """This rank's cells that lie in islands, sorted by island.

    The first `shared` islands reach across blocks, and have the same numbers on all ranks.
    """

    cells: Indices
    islands: Indices  # of each cell
    has_fellow: NDArray[np.bool_]  # [side, cell]: whether the neighbour is in the same island
    sizes: Indices  # of each island, on all ranks together
    shared: int


def find_islands(operator: LevelOperator, fewest: int) -> Members | None:
    """None if the level has fewer than `fewest`. Collective."""
    layout, comm = operator.layout, operator.layout.comm
    least, most = layout.zeros(), layout.zeros()
    kernels.face_range(layout.blocks, operator.dimension, operator.diffusion, least, most)
    is_shore = least < WEAK * most
    if not comm.max(is_shore.any()):
        return None
    operator.storage.share_ghosts(most)
    labels = np.full(layout.size, -1)
    count = kernels.label_groups(layout.blocks, operator.dimension, operator.diffusion, most, WEAK, labels)
    cells = np.flatnonzero(labels >= 0)
    numbers, shared = _join_across_blocks(operator, labels, count, most)
    groups = numbers[labels[cells]]
    sizes, shores = (np.bincount(groups, weights, shared + count) for weights in (None, is_shore[cells]))
    sizes[:shared], shores[:shared] = comm.sum([sizes[:shared], shores[:shared]])
    # A group without a shore is the sea between islands, and coarse grids show one that fills most of the level.
    is_island = (shores > 0) & (sizes > 1) & (2 * sizes <= layout.all_cells)
    if is_island[:shared].sum() + comm.sum(is_island[shared:].sum())[0] < fewest:
        return None
    cells, groups = cells[is_island[groups]], groups[is_island[groups]]
    order = groups.argsort(kind="stable")
    cells, islands = cells[order], (is_island.cumsum() - 1)[groups[order]]
    shared = int(is_island[:shared].sum())
    return Members(cells, islands, _fellows(operator, cells, islands, shared), sizes[is_island], shared)


def _steps(operator: LevelOperator, cells: Indices) -> Indices:
    """[axis, cell]: the distance in storage to the next cell."""
    blocks = operator.layout.blocks
    block = blocks[:, ORIGIN].searchsorted(cells, side="right") - 1
    return np.asarray(blocks[block, STRIDE : STRIDE + operator.dimension].T)


def _with_ghosts(operator: LevelOperator, cells: Indices, numbers: Indices) -> Doubles:
    """An array with these numbers in these cells and in the ghosts that mirror them, and -1 elsewhere."""
    array = operator.layout.zeros()
    array.fill(-1)
    array[cells] = numbers
    operator.storage.share_ghosts(array)
    return array


def _fellows(operator: LevelOperator, cells: Indices, islands: Indices, shared: int) -> NDArray[np.bool_]:
    comm = operator.layout.comm
    names = np.where(islands < shared, islands * comm.size, islands * comm.size + comm.rank)  # unique over all ranks
    named = _with_ghosts(operator, cells, names)
    return np.array([named[cells + sign * step] == names for step in _steps(operator, cells) for sign in (-1, 1)])


def _join_across_blocks(operator: LevelOperator, labels: Indices, count: int, most: Doubles) -> tuple[Indices, int]:
    """A new number for each of this rank's `count` labels, and how many of the numbers hold on all ranks."""
    comm, cells = operator.layout.comm, np.flatnonzero(labels >= 0)
    named = _with_ghosts(operator, cells, labels[cells] * comm.size + comm.rank)
    mirrors = (operator.storage.flags & SHARED) != 0
    links = []
    for diffusion, step in zip(operator.diffusion, _steps(operator, cells), strict=False):
        at_edge = mirrors[cells - step]
        here, before = cells[at_edge], cells[at_edge] - step[at_edge]
        faces = diffusion[0] if is_uniform(diffusion) else diffusion[here]
        is_strong = faces > WEAK * np.maximum(most[here], most[before])
        links.append(np.column_stack([named[here], named[before]])[is_strong])
    everyones = np.concatenate(comm.allgather(np.unique(np.concatenate(links).astype(np.int64), axis=0)))
    if not len(everyones):
        return np.arange(count), 0
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    names, ends = np.unique(everyones.ravel(), return_inverse=True)
    graph = coo_array((np.ones(len(everyones)), (ends[0::2], ends[1::2])), shape=(len(names), len(names)))
    shared, joined = connected_components(graph, directed=False)
    numbers, (label, owner) = shared + np.arange(count), np.divmod(names, comm.size)
    numbers[label[owner == comm.rank]] = joined[owner == comm.rank]
    return numbers, int(shared)
