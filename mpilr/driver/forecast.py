"""What a solve will need, found without solving it: for `mpilr check`, and to refuse in time."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from mpilr import limits
from mpilr.case.files.stored import StoredArray
from mpilr.case.model import Case
from mpilr.case.sampling.functions import function_stream, is_sum_of_products
from mpilr.case.sampling.sampler import Sampler, TooManyEntries
from mpilr.case.value import DataFile, Value
from mpilr.control.run import Run
from mpilr.driver.planning import Plan, with_blocks
from mpilr.driver.registry import engine_for
from mpilr.driver.resolution import note_unresolved_features
from mpilr.driver.resources import (
    BASE_BYTES,
    COLUMN_COPIES,
    COLUMNS_PER_RANK,
    HIGH_RANK_COPIES,
    TILE_BYTES,
    Estimate,
    Ranks,
    dense_estimate,
    low_rank_estimate,
    typical_rank,
    typical_ranks,
    uniform_ranks,
)
from mpilr.driver.solve import Engines, sample_exact, solve_case
from mpilr.errors import GaveUp, InputError
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.machine import FreeMemory, free_memory, readable_size
from mpilr.tensor.slabs import Term
from mpilr.tensor.stream import gaussian
from mpilr.values.terms import Values

# Cells along an axis in the two small solves from which the ranks of smooth cases are extrapolated.
PILOT_CELLS = {2: (128, 512), 3: (24, 72)}
# Bases that grow for longer than this are taken to have the typical rank.
PILOT_ITERATIONS = 10
# A buoyant flow first settles, in up to so many cheap ones.
SETTLING_ITERATIONS = 20
# A function of more entries is not streamed by a forecast, which takes a grid of this size instead.
STREAMED_ENTRIES = 2**24
# The ranks that rough data drive grow at most as this power of the cells along an axis.
RANK_GROWTH = 0.15
# Ranks are forecast this much too high, since a job that falls short is lost.
RANK_MARGIN = 1.1


@dataclass(frozen=True)
class Forecast:
    estimate: Estimate
    is_dense: bool = False
    # By key, for each source that is streamed: the seconds of one pass on one process.
    pass_seconds: tuple[tuple[str, float], ...] = ()


def plan_within_memory(comm: Comm, case: Case) -> Plan:
    """Refuses a job that cannot fit, before it allocates anything. Collective."""
    free = free_memory(comm)
    plan = Plan(comm, case := with_blocks(comm, case), free)
    if case.solver.is_whole_grid:
        if not plan.may_fit_densely(case, share=1.0):
            raise InputError(
                f"grid.cells: the whole grid {plan.dense_obstacle(case, share=1.0)}. "
                "Use fewer cells, more memory, or a low-rank solver.method."
            )
        return plan

    def need(ranks: Ranks) -> float:
        return low_rank_estimate(case, comm.size, ranks).bytes_per_rank - BASE_BYTES

    def judge() -> None:
        # The small solves are run only where they decide: rank one fits, and typical ranks do not.
        needed = need(typical_ranks(case))
        if need(uniform_ranks(case, 1.0)) <= free.each < needed:
            needed = need(pilot_ranks(case))
        if needed <= free.each or (plan.dense and case.blocks):
            return
        raise InputError(
            f"grid.cells: this job needs about {readable_size(needed)} of memory per process, but "
            f"{readable_size(free.each)} is free on {free.tightest}. "
            "Use fewer cells, more nodes, or a looser solver.tolerance."
        )

    comm.on_root(judge)
    return plan


def forecast(plan: Plan, run: Run, smooth_ranks: Ranks) -> Forecast:
    """Samples the data, and raises the `InputError` that a solve would. Collective."""
    case, sample_plan = plan.case, plan
    note_unresolved_features(plan, run)
    sample_exact(plan, run)
    settings = plan.first
    if settings.is_whole_grid:  # Its ranks are found in low rank, and it needs no more room.
        method = case.equation.methods[0]
        low_rank = replace(settings, method=method, named=frozenset())
        sample_plan = Plan(plan.comm, replace(case, solver=low_rank), FreeMemory())
    try:
        ranks, streamed = _data_ranks(sample_plan, run)
    except GaveUp as failure:
        if not (dense := sample_plan.dense):
            raise plan.refusal(failure) from None
        if math.prod(case.cells) <= 4 * STREAMED_ENTRIES:
            Engines().prepare(case, Sampler(plan.comm, dense, run.note), run)
        return Forecast(dense_estimate(case, plan.processes), is_dense=True)
    driven = np.floor(RANK_MARGIN * np.array(ranks) + 0.7)
    if (
        case.is_diagonal and not case.equation.is_flow
    ):  # Then the data are all that drives the solution.
        smooth_ranks = {"u": driven.tolist()}
    joint = {
        name: np.minimum(np.maximum(smooth, driven), case.cells).tolist()
        for name, smooth in smooth_ranks.items()
    }
    if case.blocks:  # Its engine has told the ranks.
        joint = {"u": list(ranks)}
    copies = HIGH_RANK_COPIES if max(ranks) > 2 * typical_rank(case) else 0.0
    if streamed:
        copies = HIGH_RANK_COPIES + COLUMN_COPIES * COLUMNS_PER_RANK / len(joint)
    expected = low_rank_estimate(case, plan.processes, joint, copies)
    if not all(map(is_sum_of_products, [*case.inputs, *case.exact.values()])):
        expected = replace(expected, bytes_per_rank=expected.bytes_per_rank + TILE_BYTES)
    passes = tuple(
        (value.key, _pass_seconds(plan.comm, case, value, max(ranks))) for value in streamed
    )
    return Forecast(expected, False, passes)


def _data_ranks(plan: Plan, run: Run) -> tuple[tuple[int, ...], list[Value]]:
    """(the ranks of what the data drive, the sources that have to be streamed)."""
    case, most_entries, prepare = plan.case, 1.1 * STREAMED_ENTRIES, Engines().prepare
    try:
        problem = prepare(case, Sampler(plan.comm, plan.first, run.note, None, most_entries), run)
        growth = 1.0
    except TooManyEntries:
        if math.prod(case.cells) > limits.STREAMED_ENTRIES * plan.processes:
            raise
        shrink = (STREAMED_ENTRIES / math.prod(case.cells)) ** (1 / case.ndim)
        coarse = _coarsened(case, [max(2, math.floor(n * shrink)) for n in case.cells])
        sampler = Sampler(plan.comm, plan.first, Run().note)
        problem = (
            prepare(coarse, sampler, Run()) if _can_coarsen(case) else prepare(case, sampler, run)
        )
        growth = shrink**-RANK_GROWTH if _can_coarsen(case) else 1.0
    streamed = [data.value for data in problem.sources if data.totals]
    is_smooth = not streamed and all(data.value.is_function for data in problem.sources)
    if is_smooth and case.equation.is_flow:  # The pressure may cancel much of what they drive.
        return (1,) * case.ndim, []
    return tuple(math.ceil(growth * rank) for rank in problem.ranks()), streamed


def _pass_seconds(comm: Comm, case: Case, value: Value, rank: int) -> float:
    """From the time for a small part of the grid. Reading a file is not counted."""
    part = _coarsened(case, [min(n, round(2 ** (22 / case.ndim))) for n in case.cells])
    points = [axis.centres for axis in part.axes]

    def measured() -> float:
        stand_in = value if value.is_function else Value(value.key, lambda x, *_: x)
        stream = function_stream(SERIAL, stand_in, points)
        tests = [gaussian(SERIAL, n, max(rank, 32), [0]) for n in part.cells]
        start = time.perf_counter()
        stream.ranges(tests)
        return (time.perf_counter() - start) * math.prod(case.cells) / math.prod(part.cells)

    return comm.on_root(measured)


def _can_coarsen(case: Case) -> bool:
    """An array fits only its own grid, and a field in memory is not one process's to read."""
    contents = [value.content for value in case.inputs]
    return not any(
        isinstance(c, np.ndarray | StoredArray | Term | Values)
        or (isinstance(c, DataFile) and not c.field)
        for c in contents
    )


