"""The error of a whole run, in space and time, from a second run that has at most a quarter of it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from amrmg.adapt.companion import companion, sampled_on
from amrmg.adapt.options import Adapt
from amrmg.equations.terms import Equations
from amrmg.errors import ConvergenceError, InputError, ResultWarning
from amrmg.fields.field import Field, contents, copy_values
from amrmg.fields.moving import migrate
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.parallel.compilation import load_kernels
from amrmg.parallel.warning_log import WarningLog
from amrmg.solvers.result import Result
from amrmg.stepping.options import Time

_GAIN = 4.0


class FinerRun:
    """It starts from the initial values, and catches up only when a result is wanted. Every method is collective."""

    def __init__(
        self, new_stepper: Callable[..., Any], equations: Equations, mesh: Hierarchy, time: Time, adapt: Adapt | None
    ) -> None:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            self._stepper = new_stepper(**_finer_arguments(equations, mesh, time, adapt))

    def estimate(self, result: Result, log: WarningLog) -> Result:
        if self._stepper is None:
            return result
        try:
            with warnings.catch_warnings(action="ignore", category=ResultWarning):
                finer = self._stepper.advance(result.time)
        except (ConvergenceError, InputError) as failure:
            if isinstance(failure, ConvergenceError) and failure.result.status == "stopped":
                stopped = replace(result, status="stopped")
                raise ConvergenceError(f"stopped on request at t = {result.time:.6g}", stopped) from None
            self._stepper = None
            log.add(sentence := f"there is no error estimate, since the finer run failed: {failure}")
            return replace(result, warnings=[*result.warnings, sentence])
        return replace(result, error_estimates=_errors_against(result.fields, finer.fields))


def _finer_arguments(equations: Equations, mesh: Hierarchy, time: Time, adapt: Adapt | None) -> dict[str, Any]:
    """The arguments of a Stepper with cells half as wide, and with steps to match."""
    load_kernels(mesh.comm, ["estimate"])
    fine = companion(mesh, finer=2)
    shorter = _GAIN if time.order == 1 else 2.0
    tighter = shorter ** (time.order + 1)
    atol = (
        {name: each / tighter for name, each in time.atol.items()}
        if isinstance(time.atol, Mapping)
        else time.atol / tighter
    )
    time = replace(
        time,
        step=time.step and time.step / shorter,
        max_step=time.max_step and time.max_step / shorter,
        rtol=time.rtol and max(time.rtol / tighter, 1e-13),
        atol=atol,
        coarse_steps=0,
        estimate_error=False,
    )
    if adapt:
        adapt = replace(adapt, tolerance=adapt.tolerance and adapt.tolerance / _GAIN, max_cells=None, costs=None)
    return {"equations": equations, "mesh": fine, "time": time, "adapt": adapt}


def _errors_against(found: Mapping[str, Field], finer: Mapping[str, Field]) -> dict[str, float]:
    """Each unknown's max-norm error, by Richardson extrapolation. Collective."""
    mesh = next(iter(found.values())).mesh
    errors = {}
    for name, field in zip(finer, migrate(list(finer.values()), companion(mesh, finer=2))[0], strict=True):
        difference = found[name].copy()
        storage, arrays = contents(difference)
        others = [layout.zeros() for layout in storage.layouts]
        copy_values(sampled_on(mesh, field)[1], storage, others)
        for array, other in zip(arrays, others, strict=True):
            array -= other
        errors[name] = max(-difference.min(), difference.max()) * _GAIN / (_GAIN - 1)
    return errors
