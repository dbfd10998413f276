#!/bin/bash
# A parameter sweep as a job array.
#   sbatch sweep.sbatch [CASE.toml [mpilr solve's flags]]
#
# ---- Site-specific: the size of each task, and any --account or --partition ----
#SBATCH --ntasks=1
#SBATCH --time=0:30:00
#SBATCH --job-name=mpilr-sweep
#SBATCH --output=mpilr-%A_%a.out
#SBATCH --signal=B:USR1@120
# One index for each of the values below.
#SBATCH --array=0-2
# Load the site's modules here, unless they are loaded when you submit.
export PATH=$PATH:$PWD/.venv/bin
# To choose the launcher yourself, set MPILR_LAUNCHER.
launcher=${MPILR_LAUNCHER:-$(mpilr launcher)} || exit
# ---- End of site-specific lines ----

# Under any srun, a killed process ends the job.
export SLURM_KILL_BAD_EXIT=1

key=parameters.speed
values=(0.5 1 2)

case_file=${1:-input/cavity.toml}
value=${values[SLURM_ARRAY_TASK_ID]:?the array is longer than the list of values}

# --resume skips the values that are solved, so the whole array can be submitted again.
exec $launcher mpilr solve "$case_file" "${@:2}" --set "$key=$value" --resume \
    -o "output/$(basename "$case_file" .toml)-${key##*.}-$value.h5"
