"""All that the solution can do along an interval of an axis, weighted by what it can matter.

Within an interval the medium does not change along the axis. The solution is therefore made of
`(A + s)⁻¹ b`, where `A` is the second difference, `s` any shift, and `b` an end of the interval or
a profile of the data. Those of the ends are exponentials.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import lapack

from mpilr.arrays import Array, Indices
from mpilr.engines.blocks.network import SIDE_DEPTH
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import map_numbered_columns, own_rows
from mpilr.parallel.tsqr import local_triangle
from mpilr.tensor import dense

T = TypeVar("T")

# Every basis begins with so many powers of the coordinate.
POLYNOMIALS = 3
# A layer at an end counts for its share of the reach; one that data make, for that to this power.
DATA_THINNESS = 0.7
# As multiples of the tolerance: the least that a layer counts for, and that a column does.
THINNEST, FINEST = 100.0, 0.01
# The rates of decay, for each cell, go down from the first. Their logarithms are the second, over
# that of the finest accuracy, apart.
STEEPEST_RATE, RATE_SPACING = 7.0, 6.5
# Below this, a column is round-off. Tails are cut off there too, since subnormal numbers are slow.
NOISE, FAINTEST = 2e-14, 1e-30


class Intervals:
    """Those of an axis. `rows` has, for each in which this process has any, its own rows."""

    def __init__(self, comm: Comm, cuts: Indices) -> None:
        self.comm, self.cuts, self.cells = comm, cuts, np.diff(cuts)
        self.mine = mine = own_rows(comm, int(cuts[-1]))
        ends = itertools.pairwise(np.clip(cuts, mine.start, mine.stop) - mine.start)
        self.rows = {i: slice(start, stop) for i, (start, stop) in enumerate(ends) if start < stop}

    def places(self, i: int) -> Array:
        """Of own cells, counted from the interval's first."""
        first = self.mine.start + self.rows[i].start - self.cuts[i]
        return first + np.arange(self.rows[i].stop - self.rows[i].start, dtype=float)

    def powers(self, i: int) -> Array:
        """Own rows of the first few powers of the coordinate."""
        cells = self.cells[i]
        return np.vander((self.places(i) + 0.5) / cells - 0.5, min(POLYNOMIALS, cells), True)

    def each(self, task: Callable[[int, list[Any]], T], parts: Mapping[int, Any]) -> list[T]:
        """`task` gets an interval and the processes' parts of it, in their order. Collective."""
        jobs: list[tuple[int, list[Any]]] = [(i, []) for i in range(len(self.cells))]
        for theirs in self.comm.allgather(parts):
            for i, part in theirs.items():
                jobs[i][1].append(part)
        return self.comm.dealt(task, jobs)


def finest_importance(tolerance: float) -> float:
    return min(FINEST * tolerance, 1e-6)


def decay_rates(cells: Indices, tolerance: float) -> Array:
    """For intervals of so many cells."""
    spacing = RATE_SPACING / math.log(1 / finest_importance(tolerance))
    return np.exp(np.arange(math.log(STEEPEST_RATE), math.log(0.5 / cells.max()), -spacing))


