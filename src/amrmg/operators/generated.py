"""Terms evaluated on a level by a generated kernel, once NumPy has spent as long on them as compiling would take.

Both give the same bits, so each rank decides by itself, and may do so in the middle of a solve.
"""

from __future__ import annotations

import ctypes
import struct
import sys
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import Expression, evaluate_all, variable
from amrmg.expressions.staging import Read, Staged, in_stages
from amrmg.expressions.traversal import operands_first
from amrmg.fields.chunks import box_chunks
from amrmg.fields.faces import face_key
from amrmg.fields.grid import Floats
from amrmg.fields.layout import Layout
from amrmg.fields.space import Space
from amrmg.geometry.boxes import count_off, extents, volumes
from amrmg.kernels import formulas, tables
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import pad

_CHUNK = 1 << 14  # cells; a few buffers of this size stay in cache
# Costs in nanoseconds, roughly: what a kernel saves of one NumPy operation, and what it takes to get the kernel.
_PER_CELL, _PER_CALL = 0.7, 2e3
_LOADING, _COMPILING, _COMPILING_PER_NODE = 2e6, 3e7, 4e5
_LEAST_FINITE = -sys.float_info.max


def _address(array: Floats) -> int:
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data))


class _Boxes:
    """A level's cells, or its faces across an axis. A chunk is the address of some boxes, their count and cells."""

    def __init__(self, layout: Layout, face_axis: int | None) -> None:
        self._grid, self._face_axis, own = layout.grid, face_axis, layout.own_boxes
        pieces = list(box_chunks(layout, face_axis, _CHUNK))
        block, boxes = np.array([piece.block for piece in pieces]), np.array([piece.box for piece in pieces])
        lengths = extents(own) + (np.arange(3) == face_axis)
        self._indices = [
            own[number, 0, axis] + offset for axis in range(3) for number, offset in [count_off(lengths[:, axis])]
        ]
        self._table = table = np.empty((len(pieces), formulas.COLUMNS), dtype=np.int64)
        table[:, formulas.FIRST_CELL] = layout.address(block, boxes[:, 0])
        table[:, formulas.STRIDE : formulas.EXTENT] = layout.blocks[block, tables.STRIDE + 1 : tables.STRIDE + 3]
        table[:, formulas.EXTENT : formulas.SLOT] = extents(boxes)
        table[:, formulas.SLOT :] = (lengths.cumsum(axis=0) - lengths - own[:, 0])[block] + boxes[:, 0]
        sizes = volumes(boxes)
        firsts = np.unique((sizes.cumsum() - 1) // _CHUNK, return_index=True)[1]
        cells, counts = np.add.reduceat(sizes, firsts).tolist(), np.diff(firsts, append=len(sizes)).tolist()
        self.chunks = list(zip((table.ctypes.data + firsts * table.strides[0]).tolist(), counts, cells, strict=True))
        self.longest = max(cells)

    def coordinates(self, axis: int) -> Floats:
        return (self._grid.faces if axis == self._face_axis else self._grid.centres)(axis, self._indices[axis])


class _Evaluator:
    """Of some formulas, on any level. `on_faces` are the fields that are stored on the faces."""

    def __init__(
        self,
        forms: tuple[Expression, ...],
        axes: tuple[str, ...],
        unknowns: tuple[str, ...],
        scalars: tuple[str, ...],
        face_axis: int | None,
        on_faces: frozenset[str],
    ) -> None:
        self._forms, self._axes, self._face_axis = forms, axes, face_axis
        self._gradients = {f"{name}_{axis}": (name, number) for name in unknowns for number, axis in enumerate(axes)}
        self._names, self._on_faces = set().union(*(form.variables for form in forms)) - {*axes, *scalars}, on_faces
        self._nodes = sum(
            bool(node.operands)
            and (len(node.variables.intersection(axes)) > 1 or not node.variables.isdisjoint(self._names))
            for node in operands_first(forms)
        )
        self._spent, self._next_try = 0.0, _LOADING
        self._stages: list[formulas.Stage] | None = None

    def _staged(self) -> Staged:
        reads, replacements = dict[str, Read](), {}

        def read(key: str, axis: int = 0, shift: int = 0) -> Expression:
            reads[name := f"{key} {shift} along {axis}"] = Read(key, axis, shift)
            return variable(name)

        for name in self._names:
            if name in self._gradients:
                unknown, axis = self._gradients[name]
                replacements[name] = (read(unknown, axis, 1) - read(unknown, axis, -1)) / (
                    2 * variable(f"spacing {axis}")
                )
            elif self._face_axis is None:
                replacements[name] = read(name)
            elif name in self._on_faces:
                replacements[name] = read(face_key(name, self._face_axis))
            else:
                replacements[name] = (read(name, self._face_axis, -1) + read(name)) / 2
        return in_stages([form.substitute(replacements) for form in self._forms], reads, self._axes)

    def is_ready(self, cells: int) -> bool:
        """If not, NumPy is taken to evaluate so many cells now."""
        if self._stages is None:
            self._spent += (self._nodes + len(self._names) + len(self._forms)) * (_PER_CALL + _PER_CELL * cells)
            if self._spent >= self._next_try:
                self._next_try = _COMPILING + _COMPILING_PER_NODE * self._nodes
                self._prepare(may_compile=self._spent >= self._next_try)
        return self._stages is not None

    def _prepare(self, *, may_compile: bool) -> None:
        self._parts = parts = self._staged()
        counts = 0, len(parts.arrays), len(parts.tables), parts.buffers, len(self._forms), len(parts.numbers)
        frame = formulas.Frame(*np.cumsum(counts).tolist())
        self._packing = struct.Struct(f"={frame.number}Q{len(parts.numbers) + len(self._forms)}d")
        self._needs_spacing = not self._names.isdisjoint(self._gradients)
        self._stages = formulas.stages_of(formulas.Formula(tuple(parts.stages), frame), may_compile=may_compile)

    def run(
        self,
        space: Space,
        scalars: Mapping[str, float],
        given: Mapping[str, Doubles],
        outs: Sequence[Doubles],
        least: Sequence[float],
    ) -> bool:
        """Tell whether all values are finite and no less than their `least`."""
        assert self._stages
        parts, face_axis, layout = self._parts, self._face_axis, space.layout
        boxes = space.derived(("formula boxes", face_axis), lambda: _Boxes(layout, face_axis))
        if self._needs_spacing:
            scalars = {**scalars, **{f"spacing {axis}": layout.grid.spacing[axis] for axis in range(3)}}
        numbers = [
            scalars[form.name] if form.name else float(form.evaluate(scalars)) if form.operands else form.constant
            for form in parts.numbers
        ]
        along = [
            pad(evaluate_all([form], {**scalars, self._axes[axis]: boxes.coordinates(axis)})[0])
            for form, axis in parts.tables
        ]
        buffers = list(np.empty((parts.buffers, boxes.longest + formulas.WIDTH)))
        arrays = [*(given[key] for key in parts.arrays), *along, *buffers, *outs]
        frame, is_out = self._packing.pack(*map(_address, arrays), *numbers, *least), 0
        with np.errstate(all="ignore"):
            for table, count, cells in boxes.chunks:
                for stage, calls in zip(self._stages, parts.calls, strict=True):
                    is_out |= stage(frame, table, count)
                    for function, arguments, target in calls:
                        values = [buffers[n][:cells] if kind == "buffer" else numbers[n] for kind, n in arguments]
                        function(*values, out=buffers[target][:cells])
        return not is_out


_evaluator_for = lru_cache(maxsize=512)(_Evaluator)


def evaluate_if_worthwhile(
    terms: Sequence[Term], space: Space, face_axis: int | None, given: Mapping[str, Doubles], outs: Sequence[Doubles]
) -> bool | None:
    """Whether all values are possible ones for their terms; or None if nothing was done."""
    scope, layout = terms[0].scope, space.layout
    if not layout.cells or (scope.functions and any(term.needs != term.form.variables for term in terms)):
        return None
    on_faces = frozenset(
        () if face_axis is None else (n for term in terms for n in term.needs if face_key(n, face_axis) in given)
    )
    forms = tuple([term.form for term in terms])
    evaluator = _evaluator_for(forms, scope.axes, scope.unknowns, tuple(scope.scalars), face_axis, on_faces)
    if not evaluator.is_ready(layout.cells):
        return None
    return evaluator.run(
        space, scope.scalars, given, outs, [0.0 if term.non_negative else _LEAST_FINITE for term in terms]
    )
