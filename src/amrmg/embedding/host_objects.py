"""What the handles of the C interface stand for."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.boundary import Robin, side_keys
from amrmg.equations.equation import Equation
from amrmg.errors import InputError
from amrmg.fields.faces import FaceField, face_arrays
from amrmg.fields.field import Field, contents, make_all_active
from amrmg.fields.host_copies import copy_boxes_of, own_extents
from amrmg.geometry.boxes import vector
from amrmg.kernels.compiled import Table
from amrmg.kernels.hosts import ADDRESS, STEP
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.solver import Solver
from amrmg.solvers.result import Result
from amrmg.spaces.storage import storage_of

CELLS = -1
_DOUBLE_BYTES = 8


def array_at(name: str, address: int, kind: Any, count: int) -> NDArray[Any]:
    """The host's own memory, not a copy."""
    if not address:
        raise InputError(f"{name} must not be NULL")
    return np.frombuffer((kind * count).from_address(address), kind)


_KNOWN_STEPS: WeakKeyDictionary[Hierarchy, dict[Hashable, list[Table]]] = WeakKeyDictionary()


def _steps_of(mesh: Hierarchy, axes: tuple[int, ...], ghosts: int, c_order: bool) -> list[Table]:
    """By level, and within it by axis: the table of arrays that would start at address 0."""
    known, way = _KNOWN_STEPS.setdefault(mesh, {}), -1 if c_order else 1
    if (key := (axes, ghosts, c_order)) not in known:
        widths, known[key] = vector([ghosts] * mesh.domain.dimension, 0), []
        further = 2 * widths + (np.arange(3) == np.array(axes)[:, None, None])
        for extents in own_extents(mesh):
            shapes = extents + further
            tables = np.empty((len(axes), len(extents), 4), dtype=np.int64)
            tables[..., STEP:] = _DOUBLE_BYTES * shapes[..., ::way].cumprod(axis=2)[..., ::way] // shapes
            tables[..., ADDRESS] = tables[..., STEP:] @ widths
            known[key].append(tables)
    return known[key]


class BoundField:
    """The addresses of the host's arrays for one quantity."""

    def __init__(self, mesh: Hierarchy, on_faces: bool, ghosts: int, order: int) -> None:
        if order not in (0, 1):
            raise InputError(f"order must be AMRMG_FORTRAN_ORDER or AMRMG_C_ORDER, not {order}")
        self.mesh, self.on_faces = mesh, on_faces
        self._ghosts, self._c_order = validation.integer("ghosts", ghosts), bool(order)
        self._axes = list(range(mesh.domain.dimension)) if on_faces else [CELLS]
        own = [np.flatnonzero(level.owners == mesh.comm.rank).tolist() for level in mesh.host_levels]
        self._addresses = {
            (level, axis): dict.fromkeys(own[level], 0) for level in range(len(own)) for axis in self._axes
        }
        self._tables: list[list[Table]] | None = None

    def bind(self, level: int, box: int, axis: int, address: int) -> None:
        addresses = self._addresses.get((level, axis), {})
        if not (address and box in addresses):
            raise self._refusal(level, box, axis)
        addresses[box], self._tables = address, None

    def _refusal(self, level: int, box: int, axis: int) -> InputError:
        if box not in self._addresses.get((level, self._axes[0]), {}):
            return InputError(f"rank {self.mesh.comm.rank} owns no box {box} on level {level}")
        if axis not in self._axes:
            wanted = f"from 0 to {self._axes[-1]}" if self.on_faces else "AMRMG_CELLS"
            return InputError(f"axis must be {wanted} for this field, not {axis}")
        return InputError("data must not be NULL")

    def require_bound(self) -> None:
        """Precedes any copy. It may fail on one rank alone."""
        if self._tables is None:
            steps = _steps_of(self.mesh, tuple(self._axes), self._ghosts, self._c_order)
            self._tables = [
                [self._table(level, axis, each) for axis, each in zip(self._axes, by_axis, strict=True)]
                for level, by_axis in enumerate(steps)
            ]

    def _table(self, level: int, axis: int, steps: Table) -> Table:
        addresses = self._addresses[level, axis]
        if not all(addresses.values()):
            box = next(box for box, address in addresses.items() if not address)
            raise InputError(f"a field lacks an array for box {box} of level {level}; bind one")
        table = steps.copy()
        table[:, ADDRESS] += np.fromiter(addresses.values(), np.int64)
        return table

    def copy(self, field: Field | FaceField, *, to_host: bool) -> None:
        assert self._tables is not None
        storage = storage_of(self.mesh)
        arrays = [contents(field)[1]] if isinstance(field, Field) else face_arrays(field, storage)
        copy_boxes_of(self.mesh, storage.layouts, arrays, self._tables, on_faces=self.on_faces, to_host=to_host)

    def require_like(self, name: str, mesh: Hierarchy, *, on_faces: bool) -> None:
        if self.on_faces != on_faces or self.mesh is not mesh:
            raise InputError(f"{name} must be a field {'on faces' if on_faces else 'in cells'} of this mesh")


