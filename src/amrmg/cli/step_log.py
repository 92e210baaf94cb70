"""history.csv: one row per time step."""

from __future__ import annotations

import csv
from collections.abc import Mapping
from pathlib import Path

from amrmg.errors import InputError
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
            rows = list(csv.reader(file))
        if rows[:1] != [list(first)]:
            return []
        try:
            return [row for row in rows[1:] if len(row) == len(first) and float(row[0]) <= first["time"]]
        except ValueError:
            return []

    def _append(self, row: Row) -> None:
        rows: list[object] = []
        if self._first is not None:
            earlier = self._earlier_rows(self._first)
            is_listed = bool(earlier) and float(earlier[-1][0]) == self._first["time"]
            rows = [list(self._first), *earlier, *([] if is_listed else [list(self._first.values())])]
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a" if self._first is None else "w", newline="", encoding="utf-8") as file:
            csv.writer(file, lineterminator="\n").writerows([*rows, row.values()])  # type: ignore[list-item]

    def add(self, row: Row) -> None:
        with self.comm.together():
            try:
                if self.comm.rank == 0:
                    self._append(row)
            except OSError as problem:
                raise InputError(f"cannot write {self.path}: {problem.strerror}") from problem
        self._first = None
