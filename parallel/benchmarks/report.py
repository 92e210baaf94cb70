"""Markdown for the benchmark's results."""

from __future__ import annotations

import platform
import re
import statistics
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from amrmg.parallel.communicator import usable_cores


def table(title: str, note: str, rows: Sequence[dict[str, object]]) -> str:
    """The keys of the rows are the column headings. All columns but the first are aligned right."""
    headings = list(rows[0])
    lines = [headings, ["---", *["---:"] * (len(headings) - 1)], *([str(row[key]) for key in headings] for row in rows)]
    return "\n".join([f"## {title}", "", note, "", *(f"| {' | '.join(line)} |" for line in lines)])


def median_and_range(values: Sequence[float]) -> str:
    return f"{statistics.median(values):.1f} ({min(values):.1f} to {max(values):.1f})"


def describe_machine(quick: bool) -> str:
    processor = platform.machine()
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            processor = found[1]
    versions = ", ".join(f"{name} {version(name)}" for name in ("amrmg", "numpy", "numba"))
    warning = "\n\nQuick mode: the problems are too small for the figures to mean anything." * quick
    return f"{processor}, {usable_cores()} cores; Python {platform.python_version()}, {versions}.{warning}"
