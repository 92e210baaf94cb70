"""A driver for a user's explicit, conservative scheme on a mesh that follows the solution."""

from __future__ import annotations

import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.amr.wall_conditions import in_plain_values, read_conditions
from amrmg.errors import InputError
from amrmg.explicit.blocks import Block, for_each_block, read_only
from amrmg.explicit.level_steps import LevelSteps, Scheme
from amrmg.fields.field import Field
from amrmg.geometry.domain import refuse_nodes
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.spaces.grid import Floats


class Subcycler:
    """Steps du/dt + div(flux) = source. Each level takes `substeps` for one of the next coarser, by default the ratio.

    The functions are called for one block at a time, and may be Numba's:

    - `fluxes(block, time, dt, u, out)` gets `u` with its ghosts, and sets `out[axis]` to the mean fluxes over the step.
      It may return the mean over the step of a source that must balance them, for the block's own cells.
    - `sources(block, time, dt, u)` advances `u` by the sources alone, for half a step before the fluxes and half after.
    - `tags(block, u)` gets `u` with its ghosts, and returns where the block's cells are wanted finer.
    - `initial(block, u)` sets the first values, on each level as it is made. Without it, those of `state` are used.

    With `tags`, the mesh is made anew after every `regrid_every` steps, with `max_level` and the other options of
    `Hierarchy.regrid`. The default `buffer` holds whatever moves by up to one cell in each step of its level.
    A restart gives the `time` and the `steps` so far. Every method is collective.
    """

    def __init__(
        self,
        state: Field,
        fluxes: Callable[..., None],
        *,
        boundary: Any = None,
        sources: Callable[..., None] | None = None,
        initial: Callable[..., None] | None = None,
        tags: Callable[..., Any] | None = None,
        max_level: int | None = None,
        regrid_every: int = 2,
        buffer: int | Sequence[int] | None = None,
        fill: float = 0.7,
        min_box: int = 8,
        costs: Callable[..., float] | None = None,
        substeps: int | None = None,
        time: float = 0.0,
        steps: int = 0,
    ) -> None:
        if not isinstance(state, Field):
            raise InputError(f"a Subcycler needs a Field as its state, not {reprlib.repr(state)}")
        mesh = state.mesh
        with mesh.comm.alike("Subcycler") as given:
            refuse_nodes(mesh.domain, "a Subcycler")
            functions = {"fluxes": fluxes, "sources": sources, "initial": initial, "tags": tags, "costs": costs}
            for name, function in functions.items():
                if not callable(function) and (function is not None or name == "fluxes"):
                    raise InputError(f"{name} must be a function, not {reprlib.repr(function)}")
            if (tags is None) != (max_level is None):
                raise InputError("tags and max_level go together: give both, or neither for a fixed mesh")
            if not state.ghosts:
                raise InputError("fluxes need the cells on both sides of a face; make the state with ghosts=1 or more")
            self.time, self.steps = validation.number("time", time), validation.integer("steps", steps)
            self._every = validation.integer("regrid_every", regrid_every, minimum=1)
            substeps = validation.integer("substeps", mesh.ratio.max() if substeps is None else substeps, minimum=1)
            self._scheme = Scheme(fluxes, sources, read_conditions(boundary, mesh.domain, state.components), substeps)
            levels = range(validation.integer("max_level", max_level or 0))
            buffer = [self._every * substeps**level for level in levels] if buffer is None else buffer
            given += [state.components, state.ghosts, self.time, self.steps, self._every, substeps]
            given += [name for name, function in functions.items() if function]
            given += [mesh.fingerprint, in_plain_values(self._scheme.conditions)]
        self._boundary, self._tags, self._first = boundary, tags, self.steps
        self._regrid_options: dict[str, Any] = {
            "max_level": max_level,
            "buffer": buffer,
            "fill": fill,
            "min_box": min_box,
            "costs": costs,
            "ghosts": state.ghosts,
        }
        self._state = state.copy()
        self._level_steps: LevelSteps | None = None
        if initial:
            self._build_levels(initial, len(levels))
        self.state.average_down()

    @property
    def state(self) -> Field:
        """It may be changed in place between steps. A regrid makes a new one."""
        return self._state

    @state.setter
    def state(self, values: Any) -> None:
        self._state.assign(values)

    @property
    def mesh(self) -> Hierarchy:
        return self.state.mesh

    def _build_levels(self, initial: Callable[..., None], max_level: int) -> None:
        for further in range(max_level + 2 if self._tags else 0, -1, -1):  # a new level may find more to tag below it
            if self.mesh.comm.max(any(each is not None for each in for_each_block(initial, self.state, ghosts=0))):
                raise InputError("initial must set `u` itself and return nothing")
            self.state.average_down()
            if not further or (mesh := self._mesh_over_tags(self.time)) is self.mesh:
                return
            self._state = Field(mesh, components=self.state.components, ghosts=self.state.ghosts)

    def _mesh_over_tags(self, time: float) -> Hierarchy:
        def tag(block: Block, values: Floats, out: Floats) -> None:
            if block.level < self._regrid_options["max_level"]:
                assert self._tags
                marks = np.asarray(self._tags(block, read_only(values)))
                if marks.dtype.kind not in "biuf" or marks.shape != block.shape:
                    raise InputError(
                        f"tags must return an array of the block's own cells, of shape {block.shape}, not "
                        f"{marks.dtype} of shape {marks.shape}; u[block.inside] leaves out the ghosts"
                    )
                out[...] = marks

        self.state.fill_ghosts(self._boundary, time=time)
        marks = Field(self.mesh, ghosts=self.state.ghosts)
        for_each_block(tag, self.state, marks, ghosts=(self.state.ghosts, 0))
        return self.mesh.regrid(marks, **self._regrid_options)

    def step(self, dt: float) -> None:
        """Advance level 0 by `dt`, and the finer levels with it. If that fails, nothing has changed."""
        with self.mesh.comm.alike("Subcycler.step") as given:
            if (dt := validation.number("dt", dt)) <= 0:
                raise InputError(f"dt must be positive, not {dt:g}")
            given += [dt, self.time, self.steps]
        if self._level_steps is None:
            self._level_steps = LevelSteps(self.state, self._scheme)
        try:
            self._level_steps.step(
                self.time, dt, check_faces=self.steps == self._first or self.steps & (self.steps + 1) == 0
            )
            is_due = self._tags and (self.steps + 1) % self._every == 0
            mesh = self._mesh_over_tags(self.time + dt) if is_due else self.mesh
        except BaseException:
            self._level_steps.undo()
            raise
        self.time, self.steps = self.time + dt, self.steps + 1
        if mesh is not self.mesh:
            self._level_steps = None
            self._state = self.state.moved_to(mesh)
            self.state.average_down()
