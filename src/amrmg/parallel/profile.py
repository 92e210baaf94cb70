"""Time and traffic per level and operation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from time import perf_counter

import numpy as np

from amrmg.parallel.communicator import Communicator

_NOTHING = nullcontext()


class Profile:
    """Sections may nest; each is charged only with what its inner ones leave."""

    def __init__(self, comm: Communicator, enabled: bool = False) -> None:
        self.comm, self.enabled = comm, enabled
        self.totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(4))
        self._inner = np.zeros(3)

    def section(self, level: str, operation: str) -> AbstractContextManager[None]:
        return self._measure(level, operation) if self.enabled else _NOTHING

    def _counters(self) -> np.ndarray:
        return np.array([perf_counter(), self.comm.messages_sent, self.comm.bytes_sent]) - self._inner

    @contextmanager
    def _measure(self, level: str, operation: str) -> Iterator[None]:
        before = self._counters()
        yield
        spent = self._counters() - before
        self._inner += spent
        self.totals[level, operation] += [*spent, 1]

    def table(self) -> str:
        """Collective. Seconds are the least and the most over ranks; messages and bytes are sums."""
        everyone = self.comm.allgather(dict(self.totals))
        keys = list(dict.fromkeys(key for totals in everyone for key in totals))
        levels = list(dict.fromkeys(level for level, _ in keys))
        rows: list[tuple[str, ...]] = [("level", "operation", "calls", "min s", "max s", "messages", "bytes")]
        for key in sorted(keys, key=lambda key: (levels.index(key[0]), key[1])):
            seconds, messages, sent, calls = np.array([totals.get(key, np.zeros(4)) for totals in everyone]).T
            times = f"{seconds.min():.4f}", f"{seconds.max():.4f}"
            rows.append((*key, f"{calls.max():.0f}", *times, f"{messages.sum():,.0f}", f"{sent.sum():,.0f}"))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligned = [str.ljust] * 2 + [str.rjust] * 5
        return "\n".join("  ".join(a(cell, w) for a, cell, w in zip(aligned, row, widths, strict=True)) for row in rows)
