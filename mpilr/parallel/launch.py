"""How this process was started: its communicator, and how the job is ended."""

from __future__ import annotations

import functools
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from mpilr.errors import InputError, MpilrError
from mpilr.parallel import slurm
from mpilr.parallel.blas import limited_threads
from mpilr.parallel.comm import SERIAL, Comm, private_copy, raised_on_every_rank

# (size, rank) as launchers export them, the innermost launcher first. SLURM_NTASKS is no guide:
# it is also set for a plain command in a batch script.
LAUNCHER_VARIABLES = (
    ("PMI_SIZE", "PMI_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
NO_LIBRARY = "Load an MPI module or install the `mpich` extra."
FAILURE_TAG = 1
FAILURE_WAIT_SECONDS = 1.0


@functools.cache
def _mpi() -> Any:
    """mpi4py's MPI module, or None where no MPI library is installed."""
    slurm.leave_interactive_step()
    try:
        with warnings.catch_warnings():  # A wrong launch gets a message of our own, once.
            warnings.filterwarnings("ignore", "suspicious MPI execution environment")
            from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def communicator(mpi_comm: Any = None) -> Comm:
    """The caller's mpi4py communicator, or by default all processes of the job. Collective."""
    mpi = _mpi()
    if mpi_comm is None:
        if mpi is None or mpi.COMM_WORLD.Get_size() == 1:
            _refuse_separate_copies()
            return SERIAL
        return _world()
    if mpi is None or not isinstance(mpi_comm, mpi.Intracomm) or mpi_comm == mpi.COMM_NULL:
        raise InputError(f"comm: expected an mpi4py intracommunicator, got {mpi_comm!r}")
    return private_copy(mpi_comm) if mpi_comm.Get_size() > 1 else SERIAL


@functools.cache
def _world() -> Comm:
    comm = private_copy(_mpi().COMM_WORLD)
    comm.allgather(None)
    slurm.unlink_shared_memory()
    return comm


def world_size() -> int:
    """As MPI has it. Local."""
    return _mpi().COMM_WORLD.Get_size() if _mpi() else 1


def launch_command() -> str:
    """The command that starts several processes of the MPI library that mpilr would load."""
    import mpi4py

    mpi4py.rc.initialize = False
    if _mpi() is None:
        raise InputError(f"no MPI library was found. {NO_LIBRARY}")
    return slurm.launch_command(_mpi().Get_library_version())


def launcher_place() -> tuple[int, int]:
    """(size, rank) according to the launcher, whether or not MPI agrees."""
    for size_name, rank_name in LAUNCHER_VARIABLES:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "")
        if size.isdecimal():
            return int(size), int(rank) if rank.isdecimal() else 0
    return 1, 0


def _refuse_separate_copies() -> None:
    copies, _ = launcher_place()
    if copies <= 1:
        return
    missing = "" if _mpi() else f"{NO_LIBRARY} "
    raise InputError(
        f"wrong launch: {copies} copies were started as separate one-process jobs "
        f"(MPI library: {library_name()}). {missing}Use `srun --mpi=pmi2` for MPICH, "
        "`srun --mpi=pmix` for Open MPI, or the library's own `mpiexec`; `mpilr launcher` chooses."
    )


def library_name() -> str:
    mpi = _mpi()
    if mpi is None:
        return "none"
    return " ".join(mpi.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())


@contextmanager
def numerical_work(comm: Comm) -> Iterator[None]:
    """Run with one BLAS thread, unless the user chose a number.

    A fault on some processes only makes their interpreters abort the job on exit, where they would
    otherwise wait forever for the rest.
    """
    try:
        with limited_threads():
            yield
    except Exception as error:
        if comm.size > 1 and not (isinstance(error, MpilrError) or raised_on_every_rank(error)):
            from mpi4py.run import set_abort_status

            set_abort_status(1)
        raise


def exit_at_once(exit_code: int) -> NoReturn:
    """End this process in good order, but without waiting for its other threads."""
    sys.stdout.flush()
    sys.stderr.flush()
    if _mpi() is not None:
        _mpi().Finalize()
    os._exit(exit_code)


def abort_job(comm: Comm, message: str, exit_code: int) -> None:
    """End all processes after a fault that not all of them saw. The first that failed speaks."""
    for rank in range(comm.rank + 1, comm.size):
        comm.mpi.isend(None, rank, FAILURE_TAG)
    deadline = time.monotonic() + FAILURE_WAIT_SECONDS
    while time.monotonic() < deadline:
        if comm.mpi.iprobe(tag=FAILURE_TAG):
            time.sleep(10 * FAILURE_WAIT_SECONDS)
        time.sleep(0.01)
    print(message, file=sys.stderr, flush=True)
    time.sleep(0.2)  # Launchers drop output that is still on its way.
    _mpi().COMM_WORLD.Abort(exit_code)
