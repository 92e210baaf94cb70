"""A user's own fields in a result file, and any result file as fields."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field
from amrmg.io.reading import read_activity, read_faces, read_field, read_header, trying_to
from amrmg.io.vtkhdf import write_vtkhdf
from amrmg.mesh.hierarchy import Hierarchy, with_regions
from amrmg.parallel.communicator import Communicator


@dataclass(frozen=True)
class Saved:
    """What `load` found. `time` is None if the file has none."""

    fields: Mapping[str, Any]
    mesh: Hierarchy
    time: float | None
    metadata: dict[str, Any]

    @property
    def solution(self) -> Field:
        """The first Field."""
        return next(each for each in self.fields.values() if isinstance(each, Field))


def save(
    path: str | os.PathLike[str],
    fields: Mapping[str, Field | FaceField],
    *,
    time: float | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> None:
    """Write Fields and FaceFields of one mesh as a VTKHDF file, which ParaView opens and `load` reads. Collective.

    `metadata` may hold what JSON can, and NumPy's numbers and arrays; rank 0's is kept. On failure every rank raises
    InputError, and an earlier file at `path` is left as it was.
    """
    values = list(fields.values()) if isinstance(fields, Mapping) else []
    known = next((each for each in (*values, fields) if isinstance(each, Field | FaceField)), None)
    with Communicator.of(known.mesh.comm if known else None).alike("save") as given:
        if not (
            all(isinstance(each, Field | FaceField) for each in values)
            and any(isinstance(each, Field) for each in values)
        ):
            raise InputError(
                f"fields must map names to at least one Field and any FaceFields, not {reprlib.repr(fields)}"
            )
        if not isinstance(metadata, Mapping | None):
            raise InputError(f"metadata must be a mapping by name, not {reprlib.repr(metadata)}")
        fields = {str(name) if isinstance(name, np.str_) else name: each for name, each in fields.items()}
        mesh, time = values[0].mesh, None if time is None else validation.number("time", time)
        if strays := [name for name, each in fields.items() if each.mesh is not mesh]:
            raise InputError(f"the fields of a result file must share one mesh, but {strays[0]!r} has another")
        saved = {
            "names": list(fields),
            "time": time,
            "metadata": _plain("metadata", metadata or {}),
            "max_box": mesh.max_box,
            "partitioner": mesh.partitioner,
        }
        given += [mesh.fingerprint, [(name, type(each).__name__, each.components) for name, each in fields.items()]]
    cells = {name: each for name, each in fields.items() if isinstance(each, Field)}
    faces = {name: each for name, each in fields.items() if isinstance(each, FaceField)}
    write_vtkhdf(path, cells, {} if time is None else {"time": time}, faces=faces, saved=saved)


def _plain(name: str, value: Any) -> Any:
    """What JSON would change or refuse is turned away now, before anything is written."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return (value.astype(float) if value.dtype.kind == "f" else value).tolist()
    if isinstance(value, Mapping):
        if odd := [key for key in value if not isinstance(key, str)]:
            raise InputError(f"the keys of {name} must be strings, not {odd[0]!r}")
        return {key: _plain(f"{name}[{key!r}]", entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(f"{name}[{number}]", entry) for number, entry in enumerate(value)]
    if not isinstance(value, str | int | float | None):
        raise InputError(
            f"{name} must be a number, a string, None, or a list or mapping of those, not {reprlib.repr(value)}"
        )
    return value


def load(path: str | os.PathLike[str], *, comm: Any = None) -> Saved:
    """Read what `save`, `Result.save` or `amrmg run` wrote, on any number of ranks. Collective."""
    comm = Communicator.of(comm)
    with comm.together():
        path = validation.path("path", path)
    with trying_to("load", path):
        header = comm.on_root(lambda: read_header(path))
        contents, saved = header.contents, header.contents.get("saved", {})
        settings = {key: saved[key] for key in ("max_box", "partitioner") if key in saved}
        mesh = with_regions(
            Hierarchy(**contents["domain"], ratio=contents["ratio"], **settings, comm=comm), header.boxes
        )
        found: dict[str, Any] = {name: read_faces(header, name, mesh) for name in contents.get("faces", ())}
        for name in contents["fields"]:
            found[name] = read_field(header, "fields", name, mesh)
            read_activity(header, name, found[name])
    of_a_run = {key: str(header.attributes[key]) for key in ("status", "case") if key in header.attributes}
    fields = {name: found[name] for name in saved.get("names", found)}
    return Saved(fields, mesh, saved.get("time", contents["state"].get("time")), saved.get("metadata", of_a_run))
