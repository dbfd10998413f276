"""What SLURM means for a launch: which command starts the MPI library, and interactive shells."""

from __future__ import annotations

import os
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil

# Without this flag, the other processes wait for a killed one until the job's time limit.
SRUN = "srun --kill-on-bad-exit"
PMI_PREFIXES = ("PMI_", "PMIX_")


def launch_command(library: str) -> str:
    """For the library of that version text: srun if it has the right plugin, else `mpiexec`."""
    if not shutil.which("srun"):
        return "mpiexec"
    listing = subprocess.run(["srun", "--mpi=list"], capture_output=True, text=True, check=False)
    plugins = (listing.stdout + listing.stderr).split()
    if "CRAY" in library.upper() and "cray_shasta" in plugins:
        return f"{SRUN} --mpi=cray_shasta"
    plugin = "pmix" if "Open MPI" in library else "pmi2"
    # Intel MPI speaks to srun only through SLURM's own library, which the site must name.
    lacks_library = "Intel" in library and not os.environ.get("I_MPI_PMI_LIBRARY")
    return f"{SRUN} --mpi={plugin}" if plugin in plugins and not lacks_library else "mpiexec"


def leave_interactive_step() -> None:
    """In a shell from `srun --pty`, forget the step: its other tasks will never join this one."""
    if "SLURM_PTY_PORT" not in os.environ:
        return
    inherited: dict[str, str] = {}
    with suppress(psutil.Error, KeyError, ValueError):
        shell = psutil.Process(int(os.environ["SLURM_TASK_PID"]))
        # The variable also reaches a program that srun starts itself, from that shell or not.
        if shell.pid == os.getpid() or shell.terminal() is None:
            return
        inherited = {k: v for k, v in shell.environ().items() if k.startswith(PMI_PREFIXES)}
    os.environ.pop("SLURM_STEP_NUM_TASKS", None)
    # They are the step's own unless a launcher has been started since, such as mpiexec.
    if inherited == {k: v for k, v in os.environ.items() if k.startswith(PMI_PREFIXES)}:
        for name in inherited:
            del os.environ[name]


def unlink_shared_memory() -> None:
    """Unlink MPICH's files in /dev/shm, which every rank of the job must have mapped by now.

    They are named after the job and its step. Left by a kill, they would hang a requeued job.
    """
    with suppress(OSError):
        for line in Path("/proc/self/maps").read_text().splitlines():
            if (name := line.split()[-1]).startswith(
                ("/dev/shm/mpich_shm_", "/dev/shm/mpich_vci_")
            ):
                Path(name).unlink(missing_ok=True)
