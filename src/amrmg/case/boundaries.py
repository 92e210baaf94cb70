"""The `boundary` table of an equation."""

from __future__ import annotations

import reprlib

from amrmg.boundary import Condition, Dirichlet, Influx, Neumann, Robin
from amrmg.case.document import CONDITION_KINDS
from amrmg.case.table import Table
from amrmg.errors import InputError
from amrmg.geometry.domain import Domain

_ENDS = ("lower", "upper")
_ROBIN_KEYS = ("value", "derivative", "equals")


def read_boundary(equation: Table, domain: Domain) -> tuple[dict[str, Condition | str], tuple[bool, ...]]:
    """The conditions that apply to some side, and which axes are periodic."""
    axes = domain.axes
    table = equation.table("boundary", optional=["all", *axes, *(f"{axis}_{end}" for axis in axes for end in _ENDS)])
    given = {name: _read_condition(table, name) for name in table.entries}
    conditions: dict[str, Condition | str] = {}
    periodic = []
    for axis in axes:
        # The axis r = 0 is no wall, and needs no condition.
        is_open = axis == "r" and domain.lower[0] == 0 and {"r_lower", "r", "all"}.isdisjoint(given)
        names = [_most_specific(table, axis, end) for end in (_ENDS[1:] if is_open else _ENDS)]
        wraps = [given[name] is None for name in names]
        if wraps[0] != wraps[-1]:
            raise InputError(
                f"{table.key}: {axis}_{_ENDS[wraps.index(True)]} is periodic, so {axis}_{_ENDS[wraps.index(False)]} "
                f'must be too; write boundary.{axis} = "periodic"'
            )
        periodic.append(wraps[0])
        conditions |= {name: condition for name in names if (condition := given[name]) is not None}
    return conditions, tuple(periodic)


def _most_specific(table: Table, axis: str, end: str) -> str:
    for name in (f"{axis}_{end}", axis, "all"):
        if name in table.entries:
            return name
    raise InputError(
        f"{table.key} gives side {axis}_{end} no condition; set boundary.{axis}_{end}, boundary.{axis} or boundary.all"
    )


def _read_condition(boundary: Table, name: str) -> Condition | str | None:
    """None stands for periodic."""
    entry = boundary.entries[name]
    if entry == "periodic":
        return None
    if entry == "open":
        return "open"
    if not isinstance(entry, dict) or len(entry) != 1:
        raise InputError(
            f'{boundary.key_of(name)} must be "periodic", "open" or one of {{ dirichlet = ... }}, {{ neumann = ... }}, '
            f"{{ influx = ... }} and {{ robin = ... }}, not {reprlib.repr(entry)}"
        )
    side = boundary.table(name, optional=CONDITION_KINDS)
    if "dirichlet" in entry:
        return Dirichlet(entry["dirichlet"])
    if "neumann" in entry:
        return Neumann(entry["neumann"])
    if "influx" in entry:
        return Influx(entry["influx"])
    return Robin(**side.table("robin", required=_ROBIN_KEYS, optional=()).entries)
