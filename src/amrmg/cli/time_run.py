"""`amrmg run` for a case with a [time] table: snapshots, the log of steps, and the progress bar."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Callable, Mapping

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


def _row(stepper: Stepper, at: float, integrals: Mapping[str, float]) -> dict[str, float]:
    figures = {"time": at, "step": stepper.steps, "step_size": stepper.step_size, "cells": stepper.mesh.cells}
    work = {"iterations": stepper.iterations, "cycles": stepper.cycles}
    return figures | work | {f"integral_{name}": value for name, value in integrals.items()}


class _Run:
    def __init__(self, stepper: Stepper, interval: Time, outputs: Outputs) -> None:
        self.stepper, self.interval, self.outputs, self.bar = stepper, interval, outputs, ProgressBar(interval)
        first = _row(stepper, stepper.time, stepper.integrals())
        self.log = StepLog(outputs.directory / HISTORY, first, stepper.mesh.comm, resumed=bool(outputs.resumption))
        self.logged_time, self.has_stepped = stepper.time, False

    def record(self, at: float, integrals: Callable[[], Mapping[str, float]]) -> None:
        self.logged_time = at
        self.outputs.begin()
        if self.outputs.formats:
            self.log.add(_row(self.stepper, at, integrals()))

    def _after_step(self, stepper: Stepper) -> None:
        self.has_stepped = True
        self.outputs.begin()
        if stepper.time <= self.interval.end + _SLACK * stepper.step_size:
            self.record(stepper.time, stepper.integrals)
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
        run.record(interval.end, lambda: {name: field.integral() for name, field in result.fields.items()})
    return result
