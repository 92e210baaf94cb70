"""Refinement while solving: the part of Hemker's Text 5 that creates finer levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from amrmg.adapt.options import Adapt
from amrmg.adapt.resampling import resample_fields
from amrmg.amr.regrid import regions_of, regrid
from amrmg.engines import system_engine
from amrmg.equations.checking import check_equations
from amrmg.equations.system import System
from amrmg.equations.terms import Equations
from amrmg.errors import ConvergenceError
from amrmg.fields.field import Field
from amrmg.fields.moving import migrate
from amrmg.kernels.tables import OWN
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.options import Options
from amrmg.solvers.nonlinear.fas_level import FasLevel
from amrmg.solvers.record import Monitor
from amrmg.solvers.result import Result


def _near_sides(level: FasLevel) -> NDArray[np.bool_]:
    """The cells whose tau holds the error of a closure, which is large but costs the solution no order."""
    operator, cells = level.state.operators[0], level.state.cells
    near = level.state.layout.zeros()
    near[operator.sides.cells] = 1
    for _ in range(2 * int(level.state.transfer.ratio.max() if level.state.transfer else 1) - 1):
        operator.storage.share_ghosts(near)
        near[cells.addresses] += np.sum(
            [near[cells.addresses + sign * step] for step in cells.steps for sign in (-1, 1)], axis=0
        )
    return near > 0


class _Tagger:
    """Tags where the next level's own truncation error, alpha^2 times the tau seen below, would be too large."""

    def __init__(self, limit: float, alpha: float) -> None:
        self.limit = limit / alpha**2
        self.tags = np.empty(0, dtype=np.bool_)

    def has_tags(self, level: FasLevel) -> bool:
        assert level.coarse
        sizes = np.max(level.prolongate([abs(tau) for tau in level.coarse.tau]), axis=0)
        own = level.state.operators[0].storage.flags & OWN != 0
        self.tags = (sizes > self.limit) & own & ~_near_sides(level)
        return bool(level.state.layout.comm.max(self.tags.any()))


def solve_in_dual_form(
    equations: Equations,
    mesh: Hierarchy,
    adapt: Adapt,
    options: Options,
    monitor: Monitor | None,
    guess: Mapping[str, Field] | None,
) -> Result:
    """Each new level is entered as soon as the one below is solved to the size of its tau."""
    assert adapt.truncation_tolerance
    options, cycles = replace(options, nonlinear="fas-dual"), 0
    while True:
        system = check_equations(equations, mesh.domain)
        resample_fields(system, mesh)
        engine, tagger = (
            system_engine(System(system), mesh, options),
            _Tagger(adapt.truncation_tolerance, options.alpha),
        )
        may_grow = len(mesh.levels) <= adapt.max_level and mesh.cells <= (adapt.max_cells or np.inf)
        # At a limit the tags are still made, to tell afterwards whether the limit did harm.
        engine.fas.wants_refinement = lambda level, tagger=tagger, may_grow=may_grow: (
            tagger.has_tags(level) and may_grow
        )
        result = engine.solve(guess, monitor)
        result = replace(result, cycles=(cycles := cycles + result.cycles))
        if result.status != "needs_refinement":
            break
        tags = [*(layout.zeros(np.bool_) for layout in engine.storage.layouts[:-1]), tagger.tags]
        mesh = regrid(
            mesh,
            tags,
            storage=engine.storage,
            max_level=adapt.max_level,
            keep=regions_of(mesh),
            costs=adapt.costs,
            buffer=adapt.buffer,
            fill=adapt.fill,
            min_box=adapt.min_box,
        )
        guess = dict(zip(result.fields, migrate(list(result.fields.values()), mesh)[0], strict=True))
    if mesh.comm.max(tagger.tags.any()):
        limit = "max_level" if len(mesh.levels) > adapt.max_level else "max_cells"
        wanted = adapt.truncation_tolerance
        message = f"not converged: the truncation error is above {wanted:g}, but adapt.{limit} is reached"
        raise ConvergenceError(message, replace(result, status="not_converged"))
    return replace(result, books=engine.books())
