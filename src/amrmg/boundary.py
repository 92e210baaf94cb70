"""Boundary conditions. Their data are terms, or "exact" to take them from the equation's exact solution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from amrmg.geometry.side import Side


@dataclass(frozen=True)
class Dirichlet:
    """u = value"""

    value: Any = 0


@dataclass(frozen=True)
class Neumann:
    """du/dn = derivative, with n pointing out of the domain"""

    derivative: Any = 0


@dataclass(frozen=True)
class Robin:
    """value*u + derivative*du/dn = equals, with n pointing out of the domain"""

    value: Any
    derivative: Any
    equals: Any = 0


@dataclass(frozen=True)
class Influx:
    """All that enters per area and time, by diffusion, flux and velocity together"""

    value: Any = 0


Condition = Dirichlet | Neumann | Robin | Influx


def side_keys(axes: Sequence[str]) -> list[str]:
    """The names under which conditions are given."""
    return ["all", *axes, *(f"{axis}_{end}" for axis in axes for end in ("lower", "upper"))]


def keys_of(side: Side, axes: Sequence[str]) -> tuple[str, str, str]:
    """Those that can give this side its condition: its own name, and then the more general ones."""
    return f"{axes[side.axis]}_{'upper' if side.upper else 'lower'}", axes[side.axis], "all"
