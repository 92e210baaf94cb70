"""A directory holds one run: restarts under a changed case, and new runs into a used directory."""

import json
import os
import shutil
from pathlib import Path

import h5py
import pytest

import amrmg
from amrmg.cli.main import main

OUT, PREVIOUS = Path("amrmg-output"), Path("amrmg-output/previous")
# Insulated, so the integral grows by that of the source.
ROD = """
domain = { lower = [0], upper = [1], cells = [8] }
parameters = { heat = 1, twice = "2*heat" }
equation.u = { source = "twice*x", initial = 1, boundary.all = { neumann = 0 } }
time.end = 1
output.every = 0.25
"""
STEADY = "time={}", "output={}", "equation.u.boundary.all.dirichlet=0"
BRANCH = *STEADY, "equation.u.source=heat*exp(u)", "continuation={parameter='heat', start=0, end=2}"


@pytest.fixture(autouse=True)
def _in_directory_with_a_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("case.toml").write_text(ROD)


def run(*settings, restart=None, output=OUT):
    flags = ["--restart", str(restart)] if restart else []
    return main(["run", "case.toml", f"--output={output}", *(f"--set={each}" for each in settings), *flags])


def files(directory=OUT, *, deep=True):
    paths = directory.rglob("*") if deep else directory.glob("[!.]*")
    return {str(path.relative_to(directory)): path.read_bytes() for path in paths if path.is_file()}


def summary(directory=OUT):
    return json.loads((directory / "summary.json").read_text())


def integral(directory=OUT):
    return summary(directory)["fields"]["u"]["integral"]


def snapshot_times(directory=OUT):
    entries = json.loads((directory / "snapshots.vtkhdf.series").read_text())["files"]
    assert [entry["name"] for entry in entries] == sorted(path.name for path in directory.glob("snapshot_*.vtkhdf"))
    return [entry["time"] for entry in entries]


def logged_times():
    return [float(line.partition(",")[0]) for line in (OUT / "history.csv").read_text().splitlines()[1:]]


@pytest.mark.parametrize(
    ("kind", "change", "named"),
    [
        ((), "equation.u.source=5*x", "equation.u.source"),
        ((), "parameters.heat=3", "equation.u.source (through parameters.heat"),
        ((), "equation.u.boundary.x_upper.neumann=1", "equation.u.boundary.x_upper"),
        ((), "equation.u.initial=2", "equation.u.initial"),
        ((), "time.rtol=1e-7", "time.rtol"),
        ((), "equation.v.boundary.all.neumann=0", "equation.v"),
        (STEADY, "equation.u.diffusion=2", "equation.u.diffusion"),
        ((*STEADY, "adapt.tolerance=1e-3"), "equation.u.reaction=1", "equation.u.reaction"),
        (BRANCH, "equation.u.diffusion=2", "equation.u.diffusion"),
    ],
)
def test_a_finished_run_under_another_case_is_refused(capsys, kind, change, named):
    assert run(*kind) == 0
    before = files()
    assert run(*kind, change, restart="auto") == 2
    assert named in capsys.readouterr().err
    assert files() == before


@pytest.mark.parametrize(("order", "code"), [(2, 2), (3, 0)])
def test_the_default_order_of_kinetics_is_three(order, code):
    kinetics = "equation.u.source=-twice*u**2"
    assert run(kinetics) == 0
    assert run(kinetics, f"time.order={order}", restart="auto") == code


def test_the_refusal_survives_a_copy_that_makes_a_snapshot_the_newest_file():
    assert run() == 0
    os.utime(OUT / "solution.vtkhdf", (1, 1))
    os.utime(OUT / "snapshot_00004.vtkhdf", (1, 1))
    assert run("parameters.heat=3", restart="auto") == 2


def test_another_way_of_writing_the_case_is_no_change(capsys):
    assert run() == 0
    before = integral()
    Path("case.toml").write_text("""
        [time]  # as before
        end = 1.0
        order = 2
        [equation.u]
        boundary = { x_lower.neumann = 0.0, x.neumann = "0" }
        diffusion = [1]
        initial = "1"
        source = " (rate) * x  # renamed"
        [parameters]
        rate = 2
        [mesh]
        max_box = 4
        [domain]
        cells = [8]
        lower = [0.0]
        upper = [1.0]
    """)
    assert run(restart="auto") == 0
    assert (integral(), capsys.readouterr().err, PREVIOUS.exists()) == (before, "", False)


