"""Reading from a result file just what a picture needs."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.boxes import Indices
from amrmg.geometry.domain import Domain
from amrmg.io.vtkhdf import dataset_path, mask_path, stored_extents
from amrmg.pictures.section import Piece, Section, in_cells


def read_section(path: Path, name: str | None, at: Mapping[str, float] | None) -> tuple[str, Section, list[Piece]]:
    """With no `name`, the first field."""
    import h5py

    try:
        with path.open("rb") as raw, h5py.File(raw, "r") as file:
            about = file["amrmg/mesh"].attrs
            corners = (about[key].tolist() for key in ("lower", "upper", "cells"))
            domain = Domain(*corners, coordinates=about["coordinates"], centering=about.get("centering", "cell"))
            shown = _shown_arrays(file, list(about["fields"]), domain)
            name = validation.choice("the field", next(iter(shown)) if name is None else name, list(shown))
            stored, component = shown[name]
            section, pieces = Section.through(domain, at), []
            for level in range(sum(key.startswith("Level") for key in file["VTKHDF"])):
                group = file[f"VTKHDF/Level{level}"]
                boxes = group["AMRBox"][:].astype(np.int64).reshape(-1, 3, 2).swapaxes(1, 2) + np.array([[0], [1]])
                shapes = stored_extents(boxes, domain.centering)
                dataset = file[dataset_path("fields", stored, level, domain.centering)]
                read = partial(
                    _read_box,
                    dataset,
                    component,
                    file.get(mask_path(stored, level)),
                    shapes,
                    shapes.prod(axis=1).cumsum(),
                    domain,
                )
                shape = (about["cells"] * about["ratio"] ** level).tolist()
                pieces += section.pieces(level, shape, boxes, file[f"amrmg/mesh/owners{level}"][:], read)
    except (OSError, KeyError) as problem:
        cause = getattr(problem, "strerror", None) or "it is damaged, or not a result of amrmg"
        raise InputError(f"cannot read {path}: {cause}") from problem
    return name, section, pieces


def _shown_arrays(file: Any, names: list[str], domain: Domain) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The array and the index of its component, if any, for each name such as `u` or `state[2]`."""
    shown: dict[str, tuple[str, tuple[int, ...]]] = {}
    for name in names:
        for index in np.ndindex(file[dataset_path("fields", name, 0, domain.centering)].shape[1:]):
            shown[f"{name}{list(index) or ''}"] = name, index
    return shown


def _read_box(
    dataset: Any, component: tuple[int, ...], mask: Any, shapes: Indices, ends: Indices, domain: Domain, box: int
) -> Any:
    span = slice(ends[box] - shapes[box].prod(), ends[box])
    values: Any = dataset[(span, *component)]
    values = values if mask is None else np.where(mask[span], values, np.nan)
    values = values.reshape(shapes[box], order="F")
    return in_cells(values[(..., *(0,) * (3 - domain.dimension))], domain.centering)
