"""The solver's settings. "auto" and None leave a choice to the solver, which makes it from the problem."""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from typing import Any

from amrmg import validation
from amrmg.errors import InputError
from amrmg.parallel.communicator import Communicator

CYCLES = ("auto", "V", "W", "variable-V", "variable-W", "FMG")
SMOOTHERS = ("auto", "red-black", "gauss-seidel", "symmetric", "flow-following", "distributed", "jacobi", "line", "ilu")
NODE_SMOOTHERS = ("ilu-7", "ilu-9")
RESTRICTIONS = ("auto", "full-weighting", "injection")
COARSENINGS = ("auto", "full", "semi")
PROLONGATIONS = ("auto", "linear", "operator")
KRYLOV_METHODS = ("auto", "none", "gmres")
NONLINEAR_METHODS = ("newton", "modified-newton", "fas", "fas-dual")
_MOST_SWEEPS = 100
_MOST_THREADS = 1024


class UsualCycles(int):
    """A limit that the user did not choose, so that a slow kind of problem may have a higher one."""


@dataclass(frozen=True, kw_only=True)
class Options:
    rtol: float = 1e-10
    atol: float = 0.0
    max_cycles: int = UsualCycles(100)
    cycle: str = "auto"
    smoother: str = "auto"
    pre_sweeps: int | None = None
    post_sweeps: int | None = None
    omega: float | None = None
    coarsening: str = "auto"
    prolongation: str = "auto"
    restriction: str = "auto"
    coarse_grids: int | None = None
    coarsest_sweeps: int | None = None
    start_sweeps: int | None = None
    tau_extrapolation: bool = False
    krylov: str = "auto"
    nonlinear: str = "newton"
    newton_steps: int | None = None
    cycles_per_step: int | None = None
    eta: float = 0.6
    alpha: float = 0.25
    delta: float = 0.3
    order: int | str = 2
    remove_mean: bool = False
    threads: int = 1
    profile: bool = False
    stop: Callable[[], object] | None = None

    def __post_init__(self) -> None:
        for name in ("rtol", "atol"):
            validation.number(name, getattr(self, name), minimum=0)
        validation.integer("max_cycles", self.max_cycles)
        choices = {
            "cycle": CYCLES,
            "smoother": SMOOTHERS + NODE_SMOOTHERS,
            "restriction": RESTRICTIONS,
            "coarsening": COARSENINGS,
            "prolongation": PROLONGATIONS,
            "krylov": KRYLOV_METHODS,
            "nonlinear": NONLINEAR_METHODS,
        }
        for name, known in choices.items():
            validation.choice(name, getattr(self, name), known)
        for name in ("pre_sweeps", "post_sweeps"):
            if getattr(self, name) is not None and validation.integer(name, getattr(self, name)) > _MOST_SWEEPS:
                raise InputError(f"{name} must be at most {_MOST_SWEEPS}, not {getattr(self, name)}")
        for name in ("newton_steps", "cycles_per_step"):
            if getattr(self, name) is not None:
                validation.integer(name, getattr(self, name), minimum=1)
                if self.nonlinear.startswith("fas") and (name, self.nonlinear) != ("cycles_per_step", "fas"):
                    raise InputError(f"{name} belongs to Newton's method, not to nonlinear = '{self.nonlinear}'")
        for name in ("coarse_grids", "coarsest_sweeps", "start_sweeps"):
            if getattr(self, name) is not None:
                validation.integer(name, getattr(self, name), minimum=1)
        if self.start_sweeps and self.cycle != "FMG":
            raise InputError("start_sweeps needs cycle = 'FMG'")
        for name in ("eta", "alpha", "delta"):
            if not 0 < validation.number(name, getattr(self, name)) < 1:
                raise InputError(f"{name} must lie between 0 and 1, not {getattr(self, name)}")
        if str(self.order) not in ("2", "4", "auto") or self.order in ("2", "4"):
            raise InputError(f'order must be 2, 4 or "auto", not {self.order!r}')
        if self.nonlinear.startswith("fas"):
            self.require_second_order(f"nonlinear = '{self.nonlinear}'")
        if self.pre_sweeps == self.post_sweeps == 0:
            raise InputError("pre_sweeps and post_sweeps cannot both be 0")
        if self.omega is not None:
            if not 0 < validation.number("omega", self.omega) < 2:
                raise InputError(f"omega must lie between 0 and 2, not {self.omega}")
            object.__setattr__(self, "omega", float(self.omega))  # an integer would compile the kernels anew
        if validation.integer("threads", self.threads, minimum=1) > _MOST_THREADS:
            raise InputError(f"threads must be at most {_MOST_THREADS}, not {self.threads}")
        for name in ("remove_mean", "tau_extrapolation", "profile"):
            validation.flag(name, getattr(self, name))
        if self.stop is not None and not callable(self.stop):
            raise InputError(f"stop must be a function with no arguments, not {self.stop!r}")

    @property
    def is_fourth_order(self) -> bool:
        if self.order == "auto":
            raise InputError('solver.order = "auto" needs a steady problem and adapt.tolerance; or choose 2 or 4')
        return self.order == 4

    def require_second_order(self, feature: str) -> None:
        if self.order != 2:
            raise InputError(f"order = {self.order!r} cannot be used with {feature}, which is second order only")

    def asks_to_stop(self, comm: Communicator) -> bool:
        """Whether `stop` returns true on any rank. Collective."""
        stop = self.stop
        return stop is not None and bool(comm.max_together(lambda: bool(stop())))


def checked_options(given: dict[str, Any]) -> Options:
    known = [field.name for field in fields(Options)]
    for name in given:
        if name not in known:
            raise InputError(f"there is no solver option '{name}'; {validation.suggestion(name, known)}")
    return Options(**given)


@dataclass(frozen=True, kw_only=True)
class Continuation:
    """Follow the solution as `parameter` goes from `start` towards `end`, also where the branch turns back.

    The walk stops at `end`, back at `start`, at turning point number `max_turning_points`, or after `max_steps`.
    `max_step` is the longest step, as a part of the way from `start` to `end`.
    """

    parameter: str
    start: float
    end: float
    max_step: float = 0.1
    max_steps: int = 50
    max_turning_points: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.parameter, str) or not self.parameter.isidentifier() or self.parameter == "t":
            raise InputError(f"parameter must be the name of a parameter, not {self.parameter!r}")
        if validation.number("start", self.start) == validation.number("end", self.end):
            raise InputError(f"end must differ from start, but both are {self.end:g}")
        if not 0 < validation.number("max_step", self.max_step) <= 1:
            raise InputError(f"max_step must be above 0 and at most 1, not {self.max_step:g}")
        validation.integer("max_steps", self.max_steps, minimum=1)
        if self.max_turning_points is not None:
            validation.integer("max_turning_points", self.max_turning_points, minimum=1)

    def require_among(self, parameters: Collection[str]) -> None:
        if self.parameter not in parameters:
            advice = validation.suggestion(self.parameter, parameters) if parameters else "none is defined"
            raise InputError(f"continuation.parameter is '{self.parameter}', which is not a parameter; {advice}")
