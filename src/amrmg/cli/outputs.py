"""The files in a run's output directory."""

from __future__ import annotations

import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from amrmg.case.case import Case
from amrmg.io.atomic import check_writable
from amrmg.io.png import write_png
from amrmg.io.summary import write_summary
from amrmg.mesh.hierarchy import Hierarchy
from amrmg.pictures.drawing import require_matplotlib

if TYPE_CHECKING:
    from amrmg.solvers.result import Result

_FINAL_NAMES = {"hdf5": "solution.vtkhdf", "plotfile": "plt_solution", "png": "solution.png"}
_SNAPSHOT_NAMES = {"hdf5": "snapshot_{:05}.vtkhdf", "plotfile": "plt{:05}", "png": "snapshot_{:05}.png"}


class Outputs:
    """Refuses at once what could not be written later. `seconds` adds up the time spent writing."""

    def __init__(self, case: Case, directory: Path, mesh: Hierarchy) -> None:
        self.case, self.directory, self.comm, self.formats = case, directory, mesh.comm, case.output.formats
        self.summary_path = directory / "summary.json"
        self.seconds = 0.0
        for name in (self.summary_path.name, *(_FINAL_NAMES[kind] for kind in self.formats if kind != "plotfile")):
            check_writable(directory / name, mesh.comm)
        if "png" in self.formats:
            mesh.comm.on_root(require_matplotlib)
        if "plotfile" in self.formats:
            from amrmg.io.plotfile.writing import check_plotfile

            check_plotfile(directory / _FINAL_NAMES["plotfile"], mesh)

    def _write(self, result: Result, kind: str, path: Path, summary: dict[str, Any] | None) -> None:
        started = time.perf_counter()
        if kind == "hdf5":
            result.save(path, case=self.case.text)
        elif kind == "png":
            write_png(path, result.fields, summary or result.summary())
        else:
            from amrmg.io.plotfile.writing import write_plotfile

            write_plotfile(path, result.fields, time=result.time or 0, step=result.steps or 0)
        self.seconds += time.perf_counter() - started

    def write_final(self, result: Result, summary: dict[str, Any]) -> list[Path]:
        """A run that was stopped has little time: it writes its checkpoint, whatever the formats, and nothing else."""
        paths = {
            kind: self.directory / _FINAL_NAMES[kind]
            for kind in (("hdf5",) if result.status == "stopped" else self.formats)
        }
        for kind, path in paths.items():
            self._write(result, kind, path, summary)
        return list(paths.values())

    def write_snapshot(self, result: Result, times: Sequence[float]) -> None:
        """Snapshot number len(times) - 1, and an index of it and of the earlier ones that exist."""
        for kind in self.formats:
            self._write(result, kind, self.directory / _SNAPSHOT_NAMES[kind].format(len(times) - 1), None)
        if "hdf5" in self.formats:
            names = (_SNAPSHOT_NAMES["hdf5"].format(number) for number in range(len(times)))
            pairs = zip(names, times, strict=True) if self.comm.rank == 0 else ()
            files = [{"name": name, "time": at} for name, at in pairs if (self.directory / name).exists()]
            write_summary(
                self.directory / "snapshots.vtkhdf.series", {"file-series-version": "1.0", "files": files}, self.comm
            )
