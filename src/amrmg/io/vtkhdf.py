"""The result file: VTKHDF OverlappingAMR, written in parallel with a serial HDF5 library.

Rank 0 lays out the file with every large dataset contiguous and unfilled; then each rank writes its
own boxes at their byte offsets.
"""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterator, Mapping
from itertools import chain, product
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.io.atomic import replacing
from amrmg.io.checksums import checksum, header_checksum
from amrmg.io.deferred_errors import FileWithDeferredErrors
from amrmg.io.visible_cells import VisibleCells, in_file_order
from amrmg.parallel.files import Piece, write_pieces
from amrmg.parallel.warning_log import WarningLog

if TYPE_CHECKING:
    from amrmg.fields.faces import FaceField
    from amrmg.fields.field import Field
    from amrmg.mesh.hierarchy import Hierarchy

FORMAT_VERSION = 3

_OTHER_FORMATS = re.compile(
    r"\.(csv|tsv|txt|dat|asc|json|toml|ya?ml|xml|html?|xlsx?|ods|parquet|feather|np[yz]|mat|pkl|pickle|nc|cdf|zarr|fits"
    r"|bin|raw|png|jpe?g|gif|bmp|tiff?|svg|pdf|e?ps|mp4|p?vt[ikmprsu]|vthb|pvd|xd?mf|plt|tec|silo|exo|cgns|msh|stl"
    r"|zip|gz|bz2|xz|tar)",
    re.IGNORECASE,
)

# VTK hides covered cells by itself only in 3D, and it clears its own "refined" flag, so use "hidden".
_GHOST_ARRAY, _HIDDEN = "vtkGhostType", np.uint8(32)
_VALUE, _FLAG = np.dtype("<f8"), np.dtype("u1")
_CELLS_PER_COPY = 2**18

# The byte offset of each cell array, by its path in the file.
_Offsets = dict[str, int]


def write_vtkhdf(
    path: str | os.PathLike[str],
    fields: Mapping[str, Field],
    metadata: Mapping[str, str | float | int] = MappingProxyType({}),
    history: Mapping[str, Field] = MappingProxyType({}),
    state: Mapping[str, Any] = MappingProxyType({}),
    *,
    faces: Mapping[str, FaceField] = MappingProxyType({}),
    saved: Mapping[str, Any] | None = None,
) -> None:
    """Write fields of one mesh, with `metadata` as attributes of /amrmg. Collective.

    `history` and `state` are what a restart needs besides the fields. `faces` and `saved` come from `amrmg.save`.
    On failure every rank raises InputError, and an earlier file at `path` is left as it was.
    """
    from amrmg.fields.faces import with_shared_faces_alike  # loads Numba, which the command line puts off
    from amrmg.fields.masks import activity_mask

    mesh = _common_mesh({**fields, **faces})
    with mesh.comm.together():
        path = validation.path("the result's path", path)
    ratio = mesh.ratio[: mesh.domain.dimension].tolist()
    visible = VisibleCells(fields) if len(set(ratio)) > 1 else None
    stored = {"fields": fields, "history": history}
    contents: dict[str, Any] = {
        "domain": vars(mesh.domain),
        "ratio": ratio,
        "levels": len(mesh.levels),
        "state": dict(state),
        **{kind: {name: checksum(field) for name, field in group.items()} for kind, group in stored.items()},
    }
    if masks := {name: checksum(mask) for name, field in fields.items() if (mask := activity_mask(field))}:
        contents["masks"] = masks
    if saved is not None:
        faces = {name: with_shared_faces_alike(field) for name, field in faces.items()}
        contents["saved"], contents["faces"] = saved, {name: checksum(field) for name, field in faces.items()}
        contents["shapes"] = {
            name: {"components": each.components, "ghosts": each.ghosts} for name, each in fields.items()
        }
        contents["shapes"] |= {name: {"components": each.components} for name, each in faces.items()}
    with replacing(path, mesh.comm) as temporary:
        offsets = mesh.comm.on_root(lambda: _lay_out(temporary, mesh, contents, metadata, visible))
        pieces = chain(
            _local_pieces(mesh, stored, offsets),
            _face_pieces(faces, offsets),
            visible.pieces(offsets) if visible else (),
        )
        write_pieces(mesh.comm, temporary, pieces)
    # Only now, since a filter may turn the warning into an error.
    if _OTHER_FORMATS.fullmatch(path.suffix):
        WarningLog(mesh.comm).add(
            f"{path} was written as VTKHDF, an HDF5 file, which is not what '{path.suffix}' stands for; "
            "end its name in .vtkhdf, or for other formats use Field.plot, Plotfile.write or the arrays field[patch]"
        )


