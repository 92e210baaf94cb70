"""Loading kernels so that one process per node compiles and the others read its cache."""

from __future__ import annotations

from collections.abc import Iterable
from time import perf_counter
from typing import Any

import numpy as np

from amrmg.kernels import compiled, convection, diffusion, marching, regions, sides, sweeps, transfers, vectors  # noqa: F401
from amrmg.parallel.communicator import Communicator


def load_kernels(comm: Communicator, groups: Iterable[str], precisions: Iterable[Any] = (np.float64,)) -> float:
    """Collective. Returns the seconds that it took."""
    started = perf_counter()
    wanted = compiled.missing(list(groups), precisions)
    if comm.max(len(wanted)):
        for turn in (comm.node_rank == 0, comm.node_rank != 0):
            for kernel, signature in wanted if turn else ():
                kernel.compile(signature)
            comm.barrier()
    return perf_counter() - started


def compile_kernels(comm: Communicator) -> None:
    load_kernels(comm, compiled.groups(), (np.float32, np.float64))
