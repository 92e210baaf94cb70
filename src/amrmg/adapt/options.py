"""What the user asks of the adaptive loop."""

from __future__ import annotations

import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from amrmg import validation
from amrmg.errors import InputError

if TYPE_CHECKING:
    from amrmg.mesh.patch import Patch

INDICATORS = ("truncation", "richardson")
_WIDEST = 1024


@dataclass(frozen=True, kw_only=True)
class Adapt:
    """How to refine. Give a `tolerance`, a rule as the `indicator`, or both.

    `tolerance` is the wanted max-norm error. `indicator` is "truncation", "richardson", or a rule that is true where
    cells must be refined: an expression or function, which may use the unknowns and their gradients. `weight` is a
    term that says how much errors matter at each place; only its ratios count. `max_level` and `max_cells` are limits.
    With `truncation_tolerance`, Hemker's dual form adds patches while it solves, until tau is below that.

    Patches reach `buffer` cells beyond the tagged ones, are at least `fill` full of wanted cells, and are made of
    tiles `min_box` cells wide. `costs(patch)` is a patch's work for load balancing, by default its cells.
    """

    tolerance: float | None = None
    truncation_tolerance: float | None = None
    max_level: int = 8
    max_cells: int | None = None
    indicator: str | Callable[..., Any] = "truncation"
    weight: float | str | Callable[..., Any] = 1
    buffer: int = 2
    fill: float = 0.8
    min_box: int = 8
    costs: Callable[[Patch], float] | None = None

    def __post_init__(self) -> None:
        for name in ("tolerance", "truncation_tolerance"):
            if (value := getattr(self, name)) is not None and validation.number(name, value) <= 0:
                raise InputError(f"{name} must be positive, not {value:g}")
        validation.integer("max_level", self.max_level)
        if self.max_cells is not None:
            validation.integer("max_cells", self.max_cells, minimum=1)
        if not isinstance(self.indicator, str) and not callable(self.indicator):
            raise InputError(
                f'indicator must be "truncation", "richardson" or an expression, not {reprlib.repr(self.indicator)}'
            )
        for name, least in (("buffer", 0), ("min_box", 1)):
            if validation.integer(name, getattr(self, name), minimum=least) > _WIDEST:
                raise InputError(f"{name} must be at most {_WIDEST}, not {reprlib.repr(getattr(self, name))}")
        if not 0 < validation.number("fill", self.fill) <= 1:
            raise InputError(f"fill must be above 0 and at most 1, not {self.fill:g}")
        if self.costs is not None and not callable(self.costs):
            raise InputError(f"costs must be a function of a patch, not {reprlib.repr(self.costs)}")
