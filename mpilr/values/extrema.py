"""The largest entry of a field that is too large to expand."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.ndimage

from mpilr.arrays import Array, Indices, replaced, spans
from mpilr.parallel.comm import Comm
from mpilr.tensor.strata import graded_strata
from mpilr.values.factors import STREAM_ROWS, blocks
from mpilr.values.terms import Values

Place = tuple[int, ...]
Peak = tuple[float, Place]
Block = Callable[[Sequence[Indices]], Array]

# Up to this size, every entry is looked at.
EXHAUSTIVE_ENTRIES = 2**26
BLOCK_ENTRIES = 2**22
COARSE_POINTS = {2: 1024, 3: 96}
STARTS = 16
ZOOM = np.arange(-8, 9)


def extremum(comm: Comm, values: Values, sign: float, scanned: int = 0) -> Peak:
    """The maximum, or for a negative `sign` the minimum, and its indices. Collective.

    A field of up to `scanned` entries, or by default of many more, is looked at in full.
    """
    value, place = _largest(comm, values, sign, scanned or EXHAUSTIVE_ENTRIES)
    return sign * value, place


def extrema_near_zero(comm: Comm, values: Values, within: float) -> list[Place]:
    """Where local minima and maxima lie that come `within` a distance of zero. Collective."""
    peaks = [peak for sign in (-1, 1) for peak in _summits(comm, values, sign, np.abs)]
    return sorted({place for value, place in peaks if abs(value) <= within})


def rough_magnitude(comm: Comm, values: Values) -> float:
    """The largest magnitude on a coarse grid that includes each factor's peaks. Collective."""
    if values.is_dense:
        return max(abs(extremum(comm, values, sign)[0]) for sign in (-1, 1))
    coarse = comm.broadcast([coarse_indices(values, axis) for axis in range(len(values.points))])
    return comm.broadcast(float(np.abs(values.block(coarse)).max()))


def _largest(comm: Comm, values: Values, sign: float, scanned: int) -> Peak:
    """A coarse grid that includes each factor's own peaks gives the starts.

    From each a shrinking window climbs; the best is then checked against the whole grid lines
    through it.
    """
    shape, block = [points.count for points in values.points], _signed(comm, values, sign)
    if math.prod(shape) <= scanned or values.is_dense:
        return _scan(block, [np.arange(count) for count in shape])
    best = max(_summits(comm, values, sign, np.negative))
    while True:
        through = [np.array([index]) for index in best[1]]
        on_lines = max(
            _scan(block, replaced(through, a, np.arange(count))) for a, count in enumerate(shape)
        )
        if on_lines[0] <= best[0] + 1e-13 * abs(best[0]):
            return best
        best = max(on_lines, _climb(block, shape, on_lines[1]))


def _signed(comm: Comm, values: Values, sign: float) -> Block:
    return lambda indices: comm.broadcast(sign * values.block(indices))  # It steers the search.


def _summits(
    comm: Comm, values: Values, sign: float, order: Callable[[Array], Array]
) -> list[Peak]:
    """Local maxima, climbed from those on a coarse grid whose heights come first in `order`."""
    shape, block = [points.count for points in values.points], _signed(comm, values, sign)
    coarse = comm.broadcast([coarse_indices(values, axis) for axis in range(len(shape))])
    sample = block(coarse)
    summits = np.flatnonzero(sample == scipy.ndimage.maximum_filter(sample, 3, mode="nearest"))
    first = np.argpartition(order(sample.flat[summits]), min(STARTS, len(summits) - 1))[:STARTS]
    starts = np.unravel_index(summits[first], sample.shape)
    places = zip(
        *(indices[start] for indices, start in zip(coarse, starts, strict=True)), strict=True
    )
    return [_climb(block, shape, place) for place in places]


def _best(block: Block, indices: Sequence[Indices]) -> Peak:
    entries = block(indices)
    place = np.unravel_index(entries.argmax(), entries.shape)
    return float(entries[place]), tuple(
        int(chosen[i]) for chosen, i in zip(indices, place, strict=True)
    )


def _scan(block: Block, indices: Sequence[Indices]) -> Peak:
    axis = int(np.argmax([len(chosen) for chosen in indices]))
    step = BLOCK_ENTRIES * len(indices[axis]) // math.prod(map(len, indices))
    parts = spans(len(indices[axis]), min(max(1, step), STREAM_ROWS))
    return max(
        (_best(block, replaced(indices, axis, indices[axis][part])) for part in parts),
        key=lambda peak: peak[0],
    )


def coarse_indices(values: Values, axis: int) -> Indices:
    """Spread over an axis and graded toward its ends, with the peaks of any factors."""
    count = values.points[axis].count
    found = [graded_strata(count, 1.0, COARSE_POINTS[len(values.points)])[:-1]]
    for factor in [] if values.is_dense else values.factors(axis):
        peaks, places = [], []
        for indices in blocks(count):
            sizes = np.abs(factor.rows(indices))
            peaks.append(sizes.max(axis=0))
            places.append(indices[sizes.argmax(axis=0)])
        found.append(
            np.take_along_axis(np.array(places), np.argmax(peaks, axis=0)[None], axis=0)[0]
        )
    return np.unique(np.concatenate(found))


def _climb(block: Block, shape: Sequence[int], place: Place) -> Peak:
    strides = np.array([max(1, count // (4 * COARSE_POINTS[len(shape)])) for count in shape])
    best = (-math.inf, place)
    while True:
        window = [
            np.unique(np.clip(i + s * ZOOM, 0, n - 1))
            for i, s, n in zip(best[1], strides, shape, strict=True)
        ]
        found = _best(block, window)
        is_at_edge = (np.abs(np.subtract(found[1], best[1])) == ZOOM[-1] * strides).any()
        if not (is_at_edge and found[0] > best[0]):
            if strides.max() == 1:
                return found
            strides = np.maximum(strides // 4, 1)
        best = found
