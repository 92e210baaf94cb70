"""What the handles of the C interface stand for."""

from __future__ import annotations

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from amrmg import validation
from amrmg.equations.boundary import Robin
from amrmg.equations.equation import Equation
from amrmg.errors import InputError
from amrmg.fields.faces import FaceField
from amrmg.fields.field import Field
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.solver import Solver
from amrmg.solvers.result import Result

CELLS = -1


def array_at(name: str, address: int, kind: Any, count: int) -> NDArray[Any]:
    """The host's own memory, not a copy."""
    if not address:
        raise InputError(f"{name} must not be NULL")
    return np.frombuffer((kind * count).from_address(address), kind)


class BoundField:
    """The host's arrays for one quantity, and a field that mirrors them during a call."""

    def __init__(self, mesh: Hierarchy, on_faces: bool, ghosts: int, order: int) -> None:
        if order not in (0, 1):
            raise InputError(f"order must be AMRMG_FORTRAN_ORDER or AMRMG_C_ORDER, not {order}")
        self.mesh, self.ghosts, self._c_order = mesh, validation.integer("ghosts", ghosts), bool(order)
        self.field: Any = FaceField(mesh) if on_faces else Field(mesh)
        self._axes = list(range(mesh.domain.dimension)) if on_faces else [CELLS]
        self._arrays: list[dict[int, dict[int, NDArray[Any]]]] = [
            {box: {} for box in np.flatnonzero(level.owners == mesh.comm.rank).tolist()} for level in mesh.host_levels
        ]

    def bind(self, level: int, box: int, axis: int, address: int) -> None:
        if not 0 <= level < len(self._arrays) or box not in self._arrays[level]:
            raise InputError(f"rank {self.mesh.comm.rank} owns no box {box} on level {level}")
        if axis not in self._axes:
            wanted = "AMRMG_CELLS" if self._axes == [CELLS] else f"from 0 to {self._axes[-1]}"
            raise InputError(f"axis must be {wanted} for this field, not {axis}")
        first, stop = self.mesh.host_levels[level].boxes[box, :, : self.mesh.domain.dimension]
        shape = [size + 2 * self.ghosts + (along == axis) for along, size in enumerate((stop - first).tolist())]
        values = array_at("data", address, ctypes.c_double, math.prod(shape))
        self._arrays[level][box][axis] = values.reshape(shape, order="C" if self._c_order else "F")

    def _listed(self) -> list[list[Any]]:
        with self.mesh.comm.together():
            for level, boxes in enumerate(self._arrays):
                for box, arrays in boxes.items():
                    if len(arrays) < len(self._axes):
                        raise InputError(f"a field lacks an array for box {box} of level {level}; bind one")
        return [
            [arrays[CELLS] if CELLS in arrays else [arrays[axis] for axis in self._axes] for arrays in boxes.values()]
            for boxes in self._arrays
        ]

    def read(self) -> Any:
        return self.field.load(self._listed(), ghosts=self.ghosts)

    def write(self, field: Field | FaceField) -> None:
        if type(field) is not type(self.field) or field.mesh is not self.mesh:
            raise InputError(
                f"out must be a field {'in cells' if isinstance(field, Field) else 'on faces'} of this mesh"
            )
        field.store(self._listed(), ghosts=self.ghosts)


class HostSolver:
    """Collects settings one call at a time, and hands them to a Solver when it is next needed."""

    def __init__(self, mesh: Hierarchy) -> None:
        self.mesh = mesh
        self.last: Result | None = None
        self._options: dict[str, Any] = {}
        self._terms: dict[str, Any] = {}
        self._walls: dict[str, tuple[float, float, float | BoundField]] = {}
        self._changed: set[str] = set()
        self._solver: Solver | None = None

    def set_option(self, name: str, value: Any) -> None:
        if self._options.get(name) != value:
            self._options[name], self._solver = value, None

    def set_term(self, name: str, value: Any) -> None:
        self._terms[validation.choice("term", name, ("diffusion", "velocity", "reaction", "source"))] = value
        self._changed.add(name)

    def set_wall(self, side: str, value: float, derivative: float, equals: float | BoundField) -> None:
        axes = self.mesh.domain.axes
        sides = ["all", *axes, *(f"{axis}_{end}" for axis in axes for end in ("lower", "upper"))]
        self._walls[validation.choice("side", side, sides)] = value, derivative, equals
        self._changed.add("boundary")

    def _term(self, name: str) -> Any:
        if name == "boundary":
            return {side: Robin(*map(_present, wall)) for side, wall in self._walls.items()}
        return _present(self._terms[name])

    def ready(self) -> Solver:
        if self._solver is None:
            terms = {name: self._term(name) for name in sorted([*self._terms, "boundary"])}
            self._solver = Solver(Equation(**terms), self.mesh, **self._options)
        elif self._changed:
            self._solver.update(**{name: self._term(name) for name in sorted(self._changed)})
        self._changed.clear()
        return self._solver


def _present(term: Any) -> Any:
    return term.read() if isinstance(term, BoundField) else term
