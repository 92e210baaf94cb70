from types import SimpleNamespace

import pytest
from processes import python

from amrmg.errors import InputError
from amrmg.parallel import launcher

ALONE = SimpleNamespace(COMM_WORLD=SimpleNamespace(Get_size=lambda: 1), get_vendor=lambda: ("MPICH", (4, 3, 0)))
ALLOCATION = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "64", "SLURM_PROCID": "0"}
BUILD_A_MESH = "import amrmg; print(amrmg.Hierarchy([0], [1], [8]).comm.size)"


@pytest.mark.parametrize(
    ("environment", "words"),
    [
        ({"OMPI_COMM_WORLD_SIZE": "4"}, "Open MPI's mpirun started 4 processes.*MPICH 4.3.0"),
        ({"PMI_SIZE": "2", "PMI_RANK": "1"}, "PMI_SIZE"),
        (ALLOCATION | {"SLURM_STEP_NUM_TASKS": "64"}, "srun --mpi=pmi2"),
    ],
)
def test_a_foreign_launcher_is_refused(monkeypatch, environment, words):
    monkeypatch.setattr("os.environ", environment)
    with pytest.raises(InputError, match=words):
        launcher.require_connected(ALONE)


@pytest.mark.parametrize(
    "environment",
    [
        ALLOCATION,
        ALLOCATION | {"SLURM_STEP_NUM_TASKS": "1"},
        ALLOCATION | {"SLURM_STEP_NUM_TASKS": "64", "SLURM_PTY_PORT": "40000"},
        ALLOCATION | {"SLURM_STEP_NUM_TASKS": "2", "PMI_SIZE": "1"},
        {"PMI_SIZE": ""},
    ],
)
def test_a_deliberate_serial_run_is_not(monkeypatch, environment):
    monkeypatch.setattr("os.environ", environment)
    launcher.require_connected(ALONE)
    assert launcher.current_launch() is None or launcher.current_launch().size == 1


def test_pmix_is_refused_only_by_an_mpich_built_without_it():
    def built(text):
        return SimpleNamespace(Get_library_version=lambda: text, get_vendor=ALONE.get_vendor)

    launcher.require_pmix(built("Open MPI v4.1.4"))
    launcher.require_pmix(built("MPICH configure: --with-pmix=/usr"))
    with pytest.raises(InputError, match="PMIx"):
        launcher.require_pmix(built("MPICH configure: --with-pm=hydra"))


def test_the_command_line_refuses_before_it_writes(tmp_path):
    run = python(tmp_path, "-m", "amrmg", "run", OMPI_COMM_WORLD_SIZE="4", OMPI_COMM_WORLD_RANK="0")
    assert (run.returncode, len(run.stderr.splitlines()), list(tmp_path.iterdir())) == (2, 1, [])
    assert "AMRMG_SERIAL=1" in run.stderr


def test_the_library_refuses_unless_told_to_run_alone(tmp_path):
    assert "InputError: srun started 4" in python(tmp_path, "-c", BUILD_A_MESH, SLURM_STEP_NUM_TASKS="4").stderr
    assert python(tmp_path, "-c", BUILD_A_MESH, ranks=2, AMRMG_SERIAL="1").stdout.count("1") == 2
