"""Models of a solve's memory and of its result's size. Nothing here communicates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.case.model import Case
from mpilr.driver.registry import engine_for
from mpilr.linear.krylov import GMRES_DOUBLES

# The interpreter with its libraries, and the part of a result file that is not data.
BASE_BYTES, FILE_BYTES = 100e6, 25e3
# What is alive at the peak, as benchmarks/memory.py measures it: copies of the solution's
# factors, columns for transforms and eigenvalues, and copies of its core.
FACTOR_COPIES = {"subspace": 1.7, "gmres": 5.7, "cross": 1.2, "expsum": 5.0}
WHOLE_COLUMNS, OWN_VECTORS, DENSE_COLUMNS = 6, 4, 80
CORE_COPIES = {"subspace": 60, "gmres": 60, "cross": 13, "expsum": 40}
# Further copies of the factors: where the rank is high; and for each column of a streamed source,
# which takes this many columns for each of the solution's.
HIGH_RANK_COPIES, COLUMN_COPIES, COLUMNS_PER_RANK = 2.3, 6.0, 3.0
# The bases of a run hold several moments at once, and so have this many times the rank of one.
COLUMNS_IN_TIME = 3.5
# The tiles and samples in which data are read that are no sum of products.
TILE_BYTES = 55e6

Ranks = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Estimate:
    ranks: Ranks
    bytes_per_rank: float  # on the root, which needs the most
    file_bytes: float


def low_rank_estimate(
    case: Case, processes: int, ranks: Ranks, more_copies: float = 0.0
) -> Estimate:
    cells, method = np.array(case.cells, dtype=float), case.solver.method

    def entries(of: Ranks) -> float:
        return sum(cells @ np.add(rank, 1) + np.prod(rank) for rank in of.values())

    file_bytes = FILE_BYTES * len(ranks) + 8 * entries(ranks)
    if method == "full":
        return Estimate(ranks, dense_estimate(case, processes).bytes_per_rank, file_bytes)
    costs = engine_for(case).costs(case)
    if known := costs.known:
        growth = max(math.prod(ranks["u"]) / math.prod(known.ranks), 1.0)
        doubles = growth * (known.split_doubles / processes + known.whole_doubles)
        return Estimate(ranks, BASE_BYTES + 8 * (doubles + WHOLE_COLUMNS * cells.max()), file_bytes)
    copies = FACTOR_COPIES[method] + costs.copies + more_copies
    working = ranks
    if not case.is_diagonal:  # Growing bases become long even where the answer's are short.
        typical = np.minimum(typical_rank(case), cells)
        if case.time:
            typical = np.minimum(COLUMNS_IN_TIME * typical, cells)
        working = {name: np.maximum(rank, typical).tolist() for name, rank in ranks.items()}
    long = copies * entries(working) + OWN_VECTORS * len(ranks) * cells.sum()
    sides = np.max(list(working.values()), axis=0)
    doubles = long / processes + WHOLE_COLUMNS * cells.max() + CORE_COPIES[method] * sides.prod()
    doubles += min(costs.krylov * sides.prod() / processes, GMRES_DOUBLES)
    return Estimate(ranks, BASE_BYTES + 8 * doubles, file_bytes)


def dense_estimate(case: Case, processes: int, is_lean: bool = False) -> Estimate:
    """For a solve on the whole grid whose fields are stored as they are."""
    points = np.array(case.cells, dtype=float) + 1
    ranks = dict.fromkeys(case.fields, case.cells)
    costs = engine_for(case).costs(case)
    planes = math.ceil(points[0] / processes) if costs.is_dense_split or is_lean else points[0]
    doubles = (costs.lean_grids if is_lean else costs.grids) * planes * points[1:].prod()
    doubles += DENSE_COLUMNS * points.max()
    file_bytes = len(ranks) * (FILE_BYTES + 8 * points.prod() + 20 * points.sum())
    return Estimate(ranks, BASE_BYTES + TILE_BYTES + 8 * doubles, file_bytes)


def typical_ranks(case: Case) -> Ranks:
    known = engine_for(case).costs(case).known
    return {"u": known.ranks} if known else uniform_ranks(case, typical_rank(case))


def uniform_ranks(case: Case, rank: float) -> Ranks:
    capped = [min(rank, cells) for cells in case.cells]
    return dict.fromkeys(case.fields, capped)


def typical_rank(case: Case) -> float:
    """A little above that of a driven cavity's velocity."""
    rank = 0.25 * math.log(4 * max(case.cells)) * math.log(100 / case.solver.tolerance)
    return min(rank * engine_for(case).costs(case).ranks, case.solver.max_rank)
