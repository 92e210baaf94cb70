"""The books of the faces between levels that take steps of different lengths."""

from __future__ import annotations

import reprlib
from typing import Any

from amrmg import validation
from amrmg.amr.refluxing import Register
from amrmg.errors import InputError
from amrmg.fields.checks import checked_level, on_mesh, require_components
from amrmg.fields.faces import FaceField, level_fluxes
from amrmg.fields.field import Field, parts_of
from amrmg.geometry.domain import refuse_nodes
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.storage import storage_of

_SAME_TIME = 1e-9


class FluxRegister:
    """For fields with the mesh, components and ghosts of `like`. Every method is collective.

    `add` the fluxes of every step of every level. When the finer level has caught up with a level, `reflux` that one.
    """

    def __init__(self, like: Field) -> None:
        if not isinstance(like, Field):
            raise InputError(f"a FluxRegister needs the Field that it is to correct, not {reprlib.repr(like)}")
        refuse_nodes(like.mesh.domain, "a FluxRegister")
        self.mesh, self._components, self._storage = like.mesh, like.components, parts_of(like)[0].whole
        with self.mesh.comm.alike("FluxRegister") as given:
            given += [self.mesh.fingerprint, like.components, like.ghosts]
        load_kernels(self.mesh.comm, ["conserving"])
        faces, below = storage_of(self.mesh).layouts, range(len(self.mesh.levels) - 1)
        self._registers = [Register(self._storage, faces, level, like.components or 1) for level in below]
        self._spans = [[0.0, 0.0] for _ in below]  # the time that each has been given, by coarse and by fine steps

    def add(self, fluxes: FaceField, dt: float, level: int) -> None:
        """Note that this level has taken a step of `dt` with these fluxes, each per area and time."""
        with self.mesh.comm.alike("FluxRegister.add") as given:
            require_components("fluxes", on_mesh("fluxes", fluxes, FaceField, self.mesh).components, self._components)
            given += [dt := validation.number("dt", dt), level := checked_level(level, self.mesh)]
        self._add(fluxes, dt, level)

    def _add(self, fluxes: FaceField, dt: float, level: int) -> None:
        arrays = level_fluxes(fluxes, level)
        if level < len(self._registers):
            self._registers[level].add_coarse(arrays, dt)
            self._spans[level][0] += dt
        if level:
            self._registers[level - 1].add_fine(arrays, dt)
            self._spans[level - 1][1] += dt

    def reflux(self, state: Field, level: int) -> None:
        """Give the cells of `level` beside the next finer one that level's fluxes, and those under it its means."""
        with self.mesh.comm.alike("FluxRegister.reflux") as given:
            self._require_like(state)
            given.append(level := checked_level(level, self.mesh, finer=1))
            coarse, fine = self._spans[level]
            if abs(coarse - fine) > _SAME_TIME * abs(coarse):
                raise InputError(
                    f"level {level} has been given steps of {coarse:g} in all, but level {level + 1} of {fine:g}; "
                    "reflux when both have reached the same time"
                )
            if waiting := [finer for finer in range(level + 1, len(self._spans)) if any(self._spans[finer])]:
                raise InputError(f"level {waiting[-1]} must be refluxed before level {level}")
        self._reflux(state, level)

    def _clear(self) -> None:
        for register in self._registers:
            register.clear()
        self._spans = [[0.0, 0.0] for _ in self._spans]

    def _require_like(self, state: Any) -> None:
        require_components("state", on_mesh("state", state, Field, self.mesh).components, self._components)
        if parts_of(state)[0].whole is not self._storage:
            raise InputError(
                f"state must have the {self._storage.ghosts} ghosts of the register's field, not {state.ghosts}"
            )

    def _reflux(self, state: Field, level: int) -> None:
        arrays = parts_of(state)[1]
        self._registers[level].reflux(arrays[level])
        self._storage.transfers[level].restrict_each(arrays[level + 1], arrays[level])
        self._spans[level] = [0.0, 0.0]
