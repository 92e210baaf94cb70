"""The equation as the user states it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from amrmg.operators.boundary import Condition


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """-div(diffusion grad u) + velocity . grad u + reaction*u = source, for the unknown called `name`.

    A term is a number, an expression, or a NumPy-vectorised function of the coordinates. `diffusion` may be a list
    with one term per axis, and `velocity` must be.
    With `exact` and no `source`, the source is derived from `exact`. `boundary` is one
    condition for all sides, or a mapping whose most specific key wins: "all", then "x", then "x_lower".
    """

    name: str = "u"
    diffusion: Any = 1
    velocity: Any = None
    reaction: Any = 0
    source: Any = None
    exact: Any = None
    initial: Any = None
    boundary: Condition | Mapping[str, Condition] | None = None
    parameters: Mapping[str, float | str] | None = None
