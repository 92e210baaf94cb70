"""The flame examples, each cut down to what runs in seconds."""

import csv
import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from amrmg.case.templates import template_text
from amrmg.cli.main import main

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def _in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(name, *settings):
    """The figures of each unknown, and the columns of the history."""
    assert main(["run", str(EXAMPLES / f"{name}.toml"), "--output=.", *(f"--set={each}" for each in settings)]) == 0
    with Path("history.csv").open() as file:
        columns = {key: np.array(values, dtype=float) for key, *values in zip(*csv.reader(file), strict=True)}
    return json.loads(Path("summary.json").read_text())["fields"], columns


@pytest.mark.parametrize(("template", "example"), [("flame", "planar_flame"), ("ignition", "ignition")])
def test_the_templates_are_the_examples(template, example):
    assert template_text(template) == (EXAMPLES / f"{example}.toml").read_text()


def test_the_planar_flame_has_the_speed_of_the_travelling_wave():
    _, history = run("planar_flame", "domain={lower=[0], upper=[32], cells=[64]}", "time.end=10", "time.rtol=1e-3")
    earlier, later = np.interp([7, 10], history["time"], history["integral_Y"])
    assert (earlier - later) / 3 == pytest.approx(0.9176, rel=0.01)


def test_the_wrinkle_grows_and_burns_hotter_where_it_leads():
    smaller = "domain.upper=[24,12]", "domain.cells=[48,24]", "adapt.max_level=1", "time.end=4", "time.rtol=1e-2"
    fields, history = run("wrinkled_flame", *smaller, "mesh.max_box=64")
    enthalpy = history["integral_T"] + history["integral_Y"]
    np.testing.assert_allclose(enthalpy, enthalpy[0], rtol=5e-6)  # a tenth of the solver's tolerance in one step
    assert fields["T"]["max"] > 1.005
    with h5py.File("solution.vtkhdf") as file:
        temperature = file["VTKHDF/Level0/CellData/T"][:].reshape(24, 48)
    fronts = 0.5 * temperature.sum(axis=1)
    assert fronts[0] - fronts[-1] > 1.1  # it was 1 at the start


def test_the_3d_kernel_burns_like_the_spherical_one():
    shorter = "time.end=0.3", "time.rtol=1e-2", "adapt.max_level=1", "parameters.radius=2"
    _, octant = run("flame_kernel_3d", "domain.upper=[8,8,8]", "domain.cells=[16,16,16]", *shorter)
    sphere = 'domain={lower=[0], upper=[8], cells=[16], coordinates="spherical"}'
    _, ball = run("flame_kernel_3d", sphere, "parameters.distance=r", *shorter)
    burnt_in_octant, burnt_in_ball = (each["integral_Y"][0] - each["integral_Y"][-1] for each in (octant, ball))
    assert burnt_in_ball > 1
    assert 8 * burnt_in_octant == pytest.approx(burnt_in_ball, rel=0.1)
