"""Evening out a partition by moving and swapping boxes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from amrmg.geometry.boxes import Indices
from amrmg.parallel.partition_graph import BoxGraph

_SWAP_PARTNERS = 16
# A step must gain more than this share of a load, or round-off could make steps go in circles.
_LEAST_GAIN = 1e-9


def loads_of(parts: Indices, weights: ArrayLike, count: int) -> NDArray[np.float64]:
    return np.bincount(parts, np.asarray(weights, dtype=np.float64), count).astype(np.float64)


def imbalance(parts: Indices, weights: ArrayLike, count: int) -> float:
    """The largest load over the mean."""
    loads = loads_of(parts, weights, count)
    return float(loads.max() * count / loads.sum())


def mend(graph: BoxGraph, parts: Indices, count: int, *, goal: float, bound: float) -> Indices:
    """Lighten the heaviest part until the imbalance is down to `goal` or no step helps.

    Above `bound` any move or swap will do. Below it, boxes move only to parts that they touch.
    """
    if imbalance(parts, graph.weights, count) <= goal:
        return parts
    mender = _Mender(graph, parts, count)
    while True:
        heaviest = int(mender.loads.argmax())
        excess = mender.loads[heaviest] * count / mender.total
        if excess <= goal:
            break
        urgent = excess > bound
        if not (mender.move_from(heaviest, anywhere=urgent) or (urgent and mender.swap_from(heaviest))):
            break
    return mender.parts


class _Mender:
    """Every step leaves both parts lighter than the heavier one was, so mending comes to an end."""

    def __init__(self, graph: BoxGraph, parts: Indices, count: int) -> None:
        self.graph = graph
        self.parts = parts.copy()
        self.loads = loads_of(parts, graph.weights, count)
        self.total = float(self.loads.sum())
        order = parts.argsort(kind="stable")
        self.members = np.split(order, parts[order].searchsorted(np.arange(1, count)))

    def move_from(self, source: int, *, anywhere: bool) -> bool:
        """Give away the box that harms the cut least for its weight: to a neighbour if one has room."""
        members = self.members[source]
        weights = self.graph.weights[members]
        member, neighbour, cost = self.graph.edges_of(members)
        target = self.parts[neighbour]
        attachment = np.bincount(member, cost * (target == source), len(members))

        allowed = self._helps(source, target, weights[member])
        if allowed.any():
            codes, move = np.unique(member[allowed] * len(self.loads) + target[allowed], return_inverse=True)
            member, target = np.divmod(codes, len(self.loads))
            harm = attachment[member] - np.bincount(move, cost[allowed])
        else:
            lightest = np.array([self.loads.argmin()])
            member = self._helps(source, lightest, weights).nonzero()[0]
            target, harm = lightest.repeat(len(member)), attachment[member]
            if not (anywhere and len(member)):
                return False
        best = np.lexsort((self.loads[target], harm / weights[member]))[0]
        self._give(int(members[member[best]]), int(target[best]))
        return True

    def swap_from(self, source: int) -> bool:
        """Trade a box for a lighter one of a light part, choosing the trade that levels the two best."""
        partners = self.loads.argsort(kind="stable")[:_SWAP_PARTNERS]
        theirs = np.concatenate([self.members[part] for part in partners])
        ours = self.members[source]
        ours = ours[self.graph.weights[ours].argsort(kind="stable")]
        their_weights, our_weights = self.graph.weights[theirs], self.graph.weights[ours]
        target = self.parts[theirs]
        room = self.loads[source] - self.loads[target]
        above_ideal = our_weights.searchsorted(their_weights + room / 2)
        offers = np.clip([above_ideal - 1, above_ideal], 0, len(ours) - 1)
        shifted = our_weights[offers] - their_weights
        gain = np.minimum(shifted, room - shifted)
        if not (gain > _LEAST_GAIN * self.loads[source]).any():
            return False
        offer, taken = np.unravel_index(gain.argmax(), gain.shape)
        self._give(int(ours[offers[offer, taken]]), int(target[taken]))
        self._give(int(theirs[taken]), source)
        return True

    def _helps(self, source: int, targets: Indices, shifted: NDArray[np.float64]) -> NDArray[np.bool_]:
        room = self.loads[source] - self.loads[targets]
        return np.asarray(np.minimum(shifted, room - shifted) > _LEAST_GAIN * self.loads[source])

    def _give(self, box: int, target: int) -> None:
        source = self.parts[box]
        self.parts[box] = target
        self.loads[source] -= self.graph.weights[box]
        self.loads[target] += self.graph.weights[box]
        self.members[source] = self.members[source][self.members[source] != box]
        self.members[target] = np.append(self.members[target], box)
