"""`amrmg doctor`."""

from __future__ import annotations

import os
import platform
import sys
import tempfile
from argparse import Namespace
from collections import Counter
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import numpy as np

from amrmg.cli.console import counted, in_bytes, say
from amrmg.errors import InputError
from amrmg.mesh.memory import available_bytes
from amrmg.parallel import launcher
from amrmg.parallel.communicator import Communicator, load_mpi, usable_cores

_REQUIRED = ("numpy", "numba", "scipy", "h5py", "mpi4py", "pymetis")


def execute(_: Namespace, comm: Communicator) -> None:
    problems = describe_installation()
    _line("MPI library", "none in use" if comm.handle is None else launcher.library_name(load_mpi()))
    problems += _describe_ranks(comm)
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
    ignored = f", ignored since {launcher.SERIAL} is set" * launcher.serial_requested()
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
    sharing = "; ranks share cores, which slows every solve" * any(crowded)
    _line("Cores", f"at least {min(cores)} open to each rank{sharing}")
    _line("Memory", f"at least {in_bytes(min(memory))} available on each node")
    problems = [
        f"rank {rank} runs other versions than rank 0" for rank, each in enumerate(softwares) if each != softwares[0]
    ]
    return problems[:1] + _try_shared_directory(comm)


def _try_shared_directory(comm: Communicator) -> list[str]:
    """Every rank writes its own part of a result, so all must see the same directory."""
    try:
        probe = comm.on_root(_create_probe)
    except OSError as problem:
        _line("Directory", f"the current one cannot be written ({problem.strerror}); give --output to `run`")
        return []
    blind = np.flatnonzero(comm.allgather(not os.access(probe, os.W_OK)))
    comm.on_root(probe.unlink)
    _line("Directory", f"{probe.parent} is writable by {counted(comm.size - len(blind), 'rank')}")
    return [f"rank {rank} cannot write to {probe.parent}; work on a shared file system" for rank in blind[:1]]


def _create_probe() -> Path:
    descriptor, name = tempfile.mkstemp(prefix=".amrmg-doctor-", dir=Path.cwd())
    os.close(descriptor)
    return Path(name)


def _describe_cache(comm: Communicator) -> None:
    from amrmg.kernels import cache
    from amrmg.solvers.compilation import all_variants

    kinds = len(set(comm.allgather(cache.machine())))
    if comm.rank != 0:
        return
    found = [variant.cached_code() is not None for variant in all_variants()]
    advice = "" if all(found) else "; `amrmg compile` adds the rest"
    _line("Kernel cache", f"{sum(found)} of {len(found)} kernels are ready for this processor{advice}")
    for directory in cache.directories():
        existing = next(path for path in (directory, *directory.absolute().parents) if os.path.lexists(path))
        _line("", f"{directory} ({'writable' if existing.is_dir() and os.access(existing, os.W_OK) else 'read-only'})")
    if kinds > 1:
        _line("", f"the ranks have {kinds} kinds of processor, and each kind compiles its own")
