"""What a solve in a medium of blocks will take, from its geometry alone. All is local."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, without
from mpilr.case.medium import as_piecewise
from mpilr.case.model import Case
from mpilr.engines.blocks.bases import MIXED_COLUMNS
from mpilr.engines.blocks.candidates import POLYNOMIALS, decay_rates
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
# By the number of axes: for the coarse problems of all passes, however small.
SET_UP_WORK = {2: 0.0, 3: 2e6}
# What is alive at the peak: cores, vectors of the sides, and the candidates for a basis.
CORE_COPIES, SIDE_COPIES, CANDIDATE_COPIES = 11, 22, 2.0
# In time, the same for the last steps, and for those of a window.
STATE_COPIES = 24
# The thin layers after a jump take this many times the modes.
MODES_IN_TIME = 1.4
# By the number of axes: the doubles of the corners' factors, for each box.
CORNER_DOUBLES = {2: 400, 3: 2500}


def known_costs(case: Case, modes: Sequence[float] = (), profiles: int = 0) -> Known:
    """With the `modes` of each axis and the `profiles` of the data, if those are known yet."""
    assert case.blocks
    cuts, tolerance = case.blocks.cuts, case.solver.tolerance
    digits, modes = math.log(1 / tolerance), modes or _expected_modes(case)
    candidates = [
        (2 + profiles / math.sqrt(len(own) - 1)) * len(decay_rates(np.diff(own), tolerance))
        for own in cuts
    ]
    amplitudes, intervals = math.prod(modes), [len(own) - 1 for own in cuts]
    sides = sum(2 * count * amplitudes / own for count, own in zip(intervals, modes, strict=True))
    ordering = sum(
        2 * n * min(count, n, MIXED_COLUMNS + 4 * profiles) * count
        for n, count in zip(case.cells, candidates, strict=True)
    )
    ndim, boxes = case.ndim, box_count(cuts)
    work = digits * (AMPLITUDE_WORK[ndim] * amplitudes + SIDE_WORK[ndim] * sides)
    work += INTERVAL_WORK * sum(intervals) + OPERATION_WORK * ordering
    work += SET_UP_WORK[ndim] + CORNER_WORK[ndim] * boxes ** CORNER_POWER[ndim]
    long = CANDIDATE_COPIES * max(np.multiply(case.cells, candidates)) + np.dot(
        case.cells, expected_ranks(modes)
    )
    states = STATE_COPIES * (amplitudes + sides) if case.time else 0.0
    return Known(
        work=work,
        ranks=expected_ranks(modes),
        split_doubles=CORE_COPIES * amplitudes + SIDE_COPIES * sides + long + states,
        whole_doubles=2 * amplitudes + CORNER_DOUBLES[ndim] * boxes,
    )


def expected_ranks(modes: Sequence[float]) -> list[float]:
    """No rank exceeds the product of the others."""
    return [min(count, math.prod(without(modes, axis))) for axis, count in enumerate(modes)]


def _expected_modes(case: Case) -> list[float]:
    assert case.blocks
    digits, modes = math.log(1 / case.solver.tolerance), []
    for cuts, jumps in zip(case.blocks.cuts, _jumps_of_sources(case), strict=True):
        cells = np.diff(cuts)
        counts = POLYNOMIALS + MODES_PER_DIGIT * digits * np.log(cells) * len(cells) ** CROWDING
        count = np.minimum(counts, cells).sum() + JUMP_SHARE * jumps * counts.max()
        count *= MODES_IN_TIME if case.time else 1.0
        modes.append(float(min(round(count), cuts[-1])))
    return modes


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
