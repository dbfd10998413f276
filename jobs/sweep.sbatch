#!/bin/bash
# A parameter sweep as a job array:  sbatch jobs/sweep.sbatch [CASE.toml [mpilr solve's flags]]
#
# ---- Site-specific: the size of each task, and any --account or --partition ----
#SBATCH --ntasks=1
#SBATCH --time=0:30:00
#SBATCH --job-name=mpilr-sweep
#SBATCH --output=mpilr-%A_%a.out
#SBATCH --signal=B:USR1@120
# One index for each of the values below.
#SBATCH --array=0-2
# Load the site's modules here. Open MPI needs --mpi=pmix.
launcher=${MPILR_LAUNCHER:-srun --mpi=pmi2}
export PATH=$PATH:$PWD/.venv/bin
# ---- End of site-specific lines ----

key=parameters.speed
values=(0.5 1 2)

case_file=${1:-input/cavity.toml}
value=${values[SLURM_ARRAY_TASK_ID]:?the array is longer than the list of values}

# --resume skips the values that are solved, so the whole array can be submitted again.
exec $launcher mpilr solve "$case_file" "${@:2}" --set "$key=$value" --resume \
    -o "output/$(basename "$case_file" .toml)-${key##*.}-$value.h5"