@pytest.mark.parametrize("steps", [(), ("time.step=0.3",)])
def test_changed_terms_apply_from_the_end_of_the_earlier_run(capsys, steps):
    """Its last step has passed t = 1, and may have passed the new end too."""
    assert run(*steps) == run(*steps, "time.end=1.1", "parameters.heat=11", restart="auto") == 0
    assert integral() == pytest.approx(1 + 1 + 0.1 * 11, rel=1e-6)
    assert "up to t = 1 is that of the earlier case" in capsys.readouterr().err
    assert (snapshot_times(), PREVIOUS.exists()) == ([0, 0.25, 0.5, 0.75, 1], False)
    assert run(*steps, "time.end=1.2", "parameters.heat=11", restart="auto") == 0
    assert "earlier case" in str(summary()["warnings"])


def test_changed_initial_values_come_too_late_and_that_is_said():
    assert run() == run("time.end=2", "equation.u.initial=7", restart="auto") == 0
    assert integral() == pytest.approx(3)
    assert "equation.u.initial changed" in str(summary()["warnings"])


def test_a_named_file_at_the_end_is_refused_too():
    assert run() == 0
    assert run("parameters.heat=3", restart=OUT / "solution.vtkhdf", output="other") == 2
    assert not Path("other").exists()


def test_a_file_without_a_case_is_not_taken_on_trust():
    assert run() == 0
    with h5py.File(OUT / "solution.vtkhdf", "r+") as file:
        del file["amrmg"].attrs["case"]
    assert run(restart="auto") == 2
    assert run(restart=OUT / "solution.vtkhdf", output="other") == 0
    assert "holds no case" in str(summary(Path("other"))["warnings"])


@pytest.mark.parametrize("kind", [STEADY, BRANCH])
def test_a_named_steady_file_is_only_the_first_guess_of_a_new_run(kind):
    assert run(*kind) == run(*kind, "equation.u.diffusion=2", output="fresh") == 0
    first = files()
    assert run(*kind, "equation.u.diffusion=2", restart=OUT / "solution.vtkhdf") == 0
    assert integral() == pytest.approx(integral(Path("fresh")), rel=1e-7)
    assert files(PREVIOUS, deep=False) == first


def test_a_steady_result_gives_initial_values_and_is_set_aside():
    assert run(*STEADY) == 0
    first, start = files(), integral()
    assert run(restart="auto") == 0
    assert (integral(), files(PREVIOUS, deep=False)) == (pytest.approx(start + 1), first)


def test_one_generation_is_kept_and_a_users_files_stay():
    assert run("output.formats=['hdf5', 'plotfile']") == 0
    first = files()
    shutil.copytree(OUT / "plt00000", OUT / "plt00070")
    (OUT / "plt00070/job_info").write_text("another code")
    for name in ("notes.txt", "best.vtkhdf", "snapshot_old.png"):
        shutil.copy(OUT / "solution.vtkhdf", OUT / name)
    own = {name: content for name, content in files().items() if name not in first}

    assert run("time.end=0.5") == 0
    assert (snapshot_times(), logged_times()[-1]) == ([0, 0.25, 0.5], 0.5)
    assert {name: content for name, content in files(PREVIOUS).items() if name[0] != "."} == first
    second = {name: content for name, content in files(deep=False).items() if name not in own}
    (PREVIOUS / "remark.txt").write_text("mine")

    assert run(*STEADY) == 0
    assert files(PREVIOUS, deep=False) == second | {"remark.txt": b"mine"}
    assert not any(PREVIOUS.glob("plt*"))
    assert {name for name in files() if not name.startswith("previous")} == {*own, "solution.vtkhdf", "summary.json"}
    assert files().items() >= own.items()


def test_a_plotfile_from_a_users_script_stays():
    assert run() == 0
    amrmg.Plotfile.write(OUT / "plt00000", {"u": amrmg.Field(amrmg.Hierarchy((0,), (1,), (8,)))})
    assert run(*STEADY) == 0
    assert (OUT / "plt00000/Header").is_file()


