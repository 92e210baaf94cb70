"""How a plotfile spells boxes and number formats."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from amrmg.geometry.boxes import Boxes

COORDINATES = ("cartesian", "axisymmetric", "spherical")
DOUBLE = np.dtype("<f8")
DOUBLE_TEXT = "((8, (64 11 52 0 1 12 0 1023)),(8, (8 7 6 5 4 3 2 1)))"

_BOX = re.compile(r"\(\(([-\d,]+)\) \(([-\d,]+)\) \(([\d,]+)\)\)")
_NUMBER_FORMAT = re.compile(r"\(\(\d+, \(([\d ]+)\)\),\(\d+, \(([\d ]+)\)\)\)")
_IEEE_BYTES = {"64 11 52 0 1 12 0 1023": 8, "32 8 23 0 1 9 0 127": 4}


def box_texts(boxes: Boxes, dimension: int) -> list[str]:
    part = f"({','.join(['{}'] * dimension)})"
    template = f"({part} {part} ({','.join('0' * dimension)}))"
    inclusive = np.hstack([boxes[:, 0, :dimension], boxes[:, 1, :dimension] - 1])
    return [template.format(*bounds) for bounds in inclusive.tolist()]


def parse_boxes(text: str, dimension: int) -> Boxes:
    """Every box in the text. Raises ValueError for one that is malformed or empty."""
    found = _BOX.findall(text)
    bounds = np.array([part.split(",") for box in found for part in box], dtype=np.int64)
    bounds = bounds.reshape(len(found), 3, dimension)
    if bounds[:, 2].any():
        raise ValueError("its values are not at cell centres")
    if (bounds[:, 1] < bounds[:, 0]).any():
        raise ValueError("a box is empty")
    boxes = np.zeros((len(found), 2, 3), dtype=np.int64)
    boxes[:, :, :dimension] = bounds[:, :2]
    boxes[:, 1] += 1
    return boxes


def parse_number_format(text: str) -> np.dtype[Any]:
    found = _NUMBER_FORMAT.search(text)
    if found and (size := _IEEE_BYTES.get(found[1])):
        order = [int(place) for place in found[2].split()]
        if order in (ascending := list(range(1, size + 1)), ascending[::-1]):
            return np.dtype(f"{'>' if order == ascending else '<'}f{size}")
    raise ValueError("its numbers are not IEEE single or double precision" if found else "it names no number format")
