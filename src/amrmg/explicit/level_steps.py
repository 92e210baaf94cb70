"""One step of a whole mesh, in which each level takes steps of its own (Berger and Oliger's subcycling)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from amrmg.amr.ghosts import Between, GhostFill
from amrmg.amr.refluxing import advance
from amrmg.amr.wall_conditions import Conditions
from amrmg.errors import InputError
from amrmg.explicit.blocks import blocks_of
from amrmg.explicit.flux_register import FluxRegister
from amrmg.fields.faces import FaceField, face_views, level_fluxes
from amrmg.fields.field import Field, cell_views, parts_of
from amrmg.kernels.simd import pad
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.chunks import box_chunks
from amrmg.spaces.reductions import largest_magnitudes, worst_place
from amrmg.spaces.storage import storage_of

_MOST_MISMATCH = 1e-8  # between two blocks' fluxes through one face, against the fluxes and the values at large


class Scheme(NamedTuple):
    fluxes: Callable[..., Any]
    sources: Callable[..., Any] | None
    conditions: Conditions
    substeps: int


class LevelSteps:
    """For one mesh. After a user's function has failed, its rank only sends what the others wait for."""

    def __init__(self, state: Field, scheme: Scheme) -> None:
        self.state, self._scheme, mesh = state, scheme, state.mesh
        load_kernels(mesh.comm, ["ghosts"])
        (self._storage, self._arrays), self._earlier = parts_of(state), parts_of(state.copy())[1]
        self._at_start = state.copy()
        self._fluxes, self._register = FaceField(mesh, components=state.components), FluxRegister(state)
        self._fills = [GhostFill.of(self._storage, level.index, state.components or 1) for level in mesh.levels]
        self._face_layouts = storage_of(mesh).layouts
        self._calls = [
            list(
                zip(
                    blocks_of(layout, level, state.ghosts),
                    cell_views(state, level, state.ghosts),
                    face_views(self._fluxes, level),
                    strict=True,
                )
            )
            for level, layout in enumerate(self._storage.layouts)
        ]
        self._failure: Exception | None = None
        self._checks_faces = False

    def step(self, time: float, dt: float, *, check_faces: bool) -> None:
        """If it fails, it does so on all ranks, and the state is as before."""
        self._at_start.assign(self.state)
        self._failure, self._checks_faces = None, check_faces
        try:
            self._advance(0, time, dt, [], [])
            with self.state.mesh.comm.together():
                if self._failure:
                    raise self._failure
            self._require_finite(time, dt)
        except BaseException:
            self.state.assign(self._at_start)
            self._register = FluxRegister(self.state)
            raise

    def _advance(self, level: int, time: float, dt: float, shares: list[float], rates: list[float]) -> None:
        """Each coarser level is `shares` of the way through its step, of which this step is the part `rates`."""
        arrays, has_finer, substeps = self._arrays[level], level + 1 < len(self._arrays), self._scheme.substeps
        if has_finer:
            for earlier, array in zip(self._earlier[level], arrays, strict=True):
                earlier[:] = array
        self._fill_ghosts(level, time, shares)
        if self._scheme.sources:
            self._react_with_ghosts(level, time, dt / 2)
        self._attempt(self._find_fluxes, level, time, dt)
        if self._checks_faces:
            self._compare_shared_faces(level, dt)
        advance(self._storage, level, arrays, self._face_layouts[level], level_fluxes(self._fluxes, level), dt)
        self._register._add(self._fluxes, dt, level)
        if self._scheme.sources:
            self._attempt(self._react, level, time + dt / 2, dt / 2, 0)
        if has_finer:
            parts = [rate / substeps for rate in (*rates, 1.0)]
            for number in range(substeps):
                reached = [share + number * part for share, part in zip((*shares, 0.0), parts, strict=True)]
                self._advance(level + 1, time + number * dt / substeps, dt / substeps, reached, parts)
            self._register._reflux(self.state, level)

    def _attempt(self, work: Callable[..., None], *arguments: Any, **keywords: Any) -> None:
        if self._failure is None:
            try:
                work(*arguments, **keywords)
            except Exception as problem:
                self._failure = problem

    def _fill_ghosts(self, level: int, time: float, shares: Sequence[float]) -> None:
        fill, arrays = self._fills[level], self._arrays[level]
        fill.fetch(arrays, list(map(Between, self._earlier, self._arrays, shares)))
        self._attempt(fill.complete, arrays, self._scheme.conditions, time, is_scalar=self.state.components is None)

    def _react_with_ghosts(self, level: int, time: float, dt: float) -> None:
        """Those that come from a coarser level must keep up. The others are then filled again."""
        fill, arrays = self._fills[level], self._arrays[level]
        self._attempt(self._react, level, time, dt, self.state.ghosts)
        fill.exchange.run_each(arrays, arrays)
        self._attempt(fill.walls.fill, arrays, self._scheme.conditions, time, is_scalar=self.state.components is None)

    def _react(self, level: int, time: float, dt: float, ghosts: int) -> None:
        assert self._scheme.sources
        blocks = blocks_of(self._storage.layouts[level], level, ghosts, grown=True)
        for block, values in zip(blocks, cell_views(self.state, level, ghosts), strict=True):
            _require_nothing("sources", "change `u` itself", self._scheme.sources(block, time, dt, values))

    def _find_fluxes(self, level: int, time: float, dt: float) -> None:
        for block, values, faces in self._calls[level]:
            _require_nothing("fluxes", "write into `out`", self._scheme.fluxes(block, time, dt, values, faces))

    def _compare_shared_faces(self, level: int, dt: float) -> None:
        """Unless two blocks agree on the flux between them, nothing is conserved."""
        space = storage_of(self.state.mesh).space(level)
        layout, grid = space.layout, space.layout.grid
        for flux, array in zip(level_fluxes(self._fluxes, level), self._arrays[level], strict=True):
            mismatches, size = np.zeros(grid.dimension), 0.0
            for axis, own in enumerate(flux[: grid.dimension]):
                space.exchange().run(own, theirs := pad(own))  # the face above a block lies among its ghosts
                for chunk in box_chunks(layout, axis):
                    mismatches[axis] = max(mismatches[axis], abs(chunk.read(own) - chunk.read(theirs)).max())
                    size = max(size, abs(chunk.read(own)).max())
            for chunk in box_chunks(self._storage.layouts[level]):
                size = max(size, abs(chunk.read(array)).max() * grid.spacing[: grid.dimension].min() / dt)
            mismatches, (size,) = np.split(layout.comm.maxima([*mismatches, size]), [-1])
            if max(mismatches) > _MOST_MISMATCH * size and self._failure is None:
                self._failure = InputError(
                    f"two blocks of level {level} give fluxes that differ by {max(mismatches):.2g} on a face across "
                    f"{grid.domain.axes[np.argmax(mismatches)]} that they share, so nothing would be conserved; "
                    f"`fluxes` may read more than the {self.state.ghosts} ghosts of the state, leave a face unset, or "
                    "not be periodic where the domain is"
                )

    def _require_finite(self, time: float, dt: float) -> None:
        by_component = list(zip(*self._arrays, strict=True))
        sizes = largest_magnitudes(self._storage.levels, by_component)
        if sizes.max() == np.inf:
            number = int(sizes.argmax())
            which = "the state" if self.state.components is None else f"component {number}"
            raise InputError(
                f"the step of {dt:g} from t = {time:g} makes {which} NaN or infinite at "
                f"{worst_place(self._storage.levels, by_component[number])}; it may be too long for the scheme"
            )


def _require_nothing(name: str, duty: str, returned: Any) -> None:
    if returned is not None:
        raise InputError(f"{name} must {duty} and return nothing, but it returned a {type(returned).__name__}")
