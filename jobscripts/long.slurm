#!/bin/bash
# A run too long for one Slurm job: it stops at a checkpoint before the time limit and queues itself again.
#
#     AMRMG_OUTPUT=flame sbatch jobscripts/long.slurm my-case.toml
#
# Give each run its own AMRMG_OUTPUT: the job resumes from any checkpoint that it finds there. `scancel` ends the chain.

#SBATCH --job-name=amrmg-long
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --time=12:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --output=amrmg-long-%j.log

set -euo pipefail

# See run.slurm for these two.
python="${AMRMG_VENV:-$SLURM_SUBMIT_DIR/.venv}/bin/python"
launch=(srun --mpi="${AMRMG_SRUN_MPI:-pmi2}" --kill-on-bad-exit=0 --wait=10)
output="${AMRMG_OUTPUT:-amrmg-output-$SLURM_JOB_ID}"
leg=$((${SLURM_RESTART_COUNT:-0} + 1))

# The time left in this job, less a margin for starting the ranks.
if [[ -z ${AMRMG_WALLTIME:-} ]]; then
    end=$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs="$SLURM_JOB_ID" --format=%e)
    [[ $end =~ ^[0-9]+$ ]] || { echo "This job has no time limit; set AMRMG_WALLTIME=HH:MM:SS" >&2; exit 2; }
    left=$(((end - $(date +%s)) * 98 / 100 - 10))
    printf -v AMRMG_WALLTIME %02d:%02d:%02d $((left / 3600)) $((left / 60 % 60)) $((left % 60))
fi
echo "Leg $leg, for up to $AMRMG_WALLTIME"

status=0
"${launch[@]}" "$python" -m amrmg run --output "$output" --restart auto --walltime "$AMRMG_WALLTIME" "$@" || status=$?

if ((status == 75 && leg < ${AMRMG_MOST_LEGS:-50})); then
    # Unlike a new sbatch, this keeps the options that the job was submitted with.
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
