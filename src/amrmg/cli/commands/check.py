"""`amrmg check`."""

from __future__ import annotations

from argparse import Namespace

from amrmg.case.reader import load_case
from amrmg.cli.console import in_bytes, say
from amrmg.cli.warning_lines import printing_warnings
from amrmg.engines import estimate_bytes
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.warning_log import WarningLog


def execute(arguments: Namespace, comm: Communicator) -> None:
    with printing_warnings(comm):
        _check(arguments, comm)


def _check(arguments: Namespace, comm: Communicator) -> None:
    case = load_case(arguments.case, arguments.settings, comm)
    WarningLog(comm).add(*case.slips())
    ranks = arguments.ranks or comm.size
    with comm.together():
        mesh = case.simulate_mesh(ranks)
    memory = estimate_bytes(case.equations, mesh, in_time=case.time is not None)
    say(f"{arguments.case or 'The built-in case'} is valid\n\n{mesh}\n")
    say(f"Memory for the solver's arrays: up to {in_bytes(memory.max())} per rank, {in_bytes(memory.sum())} in all")
    say("Jumps and thin cells take more, and GMRES adds 16 bytes per cell for each cycle that it remembers.")
    if case.input:
        say(f"{case.input.describe(mesh)}\nIts fields in expressions: {', '.join(case.input.names)}")
    if case.adapt is not None:
        say("These figures are for the first mesh; [adapt] will refine it.")
