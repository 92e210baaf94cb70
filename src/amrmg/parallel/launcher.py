"""What the environment tells of the program that started this process, and whether it fits the MPI library."""

from __future__ import annotations

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from amrmg.errors import InputError, counted

SERIAL = "AMRMG_SERIAL"

# Name, and the variables for the process count and this process's number. An mpirun may start its helpers through
# srun and pass on their variables, so the batch systems come last.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher", "PMI_SIZE", "PMI_RANK"),
    ("jsrun", "JSM_NAMESPACE_SIZE", "JSM_NAMESPACE_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


@dataclass(frozen=True)
class Launch:
    launcher: str
    variable: str
    size: int
    rank: int

    def __str__(self) -> str:
        return f"{self.launcher} started {counted(self.size, 'process', 'processes')} ({self.variable})"


def serial_requested() -> bool:
    return os.environ.get(SERIAL, "") not in ("", "0")


def current_launch() -> Launch | None:
    """None for a process started by hand or by a batch script, even inside an allocation of many cores."""
    for launcher, size_variable, rank_variable in _LAUNCHERS:
        size, rank = os.environ.get(size_variable, ""), os.environ.get(rank_variable, "")
        if launcher == "srun" and "SLURM_PTY_PORT" in os.environ:
            continue  # an interactive shell, which is one task of its step
        if size.isdecimal():
            return Launch(launcher, size_variable, int(size), int(rank) if rank.isdecimal() else 0)
    return None


def library_name(mpi: Any) -> str:
    vendor, version = mpi.get_vendor()
    return f"{vendor} {'.'.join(map(str, version))}"


def require_no_launcher(cause: Exception) -> None:
    """For a process that has found no MPI library."""
    launch = current_launch()
    if launch and launch.size > 1 and not serial_requested():
        raise InputError(
            f"{launch}, but mpi4py finds no MPI library: load the site's MPI module, or install amrmg's [mpich] extra"
        ) from cause


def require_connected(mpi: Any) -> None:
    """Under another MPI's launcher every process is rank 0 of 1, and all would write the same files."""
    launch = current_launch()
    if launch and launch.size > 1 and mpi.COMM_WORLD.Get_size() == 1:
        raise _mismatch(f"{launch}, but the MPI library, {library_name(mpi)}, sees each of them alone", mpi)


def offers_only_pmix() -> bool:
    return "PMIX_RANK" in os.environ and not {"PMI_FD", "PMI_PORT"} & os.environ.keys()


def require_pmix(mpi: Any) -> None:
    """For before MPI starts: an MPICH built without PMIx would abort there, under a launcher that offers only that."""
    build = mpi.Get_library_version()
    if "MPICH configure:" in build and "pmix" not in build.lower():
        launch = current_launch() or "a launcher started this process"
        raise _mismatch(f"{launch} through PMIx, which the MPI library, {library_name(mpi)}, does not speak", mpi)


def _mismatch(finding: str, mpi: Any) -> InputError:
    own = Path(sys.executable).with_name("mpirun")
    remedies = [f"start it with {own if own.exists() else 'the mpirun of that library'}"]
    if "SLURM_JOB_ID" in os.environ:
        remedies.append(f"use `srun --mpi={'pmix' if mpi.get_vendor()[0] == 'Open MPI' else 'pmi2'}`")
    remedies.append("set MPI4PY_LIBMPI to the launcher's own libmpi.so")
    return InputError(f"{finding}. To mend it, {', or '.join(remedies)}. For separate serial runs, set {SERIAL}=1")
