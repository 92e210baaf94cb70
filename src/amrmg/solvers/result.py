"""What a solve returns."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from amrmg.equations.terms import Term
from amrmg.fields.field import Field
from amrmg.operators.exact_errors import exact_errors

SUMMARY_FORMAT = 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Result:
    """`status` is "converged", "round_off" (as far as double precision allows) or "not_converged"; or
    "fixed_count" after a set number of Newton steps, or "stopped" on request.

    An adaptive solve gives the figures of its `passes` and, with a tolerance, each unknown's max-norm error estimate.
    A continuation gives the points of its `branch`, and the parameter at its `turning_points`.
    On nodes, `work_units` counts the smoother's sweeps, with one over the whole mesh as the unit.
    `warnings` has a sentence for each `ResultWarning` that applies to this result.
    `books` has for each unknown what enters through each side and what its sources make, and in time what is stored.
    """

    fields: Mapping[str, Field]
    status: str
    cycles: int
    residuals: list[float]
    method: str
    seconds: dict[str, float]
    removed_mean: float | None = None
    work_units: float | None = None
    profile: str | None = None
    error_estimates: Mapping[str, float] = field(default_factory=dict)
    passes: tuple[Mapping[str, Any], ...] = ()
    time: float | None = None
    steps: int | None = None
    branch: tuple[Mapping[str, Any], ...] = ()
    turning_points: tuple[float, ...] = ()
    warnings: list[str] = field(default_factory=list)
    books: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    _history: Mapping[str, Field] = field(default_factory=dict, repr=False)
    _state: Mapping[str, Any] = field(default_factory=dict, repr=False)
    _exact: Mapping[str, Term] = field(default_factory=dict, repr=False)

    @property
    def solution(self) -> Field:
        """The first unknown."""
        return next(iter(self.fields.values()))

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json. Collective."""
        mesh = self.solution.mesh
        summary = {
            "format": SUMMARY_FORMAT,
            "status": self.status,
            "ranks": mesh.comm.size,
            "method": self.method,
            "cycles": self.cycles,
            "residuals": list(self.residuals),
            "cells": mesh.cells,
            "levels": [
                {"cells": level.cells, "boxes": len(level.boxes), "imbalance": level.imbalance} for level in mesh.levels
            ],
            "fields": {name: self._figures(name) for name in self.fields},
            "seconds": dict(self.seconds),
            "warnings": list(self.warnings),
        }
        if self.time is not None:
            summary |= {"time": self.time, **self._state["counts"]}
            del summary["steps_since_regrid"]
        if self.work_units is not None:
            summary["work_units"] = self.work_units
        if self.branch:
            summary |= {"branch": [dict(point) for point in self.branch], "turning_points": list(self.turning_points)}
        if self.passes:
            summary["passes"] = [dict(figures) for figures in self.passes]
        return summary if self.removed_mean is None else summary | {"removed_mean": self.removed_mean}

    def _figures(self, name: str) -> dict[str, Any]:
        values = self.fields[name]
        figures = {"min": values.min(), "max": values.max(), "integral": values.integral()}
        if name in self._exact:
            figures["error_max"], figures["error_l2"] = exact_errors(
                values, self._exact[name], self.removed_mean is not None
            )
        if name in self.error_estimates:
            figures["error_estimate"] = self.error_estimates[name]
        return figures | dict(self.books.get(name, {}))

    def save(self, path: str | os.PathLike[str], *, case: str | None = None) -> None:
        """Write a VTKHDF file, which ParaView opens and a restart reads; `case` is kept in it. Collective."""
        from amrmg.io.vtkhdf import write_vtkhdf

        metadata = {"status": self.status, "time": self.time, "case": case}
        write_vtkhdf(
            path,
            self.fields,
            {key: value for key, value in metadata.items() if value is not None},
            self._history,
            self._state,
        )
