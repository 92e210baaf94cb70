"""Fetching scattered entries of a distributed list, which are known by integer keys."""

from __future__ import annotations

import numpy as np

from amrmg.kernels.compiled import Doubles, Indices
from amrmg.parallel.communicator import Communicator

_TAG = 1  # copy plans use 0


def _runs(counts: Indices) -> list[tuple[int, slice]]:
    stops = counts.cumsum()
    return [(peer, slice(stops[peer] - counts[peer], stops[peer])) for peer in np.flatnonzero(counts).tolist()]


class Halo:
    """An *extended* array holds this rank's entries, then the `foreign` ones, then a zero. Collective.

    `own` is sorted, and `foreign` is sorted by `owners`.
    """

    def __init__(self, comm: Communicator, own: Indices, foreign: Indices, owners: Indices) -> None:
        self.comm, self.own, self.size = comm, len(own), len(own) + len(foreign) + 1
        wanted = np.bincount(owners, minlength=comm.size)
        asked, keys = np.zeros_like(wanted), foreign
        if comm.size > 1:
            comm.wait([comm.handle.Ialltoall(wanted, asked)])
            keys = np.empty(asked.sum(), dtype=np.int64)
            comm.wait([comm.handle.Ialltoallv([foreign, wanted.tolist()], [keys, asked.tolist()])])
        self._sends = [(peer, np.searchsorted(own, keys[run])) for peer, run in _runs(asked)]
        self._receives = _runs(wanted)

    def share(self, extended: Doubles) -> None:
        """Bring the foreign entries, or rows of a table, up to date."""
        if self._sends or self._receives:
            comm, foreign = self.comm, extended[self.own :]
            outgoing = [(peer, extended[places]) for peer, places in self._sends]
            requests = [comm.handle.Irecv(foreign[run], peer, _TAG) for peer, run in self._receives]
            comm.wait(requests + [comm.handle.Isend(values, peer, _TAG) for peer, values in outgoing])
            comm.messages_sent += len(outgoing)
            comm.bytes_sent += sum(values.nbytes for _, values in outgoing)

    def extended(self, values: Doubles) -> Doubles:
        result = np.empty(self.size)
        result[: self.own], result[-1] = values, 0.0
        self.share(result)
        return result
