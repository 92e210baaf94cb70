#!/bin/bash
# Strong scaling under Slurm: solve one case on all the job's ranks, then on half as many, and so on.
#
#     sbatch jobscripts/scaling.slurm my-case.toml
#
# Set AMRMG_FEWEST_RANKS if the case does not fit on one node.

#SBATCH --job-name=amrmg-scaling
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --exclusive
#SBATCH --time=01:00:00
#SBATCH --output=amrmg-scaling-%j.log

set -euo pipefail

# See run.slurm for these two.
python="${AMRMG_VENV:-$SLURM_SUBMIT_DIR/.venv}/bin/python"
launch=(srun --mpi="${AMRMG_SRUN_MPI:-pmi2}" --kill-on-bad-exit=0 --wait=10)
output="amrmg-scaling-$SLURM_JOB_ID"

for ((ranks = SLURM_NTASKS; ranks >= ${AMRMG_FEWEST_RANKS:-1} && ranks > 0; ranks /= 2)); do
    nodes=$(((ranks * SLURM_JOB_NUM_NODES + SLURM_NTASKS - 1) / SLURM_NTASKS))
    "${launch[@]}" --nodes="$nodes" --ntasks="$ranks" \
        "$python" -m amrmg run --output "$output/$ranks" --set 'output.formats=[]' "$@"
done

"$python" - "$output"/*/summary.json <<'END'
import json, sys
runs = sorted((run["ranks"], run["seconds"]["solve"]) for run in (json.load(open(path)) for path in sys.argv[1:]))
print("ranks  solve s  efficiency")
for ranks, seconds in runs:
    print(f"{ranks:5}  {seconds:7.3f}  {runs[0][0] * runs[0][1] / (ranks * seconds):10.0%}")
END
