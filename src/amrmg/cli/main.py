"""The entry point: runs a command on every rank and turns its outcome into an exit code."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
import time
import traceback
from collections.abc import Sequence
from contextlib import redirect_stdout
from importlib import import_module
from typing import TYPE_CHECKING

from amrmg.cli.arguments import parse_arguments
from amrmg.cli.console import complain, say
from amrmg.errors import ConvergenceError, InputError
from amrmg.parallel import launcher

if TYPE_CHECKING:
    from amrmg.parallel.communicator import Communicator

SUCCESS, INTERNAL_ERROR, BAD_INPUT, NOT_CONVERGED, STOPPED, INTERRUPTED = 0, 1, 2, 3, 75, 130

# A launcher may kill all processes once one has failed, so those with nothing to say wait for the one that has.
_SECONDS_TO_SPEAK = 2.0


def main(argv: Sequence[str] | None = None) -> int:
    started = time.perf_counter()
    if argv is None:
        # Searching Numba's many objects for cycles, as it loads and again at exit, is a sixth of a small run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    # Before NumPy loads: a pool of BLAS threads in every rank would fight the other ranks for the cores.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    from amrmg.cli.watcher import watched
    from amrmg.parallel.communicator import Communicator

    try:
        comm = Communicator.of()
    except InputError as problem:
        return _refuse_set_up(problem, sys.argv[1:] if argv is None else argv)
    with redirect_stdout(sys.stdout if comm.rank == 0 else io.StringIO()):
        try:
            with watched(comm):
                code = _run_command(argv, comm, started)
        except (Exception, KeyboardInterrupt) as problem:
            return _end_job(problem, comm)
    comm.barrier()  # a launcher may kill rank 0, message unsaid, as soon as another rank exits with an error
    return code


def _refuse_set_up(problem: InputError, argv: Sequence[str]) -> int:
    """The processes cannot reach each other, so only the launcher tells which is the first."""
    launch = launcher.current_launch()
    if launch and launch.rank:
        time.sleep(_SECONDS_TO_SPEAK)
        return BAD_INPUT
    if list(argv) == ["doctor"]:
        import_module("amrmg.cli.commands.doctor").describe_installation()
    complain(f"error: {problem}")
    return BAD_INPUT


def _run_command(argv: Sequence[str] | None, comm: Communicator, started: float) -> int:
    """Handles the outcomes that all ranks share."""
    try:
        arguments = parse_arguments(argv)
        arguments.started = started
        if comm.handle is None and arguments.command not in ("init", "config") and not launcher.serial_requested():
            say("No MPI library found: running as one process. Install amrmg's [mpich] extra to use more.")
        # One module per command, imported on demand, since some of them load Numba.
        import_module(f"amrmg.cli.commands.{arguments.command}").execute(arguments, comm)
    except SystemExit as request:
        return int(request.code or SUCCESS)
    except (InputError, ConvergenceError) as problem:
        code = (
            BAD_INPUT
            if isinstance(problem, InputError)
            else STOPPED
            if problem.result.status == "stopped"
            else NOT_CONVERGED
        )
        if comm.rank == 0:
            complain(str(problem) if code == STOPPED else f"error: {problem}")
        return code
    return SUCCESS


def _end_job(problem: BaseException, comm: Communicator) -> int:
    """Handles what may have struck this rank alone, while the others wait for its messages."""
    from amrmg.parallel.communicator import failed_rank

    if failed_rank(problem) not in (None, comm.rank):
        code = BAD_INPUT if isinstance(problem, MemoryError) else INTERNAL_ERROR
        time.sleep(_SECONDS_TO_SPEAK)
    elif isinstance(problem, KeyboardInterrupt):
        code = INTERRUPTED
        if comm.rank == 0:
            complain("interrupted")
    elif isinstance(problem, MemoryError):
        code = BAD_INPUT
        complain(f"error: rank {comm.rank} ran out of memory; use fewer cells or more nodes. {problem}")
    else:
        code = INTERNAL_ERROR
        complain(f"internal error on rank {comm.rank} of {comm.size}:\n{''.join(traceback.format_exception(problem))}")
    if comm.size > 1:
        time.sleep(0.2)  # launchers drop output that they have not forwarded when the abort arrives
    comm.abort(code)
    return code
