"""A plotfile's directory, which appears whole or not at all."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from amrmg.errors import InputError
from amrmg.io.atomic import check_writable
from amrmg.parallel.communicator import Communicator


def check_replaceable(path: Path, comm: Communicator) -> None:
    """Only an earlier plotfile is ever replaced. Collective."""

    def is_in_the_way() -> bool:
        try:
            return path.exists() and not (path / "Header").is_file() and any(path.iterdir())
        except OSError:
            return True

    if comm.on_root(is_in_the_way):
        raise InputError(f"cannot write {path}: something is there that is not a plotfile")
    check_writable(path.absolute().parent / f"{path.name}.tmp", comm)


@contextmanager
def replacing_directory(path: Path, comm: Communicator) -> Iterator[Path]:
    """An empty directory that takes the place of `path` if the block succeeds.

    Collective: the block must fail on all ranks or on none. An OSError becomes an InputError that names `path`.
    """
    temporary = None
    try:
        temporary = comm.on_root(lambda: _create_beside(path.resolve()))
        yield temporary
        comm.on_root(lambda: _swap(temporary, path.resolve()))
    except BaseException as problem:
        if temporary is not None and comm.rank == 0:
            shutil.rmtree(temporary, ignore_errors=True)
        if isinstance(problem, OSError):
            comm.barrier()
            raise InputError(f"cannot write {path}: {problem.strerror or problem}") from problem
        raise


def _create_beside(path: Path) -> Path:
    temporary = path.parent / f".{path.name}.{os.urandom(4).hex()}.tmp"
    temporary.mkdir(parents=True)
    return temporary


def _swap(new: Path, path: Path) -> None:
    """A directory cannot be renamed over a full one, so the old one steps aside first."""
    old = new.with_suffix(".old")
    if path.exists():
        path.rename(old)
    try:
        new.rename(path)
    except OSError:
        if old.exists():
            old.rename(path)
        raise
    shutil.rmtree(old, ignore_errors=True)
