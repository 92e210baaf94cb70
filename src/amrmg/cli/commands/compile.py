"""`amrmg compile`."""

from __future__ import annotations

import time
from argparse import Namespace

from amrmg.cli.console import say
from amrmg.kernels import comparing, refining  # noqa: F401  (declares their kernels)
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.compilation import compile_kernels


def execute(arguments: Namespace, comm: Communicator) -> None:
    say("Compiling the kernels that are not in the cache")
    compile_kernels(comm)
    say(f"Kernels ready after {time.perf_counter() - arguments.started:.1f} s")
