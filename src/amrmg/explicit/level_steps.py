"""One step of a whole mesh, in which each level takes steps of its own (Berger and Oliger's subcycling)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from amrmg.amr.ghosts import Between, GhostFill
from amrmg.amr.refluxing import advance
from amrmg.amr.wall_conditions import Conditions, gives_values
from amrmg.errors import InputError
from amrmg.explicit.blocks import Block, blocks_of, blocks_with_values, read_only
from amrmg.explicit.flux_checks import disagreement, mark_unset, require_set
from amrmg.explicit.flux_register import FluxRegister
from amrmg.fields.faces import FaceField, face_views, level_fluxes
from amrmg.fields.field import Field, cell_views, parts_of
from amrmg.parallel.compilation import load_kernels
from amrmg.spaces.grid import Floats
from amrmg.spaces.reductions import largest_magnitudes, worst_place
from amrmg.spaces.storage import storage_of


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
        self._face_layouts, levels = storage_of(mesh).layouts, range(len(mesh.levels))
        self._own = [blocks_with_values(state, level) for level in levels]
        self._for_fluxes = [
            list(
                zip(
                    blocks_of(self._storage.layouts[level], level, state.ghosts),
                    map(read_only, cell_views(state, level, state.ghosts)),
                    face_views(self._fluxes, level),
                    strict=True,
                )
            )
            for level in levels
        ]
        # Ghosts that are no copies of the level's own cells must keep up with the sources too.
        self._with_ghosts = {
            level: blocks_with_values(state, level, state.ghosts)
            for level in levels
            if scheme.sources and (self._fills[level].interpolates or gives_values(scheme.conditions))
        }
        self._failure: BaseException | None = None
        self._disagreement: InputError | None = None
        self._checks_faces, self._successes = False, 0

    def step(self, time: float, dt: float, *, check_faces: bool) -> None:
        """If it fails, it does so on all ranks, and must be undone."""
        self._at_start.assign(self.state)
        self._failure, self._disagreement, self._checks_faces, self._successes = None, None, check_faces, 0
        self._storage.average_down_each(self._arrays)  # the user may have changed the state
        self._advance(0, time, dt, [], [])
        self._raise_earliest_failure()
        if self._disagreement:
            raise self._disagreement
        self._require_finite(time, dt)

    def undo(self) -> None:
        self.state.assign(self._at_start)
        self._register._clear()

    def _advance(self, level: int, time: float, dt: float, shares: list[float], rates: list[float]) -> None:
        """Each coarser level is `shares` of the way through its step, of which this step is the part `rates`."""
        arrays, has_finer, substeps = self._arrays[level], level + 1 < len(self._arrays), self._scheme.substeps
        if has_finer:
            for earlier, array in zip(self._earlier[level], arrays, strict=True):
                earlier[:] = array
        self._fill_ghosts(level, time, dt / 2, shares)
        self._attempt(self._find_fluxes, level, time, dt)
        if self._checks_faces and not self._disagreement:
            self._disagreement = disagreement(self.state, self._fluxes, level, dt)
        advance(self._storage, level, arrays, self._face_layouts[level], level_fluxes(self._fluxes, level), dt)
        self._register._add(self._fluxes, dt, level)
        if self._scheme.sources:
            self._attempt(self._react, self._own[level], time + dt / 2, dt / 2)
        if has_finer:
            parts = [rate / substeps for rate in (*rates, 1.0)]
            for number in range(substeps):
                reached = [share + number * part for share, part in zip((*shares, 0.0), parts, strict=True)]
                self._advance(level + 1, time + number * dt / substeps, dt / substeps, reached, parts)
            self._register._reflux(self.state, level)

    def _attempt(self, work: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        if self._failure is None:
            try:
                result = work(*arguments, **keywords)
            except (Exception, SystemExit) as problem:
                self._failure = problem
            else:
                self._successes += 1
                return result
        return None

    def _raise_earliest_failure(self) -> None:
        """Later ones on other ranks may only be its consequences."""
        comm = self.state.mesh.comm
        fewest = -comm.max(-self._successes if self._failure else -np.inf)
        if fewest < np.inf:
            with comm.together():
                if self._failure and self._successes == fewest:
                    raise self._failure

    def _fill_ghosts(self, level: int, time: float, of_sources: float, shares: Sequence[float]) -> None:
        """And let any sources act, on cells and ghosts, for the time `of_sources`."""
        fill, arrays, conditions = self._fills[level], self._arrays[level], self._scheme.conditions
        is_scalar = self.state.components is None
        if self._scheme.sources and level not in self._with_ghosts:
            self._attempt(self._react, self._own[level], time, of_sources)
        fill.fetch(arrays, list(map(Between, self._earlier, self._arrays, shares)))
        self._attempt(fill.complete, arrays, conditions, time, is_scalar=is_scalar)
        if level in self._with_ghosts:
            before = self._attempt(fill.walls.before_sources, arrays, conditions, time, is_scalar=is_scalar)
            self._attempt(self._react, self._with_ghosts[level], time, of_sources)
            fill.exchange.run_each(arrays, arrays)
            self._attempt(fill.walls.after_sources, arrays, conditions, time, before, is_scalar=is_scalar)

    def _react(self, blocks: Sequence[tuple[Block, Floats]], time: float, dt: float) -> None:
        assert self._scheme.sources
        for block, values in blocks:
            if (returned := self._scheme.sources(block, time, dt, values)) is not None:
                raise InputError(
                    f"sources must change `u` itself and return nothing, but it returned a {type(returned).__name__}"
                )

    def _find_fluxes(self, level: int, time: float, dt: float) -> None:
        for (block, values, faces), (_, own) in zip(self._for_fluxes[level], self._own[level], strict=True):
            if self._checks_faces:
                mark_unset(faces)
            source = self._scheme.fluxes(block, time, dt, values, faces)
            if source is not None:
                own += dt * _checked_source(source, own.shape)
            if self._checks_faces:
                require_set(faces, self.state.mesh.domain.axes, level)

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


def _checked_source(returned: Any, shape: tuple[int, ...]) -> Floats:
    is_array = isinstance(returned, np.ndarray)
    if not (is_array and returned.shape == shape and returned.dtype.kind in "iuf"):
        what = f"{returned.dtype} of shape {returned.shape}" if is_array else f"a {type(returned).__name__}"
        raise InputError(
            "fluxes must write into `out` and return nothing, or a source for the block's own cells, of shape "
            f"{shape}; but it returned {what}"
        )
    return np.asarray(returned)
