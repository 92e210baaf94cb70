"""Reading from a result file just what a picture needs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, Indices, extents, volumes
from amrmg.geometry.domain import Domain
from amrmg.pictures.section import Piece, Section


def read_section(path: Path, name: str | None, at: Mapping[str, float] | None) -> tuple[str, Section, list[Piece]]:
    """With no `name`, the first field."""
    import h5py

    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            about = file["amrmg/mesh"].attrs
            corners = (about[key].tolist() for key in ("lower", "upper", "cells"))
            domain = Domain(*corners, coordinates=about["coordinates"])
            names = list(about["fields"])
            name = validation.choice("the field", names[0] if name is None else name, names)
            section, pieces = Section.through(domain, at), []
            for level in range(len(file["VTKHDF"])):
                group = file[f"VTKHDF/Level{level}"]
                boxes = group["AMRBox"][:].astype(np.int64).reshape(-1, 3, 2).swapaxes(1, 2) + np.array([[0], [1]])
                read = partial(_read_box, group["CellData"][name], boxes, volumes(boxes).cumsum(), domain.dimension)
                shape = (about["cells"] * about["ratio"] ** level).tolist()
                pieces += section.pieces(level, shape, boxes, file[f"amrmg/mesh/owners{level}"][:], read)
    except (OSError, KeyError) as problem:
        cause = getattr(problem, "strerror", None) or "it is damaged, or not a result of amrmg"
        raise InputError(f"cannot read {path}: {cause}") from problem
    return name, section, pieces


def _read_box(dataset: Any, boxes: Boxes, ends: Indices, dimension: int, box: int) -> Any:
    shape = extents(boxes[box])[:dimension]
    return dataset[ends[box] - shape.prod() : ends[box]].reshape(shape, order="F")