def test_a_users_own_subfolder_and_files_in_the_way_are_never_deleted():
    assert run(*STEADY, output=PREVIOUS) == 0
    own = files(PREVIOUS)
    (OUT / "summary.json").write_text("mine")
    assert run(*STEADY) == run(*STEADY) == run(*STEADY) == 0
    assert files(PREVIOUS) == own
    assert b"mine" in files().values()


@pytest.mark.parametrize(
    "settings",
    [
        (
            "equation.u.diffusion=-t",
            "time.step=0.1",
        ),
        ("equation.u.diffusion=x-0.5",),
        (*STEADY, "equation.u.source=log(x-0.5)"),
    ],
)
def test_a_refused_run_costs_nothing(settings):
    assert run() == run("time.end=0.5") == 0
    before = files()
    assert run(*settings) == 2
    assert files() == before


def test_going_back_to_a_snapshot_sets_the_whole_earlier_run_aside():
    assert run() == 0
    first = files()
    shutil.copy(OUT / "snapshot_00001.vtkhdf", "copy.vtkhdf")
    assert run("parameters.heat=3", "time.end=0.5", restart="copy.vtkhdf") == 0
    assert (integral(), snapshot_times()) == (pytest.approx(1 + 0.25 + 0.75), [0, 0.25, 0.5])
    assert (logged_times()[0], max(logged_times())) == (0, 0.5)
    assert files(PREVIOUS, deep=False) == first


def test_a_restart_from_another_run_inherits_nothing():
    assert run("time.end=0.5", output="other") == run("parameters.heat=3") == 0
    assert run(restart="other/solution.vtkhdf") == 0
    assert (snapshot_times(), min(logged_times()) >= 0.5) == ([0.5, 0.75, 1], True)
    assert run("parameters.heat=3", "time.end=2", restart=PREVIOUS / "solution.vtkhdf") == 0
    assert integral() == pytest.approx(7)


@pytest.mark.parametrize("operation", ["rename", "unlink"])
def test_a_move_that_is_cut_short_anywhere_is_completed(monkeypatch, operation):
    assert run("time.end=0.25", "parameters.heat=2") == run("time.end=0.25") == 0
    shutil.copytree(OUT, "start")
    earlier, real = files(deep=False), getattr(Path, operation)
    for done in range(len(earlier) + 1):
        shutil.rmtree(OUT)
        shutil.copytree("start", OUT)
        calls = []

        def interrupted(path, *arguments, done=done, calls=calls, **options):
            if not path.name.endswith(".tmp"):
                calls.append(path)
            if len(calls) > done:
                raise KeyboardInterrupt
            return real(path, *arguments, **options)

        with monkeypatch.context() as patch:
            patch.setattr(Path, operation, interrupted)
            assert run(*STEADY) == 130
        assert run(*STEADY, restart="auto") == 0
        assert (files(PREVIOUS, deep=False), set(files(deep=False))) == (earlier, {"solution.vtkhdf", "summary.json"})


def test_an_input_in_the_directory_stays_there_and_its_changes_are_seen(capsys):
    assert run(*STEADY, "output.formats=['plotfile']") == 0
    heat = integral()
    Path("case.toml").write_text("""
        input = { plotfile = "amrmg-output/plt_solution", fields.heat = "u" }
        equation.T = { source = "heat", boundary.all.neumann = 0 }
        time.end = 1
    """)
    assert run() == run(restart="auto") == 0
    assert (summary()["fields"]["T"]["integral"], summary()["warnings"]) == (pytest.approx(heat), [])
    assert run("input.plotfile=amrmg-output/previous/plt_solution") == 2
    assert "would be deleted" in capsys.readouterr().err

    amrmg.Plotfile.write(OUT / "plt_solution", {"u": amrmg.Field(amrmg.Hierarchy((0,), (1,), (8,)))})
    assert run(restart="auto") == 2
    assert "changed since: input.plotfile" in capsys.readouterr().err


def test_a_wave_keeps_its_steps_so_changed_terms_need_one_more():
    wave = "equation.u.inertia=1", "time.step=0.3"
    assert run(*wave) == 0
    assert run(*wave, "parameters.heat=3", "time.end=1.1", restart="auto") == 2
    assert run(*wave, "parameters.heat=3", "time.end=1.5", restart="auto") == 0
    assert "up to t = 1.2 is that of the earlier case" in str(summary()["warnings"])
