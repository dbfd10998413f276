"""`mpilr check`: all that `solve` could find fault with in a case, and the size of its job."""

from __future__ import annotations

import argparse

from mpilr.case.load import load_case
from mpilr.cli.messages import counted
from mpilr.cli.solve import describe
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.parallel.machine import nodes, readable_size
from mpilr.solvers.driver import prepare, working_comm
from mpilr.solvers.resources import estimate
from mpilr.solvers.run import Run


def check(comm: Comm, options: argparse.Namespace) -> None:
    """Collective."""
    case = load_case(comm, options.case, options.set)
    processes, run = options.ranks or comm.size, Run()
    free = min(node.bytes_per_rank for node in nodes(comm))
    with numerical_work(comm):
        expected = comm.on_root(estimate, case, processes)
        # A job is often sized on a login node that could not run it.
        can_sample = comm.broadcast(
            estimate(case, comm.size, expected.ranks).bytes_per_rank < 4 * free
        )
        if can_sample and working_comm(comm, case) is comm:
            prepare(comm, case, run)
        elif can_sample:
            with comm.together():
                if comm.is_root:
                    prepare(working_comm(comm, case), case, run)
    print(f"{options.case} is valid: {describe(case)}")
    if not can_sample:
        print("note: the data were checked on a coarser grid only, for lack of memory here")
    for note in run.notes:
        print(f"note: {note}")
    ranks = ", ".join(f"{name} {max(rank):.0f}" for name, rank in expected.ranks.items())
    print(f"expected tensor ranks: {ranks}")
    memory = readable_size(expected.bytes_per_rank)
    print(f"memory per rank: about {memory} on {counted(processes, 'MPI rank')}")
    if processes == comm.size and expected.bytes_per_rank > free:
        print(f"note: that is more than the {readable_size(free)} free on this machine")
    print(f"file size: about {readable_size(expected.file_bytes)}")
