"""Chooses between low rank and the whole grid, where the user has named neither method nor rank."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpilr import limits
from mpilr.case.medium import Medium, as_piecewise
from mpilr.case.model import Case, Settings
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler, TooManyEntries
from mpilr.case.value import Value
from mpilr.driver.registry import engine_for
from mpilr.driver.resources import (
    BASE_BYTES,
    COLUMN_COPIES,
    HIGH_RANK_COPIES,
    dense_estimate,
    low_rank_estimate,
    typical_rank,
    uniform_ranks,
)
from mpilr.engines.blocks.costs import known_costs
from mpilr.equations.scalar.materials import block_medium
from mpilr.errors import GaveUp, InputError
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm
from mpilr.parallel.machine import FreeMemory, readable_size
from mpilr.tensor.skeleton import RankExceeded

# The share of the free memory that the whole grid may take.
DENSE_SHARE = 0.9
# By the number of axes: low rank is always tried this far, since it stores in little space.
LEAST_RANK = {2: 128, 3: 64}
# With more columns, a range finder takes longer than a dense Poisson solve on a grid of any size.
MOST_COLUMNS = 256
# A streamed source costs its passes as well as the solve, so it gets this share of the rank.
STREAMED_SHARE = 0.7
# About ten seconds' work; and how often a lattice repeats each of its layers, at least.
LONG_SOLVE, LATTICE_REPEATS = 3e8, 16


def with_blocks(comm: Comm, case: Case) -> Case:
    """With its medium, if that is for the engine for blocks. Collective."""
    if case.equation.is_flow or case.is_diagonal or case.velocity:
        return case
    if not (medium := block_medium(comm, case)):
        return case
    blocks = replace(case, blocks=medium)
    is_long = known_costs(blocks).work > LONG_SOLVE
    return case if is_long and comm.on_root(_is_lattice, medium) else blocks


def _is_lattice(medium: Medium) -> bool:
    """Whether many blocks repeat a pattern of conductors. Growing bases then find a lower rank."""
    fields = [as_piecewise(k).values for k in medium.conductivity]
    if (
        any(as_piecewise(x).values.any() for x in (medium.held, medium.contact))
        or min(map(np.min, fields)) == 0
    ):
        return False
    intervals = max(len(cuts) for cuts in medium.cuts)
    rows = (np.unique(k, axis=axis).shape[axis] for k in fields for axis in range(k.ndim))
    return LATTICE_REPEATS * max(rows) < intervals


class Plan:
    """The settings to try `first`, and those of the `dense` path if that may follow.

    The `free` memory of the `processes` must be given alike on all.
    """

    def __init__(self, comm: Comm, case: Case, free: FreeMemory, processes: int = 0) -> None:
        self.comm, self.case, self.free, self.processes = comm, case, free, processes or comm.size
        given = case.solver
        self.first: Settings = given
        self.dense: Settings | None = None
        self._is_rank_free = "max_rank" not in given.named or given.max_rank > max(case.cells)
        if given.is_whole_grid or not self._is_rank_free:
            return
        caps = [self._rank_that_fits(copies) for copies in (HIGH_RANK_COPIES, COLUMN_COPIES)]
        if "method" not in given.named and self.may_fit_densely(case):
            self.dense = replace(given, method="full", max_rank=limits.RANK)
        # Low rank tries its hardest where only the media can tell whether the whole grid fits.
        if has_fallback := bool(self.dense) and self._fits_densely(case):
            caps = list(map(min, caps, self._worthwhile()))
        self.first = replace(
            given,
            max_rank=caps[0],
            max_columns=caps[1],
            gives_up=True,
            has_fallback=has_fallback,
        )

    def fallback(self, failure: GaveUp) -> Settings:
        """The settings to go on with. Raises the refusal if there are none."""
        if not self.dense:
            raise self.refusal(failure) from None
        return self.dense

    def sampled(self, value: Value, space: Space, note: Callable[[str], None]) -> Data:
        """A value that is wanted whole, not for its effect on a solve. Collective."""
        try:
            return Sampler(self.comm, self.first, note).sample(value, space.points, space)
        except GaveUp as failure:
            settings = self.fallback(failure)
        return Sampler(self.comm, settings, note).sample(value, space.points, space)

    def dense_note(self, key: str = "") -> str:
        cause = f", because of {key}" if key else ""
        finding = "is not of low rank" if self.case.is_diagonal else "gains nothing from low rank"
        return (
            f"the solution {finding} at this tolerance{cause}, "
            "so it was found on the whole grid, and is stored as it is"
        )

    def refusal(self, failure: GaveUp) -> InputError:
        """For a problem that fits neither way; it says what would work."""
        case, cures = self.case, []
        subject = f"{failure.key}: this input is" if failure.key else "grid.cells: the solution is"
        tolerance = 10.0 ** math.ceil(
            math.log10(min(3 * failure.excess, 1e20) * case.solver.tolerance)
        )
        if tolerance <= limits.TOLERANCE[1]:
            cures.append(f"solver.tolerance = {tolerance:.0e}")
        if isinstance(failure, TooManyEntries):
            cause = f"to read all {math.prod(case.cells):.1e} entries would take hours"
            cells = self._largest_grid(
                lambda small: math.prod(small.cells) <= limits.STREAMED_ENTRIES * self.processes
            )
            cures.append(f"grid.cells = {cells} with a loose tolerance")
        elif not isinstance(failure, RankExceeded):
            cause = failure.reason
        elif self._is_rank_free:
            room = readable_size(self.free.each)
            cause = f"the rank that it needs does not fit in {room} on each process"
        else:
            cause = f"it needs more than solver.max_rank = {self.first.max_rank}"
        named = " and ".join(
            f"solver.{key}" for key in sorted(case.solver.named & {"method", "max_rank"})
        )
        if obstacle := self.dense_obstacle(case):
            cause += f", and the whole grid {obstacle}"
            cures.append(f"grid.cells = {self._largest_grid(self._fits_densely)} at any tolerance")
        elif named:
            cures.append(f"the whole grid, which mpilr takes without {named}")
        message = (
            f"{subject} not of low rank on this grid: {cause}. "
            f"What would work: {'; or '.join(cures) or 'a coarser grid'}."
        )
        if failure.key:
            message += " Smooth data, as with tanh over a fixed width, have low rank."
        return InputError(message)

    def dense_obstacle(self, case: Case, share: float = DENSE_SHARE) -> str:
        """Why the whole grid cannot be used, if it may take that share of the free memory."""
        costs = engine_for(case).costs(case)
        if math.prod(case.cells) > costs.most_dense_cells:
            return (
                f"has more than the {costs.most_dense_cells:,.0f} cells "
                "that the sparse solver's 32-bit indices allow"
            )
        needed = (dense_estimate(case, self.processes).bytes_per_rank - BASE_BYTES) / share
        free, where = self.free.each, "on each process"
        if not costs.is_dense_split:
            free, where = self.free.alone, "on the one process that solves it"
        if needed <= free:
            return ""
        return f"needs about {readable_size(needed)} {where}, where {readable_size(free)} is free"

    def may_fit_densely(self, case: Case, share: float = DENSE_SHARE) -> bool:
        """Whether it fits at least if its media prove to be mild."""
        lean = dense_estimate(case, self.processes, is_lean=True).bytes_per_rank - BASE_BYTES
        return lean < share * self.free.each or not self.dense_obstacle(case, share)

    def _fits_densely(self, case: Case) -> bool:
        return not self.dense_obstacle(case)

    def _largest_grid(self, is_allowed: Callable[[Case], bool]) -> list[int]:
        """The cells, halved until `is_allowed`."""
        case = self.case
        while not is_allowed(case) and max(case.cells) > 2:
            axes = tuple(replace(axis, cells=max(2, axis.cells // 2)) for axis in case.axes)
            case = replace(case, axes=axes)
        return list(case.cells)

    def _rank_that_fits(self, copies: float) -> int:
        case = self.case

        def need(rank: int) -> float:
            ranks = uniform_ranks(case, rank)
            return (
                low_rank_estimate(case, self.processes, ranks, copies).bytes_per_rank - BASE_BYTES
            )

        # The model is rough, and a case that it has let start gets the ranks that are usual.
        usual = round(1.5 * typical_rank(case))
        return max(bisect.bisect(range(limits.RANK), self.free.each, key=need), usual)

    def _worthwhile(self) -> tuple[int, int]:
        """(the rank, the columns of a streamed source) at which the whole grid becomes quicker."""
        case = self.case
        costs = engine_for(case).costs(case)

        def cost(rank: int) -> float:
            sides = [min(rank, cells) for cells in case.cells]
            factors = sum(n * r**2 for n, r in zip(case.cells, sides, strict=True))
            return costs.factors * factors + costs.core * math.prod(sides) * rank

        dense = costs.dense * math.prod(case.cells)
        rank = max(bisect.bisect(range(limits.RANK), dense, key=cost), LEAST_RANK[case.ndim])
        columns = (dense / costs.rough) ** (1 / case.ndim) if costs.rough else STREAMED_SHARE * rank
        return rank, math.ceil(min(rank, columns, MOST_COLUMNS * max(costs.dense / 4, 1)))
