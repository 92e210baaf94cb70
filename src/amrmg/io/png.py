"""The "png" output format."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from amrmg.io.atomic import replacing
from amrmg.pictures.drawing import draw, save

if TYPE_CHECKING:
    from amrmg.fields.field import Field


def write_png(path: Path, fields: Mapping[str, Field], summary: Mapping[str, Any]) -> None:
    """The first field with its patches, and the convergence history. Collective."""
    from amrmg.fields.field import gather_section  # which loads Numba, too slow for a command that only checks a case

    name, field = next(iter(fields.items()))
    section, pieces = gather_section(field, None)
    with replacing(path, field.mesh.comm) as temporary:
        field.mesh.comm.on_root(lambda: save(draw(section, pieces, name=name, summary=summary), temporary, ".png"))
