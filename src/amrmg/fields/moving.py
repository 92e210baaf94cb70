"""Carrying a solver's fields to another mesh."""

from __future__ import annotations

from collections.abc import Sequence

from amrmg.amr.migration import Migration
from amrmg.errors import InputError
from amrmg.fields.field import Field, contents
from amrmg.mesh.hierarchy import Hierarchy

_BYTES_PER_VALUE = 8


def migrate(fields: Sequence[Field], mesh: Hierarchy) -> tuple[list[Field], int]:
    """The smooth fields on `mesh`, and the bytes that changed rank in all. Collective."""
    if any(field.mesh is not fields[0].mesh for field in fields):
        raise InputError("fields that migrate together must share one mesh")
    moved = [field.moved_to(mesh, keep_peaks=True) for field in fields]
    return moved, _BYTES_PER_VALUE * sum(Migration.between(contents(field)[0], mesh).cells_sent for field in fields)
