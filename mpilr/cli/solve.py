"""`mpilr solve`: guards the output, runs the solve, and writes the result."""

from __future__ import annotations

import argparse
from pathlib import Path

from mpilr.api.solution import Solution
from mpilr.api.solving import solved
from mpilr.case.document.load import differences, load_case
from mpilr.case.model import Case
from mpilr.cli.interrupts import Interrupts
from mpilr.cli.messages import counted, listed_fluxes
from mpilr.cli.progress import Progress
from mpilr.cli.run_files import files_of_run
from mpilr.cli.solve_in_time import solve_in_time
from mpilr.cli.watching import WatchedRun
from mpilr.control.run import State
from mpilr.driver.forecast import plan_within_memory
from mpilr.errors import InputError, NotConverged
from mpilr.fields.collection import shortfall
from mpilr.grid.axis import faces_of
from mpilr.parallel.blas import blas_threads
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.parallel.machine import nodes
from mpilr.results.atomic import check_target
from mpilr.results.result import Result
from mpilr.results.writing.checkpoint import checkpoint_path, read_checkpoint
from mpilr.values.catalogue import TEMPERATURE


def solve(comm: Comm, options: argparse.Namespace, interrupts: Interrupts) -> None:
    """Collective."""
    case = load_case(comm, options.case, options.set)
    output = options.output or Path("output", f"{options.case.stem}.h5")
    comm.on_root(_refuse_input_as_output, output, case, options)
    if options.resume and comm.on_root(_is_solved, output, case):
        print(f"{output} holds the solution of this case already")
        return
    if case.time:
        files = comm.on_root(files_of_run, output, case, options)
        solve_in_time(comm, case, files, options, interrupts, _started(comm, case, options))
        return
    resumes = comm.on_root(_check_paths, output, options)
    progress = _started(comm, case, options)
    checkpoint = checkpoint_path(output)
    run = WatchedRun(comm, case, checkpoint, resumes, options, interrupts, progress)
    with progress.running():
        with run.stoppable():
            progress.begin("planning")
            with numerical_work(comm):
                plan = plan_within_memory(comm, case)
            run.resume(read_checkpoint(comm, checkpoint, case) if resumes else State())
            if resumes:
                progress.say(f"resuming from {checkpoint}, after iteration {len(run.history)}")
            solution = solved(plan, run)
        progress.begin("writing")
        solution._write(output, options.overwrite)
    if run.has_checkpoint or options.overwrite:
        comm.on_root(lambda: checkpoint.unlink(missing_ok=True))
    _report(solution, output)
    if not solution.converged:
        raise NotConverged(
            f"{shortfall(solution.attrs)}; the best answer is in {output}, marked so"
        )


def _started(comm: Comm, case: Case, options: argparse.Namespace) -> Progress:
    progress = Progress(comm.is_root, options.quiet)
    progress.say(f"{describe(case)}, {counted(comm.size, 'process')}")
    _warn_of_crowding(comm, progress)
    return progress


def describe(case: Case) -> str:
    cells, solver = " x ".join(map(str, case.cells)), case.solver
    if timing := case.time:
        steps = f"step {timing.step:g}" if timing.step else f"tolerance {timing.tolerance:g}"
        return f"{case.equation.name} on {cells} cells, up to t = {timing.end:g}, {steps}"
    return (
        f"{case.equation.name} on {cells} cells, {case.layout} layout, "
        f"method {solver.method}, tolerance {solver.tolerance:g}"
    )


def _is_solved(output: Path, case: Case) -> bool:
    try:
        with Result(output) as result:
            is_good = result.converged and result.attrs["tolerance"] <= case.solver.tolerance
            return is_good and not differences(result.case, case)
    except InputError:
        return False


def _refuse_input_as_output(output: Path, case: Case, options: argparse.Namespace) -> None:
    if output.is_file() and any(map(output.samefile, [options.case, *case.files])):
        raise InputError(f"{output} is the case file or its data; choose another output name")


def _check_paths(output: Path, options: argparse.Namespace) -> bool:
    """Refuse what would fail or lose work in the end. Returns whether to resume a checkpoint."""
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
    print(*solution._field_lines(), sep="\n")
    if "rayleigh" in attrs:
        print(f"  Rayleigh number: {attrs['rayleigh']:.4g}")
    if solution._catalogue.heat:
        fluxes = {face: solution.flux(face, TEMPERATURE) for face in faces_of(len(solution.box))}
        print(f"  heat out: {listed_fluxes(fluxes)}")
    for note in attrs["notes"].splitlines():
        print(f"note: {note}")
    print(f"wrote {output}", flush=True)
