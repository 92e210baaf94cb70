"""A caller's arrays, one per box, as a table of their addresses."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.fields.host_copies import copy_boxes_of, own_extents
from amrmg.kernels.compiled import Doubles, Table
from amrmg.kernels.hosts import ADDRESS, STEP
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.spaces.layout import Layout

Array = NDArray[Any]

_DTYPE, _SHAPE = map(operator.attrgetter, ("dtype", "shape"))
_IS_WRITABLE, _STRIDES, _ADDRESS = map(operator.attrgetter, ("flags.writeable", "strides", "ctypes.data"))
_DOUBLE = np.dtype(np.float64)


def _require_list(name: str, given: Any, count: int, what: str) -> None:
    if not validation.is_list(given) or len(given) != count:
        found = len(given) if validation.is_list(given) else type(given).__name__
        raise InputError(f"{name} must be a list with one entry per {what}, {count} in all, not {found}")


def _require_array(name: str, array: Any, shape: tuple[int, ...], writable: bool) -> None:
    if not isinstance(array, np.ndarray) or array.dtype.kind not in ("f" if writable else "fiu"):
        found = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
        raise InputError(f"{name} must be a NumPy array of floating-point numbers, not {found}")
    if array.shape != shape:
        advice = "; arrays are indexed [i, j, k], so pass its transpose" if array.shape == shape[::-1] else ""
        raise InputError(f"{name} must have the shape {shape}, ghosts included, not {array.shape}{advice}")
    if writable and not array.flags.writeable:
        raise InputError(f"{name} is read-only")


class _Expected:
    """The arrays of a field on this rank, in one list: by level, then by axis for faces, then by box."""

    def __init__(self, mesh: Hierarchy, widths: tuple[int, ...], on_faces: bool) -> None:
        dimension, own = len(widths), own_extents(mesh)
        self.widths, self.on_faces, self.counts = np.array(widths), on_faces, list(map(len, own))
        further = 2 * self.widths + (
            np.eye(dimension, dtype=np.int64) if on_faces else np.zeros((1, 1), dtype=np.int64)
        )
        shapes = np.concatenate([extents[:, :dimension] + each for extents in own for each in further])
        self.shapes = list(map(tuple, shapes.tolist()))
        ends = np.repeat(self.counts, len(further)).cumsum().reshape(len(own), -1).tolist()
        self.spans = [
            [slice(end - count, end) for end in level] for level, count in zip(ends, self.counts, strict=True)
        ]

    def listed(self, arrays: Any, rank: int) -> list[Any]:
        _require_list("arrays", arrays, len(self.counts), "level")
        found: list[Any] = []
        for number, (given, count) in enumerate(zip(arrays, self.counts, strict=True)):
            _require_list(f"arrays[{number}]", given, count, f"box that rank {rank} owns")
            if self.on_faces and (set(map(type, given)) - {list, tuple} or set(map(len, given)) - {len(self.widths)}):
                for index, entry in enumerate(given):
                    _require_list(f"arrays[{number}][{index}]", entry, len(self.widths), "axis")
            found += chain.from_iterable(zip(*given, strict=True)) if self.on_faces else given
        return found

    def are_plain(self, arrays: Sequence[Any], writable: bool) -> bool:
        """Whether all can be used as they are, found with no Python loop over them."""
        return (
            set(map(type, arrays)) <= {np.ndarray}
            and set(map(_DTYPE, arrays)) <= {_DOUBLE}
            and list(map(_SHAPE, arrays)) == self.shapes
            and (not writable or all(map(_IS_WRITABLE, arrays)))
        )

    def as_doubles(self, arrays: Sequence[Any], writable: bool) -> list[Array]:
        """Checked, with a copy in place of each array of another type or class."""
        for number, spans in enumerate(self.spans):
            for axis, span in enumerate(spans):
                for index, (array, shape) in enumerate(zip(arrays[span], self.shapes[span], strict=True)):
                    _require_array(
                        f"arrays[{number}][{index}]{f'[{axis}]' if self.on_faces else ''}", array, shape, writable
                    )
        return [array.astype(_DOUBLE, subok=False, copy=type(array) is not np.ndarray) for array in arrays]

    def tables(self, arrays: Sequence[Array]) -> list[list[Table]]:
        steps = np.fromiter(chain.from_iterable(map(_STRIDES, arrays)), np.int64).reshape(-1, len(self.widths))
        table = np.zeros((len(arrays), 4), dtype=np.int64)
        table[:, STEP : STEP + len(self.widths)] = steps
        table[:, ADDRESS] = np.fromiter(map(_ADDRESS, arrays), np.int64) + steps @ self.widths
        return [[table[span] for span in spans] for spans in self.spans]


_KNOWN: WeakKeyDictionary[Hierarchy, dict[tuple[tuple[int, ...], bool], _Expected]] = WeakKeyDictionary()


def _expected(mesh: Hierarchy, ghosts: Any, on_faces: bool) -> _Expected:
    dimension, known = mesh.domain.dimension, _KNOWN.setdefault(mesh, {})
    listed = ghosts if validation.is_list(ghosts) else [ghosts] * dimension
    if (key := (validation.per_axis("ghosts", listed, dimension, validation.integer), on_faces)) not in known:
        known[key] = _Expected(mesh, *key)
    return known[key]


def _lies_in(tables: Sequence[Sequence[Table]], components: Sequence[Sequence[Doubles]]) -> bool:
    """Whether one of the caller's arrays is a view of the field itself."""
    spans = np.array([(_ADDRESS(array), array.nbytes) for arrays in components for array in arrays])
    offsets = np.concatenate([table[:, ADDRESS] for level in tables for table in level])[:, None] - spans[:, 0]
    return bool(((offsets >= 0) & (offsets < spans[:, 1])).any())


def copy_host_arrays(
    mesh: Hierarchy,
    layouts: Sequence[Layout],
    components: Sequence[Sequence[Doubles]],
    arrays: Any,
    ghosts: Any,
    *,
    on_faces: bool,
    to_host: bool,
) -> None:
    """`components` holds a field's arrays by level: once for cells, or once per axis for faces. Collective."""
    with mesh.comm.together():
        expected = _expected(mesh, ghosts, on_faces)
        given = expected.listed(arrays, mesh.comm.rank)
        doubles = given if expected.are_plain(given, to_host) else expected.as_doubles(given, to_host)
    if _lies_in(tables := expected.tables(doubles), components):
        tables = expected.tables(doubles := [array.copy() for array in doubles])
    copy_boxes_of(mesh, layouts, components, tables, on_faces=on_faces, to_host=to_host)
    if to_host and doubles is not given:
        inside = tuple(slice(width, -width or None) for width in expected.widths.tolist())
        for array, copy in zip(given, doubles, strict=True):
            if copy is not array:
                array[inside] = copy[inside]
