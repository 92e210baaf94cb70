import csv
import json
import math
import os
from pathlib import Path

import h5py
import numpy as np
import pytest

from amrmg.cli.main import main

RESULTS = Path("amrmg-output")
CASE = """
[domain]
lower = [0]
upper = [1]
cells = [16]

[equation.u]
exact = "(1 + x)*exp(-t)"
boundary.all = { dirichlet = "exact" }

[time]
end = 1
step = 0.04

[output]
every = 0.25
"""


@pytest.fixture(autouse=True)
def _in_directory_with_a_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(CASE)


def run(*settings, flags=()):
    return main(["run", "case.toml", *(f"--set={each}" for each in settings), *flags])


def resume(*settings):
    return run(*settings, flags=["--restart", "auto"])


def summary():
    return json.loads((RESULTS / "summary.json").read_text())


def series():
    files = json.loads((RESULTS / "snapshots.vtkhdf.series").read_text())["files"]
    for entry in files:
        mean = values(entry["name"]).mean()
        assert mean == pytest.approx(1.5 * math.exp(-entry["time"]), rel=1e-3)
    return [entry["time"] for entry in files]


def values(name="solution.vtkhdf"):
    with h5py.File(RESULTS / name) as file:
        return file["VTKHDF/Level0/CellData/u"][:]


def history():
    with (RESULTS / "history.csv").open() as file:
        return [{key: float(value) for key, value in row.items()} for row in csv.DictReader(file)]


def test_snapshots_history_and_progress(capsys):
    assert run() == 0
    assert series() == [0, 0.25, 0.5, 0.75, 1]
    assert (summary()["time"], summary()["steps"]) == (1, 25)
    rows = history()
    assert list(rows[0])[:7] == ["time", "step", "step_size", "cells", "iterations", "cycles", "integral_u"]
    assert (rows[0]["time"], rows[-1]["time"], rows[-1]["step"]) == (0, 1, 25)
    assert all(row["integral_u"] == pytest.approx(1.5 * math.exp(-row["time"]), rel=1e-3) for row in rows)
    printed = capsys.readouterr().out
    assert "100%" in printed
    assert "\r" not in printed


def test_no_formats_write_the_summary_alone():
    assert run("output.formats=[]") == 0
    assert [path.name for path in RESULTS.iterdir()] == ["summary.json"]


def test_auto_starts_afresh_passes_over_damage_and_may_be_repeated(capsys):
    assert resume() == 0
    assert "starting afresh" in capsys.readouterr().out
    unbroken, rows = values(), history()
    for name in ("solution.vtkhdf", "snapshot_00004.vtkhdf", "snapshot_00003.vtkhdf"):
        os.truncate(RESULTS / name, 3000)
    for source in ("snapshot_00002.vtkhdf", "solution.vtkhdf"):
        assert resume() == 0
        assert f"Going on from {RESULTS / source}" in capsys.readouterr().out
        np.testing.assert_array_equal(values(), unbroken)
        assert (history(), series(), summary()["steps"]) == (rows, [0, 0.25, 0.5, 0.75, 1], 25)


def test_another_interval_keeps_the_earlier_snapshots():
    assert run("time.end=0.5") == resume("output.every=0.4") == 0
    assert series() == [0, 0.25, 0.5, 0.8]


def test_a_term_that_fails_on_the_way_loses_nothing(capsys):
    assert run("equation.u.source=-(1 + x)*exp(-t) + 1e-9*sqrt(0.62 - t)") == 2
    message = capsys.readouterr().err
    assert all(words in message for words in ("equation.u.source", "t = 0.6 is in", "last_good.vtkhdf"))
    assert resume() == 0
    assert "last_good.vtkhdf" in capsys.readouterr().out
    assert summary()["fields"]["u"]["error_max"] < 1e-3


def test_a_blow_up_exits_3_with_the_last_good_state():
    assert run("equation.u.source=50*exp(u)") == 3
    assert summary()["status"] == "not_converged"
    assert np.isfinite(values()).all()


def test_a_damaged_restart_file_exits_2(capsys):
    Path("old.vtkhdf").write_text("not a result")
    assert run(flags=["--restart", "old.vtkhdf"]) == 2
    assert "old.vtkhdf" in capsys.readouterr().err
    assert not RESULTS.exists()
