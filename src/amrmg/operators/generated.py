"""Terms evaluated on a level by a generated kernel, once NumPy has spent as long on them as compiling would take.

Both give the same bits, so each rank decides by itself, and may do so in the middle of a solve.
"""

from __future__ import annotations

import ctypes
import operator
import sys
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from amrmg.equations.term import Term
from amrmg.expressions import Expression, variable
from amrmg.expressions.staging import Read, Staged, in_stages
from amrmg.expressions.traversal import operands_first
from amrmg.fields.faces import face_key
from amrmg.geometry.boxes import count_off, extents, volumes
from amrmg.kernels import formulas, tables
from amrmg.kernels.compiled import Doubles
from amrmg.kernels.simd import padded
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.grid import Floats
from amrmg.spaces.layout import Layout
from amrmg.spaces.space import Space

_CHUNK = 1 << 14  # cells; a few buffers of this size stay in cache
# Costs in nanoseconds, roughly: what a kernel saves of one NumPy operation, and what it takes to get the kernel.
_PER_CELL, _PER_CALL, _PER_BLOCK = 0.7, 2e3, 1e4
_LOADING, _COMPILING, _COMPILING_PER_NODE = 2e6, 3e7, 4e5
_CALLS_KEPT = 4
_LEAST_FINITE = -sys.float_info.max


def _spacing_name(axis: int) -> str:
    return f"spacing {axis}"


class _Scratch(threading.local):
    """The buffers that a thread's calls share."""

    def __init__(self) -> None:
        self._buffers: list[Doubles] = []

    def buffers(self, count: int, length: int) -> list[Doubles]:
        kept = [each if len(each) >= length else np.empty(length) for each in self._buffers[:count]]
        self._buffers[:count] = [*kept, *(np.empty(length) for _ in range(count - len(kept)))]
        return self._buffers[:count]


_scratch = _Scratch()


class _Boxes:
    """A level's cells, or its faces across an axis. A chunk is the address of some boxes, their count and cells."""

    def __init__(self, layout: Layout, face_axis: int | None) -> None:
        self._grid, self._face_axis, own = layout.grid, face_axis, layout.own_boxes
        self.axes, self.spacing = layout.grid.domain.axes, layout.grid.spacing.tolist()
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
            if self._face_axis is not None and name in self._on_faces:
                replacements[name] = read(face_key(name, self._face_axis))
            elif name in self._gradients:
                unknown, axis = self._gradients[name]
                replacements[name] = (read(unknown, axis, 1) - read(unknown, axis, -1)) / (
                    2 * variable(_spacing_name(axis))
                )
            elif self._face_axis is None:
                replacements[name] = read(name)
            else:
                replacements[name] = (read(name, self._face_axis, -1) + read(name)) / 2
        return in_stages([form.substitute(replacements) for form in self._forms], reads, self._axes)

    def is_ready(self, layout: Layout) -> bool:
        """If not, NumPy is taken to evaluate them on this level now."""
        if self._stages is None:
            self._spent += (self._nodes + len(self._names) + len(self._forms)) * (_PER_CALL + _PER_CELL * layout.cells)
            self._spent += _PER_BLOCK * len(layout.mine)
            if self._spent >= self._next_try:
                self._next_try = _COMPILING + _COMPILING_PER_NODE * self._nodes
                self._prepare(may_compile=self._spent >= self._next_try)
        return self._stages is not None

    def _prepare(self, *, may_compile: bool) -> None:
        self._parts = parts = self._staged()
        counts = 0, len(parts.arrays), len(parts.tables), parts.buffers, len(self._forms), len(parts.numbers)
        frame = formulas.Frame(*np.cumsum(counts).tolist())
        self._stages = formulas.stages_of(formulas.Formula(tuple(parts.stages), frame), may_compile=may_compile)

    def bind(
        self, space: Space, given: Mapping[str, Doubles], outs: Sequence[Doubles], least: Sequence[float]
    ) -> _Call:
        assert self._stages
        boxes = space.derived(("formula boxes", self._face_axis), lambda: _Boxes(space.layout, self._face_axis))
        return _Call(self._parts, self._stages, boxes, [given[key] for key in self._parts.arrays], outs, least)


