#!/bin/bash
# One solve on several processes, on as many nodes as they take.
#   sbatch solve.sbatch [CASE.toml [mpilr solve's flags]]
#
# ---- Site-specific: the size of the job, and any --account or --partition ----
# `mpilr check CASE.toml --ranks N` gives the memory that each of N processes needs.
#SBATCH --ntasks=2
#SBATCH --time=0:30:00
#SBATCH --job-name=mpilr
#SBATCH --output=mpilr-%j.out
#SBATCH --signal=B:USR1@120
# Load the site's modules here, unless they are loaded when you submit.
export PATH=$PATH:$PWD/.venv/bin
# To choose the launcher yourself, set MPILR_LAUNCHER.
launcher=${MPILR_LAUNCHER:-$(mpilr launcher)} || exit
# ---- End of site-specific lines ----

# Under any srun, a killed process ends the job.
export SLURM_KILL_BAD_EXIT=1

# With exec, the warning signal reaches the processes. They save a checkpoint and exit with 75;
# submitting the script again continues from there.
exec $launcher mpilr solve "${@:-input/cavity.toml}" --resume
