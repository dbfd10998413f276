"""What a solve in a medium of blocks will take, from its geometry alone. All is local."""

from __future__ import annotations

import math

import numpy as np

from mpilr.arrays import Array
from mpilr.case.medium import as_piecewise
from mpilr.case.model import Case
from mpilr.engines.blocks.bases import POLYNOMIALS, rate_count
from mpilr.engines.interface import Known
from mpilr.tensor.piecewise import box_count

# The modes of an interval, for each factor e in its cells and in the tolerance. With more
# intervals each matters less, by their number to the second power.
MODES_PER_DIGIT, CROWDING = 0.27, -0.1
# What a jump in the data adds, as a share of an interval's modes.
JUMP_SHARE = 0.4
# In the units of `Costs`, for each factor e in the tolerance. By the number of axes: for each
# amplitude, and for each unknown on a side.
AMPLITUDE_WORK, SIDE_WORK = {2: 1.2, 3: 2.0}, {2: 1.8, 3: 3.0}
# For each interval; for each operation that orders a basis; and by the number of axes, for the
# corners' factors, times the boxes to a power.
INTERVAL_WORK, OPERATION_WORK = 45_000, 2e-3
CORNER_WORK, CORNER_POWER = {2: 170, 3: 0.2}, {2: 1, 3: 2}
# What is alive at the peak: cores, vectors of the sides, and the candidates for a basis.
CORE_COPIES, SIDE_COPIES, CANDIDATE_COPIES = 11, 22, 2.0
# By the number of axes: the doubles of the corners' factors, for each box.
CORNER_DOUBLES = {2: 400, 3: 2500}


def known_costs(case: Case, data_ranks: Array | None = None) -> Known:
    """Until the data have been sampled, only the regions tell their ranks."""
    assert case.blocks
    cuts, digits = case.blocks.cuts, math.log(1 / case.solver.tolerance)
    ranks = _jumps_of_sources(case) if data_ranks is None else data_ranks
    modes, candidates = [], []
    for own, rank in zip(cuts, ranks, strict=True):
        cells = np.diff(own)
        counts = POLYNOMIALS + MODES_PER_DIGIT * digits * np.log(cells) * len(cells) ** CROWDING
        modes.append(
            min(np.minimum(counts, cells).sum() + JUMP_SHARE * rank * counts.max(), own[-1])
        )
        candidates.append(
            (2 + rank / math.sqrt(len(cells))) * rate_count(cells, case.solver.tolerance)
        )
    amplitudes, intervals = math.prod(modes), [len(own) - 1 for own in cuts]
    sides = sum(2 * count * amplitudes / own for count, own in zip(intervals, modes, strict=True))
    ordering = sum(
        2 * n * min(count, n) * count for n, count in zip(case.cells, candidates, strict=True)
    )
    ndim, boxes = case.ndim, box_count(cuts)
    work = digits * (AMPLITUDE_WORK[ndim] * amplitudes + SIDE_WORK[ndim] * sides)
    work += INTERVAL_WORK * sum(intervals) + OPERATION_WORK * ordering
    work += CORNER_WORK[ndim] * boxes ** CORNER_POWER[ndim]
    long = CANDIDATE_COPIES * max(np.multiply(case.cells, candidates)) + np.dot(case.cells, modes)
    return Known(
        work=work,
        ranks=[float(round(count)) for count in modes],
        split_doubles=CORE_COPIES * amplitudes + SIDE_COPIES * sides + long,
        whole_doubles=2 * amplitudes + CORNER_DOUBLES[ndim] * boxes,
    )


def _jumps_of_sources(case: Case) -> Array:
    """Along each axis, those that the medium does not share."""
    assert case.blocks
    sources = [region.name for region in case.regions if region.f or region.total]
    masks = [as_piecewise(case.blocks.cells[name]) for name in sources]
    return np.array(
        [
            len(np.setdiff1d(np.concatenate([own, *(mask.cuts[axis] for mask in masks)]), own))
            for axis, own in enumerate(case.blocks.cuts)
        ]
    )
