"""One rank of a large run, played by this process: its plans are the real ones, and its messages go nowhere."""

from __future__ import annotations

import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

import amrmg
from amrmg.mesh.hierarchy import SimulatedRanks, from_layouts
from amrmg.mesh.layout import LevelLayout
from amrmg.mesh.settings import MeshSettings
from amrmg.parallel.communicator import load_mpi

NESTED = [amrmg.Refinement(1, [0.25] * 3, [0.75] * 3), amrmg.Refinement(2, [0.375] * 3, [0.625] * 3)]
# A lone rank cannot learn of walls that it does not touch. A reaction as large as the Poisson problem's lowest
# eigenvalue leads every rank to the method that the whole run would choose.
EQUATION = amrmg.Equation(source=1, reaction=30, boundary=amrmg.Dirichlet(0))


class _Wire:
    """Stands in for an MPI communicator: every peer is MPI's null process."""

    def Send_init(self, buffer: np.ndarray, _peer: int, tag: int) -> Any:
        return load_mpi().COMM_SELF.Send_init(buffer, load_mpi().PROC_NULL, tag)

    def Recv_init(self, buffer: np.ndarray, _peer: int, tag: int) -> Any:
        return load_mpi().COMM_SELF.Recv_init(buffer, load_mpi().PROC_NULL, tag)


class LoneRank(SimulatedRanks):
    """Counts what it is asked to send, wait for and reduce. A reduction returns its own contribution."""

    def __init__(self, ranks: int, rank: int = 0) -> None:
        super().__init__(ranks, rank)
        self.handle = _Wire()

    def wait(self, requests: list[Any]) -> None:
        self.waits += bool(requests)
        load_mpi().Request.Waitall(requests)

    def _reduce(self, values: Any, operation: str) -> np.ndarray:
        self.reductions += 1
        return np.array(values, ndmin=1)

    def barrier(self) -> None:
        pass

    def broadcast(self, value: Any, root: int = 0) -> Any:
        return value

    def allgather(self, value: Any) -> list[Any]:
        return [value]


def three_levels(size: int, ranks: int, **settings: Any) -> amrmg.Hierarchy:
    """The benchmark's mesh with size^3 cells on each level, shared among simulated ranks."""
    return amrmg.Hierarchy([0] * 3, [1] * 3, [size] * 3, refine=NESTED, comm=SimulatedRanks(ranks), **settings)


def as_seen_by(rank: int, mesh: amrmg.Hierarchy) -> amrmg.Hierarchy:
    settings = MeshSettings.checked(mesh.domain, 2, mesh.max_box, mesh.partitioner)
    layouts = [LevelLayout(level.boxes.copy(), level.owners.copy(), level.parents.copy()) for level in mesh.levels]
    return from_layouts(settings, layouts, LoneRank(mesh.comm.size, rank))


def sample_ranks(mesh: amrmg.Hierarchy) -> list[int]:
    """The ranks that hold the coarsest grids, the domain's centre on level 0, and the most of the finest boxes."""
    base = mesh.levels[0]
    central = abs(base.boxes.sum(axis=1) - base.shape).sum(axis=1).argmin()
    return sorted(
        {int(base.owners.min()), int(base.owners[central]), int(np.bincount(mesh.levels[-1].owners).argmax())}
    )


@dataclass(frozen=True)
class Traffic:
    """What one rank does in one cycle, the residual and its norm included."""

    seconds: float
    messages: int
    sent_bytes: int
    waits: int
    reductions: int


def traffic_per_cycle(mesh: amrmg.Hierarchy, repeats: int) -> Traffic:
    comm, marks, cycles = mesh.comm, [], []

    def mark(*_: Any) -> None:
        marks.append([time.process_time(), comm.messages_sent, comm.bytes_sent, comm.waits, comm.reductions])

    solver = amrmg.Solver(EQUATION, mesh, max_cycles=1, rtol=0, cycle="V")
    for _ in range(repeats):
        with suppress(amrmg.ConvergenceError):
            solver.solve(monitor=mark)
        cycles.append(np.subtract(marks[-1], marks[-2]))
    seconds, *counts = np.min(cycles, axis=0)
    return Traffic(seconds, *map(int, counts))
