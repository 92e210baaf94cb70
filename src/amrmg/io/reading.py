"""Reading the header and the fields of a result file, on any number of ranks."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg.errors import InputError
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field
from amrmg.fields.masks import make_inactive
from amrmg.geometry.boxes import Boxes, intersect, vector
from amrmg.geometry.search import overlaps
from amrmg.io.checksums import checksum, header_checksum
from amrmg.io.vtkhdf import FORMAT_VERSION, dataset_path, face_path, mask_path, stored_extents
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.patch import Patch


class UnreadableError(InputError):
    """The file is damaged, or is not a result at all."""


@contextmanager
def trying_to(verb: str, path: Path) -> Iterator[None]:
    """The messages of this module give only the reason."""
    try:
        yield
    except InputError as problem:
        raise type(problem)(f"cannot {verb} {path}: {problem}") from None


@dataclass(frozen=True)
class Header:
    path: Path
    attributes: Mapping[str, Any]
    contents: dict[str, Any]
    boxes: list[Boxes]
    offsets: dict[str, int]  # of each large array, by its place in the file


def read_header(path: Path) -> Header:
    import h5py

    try:
        raw = path.open("rb")
    except OSError as problem:
        raise InputError(problem.strerror) from None
    try:
        with raw:
            if raw.read(4) != b"\x89HDF":
                raise UnreadableError("it is not an HDF5 file")
            with h5py.File(raw, "r") as file:
                if "amrmg" not in file:
                    raise UnreadableError("amrmg did not write it")
                return _parse(path, file)
    except InputError:
        raise
    except Exception as problem:  # HDF5 reports damage in many ways
        raise UnreadableError(f"it is damaged or cut short ({problem})") from None


def _parse(path: Path, file: Any) -> Header:
    attributes = dict(file["amrmg"].attrs)
    if int(attributes["format"]) > FORMAT_VERSION:
        raise InputError(f"its format, {attributes['format']}, is newer than this amrmg")
    text = file["amrmg/contents"][()].tobytes()
    contents = json.loads(text)
    inclusive = [file[f"VTKHDF/Level{level}/AMRBox"][()] for level in range(contents["levels"])]
    if header_checksum(text, inclusive) != int(attributes["checksum"]):
        raise ValueError("the header does not match its checksum")
    boxes = [each.reshape(-1, 3, 2).swapaxes(1, 2).astype(np.int64) + np.array([[0], [1]]) for each in inclusive]
    places, centering = [], contents["domain"].get("centering", "cell")
    for level in range(len(boxes)):
        places += [
            dataset_path(kind, name, level, centering) for kind in ("fields", "history") for name in contents[kind]
        ]
        places += [
            face_path(name, axis, level) for name in contents.get("faces", ()) for axis in range(len(contents["ratio"]))
        ]
        masked = contents.get("masks") or [name for name in contents["fields"] if mask_path(name, 0) in file]
        places += [mask_path(name, level) for name in masked]
    return Header(path, attributes, contents, boxes, {place: int(file[place].id.get_offset()) for place in places})


def read_field(header: Header, kind: str, name: str, mesh: Hierarchy) -> Field:
    """Of the `kind` "fields" or "history", on a mesh with the file's regions. All its cells are active. Collective."""
    field, centering = Field(mesh, **header.contents.get("shapes", {}).get(name, {})), mesh.domain.centering
    further = vector([centering == "node"] * mesh.domain.dimension, 0)
    place = partial(dataset_path, kind, name, centering=centering)
    _read_values(header, place, "<f8", mesh, field.__getitem__, further)
    _require_checksum(name, checksum(field), header.contents[kind][name])
    return field


def read_activity(header: Header, name: str, field: Field) -> None:
    """Make those cells inactive that were when the field was written. Collective."""
    if mask_path(name, 0) in header.offsets:
        mask = Field(field.mesh, ghosts=field.ghosts)
        _read_values(header, partial(mask_path, name), "u1", field.mesh, mask.__getitem__, vector([0], 0))
        if "masks" in header.contents:
            _require_checksum(f"{name} active", checksum(mask), header.contents["masks"][name])
        make_inactive(field, mask)


def read_faces(header: Header, name: str, mesh: Hierarchy) -> FaceField:
    faces = FaceField(mesh, **header.contents["shapes"][name])
    for axis in range(mesh.domain.dimension):
        view, further = partial(_across, faces, axis), np.eye(3, dtype=np.int64)[axis]
        _read_values(header, partial(face_path, name, axis), "<f8", mesh, view, further)
    _require_checksum(name, checksum(faces), header.contents["faces"][name])
    return faces


def _across(faces: FaceField, axis: int, patch: Patch) -> NDArray[np.float64]:
    return faces[patch][axis]


def _require_checksum(name: str, found: str, stored: str) -> None:
    if found != stored:
        raise UnreadableError(f"it is damaged ('{name}' does not match its checksum)")


def _read_values(
    header: Header,
    place: Callable[[int], str],
    dtype: str,
    mesh: Hierarchy,
    view_of: Callable[[Patch], NDArray[Any]],
    further: Sequence[int] | NDArray[np.int64],
) -> None:
    """`place` names each level's array, in which a box has so many values `further` than its cells. Collective."""
    dimension, centering = mesh.domain.dimension, mesh.domain.centering
    with mesh.comm.together():
        for level, stored in zip(mesh.levels, header.boxes, strict=True):
            if not (views := list(map(view_of, level.local_patches))):
                continue
            shapes = stored_extents(stored, centering) + (further if centering == "cell" else 0)
            sizes, components = shapes.prod(axis=1), views[0].shape[dimension:]
            try:
                offset = header.offsets[place(level.index)]
                values = np.memmap(header.path, dtype, "r", offset, (int(sizes.sum()), *components))
            except (OSError, ValueError) as problem:
                raise UnreadableError(f"it is damaged or cut short ({problem})") from None
            own, firsts = level.boxes[level.owners == mesh.comm.rank], sizes.cumsum() - sizes
            for ours, theirs in zip(*overlaps(own, stored), strict=True):
                common = intersect(own[ours], stored[theirs]) + np.outer([0, 1], further)
                box: Any = (
                    values[firsts[theirs] :][: sizes[theirs]].reshape(*shapes[theirs, ::-1], *components).swapaxes(0, 2)
                )
                source, target = (
                    tuple(map(slice, *(common - corner)[:, :dimension])) for corner in (stored[theirs, 0], own[ours, 0])
                )
                views[ours][target] = box[(*source, *(0,) * (3 - dimension))]
