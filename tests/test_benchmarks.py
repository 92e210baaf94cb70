import re
import runpy
import subprocess
import sys
from pathlib import Path

RUN = Path(__file__).parents[1] / "parallel" / "benchmarks" / "run.py"
PEER_OUTPUT = "MLMG: Timers: Solve = 1.25 Iter = 1.2\nLevel 0 max-norm error: 0.5 1-norm error: 0.1"
HOST_OUTPUT = '{"cells": 8, "boxes": 1, "step": [1, 0.25], "regrid": [1.5, 0.5]}'


def test_every_section_prints_a_table(tmp_path):
    peer, host = tmp_path / "peer", tmp_path / "host"
    for program, output in ((peer, PEER_OUTPUT), (host, HOST_OUTPUT)):
        program.write_text(f"#!/bin/sh\necho '{output}'\n")
        program.chmod(0o755)
    command = [sys.executable, RUN, "--quick", "--ranks", "1", "--amrex", peer, "--side-by-side", host]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("\n| --- |") == len(runpy.run_path(str(RUN))["SECTIONS"])
    assert "| 5.000e-01 | 16 | 1.250 |" in run.stdout
    assert "| 250.0 | 4.0 (4.0 to 4.0) | 500.0 | 3.0 (3.0 to 3.0) |" in run.stdout
    # amrmg's answer satisfies the matrix that PyAMG is given.
    assert float(re.search(r"\| amrmg \|.* (\S+) \|\n", run.stdout)[1]) < 2e-10
