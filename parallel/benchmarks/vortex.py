"""examples/single_vortex.py beside AMReX's Advection_AmrCore test. Run as a script, this times the example once."""

from __future__ import annotations

import json
import re
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from launching import launch
from report import median_and_range, table

import amrmg

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
_WARM_UP_CELLS = 16
# The first are the test's own settings.
_PEER_SETTINGS = {"as it comes": [], "large boxes": ["amr.max_grid_size=128"]}


def _output_of(command: list[str], ranks: int) -> str:
    with tempfile.TemporaryDirectory() as directory:
        return launch(command, ranks, directory)


def _peer_command(program: str, *settings: str) -> list[str]:
    return [program, str(Path(program).with_name("inputs")), *settings]


def _peer_seconds(program: str, ranks: int, settings: list[str]) -> float:
    output = _output_of(_peer_command(program, "amr.plot_int=-1", *settings), ranks)
    if not (found := re.search(r"Total Time: (\S+)", output)):
        sys.exit(f"{program} printed no total time; is it AMReX's Advection_AmrCore test?\n{output[-2000:]}")
    return float(found[1])


def _peer_error(program: str) -> float:
    """By the example's own measure, from the last plotfile."""
    from single_vortex import mean_error

    with tempfile.TemporaryDirectory() as directory:
        launch(_peer_command(program, "amr.plot_int=1000000"), 1, directory)
        last = amrmg.Plotfile(max(Path(directory).glob("plt*")))
        return float(mean_error(last.field("phi", last.hierarchy(periodic=True))))


def _row(dimension: int, ranks: int, options: Namespace) -> dict[str, object]:
    program = options.advection and options.advection[dimension - 2]
    ours: list[dict[str, Any]] = []
    theirs: dict[str, list[float]] = {name: [] for name in _PEER_SETTINGS if program}
    for _ in range(options.pairs):
        output = _output_of([sys.executable, __file__, str(dimension), "16" if options.quick else "64"], ranks)
        ours.append(json.loads(output))
        for name, times in theirs.items():
            times.append(_peer_seconds(program, ranks, _PEER_SETTINGS[name]))
    seconds = np.array([each["seconds"] for each in ours])
    row = {"dimension": dimension, "ranks": ranks, "error": f"{ours[0]['error_l1']:.2e}"}
    row |= {"s": f"{np.median(seconds):.2f}"} | ({"AMReX error": f"{_peer_error(program):.2e}"} if program else {})
    return row | {f"speed-up, {name}": median_and_range(np.array(times) / seconds) for name, times in theirs.items()}


def beside_amrex(options: Namespace) -> str:
    runs = [(2, 1)] if options.quick else [(2, 1), (3, 1), (3, 2)]
    peer = "" if options.advection else " Give --advection to time AMReX beside it."
    note = f"To t = 2, without output. Medians of {options.pairs} pairs of runs, with the range in brackets.{peer}"
    return table("An explicit scheme, beside AMReX", note, [_row(*each, options) for each in runs])


def _time_the_example(dimension: int, cells: int) -> None:
    from single_vortex import simulate

    simulate(dimension, _WARM_UP_CELLS)  # loads the kernels
    started = time.perf_counter()
    run, result = simulate(dimension, cells)
    if run.mesh.comm.rank == 0:
        print(json.dumps(result | {"seconds": time.perf_counter() - started}))


sys.path.append(str(EXAMPLES))
if __name__ == "__main__":
    _time_the_example(*map(int, sys.argv[1:]))
