"""Many ranks writing their own byte ranges of one file."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from amrmg.parallel.communicator import Communicator, load_mpi

# A byte offset and the contiguous array that belongs there.
Piece = tuple[int, NDArray[Any]]

_LARGEST_WRITE = 2**30  # MPI counts are 32-bit


def write_pieces(comm: Communicator, path: Path, pieces: Iterable[Piece]) -> None:
    """Write each rank's pieces into an existing file and sync it. Collective; a failure is raised on every rank."""
    # MPI-IO reads what comes before a colon as the name of a file system.
    write = _write_directly if comm.size == 1 or ":" in str(path) else _write_through_mpi
    with comm.together():
        write(path, _byte_ranges(pieces))


def _byte_ranges(pieces: Iterable[Piece]) -> Iterator[tuple[int, memoryview]]:
    for offset, values in pieces:
        data = values.data.cast("B")
        for start in range(0, len(data), _LARGEST_WRITE):
            yield offset + start, data[start : start + _LARGEST_WRITE]


def _write_directly(path: Path, ranges: Iterable[tuple[int, memoryview]]) -> None:
    with path.open("r+b") as file:
        for offset, data in ranges:
            file.seek(offset)
            file.write(data)
        file.flush()
        os.fsync(file.fileno())


def _write_through_mpi(path: Path, ranges: Iterable[tuple[int, memoryview]]) -> None:
    mpi = load_mpi()
    status = mpi.Status()
    try:
        # Each rank opens the file alone: a collective open, sync or close would hang if one rank failed.
        file = mpi.File.Open(mpi.COMM_SELF, str(path), mpi.MODE_WRONLY)
        try:
            for offset, data in ranges:
                file.Write_at(offset, [data, mpi.BYTE], status)
                if status.Get_count(mpi.BYTE) != len(data):
                    raise OSError(errno.EIO, "a write was cut short; the disk may be full")
            file.Sync()
        finally:
            file.Close()
    except mpi.Exception as problem:
        raise OSError(errno.EIO, " ".join(problem.Get_error_string().split())) from problem