def dataset_path(kind: str, name: str, level: int, centering: str = "cell") -> str:
    group = "PointData" if centering == "node" else "CellData"
    return f"VTKHDF/Level{level}/{group}/{name}" if kind == "fields" else f"amrmg/history/Level{level}/{name}"


def mask_path(name: str, level: int) -> str:
    """Only a field with inactive cells has this array, which is 0 in them and 1 in the others."""
    return dataset_path("fields", f"{name} active", level)


def face_path(name: str, axis: int, level: int) -> str:
    return f"amrmg/faces/Level{level}/{name}/{axis}"


def _face_counts(boxes: NDArray[np.int64], axis: int) -> NDArray[np.int64]:
    return np.asarray((stored_extents(boxes, "cell") + (np.arange(3) == axis)).prod(axis=1))


def stored_extents(boxes: NDArray[np.int64], centering: str) -> NDArray[np.int64]:
    """Values per box and axis. A slab one cell thick has two layers of points, which are equal."""
    return boxes[..., 1, :] - boxes[..., 0, :] + (centering == "node")


def _common_mesh(fields: Mapping[str, Field | FaceField]) -> Hierarchy:
    if not fields:
        raise InputError("a result file needs at least one field")
    mesh = next(iter(fields.values())).mesh
    for name, field in fields.items():
        if not isinstance(name, str) or name in ("", _GHOST_ARRAY) or not {"/", ".", "\0"}.isdisjoint(name):
            raise InputError(f"{name!r} cannot name a field in a result file; use a name without '/' or '.'")
        if name.endswith(" active") and name.removesuffix(" active") in fields:
            raise InputError(f"{name!r} cannot name a field in a result file: it is kept for another field's mask")
        if field.mesh is not mesh:
            raise InputError(f"the fields of a result file must share one mesh, but '{name}' has another")
    return mesh


def _lay_out(
    path: Path,
    mesh: Hierarchy,
    contents: Mapping[str, Any],
    metadata: Mapping[str, str | float | int],
    visible: VisibleCells | None,
) -> _Offsets:
    import h5py

    unused = 3 - mesh.domain.dimension
    offsets: _Offsets = {}
    with_holes = contents.get("masks", ())
    components = {
        name: (count,) for name, shape in contents.get("shapes", {}).items() if (count := shape["components"])
    }
    # Through a Python file, HDF5 takes no locks (they fail on some NFS and Lustre mounts) and faults are OSErrors.
    with FileWithDeferredErrors(path) as raw, h5py.File(raw, "w") as file:
        text, boxes = json.dumps(contents).encode(), [_inclusive_boxes(level.boxes) for level in mesh.levels]
        own = file.create_group("amrmg")
        own.attrs.update({**metadata, "format": FORMAT_VERSION, "checksum": header_checksum(text, boxes)})
        own["contents"] = np.frombuffer(text, dtype=np.uint8)
        _describe_mesh(own.create_group("mesh"), mesh, list(contents["fields"]))
        root = file.create_group("VTKHDF")
        root.attrs["Type"] = np.bytes_("OverlappingAMR")
        root.attrs["Version"] = np.array([1, 0], dtype=np.int64)
        root.attrs["Origin"] = np.array([*mesh.domain.lower, *[0.0] * unused])
        for level in mesh.levels:
            group = root.create_group(f"Level{level.index}")
            group.attrs["Spacing"] = np.array([*level.spacing[: 3 - unused], *[mesh.levels[0].spacing[0]] * unused])
            group["AMRBox"] = boxes[level.index]
            for name in ("CellData", "PointData", "FieldData"):
                group.create_group(name)
            arrays = [(kind, name, _VALUE) for kind in ("fields", "history") for name in contents[kind]]
            for kind, name, dtype in arrays + [("fields", _GHOST_ARRAY, _FLAG)] * (unused > 0 or bool(with_holes)):
                centering = "cell" if name == _GHOST_ARRAY else mesh.domain.centering
                place = dataset_path(kind, name, level.index, centering)
                count = int(stored_extents(level.boxes, centering).prod(axis=1).sum())
                offsets[place] = _reserve(file, place, dtype, (count, *components.get(name, ())))
            for name, axis in product(contents.get("faces", ()), range(3 - unused)):
                place, count = face_path(name, axis, level.index), int(_face_counts(level.boxes, axis).sum())
                offsets[place] = _reserve(file, place, _VALUE, (count, *components.get(name, ())))
            for name in with_holes:
                place = mask_path(name, level.index)
                offsets[place] = _reserve(file, place, _FLAG, (level.cells,))
        if visible:
            visible.describe(root)
            offsets |= {place: _reserve(file, place, *form) for place, form in visible.datasets().items()}
    return offsets


