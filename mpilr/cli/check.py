"""`mpilr check`: all that `solve` could find fault with in a case, and the size of its job."""

from __future__ import annotations

import argparse
import math

from mpilr.api.pictures import load_figures
from mpilr.case.document.load import load_case
from mpilr.case.model import Case
from mpilr.cli.messages import counted
from mpilr.cli.solve import describe
from mpilr.control.run import Run
from mpilr.driver.forecast import Forecast, forecast, pilot_ranks
from mpilr.driver.planning import Plan, with_blocks
from mpilr.driver.registry import engine_for
from mpilr.driver.resources import dense_estimate, low_rank_estimate
from mpilr.engines.newton_flow import LEAN_FLUID_SHARE
from mpilr.engines.sparse.scalar import MOST_CONTRAST
from mpilr.errors import InputError
from mpilr.fields.media import unsolved_medium
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.parallel.machine import free_memory, readable_size
from mpilr.results.atomic import check_target
from mpilr.results.viewing.plane import plane_of
from mpilr.stepping.schedule import Schedule


def check(comm: Comm, options: argparse.Namespace) -> None:
    """Collective."""
    case = load_case(comm, options.case, options.set)
    with comm.together():
        _check_picture_flags(case, options)
    processes, run = options.ranks or comm.size, Run()
    free = free_memory(comm)
    with numerical_work(comm):
        case = with_blocks(comm, case)
        if case.time:
            comm.on_root(Schedule, case)
        ranks = comm.on_root(pilot_ranks, case)
        # A job is often sized on a login node that could not run it.
        needed_here = low_rank_estimate(case, comm.size, ranks).bytes_per_rank
        can_sample = needed_here < 4 * free.each or bool(case.blocks)
        found = Forecast(low_rank_estimate(case, processes, ranks))
        if can_sample:
            found = forecast(Plan(comm, case, free, processes), run, ranks)
        if options.plot:
            _draw(Plan(comm, case, free), options)
    expected, job = found.estimate, counted(processes, "MPI process")
    print(f"{options.case} is valid: {describe(case)}")
    if not can_sample:
        print("note: the data were checked on a coarser grid only, for lack of memory here")
    for note in run.notes:
        print(f"note: {note}")
    if found.is_dense:
        print("the solution is not of low rank: it will be found and stored on the whole grid")
    else:
        shown = ", ".join(f"{name} {max(rank):.0f}" for name, rank in expected.ranks.items())
        print(f"expected tensor ranks: {shown}")
    for key, seconds in found.pass_seconds:
        print(
            f"{key} will be streamed: one read of it takes {seconds / processes:.2g} s on {job}, "
            "and a solve makes two to six"
        )
    is_dense = found.is_dense or case.solver.is_whole_grid
    needed, room = readable_size(expected.bytes_per_rank), free.each
    costs = engine_for(case).costs(case)
    if is_dense and processes > 1 and not costs.is_dense_split:
        print(f"memory: about {needed} on the first of {job}, which solves the whole grid")
        room = free.alone
    else:
        print(f"memory per process: about {needed} on {job}")
    if is_dense and math.isfinite(costs.lean_grids):
        lean = readable_size(dense_estimate(case, processes, is_lean=True).bytes_per_rank)
        medium = f"a medium whose contrast is up to {MOST_CONTRAST:g}"
        if case.equation.is_flow:
            medium = f"a box of which {LEAN_FLUID_SHARE:.0%} is fluid"
        print(f"{medium} needs only {lean} per process")
    if processes == comm.size and expected.bytes_per_rank > room:
        print(f"note: that is more than the {readable_size(room)} free on this machine")
    count = len(case.time.snapshots) if case.time else 1
    held = f", for {count} snapshots" if case.time else ""
    print(f"file size: about {readable_size(count * expected.file_bytes)}{held}")
    if options.plot:
        print(f"wrote {options.plot}")


def _check_picture_flags(case: Case, options: argparse.Namespace) -> None:
    if not options.plot:
        if options.slice or options.window:
            raise InputError("--slice and --window choose what --plot FILE draws; add that")
        return
    if case.scalar.equation.is_flow and not case.regions:
        raise InputError("--plot: this flow has no regions to draw")
    load_figures().picture_format(options.plot)
    plane_of([[axis.start, axis.stop] for axis in case.axes], options.window, options.slice, "--")
    if options.plot.is_file() and any(map(options.plot.samefile, case.files)):
        raise InputError(f"--plot: {options.plot} is the case's data; choose another name")


def _draw(plan: Plan, options: argparse.Namespace) -> None:
    """Collective."""
    from mpilr.results.viewing import figures, geometry  # They need Matplotlib.

    plan.comm.on_root(check_target, options.plot, True)
    title = f"{options.case.stem}: {' × '.join(f'{n:,}' for n in plan.case.cells)} cells"
    figure = geometry.geometry(unsolved_medium(plan), title, options.window, options.slice)
    plan.comm.on_root(figures.save, figure, options.plot)
