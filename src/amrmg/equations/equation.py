"""The equation as the user states it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from amrmg.boundary import Condition


@dataclass(frozen=True, kw_only=True, eq=False)
class Equation:
    """capacity*du/dt + div(flux - diffusion grad u) + velocity . grad u + reaction*u = source, for `name`.

    `capacity` is 1 by default. With a `storage`, an expression in the unknowns, the first term is d(storage)/dt.
    `bounds=(least, most)` are values that the solution must keep within.

    For waves, `inertia` adds inertia*d2u/dt2, which starts from du/dt = `initial_rate`;
    `capacity` is then a damping, and 0 by default.

    A term is a number, an expression, a Field or a NumPy-vectorised function. It may depend on position, on the
    time `t` and on any unknown; `source` and the terms on faces also on gradients such as `u_x`.
    A function receives what its parameters name, or else the coordinates in order.
    `derivatives={"source": {"u": term}}` gives a function's derivative, which is otherwise taken by differences.

    A `potential`, an expression in the unknown, takes its place under the gradient: "u**3" gives the Laplacian of u^3.

    `diffusion` may be a list with one term or one row per axis, and `flux` and `velocity` must be lists.
    With `exact` and no `source`, the source is derived from `exact`.
    `boundary` is one condition for all sides, or a mapping whose most specific key wins: "all", then "x", then
    "x_lower". `parameters` names numbers, expressions or Fields for use in expressions.
    """

    name: str = "u"
    inertia: Any = 0
    capacity: Any = None
    storage: Any = None
    diffusion: Any = 1
    potential: Any = None
    flux: Any = None
    velocity: Any = None
    reaction: Any = 0
    source: Any = None
    exact: Any = None
    initial: Any = None
    initial_rate: Any = None
    bounds: Any = None
    boundary: Condition | str | Mapping[str, Condition | str] | None = None
    parameters: Mapping[str, Any] | None = None
    derivatives: Mapping[str, Mapping[str, Any]] | None = None
