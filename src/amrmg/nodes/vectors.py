"""Lists of nodes as vectors for GMRES."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from amrmg.kernels.compiled import Doubles
from amrmg.parallel.communicator import Communicator
from amrmg.spaces.reductions import Arrays


class NodeVectors:
    """The `followers` are mixed like the nodes, but have no part in the products."""

    def __init__(self, comm: Communicator, arrays: Arrays, followers: Arrays = ()) -> None:
        self.comm, self.count = comm, int(comm.sum(sum(map(len, arrays)))[0])
        self.arrays: Arrays = [*arrays, *followers]

    def largest(self, vector: Arrays) -> float:
        return self.comm.max(abs(np.concatenate(vector)).max(initial=0))

    def products(self, vector: Arrays, others: Sequence[Arrays], bound: float) -> Doubles:
        """Rounding the terms to two fixed grids makes their sums exact."""
        coarse = math.ldexp(1.5, math.frexp(bound)[1] + 2)
        fine, joined, parts = math.ldexp(coarse, self.count.bit_length() - 50), np.concatenate(vector), []
        for other in others:
            terms = joined * np.concatenate(other)
            leading = (terms + coarse) - coarse
            parts.append((leading.sum(), ((terms - leading + fine) - fine).sum()))
        return self.comm.sum(parts).sum(axis=1)

    def add(self, vector: Arrays, factor: float) -> None:
        for array, change in zip(self.arrays, vector, strict=True):
            array += factor * change
