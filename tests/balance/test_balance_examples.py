"""Each example against a value from theory."""

import json
import math
import re
from pathlib import Path

import numpy as np
import pytest
from balance_problems import imbalance, profile
from schemes import on_levels

import amrmg
from amrmg.cli.main import main

ROOT = Path(__file__).parents[2]


@pytest.fixture
def run(tmp_path):
    def fields_and_figures(name, *settings):
        arguments = [f"--set={each}" for each in ("output.formats=['hdf5']", *settings)]
        assert main(["run", str(ROOT / "examples" / f"{name}.toml"), "--output", str(tmp_path), *arguments]) == 0
        return amrmg.load(tmp_path / "solution.vtkhdf").fields, json.loads((tmp_path / "summary.json").read_text())[
            "fields"
        ]

    return fields_and_figures


def test_spinodal_interfaces_have_the_slope_of_their_tanh(run):
    fields, figures = run(
        "spinodal", "domain.lower=[-0.25, -0.25]", "domain.upper=[0.25, 0.25]", "domain.cells=[16, 16]"
    )
    finest = on_levels(fields["c"])[2]
    slopes = np.hypot(*np.gradient(finest, 1 / 128))[abs(finest) < 0.1]
    assert np.nanmedian(slopes) == pytest.approx((2 * 3e-4) ** -0.5, rel=0.1)
    assert figures["c"]["stored"] == pytest.approx(figures["c"]["stored_at_start"], abs=1e-4)


def test_melting_takes_in_neumanns_heat(run):
    books = run("melting_front")[1]["T"]
    assert books["entered"]["x_lower"] == pytest.approx(2 / math.sqrt(math.pi) / math.erf(0.22002), rel=5e-3)
    assert imbalance(books) < 1e-4


def test_the_double_layer_has_gouy_and_chapmans_charge(run):
    assert run("double_layer")[1]["phi"]["influx"]["x_lower"] == pytest.approx(2 * math.sinh(2), rel=1e-3)


def test_the_wetting_front_sinks_with_the_rain(run):
    fields, figures = run("infiltration")
    x, s = profile(fields["s"])
    assert s[x < 0.3] == pytest.approx(0.8, abs=1e-3)
    assert x[s > 0.4].max() == pytest.approx(1.5 * 0.4096 / 0.8, abs=0.015)
    assert figures["s"]["stored"] == pytest.approx(1.5 * 0.4096, rel=1e-4)
    assert s.min() == 0


def test_the_script_of_the_manual():
    (script,), names = re.findall(r"```python\n(.*?)```", (ROOT / "docs/balance-laws.md").read_text(), re.DOTALL), {}
    exec(script, names)
    assert names["cations"] == pytest.approx(10, rel=1e-6)
