"""What `--restart` means for a case: which file, whether it may be used, and whether it is the same run."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from amrmg.case.case import Case
from amrmg.case.changes import Changes, changes_between
from amrmg.case.document import from_toml
from amrmg.cli.console import say
from amrmg.cli.output_directory import Resumption
from amrmg.cli.run_files import FINAL_NAMES, LAST_GOOD, SNAPSHOT_NAMES, has_run_name, listed_snapshots, read_summary
from amrmg.equations.checking import check_equations
from amrmg.equations.system import RATE, System
from amrmg.errors import InputError
from amrmg.io.checkpoint import Label, ValuesOnly, newest_whole, read_label
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.parallel.warning_log import WarningLog
from amrmg.stepping.options import Time
from amrmg.stepping.support import suitable_order

_SAME_TIME = 1e-12  # of the interval
_GO_ON = "give a later time.end to go on"


@dataclass(frozen=True)
class Restart:
    """`resumption` is None if the file only starts a new run."""

    file: os.PathLike[str]
    resumption: Resumption | None = None
    warnings: tuple[str, ...] = ()


def find_restart(given: Path | str, case: Case, directory: Path, mesh: Hierarchy) -> Restart | None:
    """Refuses a file whose numbers would be stored under a case that did not give them. Collective."""
    is_auto = given == "auto"
    path = _newest(directory, mesh) if is_auto else Path(given)
    if path is None:
        return None
    restart = mesh.comm.on_root(lambda: _judge(case, directory, read_label(path, mesh), is_auto=is_auto))
    if is_auto:
        say(f"Going on from {path}\n")
    WarningLog(mesh.comm).add(*restart.warnings)
    return restart


def _newest(directory: Path, mesh: Hierarchy) -> Path | None:
    path, passed_over = newest_whole(directory, mesh, preferred=has_run_name)
    for reason in passed_over:
        say(f"Passing over a file: {reason}")
    if path is None:
        say(f"No result to restart from in {directory}: starting afresh\n")
    return path


def _judge(case: Case, directory: Path, label: Label, *, is_auto: bool) -> Restart:
    """Works on rank 0 alone."""
    run = _StoredRun(directory, label)
    if case.time and label.time is not None:
        return _InTime(case, case.time, run, label.time, is_auto=is_auto).restart()
    if case.continuation and "branch" in label.state:
        return _on_a_branch(case, run, is_auto=is_auto)
    if case.time or case.continuation or label.time is not None or "branch" in label.state:
        return Restart(label.path)  # a result of another kind only gives the first values
    changes = _changes(case, label)
    if is_auto and label.is_finished and changes and changes.problem:
        advice = f"give --restart {label.path} to take it as the first guess"
        raise _refusal(f"{label.path} is a finished run", changes.problem, advice)
    return Restart(label.path, Resumption() if changes == Changes() and run.owns_the_file() else None)


def _on_a_branch(case: Case, run: _StoredRun, *, is_auto: bool) -> Restart:
    """The points of a branch are reported together, so all must be of the same problem."""
    label = run.label
    if (changes := _changes(case, label)) is None:
        return _unverified(label)
    walk = [key for key in changes.settings if key.startswith(("continuation.", "mesh."))]
    harmful = changes.all if label.is_finished and not walk else changes.problem
    if harmful and is_auto:
        advice = f"give --restart {label.path} to take it as the first guess of a new branch"
        raise _refusal(f"{label.path} holds a branch", harmful, advice)
    if harmful:
        return Restart(ValuesOnly(label.path))
    goes_on = not any(key.startswith(("continuation.parameter", "mesh.")) for key in walk)
    return Restart(label.path, Resumption() if goes_on and run.owns_the_file() else None)


class _InTime:
    """A run in time, from a file of a run in time."""

    def __init__(self, case: Case, interval: Time, run: _StoredRun, time: float, *, is_auto: bool) -> None:
        self.case, self.run, self.label, self.time, self.is_auto = case, run, run.label, time, is_auto
        self.end, self.slack = interval.end, _SAME_TIME * (interval.end - interval.start)

    def restart(self) -> Restart:
        label, changes = self.label, _changes(self.case, self.label)
        if self.is_auto:
            self._require_unchanged_if_finished(changes)
        if changes is None and self._is_the_end(self.time):
            return _unverified(label)
        changes = changes or Changes()
        if changes.problem and self._is_the_end(self.time):
            raise _refusal(f"{label.path} is already at time.end", changes.problem, _GO_ON)

        # The last step may have passed the file's time under the earlier terms. Only waves cannot do without it.
        file: os.PathLike[str] = label.path
        since = max(self.time, label.state["history_times"][0])
        has_inertia = any(equation.inertia != 0 for equation in self.case.equations)
        if changes.terms and since > self.time + self.slack and not has_inertia:
            file, since = ValuesOnly(label.path), self.time
        if changes.terms and self.time <= self.end <= since + self.slack:
            raise _refusal(f"{label.path} has taken its steps up to t = {since:g}", changes.terms, _GO_ON)

        warnings = tuple(self._warnings(changes, since))
        if not self.run.owns_the_file():
            return Restart(file, None, warnings)
        # With an unchanged case, `auto` goes back only over damaged files, and writes them again.
        if self.run.goes_past(self.time + self.slack) and (changes.all or not self.is_auto):
            return Restart(file, Resumption(self.time, turns_back=True), warnings)
        return Restart(file, Resumption(self.time), (*self.run.lasting_warnings(), *warnings))

    def _is_the_end(self, time: float | None) -> bool:
        return time is not None and abs(time - self.end) <= self.slack

    def _require_unchanged_if_finished(self, changes: Changes | None) -> None:
        """The newest file need not be the last of the run: the directory may be a copy, or have other formats."""
        path = self.label.path
        if changes is None and self._is_the_end(self.time):
            raise InputError(
                f"{path} is at time.end, but holds no case to show that it solves this one. "
                "Leave out --restart to solve afresh"
            )
        if changes and changes.all and (self._is_the_end(self.time) or self._is_the_end(self.run.summary.get("time"))):
            raise _refusal(f"{path.parent} holds a finished run", changes.all, _GO_ON)

    def _warnings(self, changes: Changes, since: float) -> Iterator[str]:
        written = f"changed since {self.label.path} was written"
        if changes.terms:
            yield f"{', '.join(changes.terms)} {written}; the solution up to t = {since:g} is that of the earlier case"
        if late := changes.start + (changes.settings if self._is_the_end(self.time) else ()):
            yield f"{', '.join(late)} {written}, too late for the steps up to t = {self.time:g}, which come from there"


class _StoredRun:
    """What the output directory holds, beside the `label` of the restart file."""

    def __init__(self, directory: Path, label: Label) -> None:
        self.directory, self.label = directory, label
        self.finals = _labels(directory / FINAL_NAMES["hdf5"], directory / LAST_GOOD)
        self.snapshots, self.summary = listed_snapshots(directory), read_summary(directory)

    def owns_the_file(self) -> bool:
        """Whether the restart file, or the one that it is a copy of, belongs to this run."""
        label = self.label
        if has_run_name(label.path.name) and label.path.parent.resolve() == self.directory.resolve():
            return True
        names = [SNAPSHOT_NAMES["hdf5"].format(number) for number, at in self.snapshots.items() if at == label.time]
        candidates = self.finals + _labels(*(self.directory / name for name in names))
        return any((each.checksum, each.case) == (label.checksum, label.case) for each in candidates)

    def goes_past(self, time: float) -> bool:
        times = [*self.snapshots.values(), *(each.time for each in self.finals), self.summary.get("time")]
        return any(at is not None and at > time for at in times)

    def lasting_warnings(self) -> list[str]:
        """What was doubtful about the steps so far stays so. Slips in the parameters are looked for afresh."""
        return [sentence for sentence in self.summary.get("warnings", ()) if not sentence.startswith("parameters.")]


def _changes(case: Case, label: Label) -> Changes | None:
    """None if the file holds no case."""
    if label.case is None:
        return None
    try:  # Result.save stores any text that it is given
        stored, present = from_toml(label.case, "the file"), from_toml(case.text, "the case")
        changes = changes_between(stored, present, case.domain, _default_order(case))
    except (InputError, LookupError, TypeError, AttributeError):
        return None
    same_mesh = "mesh.refine" not in changes.settings
    if case.input and case.input.differs_from(label.case, case.text, label.path, compare_values=same_mesh):
        return replace(changes, terms=(*changes.terms, "input.plotfile"))
    return changes


def _default_order(case: Case) -> int:
    """The order in time that the case takes if it names none."""
    if case.time is None:
        return Time.order
    terms = check_equations(case.equations, case.domain, {"t": case.time.start, RATE: 0.0})
    system = System(terms, fourth_order=case.solver_options.get("order") == 4)
    return suitable_order(system, replace(case.time, order=Time.order))


def _unverified(label: Label) -> Restart:
    return Restart(label.path, None, (f"{label.path} holds no case to show that its numbers are those of this one",))


def _refusal(finding: str, keys: tuple[str, ...], advice: str) -> InputError:
    changed = f"the case has changed since: {', '.join(keys)}"
    return InputError(f"{finding}, and {changed}. Leave out --restart to solve afresh, or {advice}")


def _labels(*paths: Path) -> list[Label]:
    labels = []
    for path in paths:
        with suppress(InputError):
            labels.append(read_label(path))
    return labels
