import json
import math
import runpy
import sys
from pathlib import Path

import pytest
from processes import run

import amrmg

EXAMPLES = Path(__file__).parents[2] / "examples"


def vortex(directory, *arguments, ranks=1):
    done = run(directory, "mpirun", "-n", str(ranks), sys.executable, str(EXAMPLES / "single_vortex.py"), *arguments)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_the_vortex_returns_at_second_order(tmp_path):
    coarse, fine = vortex(tmp_path, "--output", "series", ranks=2), vortex(tmp_path, "--cells", "128")
    assert max(abs(coarse["mass_change"]), abs(fine["mass_change"])) < 1e-14
    assert coarse["error_l1"] < 5.1e-4  # AMReX's own program has 5.2e-4
    # The way back undoes a part of the leading error, so the order looks higher.
    assert 1.9 < math.log2(coarse["error_l1"] / fine["error_l1"]) < 2.7
    last = amrmg.load(max((tmp_path / "series").iterdir()))
    assert (last.time, len(last.mesh.levels)) == (2, 3)


def test_the_vortex_is_the_same_in_every_plane(tmp_path):
    flat, thick = (vortex(tmp_path, "--cells", "32", "--dimension", dimension) for dimension in "23")
    assert thick["error_l1"] == pytest.approx(flat["error_l1"], rel=0.02)


@pytest.fixture(scope="module")
def reacting():
    return runpy.run_path(str(EXAMPLES / "detonation.py"))


def test_the_shock_tube(reacting):
    tube, figures = reacting["shock_tube"]()
    assert len(tube.mesh.levels) == 4
    assert figures["sod_error_l1"] < 1e-3


def test_the_detonation_has_the_speed_of_chapman_and_jouguet(reacting):
    detonation, figures = reacting["detonation"]()
    assert len(detonation.mesh.levels) == 4
    assert figures["chapman_jouguet"] == pytest.approx(6.8095, abs=1e-4)
    assert figures["speed"] == pytest.approx(6.8095, rel=0.005)
    assert abs(figures["energy_change"]) < 1e-13