def _coarsened(case: Case, cells: list[int]) -> Case:
    axes = tuple(replace(axis, cells=n) for axis, n in zip(case.axes, cells, strict=True))
    return replace(case, axes=axes, exact={}, blocks=None)


def pilot_ranks(case: Case) -> Ranks:
    """Ranks grow with the logarithm of the cells, so two small grids give the slope. Local."""
    typical = typical_ranks(case)
    if case.time or not (_can_coarsen(case) and engine_for(case).costs(case).has_quick_pilot):
        return typical
    method = case.equation.methods[0]
    solver = replace(case.solver, method=method, named=case.solver.named - {"method"})
    small, large = PILOT_CELLS[case.ndim]
    if not case.is_diagonal:  # Such small grids would take the dense path, which shows no rank.
        iterations = PILOT_ITERATIONS + (SETTLING_ITERATIONS if case.buoyancy else 0)
        solver = replace(
            solver,
            max_rank=min(solver.max_rank, small // 3),
            max_iterations=min(solver.max_iterations, iterations),
            named=solver.named | {"method", "max_rank"},
        )
    found = []
    for most in (small, large):
        pilot = replace(_coarsened(case, [min(n, most) for n in case.cells]), solver=solver)
        try:
            outcome = solve_case(Plan(SERIAL, pilot, FreeMemory()), Run())
        except InputError:
            return typical
        has_failed = bool(outcome.failure) and not case.is_diagonal
        if has_failed or outcome.data_excess or outcome.settings.is_whole_grid:
            return typical  # The ranks of rough data follow no such law.
        found.append({name: np.array(field.tensor.ranks) for name, field in outcome.fields.items()})
    steps = max(0.0, math.log(max(case.cells) / large) / math.log(large / small))
    caps = np.minimum(case.cells, case.solver.max_rank)
    return {
        name: np.clip(rank + steps * (rank - found[0][name]), np.maximum(1, rank / 3), caps)
        .round()
        .tolist()
        for name, rank in found[1].items()
    }
