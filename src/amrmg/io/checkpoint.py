"""A result file as the place to restart from."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from amrmg import validation
from amrmg.errors import InputError
from amrmg.fields.field import Field
from amrmg.geometry.domain import Domain
from amrmg.io.reading import UnreadableError, read_field, read_header, trying_to
from amrmg.mesh.hierarchy import Hierarchy, with_regions


@dataclass(frozen=True)
class Checkpoint:
    """`state` is what the writer needs to go on; `history` holds the fields that it refers to."""

    path: Path
    fields: Mapping[str, Field]
    history: Mapping[str, Field]
    state: Mapping[str, Any]

    @property
    def mesh(self) -> Hierarchy:
        return next(iter(self.fields.values())).mesh

    def require(self, names: Sequence[str]) -> None:
        if missing := [name for name in names if name not in self.fields]:
            raise InputError(f"cannot restart from {self.path}: it has {', '.join(self.fields)}, but not {missing[0]}")
        if several := [name for name in names if self.fields[name].components]:
            raise InputError(f"cannot restart from {self.path}: its {several[0]} has components, which no unknown has")


@dataclass(frozen=True)
class ValuesOnly(os.PathLike[str]):
    """A result file to be read without the steps or the branch that led to its values."""

    path: Path

    def __fspath__(self) -> str:
        return str(self.path)


@dataclass(frozen=True)
class Label:
    """What a result file says of itself. Files with the same `checksum` hold the same values."""

    path: Path
    case: str | None
    status: str | None
    state: Mapping[str, Any]
    checksum: int

    @property
    def time(self) -> float | None:
        return self.state.get("time")

    @property
    def is_finished(self) -> bool:
        return self.status not in ("stopped", "not_converged")


def read_label(path: Path, like: Hierarchy | None = None) -> Label:
    """Refuses a file of another grid than `like`. Does not communicate."""
    with trying_to("restart from", path):
        header = read_header(path)
        if like is not None:
            _require_same_grid(header.contents, like)
    about = header.attributes
    return Label(path, about.get("case"), about.get("status"), header.contents["state"], int(about["checksum"]))


def is_foreign(path: Path) -> bool:
    """Whether this is a sound HDF5 file that amrmg did not write."""
    import h5py

    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            return "amrmg" not in file
    except Exception:  # HDF5 reports damage in many ways
        return False


def _require_same_grid(contents: Mapping[str, Any], like: Hierarchy) -> None:
    theirs = Domain(**contents["domain"])
    differences = [(f"domain.{key}", value, vars(like.domain)[key]) for key, value in vars(theirs).items()]
    if contents["levels"] > 1:
        differences.append(("mesh.ratio", contents["ratio"], like.ratio[: theirs.dimension].tolist()))
    for key, stored, wanted in differences:
        if stored != wanted:
            raise InputError(f"it has {key} = {json.dumps(stored)}, not {json.dumps(wanted)}")


def read_checkpoint(path: str | os.PathLike[str], like: Hierarchy) -> Checkpoint:
    """The file's fields, on a mesh with its regions and the settings of `like`. Collective."""
    comm, values_only = like.comm, isinstance(path, ValuesOnly)
    with comm.together():
        path = validation.path("restart", path)
    with trying_to("restart from", path):
        header = comm.on_root(lambda: read_header(path))
        _require_same_grid(header.contents, like)
        mesh = with_regions(like, header.boxes)
        found = {
            kind: {name: read_field(header, kind, name, mesh) for name in header.contents[kind]}
            for kind in ("fields", "history")
        }
    state = header.contents["state"]
    if values_only:
        return Checkpoint(path, found["fields"], {}, {key: state[key] for key in ("time", "counts") if key in state})
    return Checkpoint(path, found["fields"], found["history"], state)


def newest_whole(
    directory: Path, like: Hierarchy, preferred: Callable[[str], bool] = bool
) -> tuple[Path | None, list[str]]:
    """The last written of a directory's undamaged results, and why any newer file was passed over. Collective.

    Files whose names are not `preferred` come after all others.
    """

    def listed() -> list[Path]:
        paths = [path for path in directory.glob("*.vtkhdf") if path.is_file()]
        return sorted(paths, key=lambda path: (preferred(path.name), path.stat().st_mtime_ns, path.name), reverse=True)

    reasons = []
    for path in like.comm.on_root(listed):
        try:
            read_checkpoint(path, like)
        except UnreadableError as problem:
            reasons.append(str(problem))
        else:
            return path, reasons
    return None, reasons
