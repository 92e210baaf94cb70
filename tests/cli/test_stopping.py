"""Signals and the wall-time limit. Under a launcher they are tried in one run; parallel/tests has the rest."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from processes import SEARCH_PATH

from amrmg.cli import stop_requests
from amrmg.cli.main import main
from amrmg.cli.stop_requests import StopRequests

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1], ids=["SIGTERM", "SIGUSR1"])
def test_a_signal_to_the_launcher_ends_in_a_checkpoint(tmp_path, number):
    case = ["run", str(EXAMPLES / "planar_flame.toml"), "--output", str(tmp_path), "--set", "adapt.max_level=1"]
    command = [shutil.which("mpirun", path=SEARCH_PATH), "-n", "2", sys.executable, "-m", "amrmg", *case]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    environment = os.environ | {"MPIEXEC_TIMEOUT": "280"}
    with subprocess.Popen([*command, "--set", "time.step=1e-6"], text=True, env=environment, **streams) as job:
        assert any("0%" in line for line in job.stdout)
        job.send_signal(number)
        errors = job.communicate()[1]
    assert job.returncode == 75
    assert number.name in errors
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "stopped"
    assert main([*case, "--set", "time.end=0.01", "--restart", str(tmp_path / "solution.vtkhdf")]) == 0


@pytest.mark.parametrize(("limit", "interval", "latest"), [(3600, 1, 3420), (3600, 500, 3000), (20, 0.5, 17)])
def test_the_limit_leaves_time_for_another_cycle_and_for_writing(monkeypatch, limit, interval, latest):
    now, requests = 0.0, StopRequests(0.0, limit)
    monkeypatch.setattr(stop_requests.time, "perf_counter", lambda: now)
    while not requests():
        now += interval
    assert latest - interval <= now <= latest
