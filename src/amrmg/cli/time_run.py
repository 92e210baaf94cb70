"""`amrmg run` for a case with a [time] table: snapshots, the log of steps, and the progress bar."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Mapping
from typing import Any

from amrmg.cli.console import say
from amrmg.cli.outputs import Outputs
from amrmg.cli.run_files import HISTORY
from amrmg.cli.step_log import StepLog
from amrmg.errors import InputError
from amrmg.solvers.result import Result
from amrmg.stepping.options import Time
from amrmg.stepping.stepper import Stepper

_SLACK = 1e-9  # of the interval between snapshots
_BAR_WIDTH = 24


class ProgressBar:
    """Redrawn in place on a terminal; in a log, a line for every twentieth of the way and at least one a minute."""

    def __init__(self, interval: Time) -> None:
        self.interval, self.is_live = interval, sys.stdout.isatty()
        self._shown_at, self._shown_part = -math.inf, -1

    def show(self, stepper: Stepper) -> None:
        now, at = time.perf_counter(), min(stepper.time, self.interval.end)
        done = (at - self.interval.start) / (self.interval.end - self.interval.start)
        part = math.floor(20 * done + _SLACK)
        if part == self._shown_part and now - self._shown_at < (0.2 if self.is_live else 60):
            return
        self._shown_at, self._shown_part = now, part
        line = (
            f"[{'#' * round(done * _BAR_WIDTH):{_BAR_WIDTH}}] {done:4.0%}  t = {at:<9.5g} step {stepper.steps:,}, "
            f"dt = {stepper.step_size:.2g}, {stepper.mesh.cells:,} cells"
        )
        say(f"\r{line}\x1b[K" if self.is_live else line, end="" if self.is_live else "\n")


def _row(
    stepper: Stepper, at: float, integrals: Mapping[str, float], books: Mapping[str, Mapping[str, Any]]
) -> dict[str, float]:
    figures = {"time": at, "step": stepper.steps, "step_size": stepper.step_size, "cells": stepper.mesh.cells}
    work = {"iterations": stepper.iterations, "cycles": stepper.cycles}
    row = figures | work | {f"integral_{name}": value for name, value in integrals.items()}
    for name, entries in books.items():
        row |= {f"stored_{name}": entries["stored"]} if "stored" in entries else {}
        row |= {f"entered_{name}": sum(entries["entered"].values()), f"made_{name}": entries["made"]}
        row |= {f"influx_{name}_{side}": rate for side, rate in entries["influx"].items()}
    return row


class _Run:
    def __init__(self, stepper: Stepper, interval: Time, outputs: Outputs) -> None:
        self.stepper, self.interval, self.outputs, self.bar = stepper, interval, outputs, ProgressBar(interval)
        first = _row(stepper, stepper.time, stepper.integrals(), stepper.books())
        self.log = StepLog(outputs.directory / HISTORY, first, stepper.mesh.comm, resumed=bool(outputs.resumption))
        self.logged_time, self.has_stepped = stepper.time, False

    def record(self, at: float, result: Result | None = None) -> None:
        """A result, or else the last step."""
        self.logged_time, stepper = at, self.stepper
        self.outputs.begin()
        if self.outputs.formats and result:
            integrals = {name: field.integral() for name, field in result.fields.items()}
            self.log.add(_row(stepper, at, integrals, result.books))
        elif self.outputs.formats:
            self.log.add(_row(stepper, at, stepper.integrals(), stepper.books()))

    def _after_step(self, stepper: Stepper) -> None:
        self.has_stepped = True
        self.outputs.begin()
        if stepper.time <= self.interval.end + _SLACK * stepper.step_size:
            self.record(stepper.time)
        self.bar.show(stepper)

    def advance(self, until: float) -> Result:
        """A term may turn out to be impossible hours into a run, whose work must not be lost."""
        try:
            return self.stepper.advance(until, monitor=self._after_step)
        except InputError as problem:
            if not self.has_stepped:
                raise
            try:
                path = self.outputs.write_last_good(result := self.stepper.latest())
            except InputError:
                raise problem from None
            raise InputError(f"{problem}. The solution at t = {result.time:g} is in {path}") from None

    def write_snapshots(self, every: float) -> None:
        start, end, slack = self.interval.start, self.interval.end, _SLACK * every
        for number in range(math.floor((end - start) / every + _SLACK) + 1):
            at, now = min(start + number * every, end), self.stepper.reported_time
            if at >= now - slack and at > max(self.outputs.snapshot_times.values(), default=-math.inf) + slack:
                self.outputs.write_snapshot(self.advance(max(at, now)), number)


def run_in_time(stepper: Stepper, interval: Time, every: float | None, outputs: Outputs) -> Result:
    run = _Run(stepper, interval, outputs)
    if every is not None:
        run.write_snapshots(every)
    result = run.advance(interval.end)
    if run.logged_time < interval.end - _SLACK * stepper.step_size:
        run.record(interval.end, result)
    return result
