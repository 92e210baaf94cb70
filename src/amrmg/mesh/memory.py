"""Refusing a mesh that cannot fit in memory, before anything of its size is allocated."""

from __future__ import annotations

import os
import platform
import re
import resource
from collections import Counter
from decimal import Decimal
from pathlib import Path

from amrmg.errors import InputError
from amrmg.parallel.communicator import Communicator

LEAST_BYTES_PER_CELL = 32
# The peak while one process searches and partitions a level's boxes.
_BYTES_PER_BOX = 2000
# Smaller needs are not worth reading system files for, since meshes may be rebuilt at every time step.
_TRIFLE = 2**24
_UNLIMITED = 2**62

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")


class TooLargeError(InputError):
    """A mesh does not fit in memory."""


def available_bytes() -> int:
    """What this process can still allocate, within the node's memory, its control groups and `ulimit -v`."""
    return min(_node_bytes(), _address_space_bytes())


def require_memory(comm: Communicator, bytes_on_this_rank: int, cells: int) -> None:
    """Raise InputError on every rank unless each node has room for what its ranks are about to allocate."""
    if comm.max(bytes_on_this_rank > _TRIFLE // comm.node_size) == 0:
        return
    reports = comm.allgather((platform.node(), int(bytes_on_this_rank), _node_bytes(), _address_space_bytes()))
    needed_on: Counter[str] = Counter()
    for node, needed, _, _ in reports:
        needed_on[node] += needed
    for rank, (node, needed, node_bytes, address_space) in enumerate(reports):
        if needed_on[node] > node_bytes:
            raise _refusal(cells, needed_on[node], node_bytes, f" on {node}" if len(needed_on) > 1 else "")
        if needed > address_space:
            raise _refusal(cells, needed, address_space, f" on rank {rank}, whose address space is limited")


def require_room_for_cells(comm: Communicator | None, cells: int) -> None:
    """Check the least that any solve needs. Collective; with no `comm`, refuse only what no machine could hold."""
    needed = LEAST_BYTES_PER_CELL * cells
    if comm is not None and needed > _TRIFLE:
        require_memory(comm, -(-needed // comm.size), cells)
    if needed > _UNLIMITED:
        raise _refusal(cells, needed, _UNLIMITED, " on the largest conceivable machine")


def require_room_for_boxes(boxes: int, cells: int) -> None:
    """Check that this process alone can lay out so many boxes."""
    needed = _BYTES_PER_BOX * boxes
    if needed > _TRIFLE and needed > (available := available_bytes()):
        raise TooLargeError(
            f"a level of {_count(cells)} cells in {_count(boxes)} boxes needs about {_size(needed)} of memory for "
            f"the boxes alone, but {_size(available)} is available; raise max_box, or use fewer cells"
        )


def _refusal(cells: int, needed: int, available: int, where: str) -> TooLargeError:
    return TooLargeError(
        f"a mesh of {_count(cells)} cells or more needs at least {_size(needed)} of memory{where}, but "
        f"{_size(available)} is available; use fewer cells, refine less, or run on more nodes"
    )


def _count(number: int) -> str:
    # Decimal, because the number may be too large for a float.
    return f"{number:,}" if number < 10**15 else f"{Decimal(number):.2e}"


def _size(size: int) -> str:
    if size < 10**9:
        return f"{size / 1e6:.1f} MB"
    return f"{size / 1e9:,.1f} GB" if size < 10**18 else f"{Decimal(size):.2e} bytes"


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _figure(text: str, label: str = "") -> int | None:
    """The number that follows `label` at the start of a line."""
    found = re.search(rf"^{label}:?\s*(\d+)", text, re.MULTILINE)
    return int(found[1]) if found else None


def _node_bytes() -> int:
    kibibytes = _figure(_read(_PROC / "meminfo"), "MemAvailable")
    free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if kibibytes is None else 1024 * kibibytes
    return min(free, _cgroup_bytes())


def _cgroup_bytes() -> int:
    """The least room under any enclosing control group, which is how batch systems and containers set limits."""
    room = _UNLIMITED
    for controllers, group in re.findall(r"^\d+:([^:]*):/(.*)$", _read(_PROC / "self/cgroup"), re.MULTILINE):
        if not controllers:
            root, limit_file, usage_file, prefix = _CGROUPS, "memory.max", "memory.current", ""
        elif "memory" in controllers.split(","):
            root, prefix = _CGROUPS / "memory", "total_"
            limit_file, usage_file = "memory.limit_in_bytes", "memory.usage_in_bytes"
        else:
            continue
        for folder in (root / ancestor for ancestor in (Path(group), *Path(group).parents)):
            limit = _figure(_read(folder / limit_file))
            if limit is None or limit >= _UNLIMITED:
                continue
            # Cached files count as usage, but the kernel drops them on demand.
            statistics = _read(folder / "memory.stat")
            cached = sum(_figure(statistics, prefix + kind) or 0 for kind in ("active_file", "inactive_file"))
            used = max((_figure(_read(folder / usage_file)) or 0) - cached, 0)
            room = min(room, max(limit - used, 0))
    return room


def _address_space_bytes() -> int:
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return _UNLIMITED
    return max(limit - resource.getpagesize() * (_figure(_read(_PROC / "self/statm")) or 0), 0)
