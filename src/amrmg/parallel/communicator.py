"""The few MPI operations that amrmg needs, and their one-process forms."""

from __future__ import annotations

import math
import os
import pickle
import threading
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from amrmg.errors import InputError
from amrmg.parallel import launcher
from amrmg.parallel.mpi_library import load_mpi as load_mpi
from amrmg.parallel.mpi_library import raise_errors_of

T = TypeVar("T")

_YIELDS_BEFORE_SLEEP = 50
_BY_ITSELF = nullcontext()
_FAILED_RANK = "raised on rank "
# Threads of one process may each run a solve. Finding the default communicator is then their only use of MPI.
_ONE_THREAD_AT_A_TIME = threading.Lock()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def failed_rank(problem: BaseException) -> int | None:
    """Where an error that `together` passed to all ranks arose."""
    notes = [note for note in getattr(problem, "__notes__", ()) if note.startswith(_FAILED_RANK)]
    return int(notes[0].removeprefix(_FAILED_RANK)) if notes else None


class Communicator:
    """A private duplicate of an MPI communicator. Every method but `wait` and `abort` is collective."""

    def __init__(self, handle: Any = None) -> None:
        self.handle = handle
        self.rank: int = 0 if handle is None else handle.Get_rank()
        self.size: int = 1 if handle is None else handle.Get_size()
        self.node_size = 1
        self.crowded = True
        self.messages_sent = self.bytes_sent = 0
        self.waits = 0  # for a round of messages or for a collective: each costs the network's latency
        self.reductions = 0  # those of the waits
        self.kept: dict[object, Any] = {}  # what all ranks have built alike, and is freed with the communicator
        if self.size > 1:
            self._survey_node()

    @classmethod
    def of(cls, comm: Any = None) -> Communicator:
        """The communicator for a host's mpi4py `comm`; by default, for all processes."""
        if isinstance(comm, Communicator):
            return comm
        if comm is None:
            with _ONE_THREAD_AT_A_TIME:
                mpi = None if launcher.serial_requested() else load_mpi()
                return _alone() if mpi is None else cls.of(mpi.COMM_WORLD)
        mpi = load_mpi()
        if mpi is None or not isinstance(comm, mpi.Intracomm) or comm == mpi.COMM_NULL:
            raise InputError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
        # One duplicate per host communicator, freed with it, so that rebuilding meshes leaks none.
        known = comm.Get_attr(_attribute_key())
        if known is None:
            if comm == mpi.COMM_WORLD and not launcher.serial_requested():
                launcher.require_connected(mpi)
            handle, request = comm.Idup()
            _wait_politely([request])
            raise_errors_of(handle)
            known = cls(handle)
            comm.Set_attr(_attribute_key(), known)
        return cast("Communicator", known)

    def _survey_node(self) -> None:
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else range(usable_cores())
        host = load_mpi().Get_processor_name()
        everyone = self.allgather((host, cores))
        here = [rank for rank, (name, _) in enumerate(everyone) if name == host]
        self.node_size = len(here)
        self.crowded = len(here) > len({core for rank in here for core in everyone[rank][1]})

    def wait(self, requests: list[Any]) -> None:
        self.waits += 1
        if self.crowded:
            _wait_politely(requests)
        else:
            load_mpi().Request.Waitall(requests)

    def barrier(self) -> None:
        """Wait without spinning, since the rank being waited for may need the core."""
        if self.size > 1:
            _wait_politely([self.handle.Ibarrier()])

    def _reduce(self, values: Any, operation: str) -> NDArray[Any]:
        result = np.array(values, ndmin=1)
        if self.size > 1:
            mpi = load_mpi()
            self.reductions += 1
            self.wait([self.handle.Iallreduce(mpi.IN_PLACE, result, getattr(mpi, operation))])
        return result

    def sum(self, values: Any) -> NDArray[Any]:
        """Elementwise sum. Its rounding depends on the rank count unless the sum is exact."""
        return self._reduce(values, "SUM")

    def maxima(self, values: Any) -> NDArray[np.float64]:
        """Elementwise maximum. NaN counts as infinity, because MPI's maximum may drop it."""
        array = np.array(values, dtype=np.float64, ndmin=1)
        np.fmin(array, np.inf, out=array)
        return array if self.size == 1 else self._reduce(array, "MAX")

    def max(self, value: float | np.generic) -> float:
        if self.size == 1:
            return float(value) if value == value else math.inf
        return float(self.maxima(value)[0])

    def broadcast(self, value: T, root: int = 0) -> T:
        if self.size == 1:
            return value
        payload = bytearray(pickle.dumps(value) if self.rank == root else b"")
        length = np.array([len(payload)])
        self.wait([self.handle.Ibcast(length, root)])
        if self.rank != root:
            payload = bytearray(int(length[0]))
        self.wait([self.handle.Ibcast(payload, root)])
        return value if self.rank == root else cast("T", pickle.loads(payload))

    def allgather(self, value: T) -> list[T]:
        if self.size == 1:
            return [value]
        payload = pickle.dumps(value)
        lengths = np.empty(self.size, dtype=np.int64)
        length = np.array([len(payload)], dtype=np.int64)
        self.wait([self.handle.Iallgather(length, lengths)])
        joined = bytearray(int(lengths.sum()))
        self.wait([self.handle.Iallgatherv(payload, [joined, lengths.tolist()])])
        ends = np.cumsum(lengths)
        return [pickle.loads(joined[end - size : end]) for size, end in zip(lengths, ends, strict=True)]

    def gather(self, value: T) -> list[T]:
        """Every rank's value on rank 0, and an empty list on the others."""
        if self.size == 1:
            return [value]
        payload = pickle.dumps(value)
        lengths = np.zeros(self.size, dtype=np.int64)
        length = np.array([len(payload)], dtype=np.int64)
        self.wait([self.handle.Igather(length, lengths)])
        joined = bytearray(int(lengths.sum()))
        self.wait([self.handle.Igatherv(payload, [joined, lengths.tolist()] if self.rank == 0 else None)])
        ends = np.cumsum(lengths)
        return [pickle.loads(joined[end - size : end]) for size, end in zip(lengths, ends, strict=True) if size]

    def together(self) -> AbstractContextManager[None]:
        """Run code that does not communicate; if it fails on any rank, raise that error on all."""
        return _BY_ITSELF if self.size == 1 else self._sharing_errors()

    @contextmanager
    def _sharing_errors(self) -> Iterator[None]:
        failure: BaseException | None = None
        try:
            yield
        except (Exception, SystemExit) as problem:
            failure = problem
        self._raise_first(failure, self.max(0 if failure is None else self.size - self.rank))

    @contextmanager
    def alike(self, call: str) -> Iterator[list[object]]:
        """As `together`. The plain values that the block adds to the list must also be the same on all ranks."""
        given: list[object] = [call]
        if self.size == 1:
            yield given
            return
        failure: Exception | None = None
        try:
            yield given
        except Exception as problem:
            failure = problem
        code = zlib.crc32(", ".join(map(str, given)).encode())
        failing, highest, minus_lowest = self.maxima([0 if failure is None else self.size - self.rank, code, -code])
        self._raise_first(failure, failing)
        if highest + minus_lowest:
            calls = self.allgather(f"{call}({', '.join(map(str, given[1:]))})")
            other = next(rank for rank, each in enumerate(calls) if each != calls[0])
            raise InputError(
                f"all ranks must make the same call, but rank 0 has {calls[0]} and rank {other} has {calls[other]}"
            )

    def max_together(self, work: Callable[[], float]) -> float:
        """The largest result of `work`, which runs as if `together`, in one reduction for both."""
        if self.size == 1:
            return self.max(work())
        found, failure = 0.0, None
        try:
            found = work()
        except Exception as problem:
            failure = problem
        largest, failing = self.maxima([found, 0 if failure is None else self.size - self.rank])
        self._raise_first(failure, failing)
        return float(largest)

    def _raise_first(self, failure: BaseException | None, ranks_from_first: float) -> None:
        first = self.size - int(ranks_from_first)
        if first == self.size:
            return
        shared = self.broadcast(_portable(failure) if self.rank == first else None, first)
        error = cast("BaseException", failure if self.rank == first else shared)
        if not isinstance(error, InputError):
            error.add_note(f"{_FAILED_RANK}{first}")
        raise error

    def on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 alone, and hand its result or its error to every rank."""
        with self.together():
            result = work() if self.rank == 0 else None
        return cast("T", self.broadcast(result))

    def abort(self, code: int) -> None:
        """End the whole job; for the command line only."""
        if self.size > 1:
            self.handle.Abort(code)


@cache
def _alone() -> Communicator:
    return Communicator()


@cache
def _attribute_key() -> int:
    return int(load_mpi().Comm.Create_keyval(delete_fn=lambda _comm, _key, ours: _free(ours)))


def _free(comm: Communicator) -> None:
    comm.kept.clear()
    comm.handle.free()


def _wait_politely(requests: list[Any]) -> None:
    """MPI libraries spin while they wait, which starves other ranks that share the core."""
    finished = load_mpi().Request.Testall
    attempts = 0
    while not finished(requests):
        attempts += 1
        if attempts < _YIELDS_BEFORE_SLEEP:
            os.sched_yield()
        else:
            time.sleep(min(2e-5 * attempts, 0.02))


def _portable(problem: BaseException | None) -> BaseException | None:
    """The exception itself if it survives pickling, else one with the same text."""
    try:
        pickle.loads(pickle.dumps(problem))
    except Exception:
        return RuntimeError(f"{type(problem).__name__}: {problem}")
    return problem
