"""Running amrmg and other programs as a user would, each in a new process and a scratch directory."""

from __future__ import annotations

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

CASES = Path(__file__).resolve().parent / "cases"
UNIFORM = "mesh.refine=[]"

_PATIENCE_SECONDS = 900


def launch(command: list[str], ranks: int, directory: str, **environment: str) -> str:
    """The command's output. The benchmark ends if it fails."""
    if ranks > 1:
        mpirun = shutil.which("mpirun", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
        command = [mpirun or sys.exit("the benchmark needs mpirun"), "-n", str(ranks), *command]
    run = subprocess.run(
        command,
        cwd=directory,
        env=os.environ | {"MPIEXEC_TIMEOUT": str(_PATIENCE_SECONDS)} | environment,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=_PATIENCE_SECONDS + 10,
    )
    if run.returncode:
        sys.exit(f"{' '.join(command)} ended with exit code {run.returncode}:\n{run.stderr[-2000:]}")
    return run.stdout


def run_once(case: str, *settings: str, ranks: int = 1, threads: int = 1, **environment: str) -> dict[str, Any]:
    """The summary of one run, with the process's whole life added as `seconds.wall`."""
    command = [sys.executable, "-m", "amrmg", "run", str(CASES / f"{case}.toml"), "--output", "."]
    command += ["--threads", str(threads), *(f"--set={each}" for each in ("output.formats=[]", *settings))]
    with tempfile.TemporaryDirectory() as directory:
        started = time.perf_counter()
        launch(command, ranks, directory, **environment)
        wall = time.perf_counter() - started
        summary = json.loads(Path(directory, "summary.json").read_text())
    summary["seconds"]["wall"] = wall
    return summary


def fastest(repeats: int, case: str, *settings: str, ranks: int = 1, threads: int = 1) -> dict[str, Any]:
    """The summary of the run with the shortest solve. Sections that ask for the same runs share them."""
    return _fastest(repeats, case, settings, ranks, threads)


@cache
def _fastest(repeats: int, case: str, settings: tuple[str, ...], ranks: int, threads: int) -> dict[str, Any]:
    return min((run_once(case, *settings, ranks=ranks, threads=threads) for _ in range(repeats)), key=solve_seconds)


def solve_seconds(summary: dict[str, Any]) -> float:
    return summary["seconds"]["solve"]


def nanoseconds_per_cell(summary: dict[str, Any]) -> str:
    return f"{1e9 * solve_seconds(summary) / summary['cells']:.1f}"


def cells(*sizes: int) -> str:
    return f"domain.cells={list(sizes)}"


def cube(size: int) -> str:
    return cells(size, size, size)


def shaped(shape: Sequence[int], cells_per_unit: int) -> list[str]:
    """Settings for a grid of any shape with square cells; the domain and the patches stretch to fit."""
    upper = [side / cells_per_unit for side in shape]
    patches = (
        f"{{level={level}, lower={[inset * side for side in upper]}, upper={[(1 - inset) * side for side in upper]}}}"
        for level, inset in ((1, 0.25), (2, 0.375))
    )
    stretched = [f"domain.upper={upper}", f"mesh.refine=[{', '.join(patches)}]"]
    return [cells(*shape), *stretched * (set(upper) != {1})]
