"""The largest entry of a field that is too large to expand."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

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
# Of a coarse grid, so many are held at a time.
COARSE_ENTRIES = 2**23
COARSE_POINTS = {2: 1024, 3: 96}
STARTS = 16
ZOOM = np.arange(-8, 9)


def extremum(comm: Comm, values: Values, sign: float, scanned: int = 0) -> Peak:
    """The maximum, or for a negative `sign` the minimum, and its indices. Collective.

    A field of up to `scanned` entries, or by default of many more, is looked at in full.
    """
    search = _signed(comm, values, sign)
    if math.prod(search.shape) <= (scanned or EXHAUSTIVE_ENTRIES) or values.is_dense:
        value, place = search.scanned()
    else:
        value, place = search.climbed(_coarse_grid(comm, values))
    return sign * value, place


def extrema_near_zero(comm: Comm, values: Values, within: float) -> list[Place]:
    """Where local minima and maxima lie that come `within` a distance of zero. Collective."""
    coarse = _coarse_grid(comm, values)
    peaks = [p for sign in (-1, 1) for p in _signed(comm, values, sign).summits(coarse, np.abs)]
    return sorted({place for value, place in peaks if abs(value) <= within})


def rough_magnitude(comm: Comm, values: Values) -> float:
    """The largest magnitude on a coarse grid that includes each factor's peaks. Collective."""
    if values.is_dense:
        return max(abs(extremum(comm, values, sign)[0]) for sign in (-1, 1))
    return comm.broadcast(float(np.abs(values.block(_coarse_grid(comm, values))).max()))


@dataclass(frozen=True)
class Search:
    """For the largest entry that `block` gives, alike on all processes; -inf where none counts."""

    block: Block
    shape: Sequence[int]

    def scanned(self) -> Peak:
        return _scan(self.block, [np.arange(count) for count in self.shape])

    def climbed(self, coarse: Sequence[Indices]) -> Peak:
        """A shrinking window climbs from each of the highest summits on a `coarse` grid.

        The best is then checked against the whole grid lines through it.
        """
        best = max(self.summits(coarse, np.negative))
        while True:
            through = [np.array([index]) for index in best[1]]
            on_lines = max(
                _scan(self.block, replaced(through, axis, np.arange(count)))
                for axis, count in enumerate(self.shape)
            )
            if on_lines[0] <= best[0] + 1e-13 * abs(best[0]):
                return best
            best = max(on_lines, _climb(self.block, self.shape, on_lines[1]))

    def summits(self, coarse: Sequence[Indices], order: Callable[[Array], Array]) -> list[Peak]:
        """Local maxima, climbed from those on a coarse grid whose heights come first in `order`."""
        step = max(1, COARSE_ENTRIES // math.prod(map(len, coarse[1:])))
        starts: list[tuple[float, Place]] = []
        for part in spans(len(coarse[0]), step):
            indices = replaced(coarse, 0, coarse[0][part])
            sample = self.block(indices)
            is_summit = sample == scipy.ndimage.maximum_filter(sample, 3, mode="nearest")
            summits = np.flatnonzero(is_summit & np.isfinite(sample))
            keys = order(sample.flat[summits])
            for chosen in np.argsort(keys)[:STARTS]:
                position = np.unravel_index(summits[chosen], sample.shape)
                place = tuple(int(own[i]) for own, i in zip(indices, position, strict=True))
                starts.append((keys[chosen], place))
        return [_climb(self.block, self.shape, place) for _, place in sorted(starts)[:STARTS]]


def _signed(comm: Comm, values: Values, sign: float) -> Search:
    return Search(
        lambda indices: comm.broadcast(sign * values.block(indices)),  # It steers the search.
        [points.count for points in values.points],
    )


def _coarse_grid(comm: Comm, values: Values) -> list[Indices]:
    return comm.broadcast([coarse_indices(values, axis) for axis in range(len(values.points))])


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
    even = graded_strata(count, 1.0, COARSE_POINTS[len(values.points)])[:-1]
    return np.union1d(even, factor_peaks(values, axis))


def factor_peaks(values: Values, axis: int) -> Indices:
    """Where each column is largest."""
    count, found = values.points[axis].count, [np.empty(0, int)]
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
