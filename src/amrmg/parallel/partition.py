"""Sharing the boxes of one level among ranks. Nothing here communicates, and equal input gives equal output."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, Indices, volumes
from amrmg.geometry.cutting import can_halve, halve
from amrmg.parallel.balance import imbalance, loads_of, mend
from amrmg.parallel.partition_graph import BoxGraph, edge_cut
from amrmg.parallel.partition_methods import by_bisection, by_curve, by_metis, by_weight, suits_metis

__all__ = [
    "BOXES_PER_RANK",
    "IMBALANCE_BOUND",
    "PARTITIONERS",
    "Partition",
    "edge_cut",
    "kept_if_as_good",
    "match_ranks",
    "partition",
]

PARTITIONERS = ("metis", "curve")
IMBALANCE_BOUND = 1.10
BOXES_PER_RANK = 8
"""The imbalance bound holds from this many boxes per rank up."""

_IMBALANCE_GOAL = 1.02
# A face between ranks is packed, sent and unpacked on both sides: about the work of this many cells.
_CELLS_PER_CUT_FACE = 6
# After a regrid, owners stay if that is only so much worse than a fresh start, and they were not far out of balance.
_IMBALANCE_SLACK, _CUT_SLACK, _MOST_TO_MEND = 0.02, 1.3, 1.5


class Partition(NamedTuple):
    """The given boxes in order, a few of them perhaps split; the part of each; and the box it came from."""

    boxes: Boxes
    parts: Indices
    origin: Indices


def partition(
    boxes: Boxes,
    count: int,
    *,
    period: ArrayLike = (0, 0, 0),
    method: str = "metis",
    weights: ArrayLike | None = None,
    alignment: ArrayLike | None = None,
) -> Partition:
    """Share boxes among `count` parts of near-equal weight (by default, cells) with little surface between them.

    From `BOXES_PER_RANK` boxes per part up, boxes are split at multiples of `alignment` if nothing else keeps the
    imbalance within `IMBALANCE_BOUND`. That fails only for boxes too small to split, or with no `alignment`.
    """
    graph = BoxGraph(boxes, period, _checked_weights(boxes, weights))
    everyone = np.arange(len(boxes))
    if count == 1 or len(boxes) <= count:
        return Partition(boxes, everyone % count, everyone)
    parts = _best_parts(graph, count, method)
    if len(boxes) < BOXES_PER_RANK * count or _within_bound(graph, parts, count):
        return Partition(boxes, parts, everyone)
    # Whole boxes come before a short cut: the same boxes give the same bits on any rank count.
    scattered = _mended(graph, by_weight(graph, count), count)
    if _within_bound(graph, scattered, count):
        return Partition(boxes, scattered, everyone)
    split = None if alignment is None else _split_to_fit(graph, parts, count, method, alignment)
    return split or Partition(boxes, parts, everyone)


def match_ranks(count: int, parts: Indices, ranks: Indices, overlap: ArrayLike) -> Indices:
    """A different rank for each part, chosen greedily to maximise the overlap with a given affinity.

    Entry i says that overlap[i] is gained if parts[i] goes to ranks[i]; repeated pairs add up. The affinity may be
    for the owners of parent boxes, or for the owners of the same cells before a regrid.
    """
    if count == 1:
        return np.zeros(1, dtype=np.int64)
    codes, pair = np.unique(parts * count + ranks, return_inverse=True)
    gains = np.bincount(pair, np.asarray(overlap, dtype=np.float64))
    rank_of_part, free = [-1] * count, [True] * count
    for code in codes[np.argsort(-gains, kind="stable")].tolist():
        part, rank = divmod(code, count)
        if rank_of_part[part] < 0 and free[rank]:
            rank_of_part[part], free[rank] = rank, False
    result = np.array(rank_of_part, dtype=np.int64)
    result[result < 0] = np.flatnonzero(free)
    return result


def kept_if_as_good(
    boxes: Boxes, count: int, earlier: Indices, fresh: Indices, *, period: ArrayLike, weights: ArrayLike | None
) -> Indices:
    """The `earlier` owners, mended, unless the `fresh` ones are clearly better. A box that had none has -1."""
    graph, kept = BoxGraph(boxes, period, _checked_weights(boxes, weights)), earlier.copy()
    while len(new := np.flatnonzero(kept < 0)):
        member, neighbour, _ = graph.edges_of(new)
        if not (is_known := kept[neighbour] >= 0).any():
            kept[new] = fresh[new]
        kept[new[member[is_known]]] = kept[neighbour[is_known]]
    if imbalance(kept, graph.weights, count) > _MOST_TO_MEND:
        return fresh
    kept = _mended(graph, kept, count)
    is_balanced = imbalance(kept, graph.weights, count) <= imbalance(fresh, graph.weights, count) + _IMBALANCE_SLACK
    return kept if is_balanced and graph.cut_cost(kept) <= _CUT_SLACK * graph.cut_cost(fresh) else fresh


def _checked_weights(boxes: Boxes, weights: ArrayLike | None) -> NDArray[np.float64]:
    if weights is None:
        return volumes(boxes).astype(np.float64)
    given = np.asarray(weights, dtype=np.float64)
    if given.shape != (len(boxes),) or not (np.isfinite(given) & (given >= 0)).all() or not given.any():
        raise InputError(f"weights must be {len(boxes)} finite numbers, one per box, none negative and not all zero")
    return np.asarray(given / given.max())


def _within_bound(graph: BoxGraph, parts: Indices, count: int) -> bool:
    return imbalance(parts, graph.weights, count) <= IMBALANCE_BOUND


def _mended(graph: BoxGraph, parts: Indices, count: int) -> Indices:
    return mend(graph, parts, count, goal=_IMBALANCE_GOAL, bound=IMBALANCE_BOUND)


def _best_parts(graph: BoxGraph, count: int, method: str) -> Indices:
    if method == "curve":
        return _mended(graph, by_curve(graph, count), count)
    # METIS leaves ragged parts on regular grids, where plain bisection finds boxes that merge into few blocks.
    bisected = _mended(graph, by_bisection(graph, count), count)
    from_metis = by_metis(graph, count) if suits_metis(graph, count) else None
    if from_metis is None:
        return bisected
    cells = float(volumes(graph.boxes).sum())

    def cost(parts: Indices) -> tuple[float, float]:
        excess = imbalance(parts, graph.weights, count)
        return max(excess, IMBALANCE_BOUND), excess + _CELLS_PER_CUT_FACE * graph.cut_cost(parts) / cells

    return min(bisected, _mended(graph, from_metis, count), key=cost)


def _split_to_fit(graph: BoxGraph, parts: Indices, count: int, method: str, alignment: ArrayLike) -> Partition | None:
    origin = np.arange(len(graph.boxes))
    mean_load = graph.weights.sum() / count
    if graph.weights.max() > IMBALANCE_BOUND * mean_load:
        # The parts were shaped around boxes that fit in none of them, so start afresh.
        while (bulky := (graph.weights > mean_load / 4) & can_halve(graph.boxes, alignment)).any():
            graph, source = _halved(graph, bulky, alignment)
            origin = origin[source]
        parts = _best_parts(graph, count, method)

    while not _within_bound(graph, parts, count):
        loads = loads_of(parts, graph.weights, count)
        overloaded = loads * count / loads.sum() > IMBALANCE_BOUND
        eligible = (overloaded[parts] & can_halve(graph.boxes, alignment)).nonzero()[0]
        if not len(eligible):
            return None
        eligible = eligible[np.argsort(-graph.weights[eligible], kind="stable")]
        heaviest_of_part = np.zeros(len(parts), dtype=bool)
        heaviest_of_part[eligible[np.unique(parts[eligible], return_index=True)[1]]] = True
        graph, source = _halved(graph, heaviest_of_part, alignment)
        origin, parts = origin[source], _mended(graph, parts[source], count)
    return Partition(graph.boxes, parts, origin)


def _halved(graph: BoxGraph, chosen: NDArray[np.bool_], alignment: ArrayLike) -> tuple[BoxGraph, Indices]:
    boxes, source = halve(graph.boxes, chosen, alignment)
    density = graph.weights / volumes(graph.boxes)
    return BoxGraph(boxes, graph.period, density[source] * volumes(boxes)), source
