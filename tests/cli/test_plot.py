"""Pictures, and adaptive runs from the command line."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import amrmg
from amrmg.cli.main import main
from amrmg.fields.field import gather_section
from amrmg.io.sections import read_section

PEAK = str(Path(__file__).parents[2] / "examples" / "adaptive_peak.toml")


@pytest.fixture(autouse=True)
def _in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def ramp(dimension):
    region = amrmg.Refinement(1, [0.25] * dimension, [0.75] * dimension)
    mesh = amrmg.Hierarchy([0] * dimension, [1] * dimension, [8, 12, 4][:dimension], refine=[region], max_box=4)
    return amrmg.solve(amrmg.Equation(exact="+".join("xyz"[:dimension]), boundary=amrmg.Dirichlet("exact")), mesh)


def test_a_run_that_max_level_stops_exits_3_and_keeps_its_result_and_picture(capsys):
    assert main(["run", PEAK, "--set", "adapt.max_level=1", "--set", "output.formats=['hdf5','png']"]) == 3
    assert "adapt.max_level = 1" in capsys.readouterr().err
    summary = json.loads(Path("amrmg-output/summary.json").read_text())
    assert summary["status"] == "not_converged"
    assert summary["passes"][-1]["error_estimate"] == summary["fields"]["u"]["error_estimate"] > 1e-4
    assert main(["plot", "amrmg-output", "--output", "again.png"]) == 0
    assert np.array_equal(imread("again.png"), imread("amrmg-output/solution.png"))


@pytest.mark.parametrize(("dimension", "at"), [(1, None), (2, None), (3, {"y": 0.3})])
def test_the_file_gives_the_same_section_as_the_field(dimension, at):
    result = ramp(dimension)
    result.save("u.vtkhdf")
    pieces = gather_section(result.solution, at)[1]
    assert {piece.level for piece in pieces} == {0, 1}
    for ours, read in zip(pieces, read_section(Path("u.vtkhdf"), None, at)[2], strict=True):
        np.testing.assert_equal(vars(ours), vars(read))
        assert ours.values.mean() == pytest.approx((ours.lower + ours.upper).sum() / 2 + 0.3 * bool(at), abs=0.03)


def test_a_picture_shows_the_values_and_one_outline_per_patch():
    field = ramp(2).solution
    panel = field.plot("u.png", outlines="owner").axes[0]
    image = panel.images[0].get_array()
    assert (image[0, 0], image[-1, -1]) == pytest.approx((1 / 16 + 1 / 24, 2 - 1 / 16 - 1 / 24))
    assert len(panel.collections[0].get_paths()) == sum(len(level.boxes) for level in field.mesh.levels)
    x, u = ramp(1).solution.plot("u.svg").axes[0].lines[0].get_data()
    assert len(x) == 12
    assert u == pytest.approx(x)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing"], "cannot read missing"),
        ([PEAK], "not a result of amrmg"),
        (["u.vtkhdf", "--field", "w"], "choose from u"),
        (["u.vtkhdf", "--at", "z=7"], "outside the domain"),
        (["u.vtkhdf", "--at", "z"], "such as z=0.5"),
        (["u.vtkhdf", "--output", "u.doc"], "format"),
    ],
)
def test_bad_requests_are_refused(arguments, words, capsys):
    ramp(3).save("u.vtkhdf")
    assert main(["plot", *arguments]) == 2
    assert words in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == ["u.vtkhdf"]
