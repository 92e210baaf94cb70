import json

import numpy as np
import pytest
from plotfiles import write_foreign

from amrmg import InputError, Plotfile
from amrmg.case.reader import load_case
from amrmg.case.spelling import spellings
from amrmg.cli.main import main
from amrmg.parallel.communicator import Communicator

# Boxes that straddle coarse ones, are cut at odd indices, and nest by one cell.
LEVELS = [
    (1, [((0, 0), (15, 32)), ((15, 0), (32, 32))]),
    (2, [((16, 16), (37, 48)), ((37, 16), (48, 48))]),
    (2, [((34, 34), (71, 70))]),
]
FIELDS = {
    "Y(H2)": lambda x, y: 1 + x,
    "rho.rate": lambda x, y: -2 - 4 * x,
    "u": lambda x, y: x**2 + y,
}
CASE = """
input.plotfile = "plt00010"

[equation.u]
diffusion = "Y_H2"
source = "rho_rate"
exact = "x**2 + y"
boundary.all = { dirichlet = "exact" }
"""


@pytest.fixture
def case(tmp_path):
    write_foreign(tmp_path / "plt00010", (32, 32), LEVELS, FIELDS, dtype="<f4")
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


def test_spellings():
    names = ["Y(H2)", "Y(CH2(S))", "Y(CH2*)", "Y(H3O+)", "x-velocity", "u", "2nd", "exp", "a b", "a.b", "c d", "c_d"]
    assert list(spellings(names, {"u"})) == [
        *("Y_H2", "Y_CH2_S", "Y_CH2_star", "Y_H3O_plus", "x_velocity", "plt_u", "plt_2nd", "plt_exp", "c_d")
    ]
    assert spellings(names, {"u"})["c_d"] == "c_d"


@pytest.mark.parametrize(
    "settings",
    [[], ["input.fields.k=Y(H2)", "equation.u.diffusion=k", "mesh.refine=[{level=1, lower=[0,0], upper=[0.1,1]}]"]],
)
def test_a_solve_on_the_files_grids_and_fields(case, capsys, settings):
    output = case.parent / "out"
    settings = [f"--set={each}" for each in ("output.formats=['plotfile']", *settings)]
    assert main(["run", str(case), "--output", str(output), *settings]) == 0
    assert "cells that it lacks" in capsys.readouterr().out
    summary = json.loads((output / "summary.json").read_text())
    assert summary["fields"]["u"]["error_max"] < 1e-3
    written = Plotfile(output / "plt_solution")
    assert (written.cells, len(summary["levels"])) == (summary["cells"], 3)
    assert written.field("u", written.hierarchy()).max() == summary["fields"]["u"]["max"]


def test_only_the_fields_in_use_are_read(case):
    loaded = load_case(case, ["equation.u.source=plt_u"], Communicator.of())
    mesh = loaded.build_mesh(Communicator.of())
    fields, patch = loaded.input.fields(mesh), mesh.levels[0].patches[0]
    assert list(fields) == ["Y_H2", "plt_u"]
    np.testing.assert_allclose(fields["plt_u"][patch], FIELDS["u"](*patch.centres()), rtol=1e-7)


def test_check_lists_the_spellings(case, capsys):
    assert main(["check", str(case), "--ranks", "4"]) == 0
    assert "Y_H2, rho_rate, plt_u" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("equation.u.source=2*Y(H2)", "write Y_H2"),
        ("equation.u.source=Y_h2", "did you mean 'Y_H2'"),
        ("input.plotfile=plt00011", "input.plotfile: cannot read .*plt00011/Header"),
        ("input.plotfile=3", "input.plotfile must be a path"),
        ("input.fields.k=Y(O2)", "input.fields.k cannot be"),
        ("input.fields.x=u", "input.fields.x: 'x' cannot name"),
        ("domain.cells=[8,8]", "domain comes from input.plotfile"),
        ("mesh.ratio=4", "mesh.ratio comes from input.plotfile"),
        ("adapt.tolerance=1e-3", "adapt cannot refine"),
    ],
)
def test_mistakes_are_named(case, setting, words):
    with pytest.raises(InputError, match=words):
        load_case(case, [setting], Communicator.of())


def test_a_run_in_time_starts_from_a_field_and_restarts(case):
    output = case.parent / "out"
    settings = "equation.u.initial=plt_u", "time.step=0.01", "output.every=0.01", "output.formats=['hdf5','plotfile']"
    command = ["run", str(case), "--output", str(output), "--restart", "auto", *(f"--set={each}" for each in settings)]
    assert [main([*command, f"--set=time.end={end}"]) for end in (0.01, 0.02)] == [0, 0]
    assert [Plotfile(output / f"plt0000{number}").time for number in range(3)] == [0, 0.01, 0.02]
    assert json.loads((output / "summary.json").read_text())["fields"]["u"]["error_max"] < 0.02
