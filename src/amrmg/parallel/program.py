"""Work that is written down once and replayed, such as a cycle: a flat list of calls, with no Python between them.

Code that may be recorded does all its work through `perform`. Its decisions and arguments are then those of the time
of recording, so whatever may change later belongs inside a performed function.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from typing import Any

Work = Callable[[], object]
_Call = tuple[Callable[..., object], tuple[Any, ...]]


class _Items(list[Any]):
    """The one argument of a shared call, which programs in lockstep join."""


class _Recorder(threading.local):
    calls: list[_Call] | None = None


_recorder = _Recorder()


def perform(function: Callable[..., object], *arguments: Any) -> None:
    """Call it now, or add the call to the program that is being recorded."""
    if _recorder.calls is None:
        function(*arguments)
    else:
        _recorder.calls.append((function, arguments))


def perform_shared(function: Callable[[list[Any]], object], item: Any) -> None:
    """`function([item])`. In lockstep, the first program's function is called once with the items of all."""
    if _recorder.calls is None:
        function([item])
    else:
        _recorder.calls.append((function, (_Items([item]),)))


class Program:
    def __init__(self, calls: list[_Call]) -> None:
        self._calls = calls

    @classmethod
    def of(cls, work: Work) -> Program:
        """Record `work`, without doing any of it."""
        outer, calls = _recorder.calls, list[_Call]()
        _recorder.calls = calls
        try:
            work()
        finally:
            _recorder.calls = outer
        return cls(calls)

    @classmethod
    def in_lockstep(cls, programs: Sequence[Program]) -> Program:
        """Independent programs that make the same exchanges in the same order, with one message for all of them."""
        if len(programs) == 1:
            return programs[0]
        calls: list[_Call] = []
        for stretches in zip(*(program._stretches() for program in programs), strict=True):
            calls += [call for plain, _ in stretches for call in plain]
            if shared := [call for _, call in stretches if call]:
                calls.append((shared[0][0], (_Items(item for _, (items,) in shared for item in items),)))
        return cls(calls)

    def _stretches(self) -> list[tuple[list[_Call], _Call | None]]:
        """Runs of plain calls, each with the shared call that ends it."""
        cuts = [number for number, (_, given) in enumerate(self._calls) if given and type(given[0]) is _Items]
        starts = [0, *(cut + 1 for cut in cuts)]
        ended = [(self._calls[start:cut], self._calls[cut]) for start, cut in zip(starts, cuts, strict=False)]
        return [*ended, (self._calls[starts[-1] :], None)]

    def run(self) -> None:
        if _recorder.calls is not None:
            _recorder.calls += self._calls
            return
        for function, arguments in self._calls:
            function(*arguments)


def perform_in_lockstep(works: Sequence[Work]) -> None:
    Program.in_lockstep([Program.of(work) for work in works]).run()
