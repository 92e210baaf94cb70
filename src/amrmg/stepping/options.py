"""What the user asks of time stepping."""

from __future__ import annotations

from dataclasses import dataclass

from amrmg import validation
from amrmg.errors import InputError

HIGHEST_ORDER = 4
PREDICTORS = ("extrapolated", "previous")


@dataclass(frozen=True, kw_only=True)
class Time:
    """The interval and how to cross it, by backward differences of this `order`.

    With a `step`, all steps have that size. Otherwise each is chosen so that its error in an unknown stays below
    `atol` plus `rtol` times that unknown's largest size so far, and is at most `max_step`. `start_from_exact` takes
    the values before `start` from the equations' exact solutions. `predictor` is the first guess of each step.
    Before each step on the mesh, `coarse_steps` fixed steps are taken on a coarse copy, with the fine detail frozen.
    """

    end: float
    start: float = 0.0
    step: float | None = None
    max_step: float | None = None
    rtol: float = 1e-4
    atol: float = 0.0
    order: int = 2
    start_from_exact: bool = False
    predictor: str = "extrapolated"
    coarse_steps: int = 0

    def __post_init__(self) -> None:
        start, end = validation.number("start", self.start), validation.number("end", self.end)
        if end <= start:
            raise InputError(f"end must come after start ({start:g}), but is {end:g}")
        for name, size in (("step", self.step), ("max_step", self.max_step)):
            if size is not None and validation.number(name, size) <= 1e-14 * max(abs(start), abs(end)):
                raise InputError(f"{name} must be positive and large enough to advance the time, not {size:g}")
        validation.number("rtol", self.rtol, minimum=0)
        if validation.number("atol", self.atol, minimum=0) == 0 and self.rtol < 1e-13:
            raise InputError(f"rtol must be at least 1e-13 unless atol is set, not {self.rtol:g}")
        if validation.integer("order", self.order, minimum=1) > HIGHEST_ORDER:
            raise InputError(f"order must be 1 to {HIGHEST_ORDER}, not {self.order}")
        validation.choice("predictor", self.predictor, PREDICTORS)
        if validation.flag("start_from_exact", self.start_from_exact) and self.step is None:
            raise InputError("start_from_exact needs a fixed step")
        if validation.integer("coarse_steps", self.coarse_steps) and self.step is None:
            raise InputError("coarse_steps needs a fixed step")
