"""`amrmg run` for a case with a [time] table: snapshots, the log of steps, and the progress bar."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Mapping

from amrmg.cli.console import say
from amrmg.cli.outputs import Outputs
from amrmg.cli.step_log import StepLog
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
            f"[{'#' * round(done * _BAR_WIDTH):{_BAR_WIDTH}}] {done:4.0%}  t = {at:<9.5g} step {stepper.steps:,} "
            f"of {stepper.step_size:.2g}, {stepper.mesh.cells:,} cells"
        )
        say(f"\r{line}\x1b[K" if self.is_live else line, end="" if self.is_live else "\n")


def _row(stepper: Stepper, at: float, integrals: Mapping[str, float]) -> dict[str, float]:
    figures = {"time": at, "step": stepper.steps, "step_size": stepper.step_size, "cells": stepper.mesh.cells}
    work = {"iterations": stepper.iterations, "cycles": stepper.cycles}
    return figures | work | {f"integral_{name}": value for name, value in integrals.items()}


def run_in_time(stepper: Stepper, interval: Time, every: float | None, outputs: Outputs, *, resumed: bool) -> Result:
    bar, first = ProgressBar(interval), _row(stepper, stepper.time, stepper.integrals())
    log = StepLog(outputs.directory / "history.csv", first, stepper.mesh.comm, resumed=resumed)
    last_logged = min(stepper.time, interval.end)

    def after_step(_: Stepper) -> None:
        nonlocal last_logged
        if stepper.time <= interval.end + _SLACK * stepper.step_size:
            log.add(_row(stepper, last_logged := stepper.time, stepper.integrals()))
        bar.show(stepper)

    if every is not None:
        count = math.floor((interval.end - interval.start) / every + _SLACK) + 1
        times = [min(interval.start + number * every, interval.end) for number in range(count)]
        for number, at in enumerate(times):
            if at > stepper._reported + _SLACK * every or (not resumed and number == 0):
                outputs.write_snapshot(stepper.advance(at, monitor=after_step), times[: number + 1])
    result = stepper.advance(monitor=after_step)
    if last_logged < interval.end - _SLACK * stepper.step_size:
        log.add(_row(stepper, interval.end, {name: field.integral() for name, field in result.fields.items()}))
    return result
