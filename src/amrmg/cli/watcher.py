"""Naming a rank that dies without a word, as under the kernel's out-of-memory killer.

srun and Open MPI do this themselves, but MPICH's mpirun gives only a process id.
"""

from __future__ import annotations

import faulthandler
import os
import platform
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from amrmg.parallel.communicator import Communicator

_SPEAK_UNLESS_DISMISSED = 'read -r _ || echo "$0" >&2'


@contextmanager
def watched(comm: Communicator) -> Iterator[None]:
    """If this process dies within the block, a shell that it left reading a pipe says so.

    The launcher then kills the other ranks together with their shells, so only the first death is told.
    """
    watcher = _start(comm) if comm.size > 1 and "HYDI_CONTROL_FD" in os.environ else None
    if not faulthandler.is_enabled():
        faulthandler.enable(2)
    try:
        yield
    finally:
        if watcher is not None:
            watcher.communicate(b"dismissed\n")


def _start(comm: Communicator) -> subprocess.Popen[bytes] | None:
    message = (
        f"amrmg: rank {comm.rank} of {comm.size} (process {os.getpid()} on {platform.node()}) was killed; "
        "if not by you, it probably ran out of memory"
    )
    with suppress(OSError):
        # The shell inherits the rank's line to the launcher, which therefore hears the message before the death.
        return subprocess.Popen(
            ["/bin/sh", "-c", _SPEAK_UNLESS_DISMISSED, message], stdin=subprocess.PIPE, close_fds=False
        )
    return None
