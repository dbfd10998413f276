"""`mpilr solve`: guards the output, watches the solve, saves checkpoints, writes the result."""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from mpilr.api.solution import Solution
from mpilr.case.document.load import differences, load_case
from mpilr.case.model import Case
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.messages import counted
from mpilr.cli.progress import Progress
from mpilr.errors import InputError, NotConverged, OutputError, Stopped
from mpilr.fields.collection import shortfall
from mpilr.parallel.blas import blas_threads
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.parallel.machine import nodes
from mpilr.results.atomic import check_target
from mpilr.results.result import Result
from mpilr.results.writing.checkpoint import (
    checkpoint_path,
    read_checkpoint,
    write_checkpoint,
)
from mpilr.solvers.forecast import plan_within_memory
from mpilr.solvers.run import Run, State


def solve(comm: Comm, options: argparse.Namespace, interrupts: Interrupts) -> None:
    """Collective."""
    case = load_case(comm, options.case, options.set)
    output = options.output or Path("output", f"{options.case.stem}.h5")
    if options.resume and comm.on_root(_is_solved, output, case):
        print(f"{output} holds the solution of this case already")
        return
    resumes = comm.on_root(_check_paths, output, case, options)
    progress = Progress(comm.is_root, options.quiet)
    progress.say(f"{describe(case)}, {counted(comm.size, 'process')}")
    _warn_of_crowding(comm, progress)
    checkpoint = checkpoint_path(output)
    with progress.running():
        progress.begin("planning")
        with numerical_work(comm):
            plan = plan_within_memory(comm, case)
        state = read_checkpoint(comm, checkpoint, case) if resumes else State()
        if resumes:
            progress.say(f"resuming from {checkpoint}, after iteration {len(state.history)}")
        run = WatchedRun(state, case, checkpoint, options, interrupts, progress)
        solution = Solution(plan, run)
        progress.begin("writing")
        solution._write(output, options.overwrite)
    if resumes or run.has_saved or options.overwrite:
        comm.on_root(lambda: checkpoint.unlink(missing_ok=True))
    _report(solution, output)
    if not solution.converged:
        raise NotConverged(
            f"{shortfall(solution.attrs)}; the best answer is in {output}, marked so"
        )


def describe(case: Case) -> str:
    cells, solver = " x ".join(map(str, case.cells)), case.solver
    return (
        f"{case.equation.name} on {cells} cells, {case.layout} layout, "
        f"method {solver.method}, tolerance {solver.tolerance:g}"
    )


class WatchedRun(Run):
    """Shows progress, saves now and then, and stops on a signal or at the time limit."""

    def __init__(
        self,
        state: State,
        case: Case,
        checkpoint: Path,
        options: argparse.Namespace,
        interrupts: Interrupts,
        progress: Progress,
    ) -> None:
        super().__init__(state)
        self.case, self.checkpoint, self.options = case, checkpoint, options
        self.interrupts, self.progress = interrupts, progress
        self.has_saved = self._has_progressed = self._has_unsaved = False
        self._last_save = time.monotonic()

    def begin(self, phase: str) -> None:
        self.progress.begin(phase)

    def report(self, text: str) -> None:
        self.progress.say(text)

    def record(self, residual: float, rank: int) -> None:
        super().record(residual, rank)
        self.progress.iteration(len(self.history), self.history[-1])

    def safe_point(self, comm: Comm, state: Callable[[], State], progressed: bool = True) -> None:
        self._has_progressed |= progressed
        self._has_unsaved |= progressed
        now = time.monotonic()
        # A limit waits for some progress, so that a job that requeues itself always gets on.
        is_late = self._has_progressed and now - self.interrupts.start >= self.options.time_limit
        is_due = self._has_unsaved and now - self._last_save >= self.options.checkpoint_every
        reasons, dues = zip(
            *comm.allgather((self.interrupts.received or "the time limit" * is_late, is_due)),
            strict=True,
        )
        reason = max(reasons, key=bool)
        if reason:
            if self._has_unsaved or not self.has_saved:
                self._save(comm, state())
            flags = "--resume --overwrite" if self.options.overwrite else "--resume"
            done = counted(len(self.history), "iteration")
            raise Stopped(
                f"stopped by {reason} after {done}; {flags} continues from {self.checkpoint}"
            )
        if any(dues):
            try:
                self._save(comm, state())
                self.progress.say(f"saved {self.checkpoint}")
            except OutputError as error:  # The solve may still finish, and room may yet be made.
                self.progress.warn(str(error))
            self._last_save = time.monotonic()

    def _save(self, comm: Comm, state: State) -> None:
        write_checkpoint(comm, self.checkpoint, self.case, state)
        self.has_saved, self._has_unsaved = True, False


def _is_solved(output: Path, case: Case) -> bool:
    try:
        with Result(output) as result:
            is_good = result.converged and result.attrs["tolerance"] <= case.solver.tolerance
            return is_good and not differences(result.case, case)
    except InputError:
        return False


def _check_paths(output: Path, case: Case, options: argparse.Namespace) -> bool:
    """Refuse what would fail or lose work in the end. Returns whether to resume a checkpoint."""
    if output.is_file() and any(map(output.samefile, [options.case, *case.files])):
        raise InputError(f"{output} is the case file or its data; choose another output name")
    if options.resume and not options.overwrite and output.is_file():
        raise InputError(
            f"{output} exists already, but does not solve this problem to this tolerance; "
            "add --overwrite to --resume to replace it, or choose another name"
        )
    check_target(output, options.overwrite)
    checkpoint = checkpoint_path(output)
    how = "--resume to continue from this checkpoint, or --overwrite"
    check_target(checkpoint, options.resume or options.overwrite, how)
    return bool(options.resume) and checkpoint.exists()


def _warn_of_crowding(comm: Comm, progress: Progress) -> None:
    threads = blas_threads()
    for node in nodes(comm):
        if node.ranks * threads > node.cores:
            progress.warn(
                f"{node.ranks} processes x {threads} BLAS threads exceed the {node.cores} cores "
                f"that this job has on {node.name}, so it will be slow"
            )
            break


def _report(solution: Solution, output: Path) -> None:
    attrs = solution.attrs
    steps, seconds = counted(solution.iterations, "iteration"), attrs["solve_seconds"]
    print(f"{attrs['status']}: residual {solution.residual:.2e}, {steps}, {seconds:.3g} s")
    for name in solution:
        error = (
            f", error against [exact] {solution.errors[name]:.4e}"
            if name in solution.errors
            else ""
        )
        print(f"  {name}: ranks {' x '.join(map(str, solution[name].ranks))}{error}")
    for note in attrs["notes"].splitlines():
        print(f"note: {note}")
    print(f"wrote {output}", flush=True)