class Candidates:
    """`reaches` has, for each interval, the fewest cells over which its medium lets `u` decay."""

    def __init__(self, intervals: Intervals, reaches: Array, tolerance: float) -> None:
        self.intervals, self.comm, self.cells = intervals, intervals.comm, intervals.cells
        self.reaches, self.tolerance = np.clip(reaches, 1, self.cells), tolerance
        self.rates = decay_rates(self.cells, tolerance)

    def _weights(self, i: int, thinness: float) -> Array:
        """For each rate. No layer is too thin to count, since a corner may conduct through it."""
        shares = np.minimum(1 / (self.rates * self.reaches[i]), 1.0)
        spacing = math.log(self.rates[0] / self.rates[1])
        return np.maximum(shares**thinness, min(THINNEST * self.tolerance, 0.01)) * math.sqrt(
            spacing
        )

    def layers(self, i: int) -> list[Array]:
        """Own rows of the powers of the coordinate, and of what decays from either end. Local."""
        cells, places = self.cells[i], self.intervals.places(i)
        powers = self.intervals.powers(i)
        if cells <= POLYNOMIALS:
            return [powers]
        is_used = self.rates * cells > 0.5
        rates = self.rates[is_used]
        lengths = np.sqrt(np.expm1(-2 * rates * cells) / np.expm1(-2 * rates))
        scales = self._weights(i, 1.0)[is_used] / lengths
        exponents = (np.outer(-rates, depths) for depths in (places, cells - 1 - places))
        return [powers, *(np.exp(np.maximum(x, math.log(FAINTEST))).T * scales for x in exponents)]

    def responses(self, profiles: Array) -> dict[int, Array]:
        """For own intervals: those of the profiles that vary there, at every rate. Collective.

        The profiles are scaled by what they can matter, which counts up to one.
        """
        if not profiles.shape[1]:
            return {}
        own = self.intervals.rows
        parts = {i: [np.ones((len(profiles[rows]), 1)), profiles[rows]] for i, rows in own.items()}
        triangles = {i: local_triangle(part) for i, part in parts.items()}
        mixes, sizes = zip(*self.intervals.each(self._varying, triangles), strict=True)
        if not (width := max(map(len, sizes))):
            return {}
        packed = np.full((len(profiles), width), FAINTEST)
        for i, rows in own.items():
            packed[rows, : len(sizes[i])] += np.hstack(parts[i]) @ mixes[i]
        solved = self._solved(packed)
        squares = np.zeros((len(self.cells), solved.shape[1]))
        for i, rows in own.items():
            squares[i] = np.einsum("ij,ij->j", solved[rows], solved[rows])
        lengths, found = np.sqrt(self.comm.sum(squares)), {}
        for i, rows in own.items():
            # Each is brought to its profile's size, however much of that cancels in it.
            weights = np.outer(self._weights(i, DATA_THINNESS), sizes[i]).ravel()
            is_used = np.arange(solved.shape[1]) % width < len(sizes[i])
            scaled = solved[rows][:, is_used] * (weights / lengths[i, is_used])
            found[i] = np.hstack([packed[rows, : len(sizes[i])] * sizes[i], scaled])
        return found

    def _varying(self, i: int, triangles: list[Array]) -> tuple[Array, Array]:
        """(orthonormal combinations of the constant and the profiles, what each can matter)."""
        upper = local_triangle([np.vstack(triangles)])
        if self.cells[i] <= POLYNOMIALS:
            return np.empty((upper.shape[1], 0)), np.empty(0)
        _, sizes, right = dense.svd(upper[1:, 1:])
        is_kept = sizes > max(finest_importance(self.tolerance), NOISE * dense.norm(upper[:, 1:]))
        mix = right[is_kept].T / sizes[is_kept]
        return np.vstack([-upper[:1, 1:] @ mix / upper[0, 0], mix]), np.minimum(sizes[is_kept], 1.0)

    def _solved(self, profiles: Array) -> Array:
        """Each with the second difference in every interval, plus each rate's shift in turn."""
        cuts, shifts = self.intervals.cuts, 4 * np.sinh(self.rates / 2) ** 2
        length, last = int(cuts[-1]), cuts[1:] - 1
        diagonal, beside = np.full(length, 2.0), np.full(length - 1, -1.0)
        for ends in (cuts[:-1], last):
            diagonal[ends] += 1 / SIDE_DEPTH - 1
        beside[last[:-1]] = 0.0

        def solve(whole: Array, numbers: slice) -> Array:
            pairs = zip(shifts.repeat(profiles.shape[1])[numbers], whole.T, strict=True)
            return np.array([lapack.dptsv(diagonal + s, beside, rhs)[2] for s, rhs in pairs]).T

        columns = np.tile(profiles.T, (len(shifts), 1)).T
        return map_numbered_columns(self.comm, columns, length, solve, length, overwrite=True)
