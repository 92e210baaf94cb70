import json
import math
import runpy
from pathlib import Path

import pytest

from amrmg.cli.main import main

EXAMPLES = Path(__file__).parents[1] / "examples"
BALANCE_LAWS = {"double_layer", "infiltration", "melting_front", "spinodal"}  # tested in balance/
# The unknown, a figure of the summary, and its true value.
CASES = {
    "cooling_fin": ("T", "integral", pytest.approx(math.tanh(8) / 8, rel=5e-4)),
    "gaussian_charge": ("phi", "max", pytest.approx(1 / ((2 * math.pi) ** 1.5 * 0.1), rel=5e-3)),
    "adaptive_peak": ("u", "error_max", pytest.approx(0, abs=1e-4)),
    "boundary_layer": ("u", "integral", pytest.approx(1e-4, rel=0.02)),
    "ignition": ("u", "max", pytest.approx(1.3917, rel=2e-3)),  # at the turning point
    "nonlinear_layer": ("u", "error_max", pytest.approx(0, abs=2e-3)),
    "square_duct_flow": ("w", "integral", pytest.approx(0.0351443, rel=2e-4)),
}


@pytest.fixture(autouse=True)
def _in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "name", sorted({path.stem for path in EXAMPLES.glob("*.toml") if "flame" not in path.stem} - BALANCE_LAWS)
)
def test_case(name):
    unknown, figure, true_value = CASES[name]
    assert main(["run", str(EXAMPLES / f"{name}.toml")]) == 0
    assert json.loads(Path("amrmg-output/summary.json").read_text())["fields"][unknown][figure] == true_value


def test_order_of_accuracy():
    errors = runpy.run_path(str(EXAMPLES / "order_of_accuracy.py"))["errors"]
    assert 1.85 < math.log2(errors[1] / errors[2]) < 2.2


def test_heat_from_a_function():
    assert runpy.run_path(str(EXAMPLES / "heat_from_a_function.py"))["mean"] == pytest.approx(4 / math.pi**2, rel=1e-3)
    assert Path("heat.vtkhdf").is_file()
