"""Time and traffic per level and operation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from time import perf_counter

import numpy as np

from amrmg.parallel.communicator import Communicator
from amrmg.parallel.program import perform_shared

_NOTHING = nullcontext()


class Profile:
    """Sections may nest; each is charged only with what its inner ones leave."""

    def __init__(self, comm: Communicator, enabled: bool = False) -> None:
        self.comm, self.enabled = comm, enabled
        self.totals: dict[tuple[str, str], np.ndarray] = defaultdict(lambda: np.zeros(5))
        self._inner = np.zeros(4)
        self._entries: list[np.ndarray] = []

    def section(self, level: str, operation: str) -> AbstractContextManager[None]:
        return self._measure(level, operation) if self.enabled else _NOTHING

    def _counters(self) -> np.ndarray:
        return np.array([perf_counter(), self.comm.waits, self.comm.messages_sent, self.comm.bytes_sent]) - self._inner

    @contextmanager
    def _measure(self, level: str, operation: str) -> Iterator[None]:
        perform_shared(self._enter, None)
        try:
            yield
        finally:
            perform_shared(self._leave, (level, operation))

    def _enter(self, _items: list[None]) -> None:
        self._entries.append(self._counters())

    def _leave(self, keys: list[tuple[str, str]]) -> None:
        spent = self._counters() - self._entries.pop()
        self._inner += spent
        self.totals[keys[0]] += [*spent, 1]

    def table(self) -> str:
        """Collective. Seconds are the least and the most over ranks, waits the most; messages and bytes are sums."""
        everyone = self.comm.allgather(dict(self.totals))
        keys = list(dict.fromkeys(key for totals in everyone for key in totals))
        levels = list(dict.fromkeys(level for level, _ in keys))
        rows: list[tuple[str, ...]] = [("level", "operation", "calls", "min s", "max s", "waits", "messages", "bytes")]
        for key in sorted(keys, key=lambda key: (levels.index(key[0]), key[1])):
            seconds, waits, messages, sent, calls = np.array([totals.get(key, np.zeros(5)) for totals in everyone]).T
            times = f"{seconds.min():.4f}", f"{seconds.max():.4f}"
            traffic = (f"{count:,.0f}" for count in (waits.max(), messages.sum(), sent.sum()))
            rows.append((*key, f"{calls.max():.0f}", *times, *traffic))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        aligned = [str.ljust] * 2 + [str.rjust] * 6
        return "\n".join("  ".join(a(cell, w) for a, cell, w in zip(aligned, row, widths, strict=True)) for row in rows)
