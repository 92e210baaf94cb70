"""`amrmg doctor`."""

from __future__ import annotations

import os
import platform
import sys
from argparse import Namespace
from collections import Counter
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from amrmg.cli.console import in_bytes, say
from amrmg.errors import InputError, counted
from amrmg.io.atomic import nearest_existing
from amrmg.io.trial import try_directory
from amrmg.mesh.memory import available_bytes
from amrmg.parallel import launcher
from amrmg.parallel.communicator import Communicator, load_mpi, usable_cores

_REQUIRED = ("numpy", "numba", "scipy", "h5py", "mpi4py", "pymetis")


def execute(arguments: Namespace, comm: Communicator) -> None:
    problems = describe_installation()
    _line("MPI library", "none in use" if comm.handle is None else launcher.library_name(load_mpi()))
    problems += _describe_ranks(comm) + _try_output(arguments.output, comm)
    if not problems:
        _describe_cache(comm)
        say("\nNo problems found")
    else:
        raise InputError("; ".join(problems))


def describe_installation() -> list[str]:
    """What can be told even when MPI will not start. Returns the problems."""
    versions = {name: _version(name) for name in _REQUIRED}
    _line("amrmg", f"{_version('amrmg')} in {Path(__file__).parents[2]}")
    _line("Python", f"{platform.python_version()} at {sys.executable}, on {platform.system()} {platform.machine()}")
    _line("Packages", ", ".join(f"{name} {found or 'missing'}" for name, found in versions.items()))
    ignored = f", ignored since {launcher.SERIAL} is set" if launcher.serial_requested() else ""
    _line("Launcher", f"{launch}{ignored}" if (launch := launcher.current_launch()) else "none")
    return [f"the package {name} is not installed" for name, found in versions.items() if found is None]


def _line(label: str, text: str) -> None:
    say(f"{label:14}{text}")


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:
        return None


def _describe_ranks(comm: Communicator) -> list[str]:
    software = sys.version, _version("amrmg"), _version("numba"), np.__version__
    reports = comm.allgather(
        (platform.node(), comm.crowded and comm.size > 1, usable_cores(), available_bytes(), software)
    )
    hosts, crowded, cores, memory, softwares = zip(*reports, strict=True)
    most = max(Counter(hosts).values())
    _line("Ranks", f"{comm.size} on {counted(len(set(hosts)), 'node')}, up to {most} on one")
    sharing = "; ranks share cores, which slows every solve" if any(crowded) else ""
    _line("Cores", f"at least {min(cores)} open to each rank{sharing}")
    _line("Memory", f"at least {in_bytes(min(memory))} available on each node")
    problems = [
        f"rank {rank} runs other versions than rank 0" for rank, each in enumerate(softwares) if each != softwares[0]
    ]
    return problems[:1]


def _try_output(given: Path | None, comm: Communicator) -> list[str]:
    directory = comm.on_root(lambda: (given or Path()).absolute())
    if given is None and not comm.on_root(lambda: os.access(directory, os.W_OK)):
        _line("Directory", "the current one cannot be written; give --output to `run`, and to `doctor` to try it")
        return []
    try:
        try_directory(directory, comm)
    except InputError as problem:
        _line("Directory", f"{directory} cannot take results")
        return [str(problem)]
    _line("Directory", f"{directory} is writable by {counted(comm.size, 'rank')}, into one file and without locks")
    return []


def _describe_cache(comm: Communicator) -> None:
    from amrmg.kernels import cache
    from amrmg.parallel.compilation import all_variants

    kinds = len(set(comm.allgather(cache.machine())))
    if comm.rank != 0:
        return
    found = [variant.cached_code() is not None for variant in all_variants()]
    advice = "" if all(found) else "; `amrmg compile` adds the rest"
    _line("Kernel cache", f"{sum(found)} of {len(found)} kernels are ready for this processor{advice}")
    for directory in cache.directories():
        existing = nearest_existing(directory)
        _line("", f"{directory} ({'writable' if existing.is_dir() and os.access(existing, os.W_OK) else 'read-only'})")
    if kinds > 1:
        _line("", f"the ranks have {kinds} kinds of processor, and each kind compiles its own")
