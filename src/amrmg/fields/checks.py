"""Checks of the arguments that fields' methods share."""

from __future__ import annotations

import reprlib
from typing import Any, TypeVar

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.domain import refuse_nodes
from amrmg.mesh.hierarchy import Hierarchy

Kind = TypeVar("Kind")


def described(components: int | None) -> str:
    return "no components" if components is None else f"{components} component{'s' * (components > 1)}"


def checked_components(components: Any) -> int | None:
    return None if components is None else validation.integer("components", components, minimum=1)


def checked_component(number: Any, components: int | None) -> int:
    if components is None or validation.integer("the component", number) >= components:
        raise InputError(f"there is no component {number} in a field with {described(components)}")
    return int(number)


def require_scalar(components: int | None) -> None:
    if components is not None:
        raise InputError(f"a field with {described(components)} cannot be used here; take one by field.component(n)")


def checked_level(level: Any, mesh: Hierarchy, *, finer: int = 0) -> int:
    """It must have so many `finer` ones."""
    if validation.integer("level", level) + finer >= len(mesh.levels):
        reason = f"there is no level {level + finer}"
        raise InputError(f"level cannot be {level}: {reason}, since the mesh has {len(mesh.levels)}, counted from 0")
    return int(level)


def checked_levels(level: Any, mesh: Hierarchy) -> range:
    """The one that is given, or else all."""
    return range(len(mesh.levels)) if level is None else range(checked_level(level, mesh), level + 1)


def checked_ghosts(wanted: Any, ghosts: int) -> int:
    """By default all that the field has."""
    if wanted is not None and validation.integer("ghosts", wanted) > ghosts:
        raise InputError(f"{wanted} ghosts are needed, but the field has {ghosts}; make it with ghosts={wanted}")
    return ghosts if wanted is None else int(wanted)


def on_mesh(name: str, given: Any, kind: type[Kind], mesh: Hierarchy) -> Kind:
    if not isinstance(given, kind):
        raise InputError(f"{name} must be a {kind.__name__}, not {reprlib.repr(given)}")
    if vars(given)["mesh"] is not mesh:
        raise InputError(f"{name} lives on another mesh; after a regrid, carry each field over by moved_to(mesh)")
    return given


def require_components(name: str, found: int | None, wanted: int | None) -> None:
    if found != wanted:
        raise InputError(f"{name} must have {described(wanted)}, but has {described(found)}")


def require_reachable(old: Hierarchy, new: Any) -> None:
    if not isinstance(new, Hierarchy):
        raise InputError(f"a field can move only to a Hierarchy, not to {reprlib.repr(new)}")
    refuse_nodes(old.domain, "moving a solution to another mesh, as in a restart with other patches,")
    if old.domain != new.domain or (old.ratio != new.ratio).any():
        raise InputError("fields can migrate only to a mesh with the same domain, cells and ratio")
    if old.comm is not new.comm:
        raise InputError("fields can migrate only to a mesh with the same communicator")
