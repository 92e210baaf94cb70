import json
import re
from pathlib import Path

import h5py
import pytest

from amrmg.case.templates import template_names
from amrmg.cli.main import main

RESULTS = Path("amrmg-output")


@pytest.fixture(autouse=True)
def _in_directory_with_a_case(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main(["init", "manufactured"])
    Path("manufactured.toml").rename("case.toml")
    capsys.readouterr()


def summary(directory=RESULTS):
    return json.loads((directory / "summary.json").read_text())


def test_run_reports_and_writes(capsys):
    assert main(["run", "case.toml"]) == 0
    printed, written = capsys.readouterr(), summary()
    assert printed.err == ""
    assert f"{written['residuals'][-1]:.3e}" in printed.out
    assert f"error max {written['fields']['u']['error_max']:.6g}" in printed.out
    assert str(RESULTS / "solution.vtkhdf") in printed.out
    assert sorted(path.name for path in RESULTS.iterdir()) == ["solution.vtkhdf", "summary.json"]
    assert (written["format"], written["status"], written["ranks"]) == (1, "converged", 1)
    assert set(written["seconds"]) == {"compile", "setup", "solve", "output", "total"}
    assert written["peak_memory_bytes"] > 1e7


def test_the_case_stored_in_a_result_reproduces_it():
    assert main(["run", "case.toml", "--set", "domain.cells=[32,16]", "--set", "equation.u.reaction=x"]) == 0
    with h5py.File(RESULTS / "solution.vtkhdf") as file:
        Path("stored.toml").write_text(file["amrmg"].attrs["case"])
    assert main(["run", "stored.toml", "--output", "again", "--set", "output.formats=[]"]) == 0
    assert summary(Path("again"))["fields"] == summary()["fields"]
    assert not Path("again/solution.vtkhdf").exists()


def test_an_unconverged_run_keeps_its_last_iterate(capsys):
    assert main(["run", "case.toml", "--set", "solver.max_cycles=1"]) == 3
    assert (summary()["status"], summary()["cycles"]) == ("not_converged", 1)
    assert (RESULTS / "solution.vtkhdf").is_file()
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["run", "case.toml", "--set", "equation.u.diffusion=0.9-x"], "equation.u.diffusion"),
        (["run", "case.toml", "--set", "equation.u.source=sqrt(0.9-x)"], "equation.u.source"),
        (["run", "case.toml", "--set", "equation.u.source=9**9**9**9"], "equation.u.source"),
        (["run", "case.toml", "--output", "case.toml/out"], "cannot write case.toml/out"),
        (["run", "case.toml", "--walltime", "soon"], "--walltime"),
        (["run", "missing.toml"], "missing.toml"),
        (["check", "case.toml", "--set", "mesh.ratio=3"], "mesh.ratio"),
        (["check", "case.toml", "--ranks", "0"], "--ranks"),
        (["init", "poison"], "did you mean 'poisson'"),
        (["solve"], "invalid choice"),
    ],
)
def test_bad_input_gives_one_message_and_spares_earlier_results(capsys, arguments, words):
    RESULTS.mkdir()
    (RESULTS / "summary.json").write_text("earlier")
    assert main(arguments) == 2
    printed = capsys.readouterr()
    (message,) = printed.err.splitlines()
    assert words in message
    assert "Status" not in printed.out
    assert [path.read_text() for path in RESULTS.iterdir()] == ["earlier"]


def test_an_internal_error_names_the_rank(capsys, monkeypatch):
    monkeypatch.setattr("amrmg.cli.commands.check.load_case", lambda *_: 1 / 0)
    assert main(["check"]) == 1
    assert re.search(r"rank 0 of 1.*ZeroDivisionError", capsys.readouterr().err, re.DOTALL)


def test_check_plans_for_other_rank_counts_and_writes_nothing(capsys):
    assert main(["check", "--ranks", "64"]) == 0
    assert re.search(r"64 ranks.*110,?592.*MB per rank", capsys.readouterr().out, re.DOTALL)
    assert not RESULTS.exists()


@pytest.mark.parametrize(
    ("name", "settings", "unknown", "figure", "value"),
    [
        ("flame-kernel", ["domain.cells=[24,24,24]", "parameters.thickness=0.2"], "u", "error_max", (0, 0.05)),
        ("manufactured", [], "u", "error_max", (0, 3e-3)),
        # The Green's function of the square, averaged over the bump.
        ("poisson", [], "u", "max", (0.42, 0.43)),
        # Insulated, with uniform heating q, the far edge is at 300 + q L^2 / 2k.
        ("heated-plate", ["parameters.transfer=0", "equation.T.source=9e4"], "T", "max", (339.99, 340.01)),
    ],
)
def test_templates_solve(name, settings, unknown, figure, value):
    assert main(["init", name]) == 0
    assert main(["run", f"{name}.toml", *(f"--set={setting}" for setting in settings)]) == 0
    assert value[0] < summary()["fields"][unknown][figure] < value[1]


def test_init_lists_templates_and_never_overwrites(capsys):
    assert main(["init"]) == 0
    listing = capsys.readouterr().out
    assert all(name in listing for name in template_names())
    Path("poisson.toml").write_text("mine")
    assert main(["init", "poisson"]) == 2
    assert Path("poisson.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "pattern"), [(["--version"], r"amrmg \d+\.\d+"), ([], "usage"), (["compile"], "Kernels ready")]
)
def test_small_commands(capsys, arguments, pattern):
    assert main(arguments) == 0
    assert re.search(pattern, capsys.readouterr().out)
