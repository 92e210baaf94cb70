"""Deciding when a batch job must write a checkpoint and leave."""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# The time kept back for writing: this part of the limit, within these bounds in seconds.
_RESERVE = 0.05
_LEAST_RESERVE, _MOST_RESERVE = 3.0, 600.0


class StopRequests:
    """Called between cycles, it tells whether a signal has come or the wall-time limit is near."""

    def __init__(self, started: float, limit: float | None) -> None:
        self.started, self.limit, self.reason = started, limit, ""
        self._last_call: float | None = None
        self._longest_wait = 0.0

    def __call__(self) -> bool:
        now = time.perf_counter()
        self._longest_wait = max(self._longest_wait, now - (self._last_call or now))
        self._last_call = now
        if self.limit is not None and not self.reason:
            reserve = min(max(_RESERVE * self.limit, _LEAST_RESERVE), _MOST_RESERVE)
            # The next call may be as long in coming as any so far; but a run must get something done.
            if now - self.started + min(reserve + self._longest_wait, self.limit / 2) >= self.limit:
                self.reason = "the wall-time limit"
        return bool(self.reason)

    def _on_signal(self, number: int, _frame: FrameType | None) -> None:
        self.reason = signal.Signals(number).name

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        numbers = (signal.SIGTERM, signal.SIGUSR1) if threading.current_thread() is threading.main_thread() else ()
        before = [signal.signal(number, self._on_signal) for number in numbers]
        try:
            yield
        finally:
            for number, handler in zip(numbers, before, strict=True):
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
