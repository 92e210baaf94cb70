"""Copying between a host's boxes and the blocks that hold a field."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from amrmg.geometry.boxes import extents, intersect
from amrmg.geometry.search import overlaps
from amrmg.kernels.compiled import Doubles, Table
from amrmg.kernels.hosts import BOX, copy_boxes
from amrmg.kernels.simd import padded
from amrmg.kernels.tables import COUNT, REGION_COLUMNS, SOURCE, TARGET
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.mesh.host_boxes import HostLevel
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.copy_plan import CopyPlan
from amrmg.spaces.layout import Layout
from amrmg.spaces.pairing import locate


def own_extents(mesh: Hierarchy) -> list[Table]:
    """Of the host's boxes on this rank, by level."""
    return [extents(level.boxes[level.owners == mesh.comm.rank]) for level in mesh.host_levels]


class _Parts:
    """Where the boxes and the blocks of a level meet, as far as this rank owns either."""

    def __init__(self, host: HostLevel, layout: Layout) -> None:
        rank = layout.comm.rank
        mine, others = np.flatnonzero(host.owners == rank), np.flatnonzero(host.owners != rank)
        own, block = overlaps(host.boxes[mine], layout.boxes)
        box = mine[own]
        if len(others):
            other, other_block = overlaps(host.boxes[others], layout.own_boxes)
            box, block = np.concatenate([box, others[other]]), np.concatenate([block, layout.mine[other_block]])
        common = intersect(host.boxes[box], layout.boxes[block])
        self.ranks = host.owners[box], layout.owners[block]
        self.has_box, self.has_block = (ranks == rank for ranks in self.ranks)
        self.table = np.zeros((len(box), REGION_COLUMNS), dtype=np.int64)
        self.table[:, :TARGET], self.table[:, COUNT : COUNT + 3] = common[:, 0] - host.boxes[box, 0], extents(common)
        self.table[: len(own), BOX] = own
        corners = common[self.has_block, 0]
        locate(self.table, TARGET, layout, layout.local(block[self.has_block]), corners, self.has_block)


class _HostCopy:
    """Cells whose box and block are on one rank are copied directly. The rest pass through a buffer and a message."""

    def __init__(self, parts: _Parts, layout: Layout, face_axis: int | None) -> None:
        table, travels = parts.table.copy(), parts.has_box != parts.has_block
        if face_axis is not None:
            table[:, COUNT + face_axis] += 1
        self._direct, self._has_messages = table[~travels], bool(travels.any())
        if not self._has_messages:
            return
        table, is_buffered = table[travels], parts.has_box[travels]
        strides = table[:, COUNT : COUNT + 3].cumprod(axis=1)
        sizes = strides[:, 2] * is_buffered
        in_buffer = np.column_stack([sizes.cumsum() - sizes, strides[:, :2]])
        self._buffer = padded(int(sizes.sum()), np.float64)
        self._buffered = table[is_buffered]
        self._buffered[:, TARGET:COUNT] = in_buffer[is_buffered]
        inward, (hosts, blocks) = table.copy(), (ranks[travels] for ranks in parts.ranks)
        inward[:, SOURCE:TARGET], inward[:, BOX] = in_buffer, 0
        outward = inward.copy()
        outward[:, SOURCE:TARGET], outward[:, TARGET:COUNT] = inward[:, TARGET:COUNT], in_buffer
        self._inward = CopyPlan(layout.comm, inward, hosts, blocks)
        self._outward = CopyPlan(layout.comm, outward, blocks, hosts)

    def load(self, boxes: Table, values: Doubles) -> None:
        copy_boxes(self._direct, boxes, values, False)
        if self._has_messages:
            copy_boxes(self._buffered, boxes, self._buffer, False)
            self._inward.run(self._buffer, values)

    def store(self, boxes: Table, values: Doubles) -> None:
        copy_boxes(self._direct, boxes, values, True)
        if self._has_messages:
            self._outward.run(values, self._buffer)
            copy_boxes(self._buffered, boxes, self._buffer, True)


_KNOWN: WeakKeyDictionary[Hierarchy, dict[Layout, tuple[_Parts, dict[int | None, _HostCopy]]]] = WeakKeyDictionary()


def copy_boxes_of(
    mesh: Hierarchy,
    layouts: Sequence[Layout],
    components: Sequence[Sequence[Doubles]],
    tables: Sequence[Sequence[Table]],
    *,
    on_faces: bool,
    to_host: bool,
) -> None:
    """`components` has the field's arrays by axis and level, and `tables` the host's by level and axis. Collective."""
    load_kernels(mesh.comm, ["hosts"])
    known = _KNOWN.setdefault(mesh, {})
    for number, (host, layout, by_axis) in enumerate(zip(mesh.host_levels, layouts, tables, strict=True)):
        if layout not in known:
            known[layout] = _Parts(host, layout), {}
        parts, copies = known[layout]
        for axis, (component, boxes) in enumerate(zip(components, by_axis, strict=True)):
            face_axis = axis if on_faces else None
            if face_axis not in copies:
                copies[face_axis] = _HostCopy(parts, layout, face_axis)
            (copies[face_axis].store if to_host else copies[face_axis].load)(boxes, component[number])
