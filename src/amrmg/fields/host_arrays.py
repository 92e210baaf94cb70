"""Copying between a caller's arrays, one per box, and the blocks that hold a field."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.errors import InputError
from amrmg.fields.layout import Layout
from amrmg.fields.pairing import locate
from amrmg.geometry.boxes import extents, intersect, volumes
from amrmg.geometry.search import overlaps
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import padded
from amrmg.kernels.tables import COUNT, REGION_COLUMNS, SOURCE, TARGET
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.host_boxes import HostLevel
from amrmg.parallel.copy_plan import CopyPlan

Array = NDArray[Any]


def interiors(mesh: Hierarchy, arrays: Any, ghosts: Any, *, on_faces: bool, writable: bool) -> list[list[list[Array]]]:
    """The caller's arrays checked and without their ghosts, by level, box and component, each indexed [k, j, i]."""
    dimension = mesh.domain.dimension
    listed = ghosts if validation.is_list(ghosts) else [ghosts] * dimension
    widths = validation.per_axis("ghosts", listed, dimension, validation.integer)
    inside = (*(slice(width, -width or None) for width in widths), *(np.newaxis,) * (3 - dimension))
    _require_list("arrays", arrays, len(mesh.levels), "level")
    levels = []
    for number, (boxes, given) in enumerate(zip(mesh.local_boxes, arrays, strict=True)):
        _require_list(f"arrays[{number}]", given, len(boxes), f"box that rank {mesh.comm.rank} owns")
        level = []
        for index, (box, entry) in enumerate(zip(boxes, given, strict=True)):
            name = f"arrays[{number}][{index}]"
            if on_faces:
                _require_list(name, entry, dimension, "axis")
            components = entry if on_faces else [entry]
            for axis, array in enumerate(components):
                shape = tuple(
                    size + 2 * widths[along] + (on_faces and along == axis) for along, size in enumerate(box.shape)
                )
                _require_array(f"{name}[{axis}]" if on_faces else name, array, shape, writable)
            level.append([array[inside].T for array in components])
        levels.append(level)
    return levels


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


class HostCopy:
    """Cells whose box and block are on one rank are copied directly. The rest pass through a buffer and a message."""

    def __init__(self, host: HostLevel, layout: Layout, face_axis: int | None) -> None:
        rank = layout.comm.rank
        mine, others = np.flatnonzero(host.owners == rank), np.flatnonzero(host.owners != rank)
        own, own_block = overlaps(host.boxes[mine], layout.boxes)
        other, other_block = overlaps(host.boxes[others], layout.own_boxes)
        box = np.concatenate([mine[own], others[other]])
        block = np.concatenate([own_block, layout.mine[other_block]])
        common = intersect(host.boxes[box], layout.boxes[block])
        if face_axis is not None:
            common[:, 1, face_axis] += 1
        host_ranks, block_ranks = host.owners[box], layout.owners[block]
        has_block, travels = block_ranks == rank, host_ranks != block_ranks
        sizes = volumes(common) * ~has_block
        starts, rows = sizes.cumsum() - sizes, layout.local(block)
        self._buffer = padded(int(sizes.sum()), np.float64)
        # For each part of an own box: the box's number, the part's place in it, and its place in a block or the buffer.
        self._direct: list[tuple[int, tuple[slice, ...], int, Array]] = []
        self._buffered: list[tuple[int, tuple[slice, ...], Array]] = []
        for part, number in enumerate(own.tolist()):
            within = tuple(slice(*ends) for ends in (common[part] - host.boxes[box[part], 0]).T[::-1].tolist())
            if has_block[part]:
                self._direct.append((number, within, int(rows[part]), common[part]))
            else:
                stretch = self._buffer[starts[part] : starts[part] + sizes[part]]
                self._buffered.append((number, within, stretch.reshape(extents(common[part])[::-1])))
        regions = np.zeros((len(box), REGION_COLUMNS), dtype=np.int64)
        regions[:, COUNT : COUNT + 3] = extents(common)
        regions[:, SOURCE], regions[:, SOURCE + 1 : SOURCE + 3] = starts, extents(common)[:, :2].cumprod(axis=1)
        locate(regions, TARGET, layout, rows[has_block], common[has_block, 0], has_block)
        inward, ends = regions[travels], (host_ranks[travels], block_ranks[travels])
        outward = inward.copy()
        outward[:, SOURCE:TARGET], outward[:, TARGET:COUNT] = inward[:, TARGET:COUNT], inward[:, SOURCE:TARGET]
        self._inward, self._outward = CopyPlan(layout.comm, inward, *ends), CopyPlan(layout.comm, outward, *ends[::-1])

    def load(self, arrays: Sequence[Array], layout: Layout, values: Doubles) -> None:
        for number, within, buffered in self._buffered:
            buffered[...] = arrays[number][within]
        self._inward.start(self._buffer)
        for number, within, block, box in self._direct:
            layout.view(values, block, box)[...] = arrays[number][within]
        self._inward.finish(self._buffer, values)

    def store(self, arrays: Sequence[Array], layout: Layout, values: Doubles) -> None:
        self._outward.start(values)
        for number, within, block, box in self._direct:
            arrays[number][within] = layout.view(values, block, box)
        self._outward.finish(values, self._buffer)
        for number, within, buffered in self._buffered:
            arrays[number][within] = buffered


_KNOWN: WeakKeyDictionary[Hierarchy, dict[tuple[Layout, int | None], HostCopy]] = WeakKeyDictionary()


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
        checked = interiors(mesh, arrays, ghosts, on_faces=on_faces, writable=to_host)
    for axis, component in enumerate(components):
        face_axis = axis if on_faces else None
        for host, layout, values, level in zip(mesh.host_levels, layouts, component, checked, strict=True):
            plans = _KNOWN.setdefault(mesh, {})
            if (layout, face_axis) not in plans:
                plans[layout, face_axis] = HostCopy(host, layout, face_axis)
            copy = plans[layout, face_axis].store if to_host else plans[layout, face_axis].load
            copy([entry[axis] for entry in level], layout, values)
