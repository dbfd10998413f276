"""Estimates of a solve's memory and of its result's size."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.case.model import Case, DataFile, field_names
from mpilr.errors import InputError
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.machine import nodes, readable_size
from mpilr.solvers.driver import solve_case
from mpilr.solvers.run import Run

# The interpreter with its libraries, and the part of a result file that is not data.
BASE_BYTES, FILE_BYTES = 85e6, 25e3
# Cells along an axis in the two small solves from which ranks are extrapolated.
PILOT_CELLS = {2: (128, 512), 3: (24, 72)}
# What is alive at the peak, as benchmarks/memory.py measures it: copies of the solution's
# factors, columns for transforms and eigenvalues, copies of its core, and full grids.
FACTOR_COPIES = {"subspace": 1.4, "gmres": 5.0, "cross": 1.2, "expsum": 5.0}
WHOLE_COLUMNS, OWN_VECTORS = 6, 4
CORE_COPIES = {"subspace": 60, "gmres": 60, "cross": 20, "expsum": 40}
FULL_GRIDS = {"stokes": 11, "poisson": 2.5}

Ranks = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Estimate:
    ranks: Ranks
    bytes_per_rank: float  # on the root, which needs the most
    file_bytes: float


def estimate(case: Case, processes: int, ranks: Ranks | None = None) -> Estimate:
    """From the given ranks, or else from those of two small solves. Does not communicate."""
    ranks = ranks or _pilot_ranks(case)
    cells, method = np.array(case.cells, dtype=float), case.solver.method
    stored = sum(cells @ np.add(rank, 1) + np.prod(rank) for rank in ranks.values())
    if method == "full":
        doubles = FULL_GRIDS[case.equation] * cells.prod()
    else:
        long = FACTOR_COPIES[method] * stored + OWN_VECTORS * len(ranks) * cells.sum()
        sides = np.max(list(ranks.values()), axis=0)
        doubles = (
            long / processes + WHOLE_COLUMNS * cells.max() + CORE_COPIES[method] * sides.prod()
        )
    return Estimate(ranks, BASE_BYTES + 8 * doubles, FILE_BYTES * len(ranks) + 8 * stored)


def require_memory(comm: Comm, case: Case) -> None:
    """Refuse a job that cannot fit, before it allocates anything. Collective."""
    machines = nodes(comm)

    def judge() -> None:
        is_full = case.solver.method == "full"
        tightest = machines[0] if is_full else min(machines, key=lambda node: node.bytes_per_rank)
        free = tightest.bytes_per_rank * (tightest.ranks if is_full else 1)

        def need(ranks: Ranks | None) -> float:
            return estimate(case, comm.size, ranks).bytes_per_rank - BASE_BYTES

        # The small solves are run only where they decide: rank one fits, and typical ranks do not.
        needed = need(_uniform_ranks(case, _typical_rank(case)))
        if need(_uniform_ranks(case, 1.0)) <= free < needed:
            needed = need(None)
        if needed <= free:
            return
        advice = (
            "a low-rank solver.method" if is_full else "more nodes, or a looser solver.tolerance"
        )
        raise InputError(
            f"grid.cells: this job needs about {readable_size(needed)} of memory on each rank, but "
            f"{readable_size(free)} is free on {tightest.name}. Use fewer cells, or {advice}."
        )

    comm.on_root(judge)


def _typical_rank(case: Case) -> float:
    """A little above that of a driven cavity's velocity."""
    return 0.25 * math.log(4 * max(case.cells)) * math.log(100 / case.solver.tolerance)


def _uniform_ranks(case: Case, rank: float) -> Ranks:
    capped = [min(rank, cells, case.solver.max_rank) for cells in case.cells]
    return dict.fromkeys(field_names(case.equation, case.ndim), capped)


def _pilot_ranks(case: Case) -> Ranks:
    """Ranks grow with the logarithm of the cells, so two small grids give the slope."""
    typical = _uniform_ranks(case, _typical_rank(case))
    contents = [value.content for value in case.inputs]
    if any(
        isinstance(c, np.ndarray) or (isinstance(c, DataFile) and not c.field) for c in contents
    ):
        return typical  # An array fits only its own grid.
    method = "subspace" if case.equation == "stokes" else "cross"
    found = []
    for most in PILOT_CELLS[case.ndim]:
        axes = tuple(replace(axis, cells=min(axis.cells, most)) for axis in case.axes)
        pilot = replace(case, axes=axes, exact={}, solver=replace(case.solver, method=method))
        try:
            fields = solve_case(SERIAL, pilot, Run()).fields
        except InputError:
            return typical
        found.append({name: np.array(field.tensor.ranks) for name, field in fields.items()})
    small, large = PILOT_CELLS[case.ndim]
    steps = max(0.0, math.log(max(case.cells) / large) / math.log(large / small))
    caps = np.minimum(case.cells, case.solver.max_rank)
    return {
        name: np.clip(rank + steps * (rank - found[0][name]), np.maximum(1, rank / 3), caps)
        .round()
        .tolist()
        for name, rank in found[1].items()
    }
