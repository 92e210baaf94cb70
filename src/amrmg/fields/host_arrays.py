"""A caller's arrays, one per box, as a table of their addresses."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.fields.host_copies import copy_boxes_of, own_extents
from amrmg.fields.layout import Layout
from amrmg.kernels.compiled import Doubles, Table
from amrmg.kernels.hosts import ADDRESS, STEP
from amrmg.mesh.hierarchy import Hierarchy

Array = NDArray[Any]

_KIND = operator.attrgetter("dtype", "shape")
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


def _by_axis(name: str, entries: Any, dimension: int) -> list[Sequence[Any]]:
    if not set(map(type, entries)) <= {list, tuple} or set(map(len, entries)) - {dimension}:
        for index, entry in enumerate(entries):
            _require_list(f"{name}[{index}]", entry, dimension, "axis")
    return list(zip(*entries, strict=True)) or [()] * dimension


def _are_plain(arrays: Sequence[Any], shapes: list[tuple[int, ...]], writable: bool) -> bool:
    """Whether all can be used as they are, found with no Python loop over them."""
    return (
        set(map(type, arrays)) <= {np.ndarray}
        and list(map(_KIND, arrays)) == list(zip([_DOUBLE] * len(shapes), shapes, strict=True))
        and (not writable or all(map(_IS_WRITABLE, arrays)))
    )


class _Component:
    """One level's arrays of cells, or of the faces normal to one axis. Those of other types get a copy in doubles."""

    def __init__(self, name: str, arrays: Sequence[Any], extents: Table, widths: Sequence[int], writable: bool) -> None:
        """`name` has a place for the box's number."""
        self._given, self._doubles, dimension = arrays, list(arrays), len(widths)
        self._inside = tuple(slice(width, -width or None) for width in widths)
        shapes = list(map(tuple, (extents[:, :dimension] + 2 * np.array(widths)).tolist()))
        self._converted = []
        if not _are_plain(arrays, shapes, writable):
            for index, (array, shape) in enumerate(zip(arrays, shapes, strict=True)):
                _require_array(name.format(index), array, shape, writable)
                if array.dtype != _DOUBLE:
                    self._doubles[index] = array.astype(_DOUBLE)
                    self._converted.append(index)
        steps = np.fromiter(chain.from_iterable(map(_STRIDES, self._doubles)), np.int64).reshape(-1, dimension)
        self.table = np.zeros((len(arrays), 4), dtype=np.int64)
        self.table[:, STEP : STEP + dimension] = steps
        self.table[:, ADDRESS] = np.fromiter(map(_ADDRESS, self._doubles), np.int64) + steps @ np.array(widths)

    def hand_back(self) -> None:
        for index in self._converted:
            self._given[index][self._inside] = self._doubles[index][self._inside]


def _components(mesh: Hierarchy, arrays: Any, ghosts: Any, on_faces: bool, writable: bool) -> list[list[_Component]]:
    """By level and axis."""
    dimension = mesh.domain.dimension
    listed = ghosts if validation.is_list(ghosts) else [ghosts] * dimension
    widths = validation.per_axis("ghosts", listed, dimension, validation.integer)
    _require_list("arrays", arrays, len(mesh.levels), "level")
    levels = []
    for number, (extents, given) in enumerate(zip(own_extents(mesh), arrays, strict=True)):
        name = f"arrays[{number}]"
        _require_list(name, given, len(extents), f"box that rank {mesh.comm.rank} owns")
        parts: list[tuple[str, Sequence[Any], Table]] = [(name + "[{}]", list(given), extents)]
        if on_faces:
            by_axis = enumerate(_by_axis(name, given, dimension))
            parts = [(f"{name}[{{}}][{axis}]", each, extents + (np.arange(3) == axis)) for axis, each in by_axis]
        levels.append([_Component(*part, widths, writable) for part in parts])
    return levels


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
        levels = _components(mesh, arrays, ghosts, on_faces, to_host)
    tables = [[component.table for component in level] for level in levels]
    copy_boxes_of(mesh, layouts, components, tables, on_faces=on_faces, to_host=to_host)
    if to_host:
        for component in chain.from_iterable(levels):
            component.hand_back()
