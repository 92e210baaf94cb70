"""The PBS and LSF scripts with stand-ins for the scheduler and the solver. `make test-slurm` runs the Slurm ones."""

import shutil
import sys
from pathlib import Path

import pytest
from processes import SEARCH_PATH, run

ROOT = Path(__file__).parents[1]
STAND_INS = {
    # Notes its arguments, writes a summary, and exits with the code that the test asks for.
    "mpirun": """echo "$*" >>launches
        ranks=$2; until [ "$1" = --output ]; do shift; done; mkdir -p "$2"
        echo "{\\"ranks\\": $ranks, \\"seconds\\": {\\"solve\\": $((6 / ranks + 1))}}" >"$2/summary.json"
        exit $CODE""",
    "qsub": 'echo "$AMRMG_LEG $AMRMG_OUTPUT $*" >>submissions',
    "bsub": 'echo "$AMRMG_LEG $AMRMG_OUTPUT $(head -n 1)" >>submissions',
}


def test_shellcheck():
    if not shutil.which("shellcheck", path=SEARCH_PATH):
        pytest.skip("shellcheck is not installed")
    checked = run(ROOT, "shellcheck", ".ci/run", *ROOT.glob("jobscripts/*"))
    assert (checked.returncode, checked.stdout) == (0, "")


@pytest.fixture(params=["pbs", "lsf"])
def job(request, tmp_path):
    """Runs a script as job 7 with 2 ranks."""
    for name, body in STAND_INS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "nodes").write_text("a\nb\n")
    (tmp_path / "jobscripts").symlink_to(ROOT / "jobscripts")
    variables = {"PBS_O_WORKDIR": tmp_path, "PBS_NODEFILE": tmp_path / "nodes", "PBS_JOBID": "7.server"}
    variables |= {"LS_SUBCWD": tmp_path, "LSB_DJOB_NUMPROC": "2", "LSB_JOBID": "7", "PATH": f"{tmp_path}:{SEARCH_PATH}"}
    variables |= {"AMRMG_VENV": sys.prefix, "AMRMG_MPIRUN": "mpirun", "AMRMG_CASE": "case.toml", "CODE": "0"}
    return lambda kind, **more: run("/", "bash", ROOT / "jobscripts" / f"{kind}.{request.param}", **variables | more)


def test_a_run(job, tmp_path):
    assert job("run", CODE="3").returncode == 3
    assert (tmp_path / "launches").read_text().endswith("-m amrmg run case.toml --output amrmg-output-7\n")


def test_a_scaling_sweep(job):
    assert job("scaling").stdout.split()[4:] == ["1", "7.000", "100%", "2", "4.000", "88%"]


@pytest.mark.parametrize(("code", "leg", "resubmits"), [(75, 1, True), (75, 50, False), (0, 1, False), (2, 1, False)])
def test_a_long_run_goes_on_only_after_a_checkpoint(job, tmp_path, code, leg, resubmits):
    assert job("long", CODE=str(code), AMRMG_LEG=str(leg)).returncode == code
    assert "--restart auto --walltime 11:50:00" in (tmp_path / "launches").read_text()
    submissions = [path.read_text().split()[:2] for path in tmp_path.glob("submissions")]
    assert submissions == [["2", "amrmg-output-7"]] * resubmits
