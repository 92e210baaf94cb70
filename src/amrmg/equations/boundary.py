"""Boundary conditions. Their data are terms, or "exact" to take them from the equation's exact solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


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


Condition = Dirichlet | Neumann | Robin
