#!/bin/bash
# A long solve that saves a checkpoint before its time is up, and requeues itself.
#   sbatch requeue.sbatch [CASE.toml [mpilr solve's flags]]
#
# ---- Site-specific: the size of the job, and any --account or --partition ----
#SBATCH --ntasks=2
#SBATCH --time=1:00:00
#SBATCH --job-name=mpilr-long
#SBATCH --output=mpilr-%j.out
#SBATCH --open-mode=append
#SBATCH --requeue
# The warning must come early enough to write a checkpoint.
#SBATCH --signal=B:USR1@300
# A step that outlasts the job's time would otherwise be begun again for ever.
most_requeues=20
# Load the site's modules here, unless they are loaded when you submit.
export PATH=$PATH:$PWD/.venv/bin
# To choose the launcher yourself, set MPILR_LAUNCHER.
launcher=${MPILR_LAUNCHER:-$(mpilr launcher)} || exit
# ---- End of site-specific lines ----

# Under any srun, a killed process ends the job.
export SLURM_KILL_BAD_EXIT=1

$launcher mpilr solve "${@:-input/cavity.toml}" --resume &
solver=$!
trap 'kill -USR1 $solver' USR1

# A signal ends `wait` early, so wait until the solver has really gone.
while kill -0 $solver 2>/dev/null; do wait $solver; done
wait $solver
status=$?

if [ $status -eq 75 ] && [ "${SLURM_RESTART_COUNT:-0}" -lt $most_requeues ]; then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit $status
