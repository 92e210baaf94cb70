"""The checked choices that, with the regions to refine, decide a hierarchy."""

from __future__ import annotations

import reprlib
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from amrmg import validation
from amrmg.errors import InputError
from amrmg.geometry.boxes import Vector, vector
from amrmg.geometry.domain import Domain
from amrmg.mesh.layout import BASE_ALIGNMENT
from amrmg.parallel.communicator import Communicator
from amrmg.parallel.partition import PARTITIONERS


@dataclass(frozen=True, eq=False)
class MeshSettings:
    domain: Domain
    ratio: Vector
    max_box: int | None
    partitioner: str

    @classmethod
    def checked(cls, domain: Domain, ratio: int | Sequence[int], max_box: int | None, partitioner: str) -> MeshSettings:
        """`ratio` is 2 or 4, or one of 1, 2 and 4 for each axis."""
        steps = ratio if validation.is_list(ratio) else [_uniform_ratio(ratio)] * domain.dimension
        per_axis = validation.per_axis("ratio", steps, domain.dimension, validation.integer)
        if not set(per_axis) <= {1, 2, 4} or max(per_axis) == 1:
            raise InputError(f"ratio must be 1, 2 or 4 along each axis and not 1 along all, not {list(per_axis)}")
        if max_box is not None:
            max_box = validation.integer("max_box", max_box, minimum=BASE_ALIGNMENT)
            if max_box < max(per_axis):
                raise InputError(f"max_box must be at least the ratio, {max(per_axis)}, not {max_box}")
        return cls(domain, vector(per_axis), max_box, validation.choice("partitioner", partitioner, PARTITIONERS))

    def require_same_everywhere(self, comm: Communicator, regions: object, name: str = "refine") -> None:
        """Ranks that disagree would later wait for messages that never come."""
        if comm.size > 1:
            own = {"ratio": self.ratio, "max_box": self.max_box, "partitioner": self.partitioner, name: regions}
            _require_same(comm, vars(self.domain) | own)


def _uniform_ratio(ratio: object) -> int:
    if not isinstance(ratio, int | np.integer) or ratio not in (2, 4):
        raise InputError(f"ratio must be 2 or 4, or a list with one entry per axis, not {reprlib.repr(ratio)}")
    return int(ratio)


def _require_same(comm: Communicator, arguments: Mapping[str, object]) -> None:
    checksums = np.array([_checksum(value) for value in arguments.values()])
    highest, minus_lowest = comm.maxima([checksums, -checksums])
    differing = [name for name, spread in zip(arguments, highest + minus_lowest, strict=True) if spread]
    if differing:
        raise InputError(f"every rank must build the same mesh, but they differ in {', '.join(differing)}")


def _checksum(value: object) -> int:
    # Not `repr` throughout: it abbreviates long arrays and refuses very long integers.
    if isinstance(value, np.ndarray):
        return zlib.crc32(value.tobytes())
    if isinstance(value, list | tuple):
        return zlib.crc32(np.array([_checksum(item) for item in value]).tobytes())
    return zlib.crc32((hex(value) if isinstance(value, int) else repr(value)).encode())