class HostSolver:
    """Collects settings one call at a time, and hands them to a Solver when it is next needed.

    It has a field for each role, such as u or the diffusion, whichever of the host's arrays fill that role.
    """

    def __init__(self, mesh: Hierarchy) -> None:
        self.mesh = mesh
        self.last: Result | None = None
        self._options: dict[str, Any] = {}
        self._terms: dict[str, Any] = {}
        self._walls: dict[str, tuple[float, float, float | BoundField]] = {}
        self._changed: set[str] = set()
        self._solver: Solver | None = None
        self._mirrors: dict[Hashable, Any] = {}

    def set_option(self, name: str, value: Any) -> None:
        if self._options.get(name) != value:
            self._options[name], self._solver = value, None

    def set_term(self, name: str, value: Any) -> None:
        self._terms[validation.choice("term", name, ("diffusion", "velocity", "reaction", "source"))] = value
        self._changed.add(name)

    def set_wall(self, side: str, value: float, derivative: float, equals: float | BoundField) -> None:
        self._walls[validation.choice("side", side, side_keys(self.mesh.domain.axes))] = value, derivative, equals
        self._changed.add("boundary")

    def require_terms_bound(self) -> None:
        for term in (*self._terms.values(), *(equals for _, _, equals in self._walls.values())):
            if isinstance(term, BoundField):
                term.require_bound()

    def mirror(self, role: Hashable, bound: BoundField) -> Any:
        """The field for this role, with whatever values it has."""
        known, kind = self._mirrors.get(role), FaceField if bound.on_faces else Field
        if not isinstance(known, kind) or known.mesh is not bound.mesh:
            self._mirrors[role] = known = kind(bound.mesh)
        return known

    def read(self, role: Hashable, given: Any) -> Any:
        """The host's present values, if it has given a field."""
        if not isinstance(given, BoundField):
            return given
        given.copy(field := self.mirror(role, given), to_host=False)
        if isinstance(field, Field):
            make_all_active(field)
        return field

    def output(self, role: Hashable, bound: BoundField) -> Any:
        """A field to be filled. Levels that the solver leaves out keep the host's values."""
        return self.read(role, bound) if "levels" in self._options else self.mirror(role, bound)

    def _term(self, name: str) -> Any:
        if name == "boundary":
            return {side: Robin(*wall[:2], self.read(side, wall[2])) for side, wall in self._walls.items()}
        return self.read(("term", name), self._terms[name])

    def note_terms_taken(self) -> None:
        """The solver has got the changed ones by another way."""
        self._changed.clear()

    def ready(self) -> Solver:
        if self._solver is None:
            terms = {name: self._term(name) for name in sorted([*self._terms, "boundary"])}
            self._solver = Solver(Equation(**terms), self.mesh, **self._options)
        elif self._changed:
            self._solver.update(**{name: self._term(name) for name in sorted(self._changed)})
        self._changed.clear()
        return self._solver