def _describe_mesh(group: Any, mesh: Hierarchy, fields: list[str]) -> None:
    """What VTK's layout has no place for."""
    group.attrs.update(vars(mesh.domain) | {"ratio": mesh.ratio[: mesh.domain.dimension], "fields": fields})
    for level in mesh.levels:
        group[f"owners{level.index}"] = level.owners.astype(np.int32)


def _inclusive_boxes(boxes: NDArray[np.int64]) -> NDArray[np.int32]:
    if boxes.max() > np.iinfo(np.int32).max:
        raise InputError("the finest level has more than 2^31 cells along an axis, which VTKHDF cannot index")
    return np.stack([boxes[:, 0], boxes[:, 1] - 1], axis=-1).reshape(-1, 6).astype(np.int32)


def _reserve(file: Any, place: str, dtype: np.dtype[Any], shape: tuple[int, ...]) -> int:
    from h5py import h5d, h5p, h5s, h5t

    parent, _, name = place.rpartition("/")
    group = file.require_group(parent)
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_layout(h5d.CONTIGUOUS)
    properties.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    dataset = h5d.create(group.id, name.encode(), h5t.py_create(dtype), h5s.create_simple(shape), dcpl=properties)
    return int(dataset.get_offset())


def _local_pieces(mesh: Hierarchy, stored: Mapping[str, Mapping[str, Field]], offsets: _Offsets) -> Iterator[Piece]:
    from amrmg.fields.masks import shown_cells

    centering = mesh.domain.centering
    for level in mesh.levels:
        sizes = np.prod(level.boxes[:, 1] - level.boxes[:, 0], axis=1)
        first_cells = np.cumsum(sizes) - sizes
        shapes = stored_extents(level.boxes, centering)
        firsts = shapes.prod(axis=1).cumsum() - shapes.prod(axis=1)
        for kind, fields in stored.items():
            for name, field in fields.items():
                offset = offsets[dataset_path(kind, name, level.index, centering)]
                for patch in level.local_patches:
                    values = field[patch]
                    if centering == "node":
                        values = np.broadcast_to(values[(..., *(None,) * (3 - values.ndim))], shapes[patch.index])
                    yield from _slabs(values, _VALUE, offset, int(firsts[patch.index]), field.components)
        if (place := dataset_path("fields", _GHOST_ARRAY, level.index)) in offsets:
            for patch in level.local_patches:
                flags = _HIDDEN * ~shown_cells(stored["fields"].values(), patch)
                yield from _slabs(flags, _FLAG, offsets[place], int(first_cells[patch.index]))
        for name, field in stored["fields"].items():
            if (place := mask_path(name, level.index)) in offsets:
                for patch in level.local_patches:
                    yield from _slabs(field.active(patch), _FLAG, offsets[place], int(first_cells[patch.index]))


def _face_pieces(faces: Mapping[str, FaceField], offsets: _Offsets) -> Iterator[Piece]:
    for name, field in faces.items():
        for level, axis in product(field.mesh.levels, range(field.mesh.domain.dimension)):
            counts, offset = _face_counts(level.boxes, axis), offsets[face_path(name, axis, level.index)]
            firsts = (counts.cumsum() - counts).tolist()
            for patch in level.local_patches:
                yield from _slabs(field[patch][axis], _VALUE, offset, firsts[patch.index], field.components)


def _slabs(
    values: NDArray[Any], dtype: np.dtype[Any], array_offset: int, first_cell: int, components: int | None = None
) -> Iterator[Piece]:
    """A patch in file order, copied a few layers at a time."""
    layers = in_file_order(values, components)
    per_layer = layers.size // len(layers)
    count = max(1, _CELLS_PER_COPY // per_layer)
    for start in range(0, len(layers), count):
        offset = array_offset + (first_cell * (components or 1) + start * per_layer) * dtype.itemsize
        yield offset, np.ascontiguousarray(layers[start : start + count], dtype=dtype)
