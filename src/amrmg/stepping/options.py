"""What the user asks of time stepping."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from amrmg import validation
from amrmg.errors import InputError

HIGHEST_ORDER = 4
PREDICTORS = ("extrapolated", "previous")


class UsualOrder(int):
    """An order that the user did not choose, so that a run may take a better one."""


@dataclass(frozen=True, kw_only=True)
class Time:
    """The interval and how to cross it, by backward differences of this `order`.

    If no order is given, nonlinear reactions under controlled steps take order 3.
    With a `step`, all steps have that size. Otherwise each is chosen so that its error in an unknown stays below
    `atol` plus `rtol` times how much that unknown varies, and is at most `max_step`. `atol` may map the names of
    unknowns to their own. `start_from_exact` takes the values before `start` from the equations' exact solutions.
    `predictor` is the first guess of each step. With `estimate_error`, a finer run beside this one gives its error.
    Before each step on the mesh, `coarse_steps` fixed steps are taken on a coarse copy, with the fine detail frozen.
    """

    end: float
    start: float = 0.0
    step: float | None = None
    max_step: float | None = None
    rtol: float = 1e-4
    atol: float | Mapping[str, float] = 0.0
    order: int = UsualOrder(2)
    start_from_exact: bool = False
    predictor: str = "extrapolated"
    coarse_steps: int = 0
    estimate_error: bool = False

    def __post_init__(self) -> None:
        start, end = validation.number("start", self.start), validation.number("end", self.end)
        if end <= start:
            raise InputError(f"end must come after start ({start:g}), but is {end:g}")
        for name, size in (("step", self.step), ("max_step", self.max_step)):
            if size is not None and validation.number(name, size) <= 1e-14 * max(abs(start), abs(end)):
                raise InputError(f"{name} must be positive and large enough to advance the time, not {size:g}")
        validation.number("rtol", self.rtol, minimum=0)
        given = (
            {f"atol.{name}": value for name, value in self.atol.items()}
            if isinstance(self.atol, Mapping)
            else {"atol": self.atol}
        )
        largest = max((validation.number(name, value, minimum=0) for name, value in given.items()), default=0)
        if largest == 0 and self.rtol < 1e-13:
            raise InputError(f"rtol must be at least 1e-13 unless atol is set, not {self.rtol:g}")
        if validation.integer("order", self.order, minimum=1) > HIGHEST_ORDER:
            raise InputError(f"order must be 1 to {HIGHEST_ORDER}, not {self.order}")
        validation.choice("predictor", self.predictor, PREDICTORS)
        if validation.flag("start_from_exact", self.start_from_exact) and self.step is None:
            raise InputError("start_from_exact needs a fixed step")
        if validation.integer("coarse_steps", self.coarse_steps) and self.step is None:
            raise InputError("coarse_steps needs a fixed step")
        validation.flag("estimate_error", self.estimate_error)

    def atol_by_unknown(self, names: Sequence[str]) -> list[float]:
        if not isinstance(self.atol, Mapping):
            return [float(self.atol)] * len(names)
        for name in self.atol:
            validation.choice("a name in time.atol", name, names)
        return [float(self.atol.get(name, 0)) for name in names]
