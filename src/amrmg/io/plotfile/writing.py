"""Writing a plotfile: rank 0 writes the headers, and every rank its own boxes into a few shared files per level."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.boxes import Indices, volumes, whole
from amrmg.geometry.domain import refuse_nodes
from amrmg.io.plotfile.directory import check_replaceable, replacing_directory
from amrmg.io.plotfile.syntax import COORDINATES, DOUBLE, DOUBLE_TEXT, box_texts
from amrmg.parallel.files import Piece, write_pieces

if TYPE_CHECKING:
    from amrmg.fields.field import Field
    from amrmg.mesh.hierarchy import Hierarchy
    from amrmg.mesh.level import Level

# Thousands of files in one directory are slow on parallel file systems.
_MOST_FILES = 64
_CELLS_PER_COPY = 2**18


@dataclass(frozen=True)
class _Places:
    """For each box of a level, the number of its file and its byte offset there."""

    files: Indices
    offsets: Indices


def write_plotfile(
    path: str | os.PathLike[str], fields: Mapping[str, Field], *, time: float = 0, step: int = 0
) -> None:
    """Write fields of one mesh as an AMReX plotfile, for yt and VisIt. Collective.

    On failure every rank raises InputError, and an earlier plotfile at `path` is left as it was.
    """
    mesh = _common_mesh(fields)
    fields = _by_component(fields)
    comm, time, step = mesh.comm, validation.number("time", time), validation.integer("step", step)
    with comm.together():
        path = validation.path("the plotfile's path", path)
    check_plotfile(path, mesh)
    with replacing_directory(path, comm) as directory:
        for level in mesh.levels:
            _write_level(directory / f"Level_{level.index}", level, mesh, list(fields.values()))

        def write_header() -> None:
            # yt learns from job_info alone which axes are periodic.
            _write_lines(directory / "job_info", [f"Prob.lo_bc = {_words(*map(int, mesh.domain.periodic))}"])
            _write_lines(directory / "Header", list(_header(mesh, list(fields), time, step)))

        comm.on_root(write_header)


def check_plotfile(path: Path, mesh: Hierarchy, *, may_refine: bool = False) -> None:
    """Refuse now what `write_plotfile` would refuse later. Collective."""
    refuse_nodes(mesh.domain, "a plotfile")
    ratio = mesh.ratio[: mesh.domain.dimension].tolist()
    if (may_refine or len(mesh.levels) > 1) and len(set(ratio)) > 1:
        raise InputError(f"a plotfile has one refinement ratio for all axes, not {ratio}; write hdf5 instead")
    check_replaceable(path, mesh.comm)


def _by_component(fields: Mapping[str, Field]) -> dict[str, Field]:
    """Those of `state` are called `state_0`, `state_1` and so on."""
    scalars = {name: field for name, field in fields.items() if field.components is None}
    found: dict[str, Field] = {}
    for name, field in fields.items():
        parts = {f"{name}_{number}": field.component(number) for number in range(field.components or 0)}
        if taken := parts.keys() & scalars.keys():
            raise InputError(f"{min(taken)!r} cannot name a field in this plotfile: it names a component of {name!r}")
        found |= parts or {name: field}
    return found


def _common_mesh(fields: Mapping[str, Field]) -> Hierarchy:
    from amrmg.fields.field import Field

    if not isinstance(fields, Mapping) or not fields or not all(isinstance(each, Field) for each in fields.values()):
        raise InputError("a plotfile needs a mapping from names to Fields, with at least one")
    mesh = next(iter(fields.values())).mesh
    for name, field in fields.items():
        if not isinstance(name, str) or name.split() != [name] or not name.isprintable():
            raise InputError(f"{name!r} cannot name a field in a plotfile; use a name without spaces")
        if field.mesh is not mesh:
            raise InputError(f"the fields of a plotfile must share one mesh, but '{name}' has another")
    return mesh


def _write_level(directory: Path, level: Level, mesh: Hierarchy, fields: list[Field]) -> None:
    comm, dimension = mesh.comm, mesh.domain.dimension
    places = comm.on_root(lambda: _lay_out(directory, level, comm.size, dimension, len(fields)))
    extremes = np.full((2, len(level.boxes), len(fields)), -np.inf)
    for patch in level.local_patches:
        extremes[:, patch.index] = [[-field[patch].min() for field in fields], [field[patch].max() for field in fields]]
    extremes = comm.maxima(extremes) * [[[-1]], [[1]]]
    any_own = level.local_patches[0].index if level.local_patches else 0
    write_pieces(comm, directory / _file_name(places.files[any_own]), _pieces(level, dimension, fields, places))
    comm.on_root(lambda: _write_lines(directory / "Cell_H", list(_level_header(level, dimension, places, extremes))))


def _file_name(number: int) -> str:
    return f"Cell_D_{number:05}"


def _box_line(box_text: str, components: int) -> bytes:
    return f"FAB {DOUBLE_TEXT}{box_text} {components}\n".encode()


def _lay_out(directory: Path, level: Level, ranks: int, dimension: int, components: int) -> _Places:
    """Create the empty files. Each rank's boxes lie together in one of them."""
    files = level.owners * min(ranks, _MOST_FILES) // ranks
    sizes = volumes(level.boxes) * components * DOUBLE.itemsize
    sizes += [len(_box_line(text, components)) for text in box_texts(level.boxes, dimension)]
    order, offsets = level.owners.argsort(kind="stable"), np.empty_like(sizes)
    directory.mkdir()
    for number in np.unique(files):
        members = order[files[order] == number]
        offsets[members] = sizes[members].cumsum() - sizes[members]
        (directory / _file_name(number)).touch()
    return _Places(files, offsets)