class _Call:
    """A kernel with its arrays, to be run for any scalars on the thread that made it."""

    def __init__(
        self,
        parts: Staged,
        stages: Sequence[formulas.Stage],
        boxes: _Boxes,
        inputs: Sequence[Doubles],
        outs: Sequence[Doubles],
        least: Sequence[float],
    ) -> None:
        self._keys, self._arrays, self._thread = parts.arrays, [*inputs, *outs], threading.get_ident()
        self._tables = [(form, boxes.axes[axis], boxes.coordinates(axis)) for form, axis in parts.tables]
        self._along = [padded(len(coordinates), np.float64) for _, _, coordinates in self._tables]
        self._stale = list(range(len(self._tables)))
        self._spacings = {_spacing_name(axis): spacing for axis, spacing in enumerate(boxes.spacing)}
        self._buffers = _scratch.buffers(parts.buffers, boxes.longest + formulas.WIDTH)
        addresses = [array.ctypes.data for array in (*inputs, *self._along, *self._buffers, *outs)]
        self._frame = np.array([*addresses, *[0] * (len(parts.numbers) + len(least))], dtype=np.uint64)
        self._numbers = numbers = self._frame[len(addresses) :].view(np.float64)
        numbers[:] = [*(self._spacings.get(form.name, form.constant or 0.0) for form in parts.numbers), *least]
        self._varying = [(n, form) for n, form in enumerate(parts.numbers) if form.variables - self._spacings.keys()]
        self._steps: list[tuple[Callable[..., Any], tuple[Any, ...]]] = []
        self._faults = ctypes.c_int32()
        frame, faults = self._frame.ctypes.data, ctypes.addressof(self._faults)
        for table, count, cells in boxes.chunks:
            for stage, calls in zip(stages, parts.calls, strict=True):
                self._steps.append((stage, (frame, table, count, faults)))
                for function, arguments, target in calls:
                    values = [
                        self._buffers[n][:cells] if kind == "buffer" else numbers[n, ...] for kind, n in arguments
                    ]
                    self._steps.append((function, (*values, self._buffers[target][:cells])))
        self._boxes = boxes  # whose table the steps point into

    def serves(self, given: Mapping[str, Doubles], outs: Sequence[Doubles]) -> bool:
        arrays = *map(given.get, self._keys), *outs
        return all(map(operator.is_, arrays, self._arrays)) and self._thread == threading.get_ident()

    @np.errstate(all="ignore")
    def run(self, scalars: Mapping[str, float]) -> bool:
        """Tell whether all values are finite and no less than their `least`."""
        for number, form in self._varying:
            self._numbers[number] = scalars[form.name] if form.name else form.evaluate(scalars)
        if self._stale:
            for number in self._stale:
                form, axis, coordinates = self._tables[number]
                self._along[number][:] = form.evaluate({**scalars, axis: coordinates})
            self._stale = [number for number in self._stale if len(self._tables[number][0].variables) > 1]
        self._faults.value = 0
        for function, arguments in self._steps:
            function(*arguments)
        return not self._faults.value


_evaluator_for = lru_cache(maxsize=512)(_Evaluator)


class Generated:
    """For one level's cells, or its faces across an axis. If terms come `again`, their last calls are kept."""

    def __init__(self, space: Space, face_axis: int | None, *, again: bool) -> None:
        self._space, self._face_axis, self._again = space, face_axis, again
        self._calls: dict[tuple[Term, ...], _Call] = {}

    def evaluate(self, terms: Sequence[Term], given: Mapping[str, Doubles], outs: Sequence[Doubles]) -> bool | None:
        """Whether all values are possible ones for their terms; or None if nothing was done."""
        call = self._calls.get(key := tuple(terms))
        if call is None or not call.serves(given, outs):
            if (call := self._bind(terms, given, outs)) is None:
                return None
            if self._again:
                self._calls = dict(list(self._calls.items())[1 - _CALLS_KEPT :]) | {key: call}
        return call.run(terms[0].scope.scalars)

    def _bind(self, terms: Sequence[Term], given: Mapping[str, Doubles], outs: Sequence[Doubles]) -> _Call | None:
        scope, cells, face_axis = terms[0].scope, self._space.layout.cells, self._face_axis
        if not cells or (scope.functions and any(term.needs != term.form.variables for term in terms)):
            return None
        names = (name for term in terms for name in term.needs)
        on_faces = frozenset(name for name in names if face_axis is not None and face_key(name, face_axis) in given)
        forms = tuple(term.form for term in terms)
        evaluator = _evaluator_for(forms, scope.axes, scope.unknowns, tuple(scope.scalars), face_axis, on_faces)
        if not evaluator.is_ready(self._space.layout):
            return None
        return evaluator.bind(self._space, given, outs, [0.0 if term.non_negative else _LEAST_FINITE for term in terms])
