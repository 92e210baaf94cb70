"""A precomputed copy of boxes between two distributed arrays: one message per pair of ranks."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from amrmg.kernels.compiled import Indices, Reals, Table
from amrmg.kernels.regions import copy_regions
from amrmg.kernels.simd import padded
from amrmg.kernels.tables import ADDS, COUNT, SOURCE, TARGET
from amrmg.parallel.communicator import Communicator, load_mpi
from amrmg.parallel.program import perform, perform_shared

Message = tuple[int, int, int]  # peer, and start and stop in the buffer

_unused_requests: list[Any] = []


def _packed(regions: Table, side: int, starts: Indices) -> Table:
    """The regions with one side replaced by dense storage at `starts`."""
    result = regions.copy()
    result[:, side] = starts
    result[:, side + 1] = regions[:, COUNT]
    result[:, side + 2] = regions[:, COUNT] * regions[:, COUNT + 1]
    if side == TARGET:
        result[:, ADDS] = 0
    return result


def _sizes(regions: Table) -> Indices:
    return regions[:, COUNT] * regions[:, COUNT + 1] * regions[:, COUNT + 2]


def _free(requests: list[Any], owner: int) -> None:
    """The garbage collector may call this on a thread that must not use MPI; a later call then does the work."""
    _unused_requests.extend(requests)
    if threading.get_ident() == owner and not load_mpi().Is_finalized():
        with suppress(IndexError):
            while True:
                _unused_requests.pop().Free()


class _Packing(NamedTuple):
    """Regions with one `side` in the buffer, and the start and length of the message that each is part of."""

    regions: Table
    side: int
    messages: Table

    def for_array(self, number: int, count: int) -> Table:
        """Where each message holds `count` arrays, one after the other."""
        regions, (starts, lengths) = self.regions.copy(), self.messages.T
        regions[:, self.side] += (count - 1) * starts + number * lengths
        return regions


class _Channel:
    """A buffer for `count` arrays, with persistent requests for its messages."""

    def __init__(self, plan: CopyPlan, dtype: Any, count: int) -> None:
        comm, buffer = plan.comm, padded(count * plan.length, dtype)
        self.comm, self.buffer = comm, buffer
        self._packs, self._unpacks = ([each.for_array(n, count) for n in range(count)] for each in plan.packings)
        receives, sends = (
            [(buffer[count * start : count * stop], peer, 0) for peer, start, stop in messages]
            for messages in (plan.receives, plan.sends)
        )
        self._requests = [comm.handle.Recv_init(*each) for each in receives]
        self._requests += [comm.handle.Send_init(*each) for each in sends]
        self._messages, self._bytes = len(sends), sum(part.nbytes for part, _, _ in sends)
        self._start_all = load_mpi().Prequest.Startall
        weakref.finalize(self, _free, self._requests, threading.get_ident())

    def send(self, sources: Sequence[Reals]) -> None:
        for regions, source in zip(self._packs, sources, strict=True):
            copy_regions(regions, source, self.buffer)
        self._start_all(self._requests)
        self.comm.messages_sent += self._messages
        self.comm.bytes_sent += self._bytes

    def receive(self, targets: Sequence[Reals]) -> None:
        self.comm.wait(self._requests)
        for regions, target in zip(self._unpacks, targets, strict=True):
            copy_regions(regions, self.buffer, target)


class CopyPlan:
    """`regions` lists every copy that this rank takes part in, in an order that all ranks agree on."""

    def __init__(self, comm: Communicator, regions: Table, senders: Indices, receivers: Indices) -> None:
        self.comm, self._given = comm, (regions, senders, receivers)
        sending, receiving = senders == comm.rank, receivers == comm.rank
        self.incoming = regions[receiving]
        self.sends: list[Message] = []
        self.receives: list[Message] = []
        self._channels: dict[Any, _Channel] = {}
        self.length = 0  # of the buffer
        direct = sending & receiving
        if not sending.all():
            # Additions to one cell must keep their order whoever sends them, so local ones wait in the buffer too.
            direct &= regions[:, ADDS] == 0
        self._direct = regions[direct]
        if not direct.all():
            places = np.zeros((len(regions), 3), dtype=np.int64)
            self._reserve(regions, places, sending & ~direct, receivers, self.sends)
            self._reserve(regions, places, ~sending, senders, self.receives)
            self.packings = [
                _Packing(_packed(regions[chosen], side, places[chosen, 0]), side, places[chosen, 1:])
                for side, chosen in ((TARGET, sending & ~direct), (SOURCE, receiving & ~direct))
            ]
        self.idle = len(regions) == 0

    def stacked(self, count: int, size: int) -> CopyPlan:
        """The same copies for `count` arrays of this size laid end to end, in the same messages."""
        regions, senders, receivers = self._given
        repeated = np.tile(regions, (count, 1))
        repeated[:, [SOURCE, TARGET]] += size * np.arange(count).repeat(len(regions))[:, None]
        return CopyPlan(self.comm, repeated, np.tile(senders, count), np.tile(receivers, count))

    def _reserve(self, regions: Table, places: Table, chosen: Any, peers: Indices, messages: list[Message]) -> None:
        """`places` gets each chosen region's start in the buffer, and the start and length of its message."""
        members = np.flatnonzero(chosen)
        members = members[np.argsort(peers[members], kind="stable")]
        bounds = self.length + np.concatenate([[0], _sizes(regions[members]).cumsum()])
        ranks, firsts, message = np.unique(peers[members], return_index=True, return_inverse=True)
        edges = bounds[[*firsts, len(members)]]
        places[members] = np.column_stack([bounds[:-1], edges[message], np.diff(edges)[message]])
        listed = zip(ranks.tolist(), edges[:-1].tolist(), edges[1:].tolist(), strict=True)
        messages += [each for each in listed if each[0] != self.comm.rank]
        self.length = int(bounds[-1])

    def _channel(self, arrays: Sequence[Reals]) -> _Channel:
        key = arrays[0].dtype, len(arrays)
        if key not in self._channels:
            self._channels[key] = _Channel(self, *key)
        return self._channels[key]

    def _send(self, sources: Sequence[Reals]) -> None:
        self._channel(sources).send(sources)

    def _receive(self, targets: Sequence[Reals]) -> None:
        self._channel(targets).receive(targets)

    def start(self, source: Reals) -> None:
        if self.length:
            perform_shared(self._send, source)

    def finish(self, source: Reals, target: Reals) -> None:
        if len(self._direct):
            perform(copy_regions, self._direct, source, target)
        if self.length:
            perform_shared(self._receive, target)

    def run(self, source: Reals, target: Reals) -> None:
        self.start(source)
        self.finish(source, target)

    def start_each(self, sources: Sequence[Reals]) -> None:
        """This and the next two take several arrays, in the same messages. No program can record them."""
        if self.length:
            self._send(sources)

    def finish_each(self, sources: Sequence[Reals], targets: Sequence[Reals]) -> None:
        for source, target in zip(sources, targets, strict=True):
            copy_regions(self._direct, source, target)
        if self.length:
            self._receive(targets)

    def run_each(self, sources: Sequence[Reals], targets: Sequence[Reals]) -> None:
        self.start_each(sources)
        self.finish_each(sources, targets)


class Snapshot:
    """Keeps the cells that a plan writes, to put them back bit for bit."""

    def __init__(self, plan: CopyPlan) -> None:
        sizes = _sizes(plan.incoming)
        self._restore = _packed(plan.incoming, SOURCE, sizes.cumsum() - sizes)
        self._restore[:, ADDS] = 0
        self._take = self._restore.copy()
        self._take[:, SOURCE:TARGET], self._take[:, TARGET:COUNT] = (
            self._restore[:, TARGET:COUNT],
            self._restore[:, SOURCE:TARGET],
        )
        self._values = padded(int(sizes.sum()), np.float64)

    def take(self, array: Reals) -> None:
        perform(copy_regions, self._take, array, self._values)

    def restore(self, array: Reals) -> None:
        perform(copy_regions, self._restore, self._values, array)
