"""A plotfile's table of contents: its `Header` and each level's `Cell_H`, read and checked by one process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from amrmg.errors import InputError
from amrmg.geometry.boxes import Boxes, Indices, Vector, extents, grow, intersect, vector, volumes, whole
from amrmg.geometry.domain import Domain
from amrmg.geometry.search import overlaps
from amrmg.io.plotfile.syntax import COORDINATES, parse_boxes, parse_number_format

_LONGEST_BOX_LINE = 400
_WITH_BOX_LINES, _KNOWN_VERSIONS = 1, (1, 2, 3, 4)


@dataclass(frozen=True, eq=False)
class StoredLevel:
    """Indices count from the domain's low corner, which the file itself calls `origin`."""

    shape: Vector
    origin: Vector
    boxes: Boxes
    ghosts: Vector
    components: int
    directory: Path
    files: list[str]
    offsets: Indices
    dtype: np.dtype[Any] | None  # None where a line before each box's values tells

    def locate(self, box: int, dimension: int) -> tuple[Path, int, np.dtype[Any], Boxes]:
        """The file, offset and type of a box's values, and the cells that are stored, which may include ghosts."""
        path, offset, dtype = self.directory / self.files[box], int(self.offsets[box]), self.dtype
        stored = grow(self.boxes[box], self.ghosts)
        with refusing(path), path.open("rb") as file:
            if dtype is None:
                file.seek(offset)
                line = file.readline(_LONGEST_BOX_LINE).decode("ascii", "replace")
                if not line.startswith("FAB ") or not line.endswith("\n"):
                    raise ValueError(f"box {box} does not start at byte {offset}")
                dtype, offset = parse_number_format(line), file.tell()
                told = parse_boxes(line, dimension) - self.origin
                if not np.array_equal(told, [stored]) or int(line.split()[-1]) != self.components:
                    raise ValueError(f"the box at byte {self.offsets[box]} is not the one that the level lists")
            needed = offset + self.components * int(volumes(stored)) * dtype.itemsize
            if (size := file.seek(0, 2)) < needed:
                raise ValueError(f"it has {size:,} bytes and needs {needed:,}")
        return path, offset, dtype, stored


@dataclass(frozen=True, eq=False)
class Contents:
    names: tuple[str, ...]
    time: float
    domain: Domain
    levels: tuple[StoredLevel, ...]


@contextmanager
def refusing(path: Path) -> Iterator[None]:
    """Whatever goes wrong in reading this file becomes an InputError that names it."""
    try:
        yield
    except OSError as problem:
        raise InputError(f"cannot read the plotfile's {path}: {problem.strerror or problem}") from None
    except (ValueError, OverflowError) as problem:
        raise InputError(f"the plotfile's {path} is truncated, damaged or unsupported: {problem}") from None


class _Lines:
    def __init__(self, path: Path) -> None:
        *self._lines, _ = path.read_text("utf-8", "replace").split("\n")  # a last line with no end may be cut short
        self._next = 0

    def take(self, count: int) -> list[str]:
        if count < 0 or self._next + count > len(self._lines):
            raise ValueError("it ends too early")
        self._next += count
        return self._lines[self._next - count : self._next]

    def text(self) -> str:
        return self.take(1)[0].strip()

    def integer(self, least: int = 0, most: int = 2**31) -> int:
        if not least <= (value := int(self.text())) <= most:
            raise ValueError(f"line {self._next} cannot be {value}")
        return value

    def rest(self) -> str:
        return "\n".join(self._lines[self._next :])


def read_contents(directory: Path) -> Contents:
    header = directory / "Header"
    with refusing(header):
        lines = _Lines(header)
        lines.text()  # the version, which each code spells in its own way
        names = tuple(name.strip() for name in lines.take(lines.integer(1)))
        dimension, time, count = lines.integer(1, 3), float(lines.text()), lines.integer() + 1
        lower, upper = ([float(word) for word in line.split()[:dimension]] for line in lines.take(2))
        lines.text()  # the ratios, but only along x
        grids = parse_boxes(lines.text(), dimension)[:count]
        if len(grids) != count:
            raise ValueError(f"it has the domain of {len(grids)} levels, not {count}")
        lines.take(1 + count)  # step numbers and cell sizes
        coordinates = COORDINATES[lines.integer(0, len(COORDINATES) - 1)]
        lines.text()
        stems = []
        for _ in range(count):
            _, boxes, _ = lines.text().split()
            stems.append(lines.take(2 + int(boxes) * dimension)[-1].strip())
        domain = Domain(lower, upper, extents(grids)[0, :dimension].tolist(), coordinates=coordinates)
        if any((fine % coarse).any() for coarse, fine in pairwise(extents(grids))):
            raise ValueError("a level's grid is not a whole multiple of the one before")
    levels = tuple(
        _read_level(directory / f"{stem}_H", grid, dimension, len(names), is_base=not number)
        for number, (stem, grid) in enumerate(zip(stems, grids, strict=True))
    )
    return Contents(names, time, domain, levels)


def _read_level(path: Path, grid: Boxes, dimension: int, components: int, *, is_base: bool) -> StoredLevel:
    with refusing(path):
        lines = _Lines(path)
        version = lines.integer(min(_KNOWN_VERSIONS), max(_KNOWN_VERSIONS))
        lines.text()
        lines.integer(components, components)
        widths = [int(width) for width in lines.text().strip("()").split(",")]
        count = int(lines.text().lstrip("(").partition(" ")[0])
        boxes = parse_boxes("".join(lines.take(count + 1)), dimension) - grid[0]
        places = [line.split() for line in lines.take(lines.integer(len(boxes), len(boxes)))]
        level = StoredLevel(
            shape=extents(grid),
            origin=grid[0],
            boxes=boxes,
            ghosts=vector((widths * dimension)[:dimension], 0),
            components=components,
            directory=path.parent,
            files=[name for _, name, _ in places],
            offsets=np.array([offset for _, _, offset in places], dtype=np.int64),
            dtype=None if version == _WITH_BOX_LINES else parse_number_format(lines.rest()),
        )
        _check_boxes(level, is_base=is_base)
    last_in_file = {level.files[box]: box for box in level.offsets.argsort().tolist()}
    for box in last_in_file.values():
        level.locate(box, dimension)
    return level


def _check_boxes(level: StoredLevel, *, is_base: bool) -> None:
    boxes, grid = level.boxes, whole(level.shape)
    if not len(boxes) or (intersect(boxes, grid) != boxes).any():
        raise ValueError("it has no boxes, or one outside the domain")
    if len(overlaps(boxes, boxes)[0]) != len(boxes):
        raise ValueError("its boxes overlap")
    if is_base and volumes(boxes).sum() != volumes(grid).sum():
        raise ValueError("its boxes do not cover the domain")
