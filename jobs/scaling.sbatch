#!/bin/bash
# One case on 1, 2, 4, ... processes.
#   sbatch scaling.sbatch [CASE.toml [mpilr solve's flags]]
#
# ---- Site-specific: the most processes, and any --account or --partition ----
#SBATCH --ntasks=2
#SBATCH --time=0:30:00
#SBATCH --job-name=mpilr-scaling
#SBATCH --output=mpilr-%j.out
# Load the site's modules here, unless they are loaded when you submit.
export PATH=$PATH:$PWD/.venv/bin
# To choose the launcher yourself, set MPILR_LAUNCHER.
launcher=${MPILR_LAUNCHER:-$(mpilr launcher)} || exit
# ---- End of site-specific lines ----

# Under any srun, a killed process ends the job.
export SLURM_KILL_BAD_EXIT=1

set -euo pipefail
folder=output/scaling-$SLURM_JOB_ID
mkdir -p "$folder"
echo ranks,solve_seconds > "$folder/times.csv"

for ((ranks = 1; ranks <= SLURM_NTASKS; ranks *= 2)); do
    $launcher -n $ranks mpilr solve "${@:-input/cavity.toml}" -o "$folder/$ranks.h5" --quiet
    seconds=$(mpilr info "$folder/$ranks.h5" --json | sed -n 's/^  "solve_seconds": \([^,]*\).*/\1/p')
    echo "$ranks,$seconds" >> "$folder/times.csv"
done
cat "$folder/times.csv"