def _pieces(level: Level, dimension: int, fields: list[Field], places: _Places) -> Iterator[Piece]:
    texts = box_texts(level.boxes[[patch.index for patch in level.local_patches]], dimension)
    for patch, text in zip(level.local_patches, texts, strict=True):
        offset, line = int(places.offsets[patch.index]), _box_line(text, len(fields))
        yield offset, np.frombuffer(line, np.uint8)
        offset += len(line)
        for layers in (field[patch].T for field in fields):
            count = max(1, _CELLS_PER_COPY // layers[0].size)
            for start in range(0, len(layers), count):
                values = np.ascontiguousarray(layers[start : start + count], dtype=DOUBLE)
                yield offset, values
                offset += values.nbytes


def _words(*values: object) -> str:
    return " ".join(map(str, values))


def _header(mesh: Hierarchy, names: list[str], time: float, step: int) -> Iterator[object]:
    domain, levels, dimension = mesh.domain, mesh.levels, mesh.domain.dimension
    yield from ("HyperCLaw-V1.1", len(names), *names, dimension, time, len(levels) - 1)
    yield from (_words(*domain.lower), _words(*domain.upper), _words(*(level.ratio[0] for level in levels[1:])))
    yield _words(*box_texts(np.concatenate([whole(level.shape) for level in levels]), dimension))
    yield _words(*[step] * len(levels))
    yield from (_words(*level.spacing[:dimension].tolist()) for level in levels)
    yield from (COORDINATES.index(domain.coordinates), 0)
    for level in levels:
        yield from (_words(level.index, len(level.boxes), time), step)
        edges = domain.lower + (level.boxes * level.spacing)[:, :, :dimension]
        yield from (_words(*pair) for pair in edges.transpose(0, 2, 1).reshape(-1, 2).tolist())
        yield f"Level_{level.index}/Cell"


def _level_header(level: Level, dimension: int, places: _Places, extremes: NDArray[np.float64]) -> Iterator[object]:
    _, count, components = extremes.shape
    yield from (1, 1, components, 0, f"({count} 0", *box_texts(level.boxes, dimension), ")", count)
    for number, offset in zip(places.files, places.offsets, strict=True):
        yield f"FabOnDisk: {_file_name(number)} {offset}"
    for table in extremes.tolist():
        yield from ("", f"{count},{components}", *("".join(f"{value!r}," for value in row) for row in table))
    yield ""


def _write_lines(path: Path, lines: list[object]) -> None:
    with path.open("w", encoding="utf-8") as file:
        file.writelines(f"{line}\n" for line in lines)
        file.flush()
        os.fsync(file.fileno())
