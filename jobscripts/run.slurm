#!/bin/bash
# Solve a case under Slurm. With no arguments it solves the built-in problem.
#
#     sbatch jobscripts/run.slurm my-case.toml --set 'domain.cells=[256,256,256]'
#
# Size the job first with `amrmg check my-case.toml --ranks 64`.

#SBATCH --job-name=amrmg
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=00:30:00
#SBATCH --output=amrmg-%j.log

set -euo pipefail

# If mpi4py is to use the site's MPI library, load its module here and set AMRMG_SRUN_MPI to the
# site's choice from `srun --mpi=list`. The mpich wheel speaks pmi2.
python="${AMRMG_VENV:-$SLURM_SUBMIT_DIR/.venv}/bin/python"
# --wait ends the job if a rank dies. --kill-on-bad-exit would too, but it can hide amrmg's exit code.
launch=(srun --mpi="${AMRMG_SRUN_MPI:-pmi2}" --kill-on-bad-exit=0 --wait=10)

"${launch[@]}" "$python" -m amrmg run --output "amrmg-output-$SLURM_JOB_ID" "$@"
