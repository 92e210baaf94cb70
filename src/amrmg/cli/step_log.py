"""history.csv: one row per time step."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path

from amrmg.errors import InputError
from amrmg.io.atomic import replacing
from amrmg.parallel.communicator import Communicator

Row = Mapping[str, float]


class StepLog:
    """An earlier file is left alone until a step has succeeded. A `resumed` run keeps its rows up to `first`."""

    def __init__(self, path: Path, first: Row, comm: Communicator, *, resumed: bool) -> None:
        self.path, self.comm, self._resumed = path, comm, resumed
        self._first: Row | None = first

    def _earlier_rows(self, first: Row) -> list[list[str]]:
        if not self._resumed or not self.path.is_file():
            return []
        with self.path.open(newline="", encoding="utf-8", errors="replace") as file:
            rows = [line.rstrip("\r\n").split(",") for line in file if line.endswith("\n")]
        if not rows or rows[0] != list(first)[: len(rows[0])]:
            return []
        lacking = [""] * (len(first) - len(rows[0]))  # a file of format 1 has no books
        try:
            return [row + lacking for row in rows[1:] if len(row) == len(rows[0]) and float(row[0]) <= first["time"]]
        except ValueError:
            return []

    def _begin(self, path: Path, first: Row) -> None:
        earlier = self._earlier_rows(first)
        is_listed = bool(earlier) and float(earlier[-1][0]) == first["time"]
        _append(path, [first.keys(), *earlier, *([] if is_listed else [first.values()])])

    def add(self, row: Row) -> None:
        if (first := self._first) is not None:
            with replacing(self.path, self.comm) as temporary:
                self.comm.on_root(lambda: self._begin(temporary, first))
            self._first = None
        with self.comm.together():
            try:
                if self.comm.rank == 0:
                    _append(self.path, [row.values()])
            except OSError as problem:
                raise InputError(f"cannot write {self.path}: {problem.strerror}") from problem


def drop_later_rows(path: Path, time: float, comm: Communicator) -> None:
    def is_kept(line: bytes) -> bool:
        try:
            return float(line.partition(b",")[0]) <= time
        except ValueError:
            return True  # the heading

    def kept() -> bytes:
        return b"".join(line for line in path.read_bytes().splitlines(keepends=True) if is_kept(line))

    if comm.on_root(path.is_file):
        with replacing(path, comm) as temporary:
            comm.on_root(lambda: temporary.write_bytes(kept()))


def _append(path: Path, rows: Iterable[Iterable[object]]) -> None:
    with path.open("a", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)
