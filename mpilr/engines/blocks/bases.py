"""For each interval of an axis, a few columns that hold all that the solution can do in it.

Within an interval the medium does not change along the axis. The solution is therefore made of
`(A + s)⁻¹ b`, where `A` is the second difference, `s` any shift, and `b` an end of the interval or
a profile of the data. Those of the ends are exponentials. A weighted SVD orders them all by what
they can matter, so the bases of every accuracy are the leading columns of one set.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.linalg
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
# A layer counts for its share of the interval to this power; one that a source makes, for less.
THINNESS, SOURCE_THINNESS = 1.0, 1.5
# As multiples of the tolerance: the least that a layer counts for, and that a column does.
THINNEST, FINEST = 100.0, 0.01
# The rates of decay, for each cell, go down from the first. Their logarithms are the second, over
# that of the finest accuracy, apart.
STEEPEST_RATE, RATE_SPACING = 3.0, 6.5
# Below this, a column is round-off. Tails are cut off there too, since subnormal numbers are slow.
NOISE, FAINTEST = 2e-14, 1e-30
# Each finer basis has at least so many more columns, so that a change can show.
LEAST_GROWTH = 2


def _finest(tolerance: float) -> float:
    return min(FINEST * tolerance, 1e-6)


def _rate_spacing(tolerance: float) -> float:
    return RATE_SPACING / math.log(1 / _finest(tolerance))


def rate_count(cells: Indices, tolerance: float) -> int:
    """For intervals of so many cells."""
    return math.ceil(math.log(2 * STEEPEST_RATE * cells.max()) / _rate_spacing(tolerance))


class Profiles(NamedTuple):
    """Own rows of the data's columns, scaled by what they can matter, which counts up to one."""

    given: Array  # of values on walls and in held regions
    sources: Array


class Interval(NamedTuple):
    """Of the orthonormal columns of one interval, in their order."""

    importance: Array
    normaliser: Array  # the triangle that gives them from the columns that are held
    root: Array  # the triangular factor of the second difference
    hats: Array  # the coordinates of the two linear functions that are one on a side each


@dataclass(frozen=True)
class Modes:
    """Eigenvectors of the second difference in the leading columns. Lists are by interval."""

    turns: list[Array]  # the modes in those columns
    values: Array  # for a step of one
    hats: list[Array]

    @property
    def counts(self) -> list[int]:
        return list(map(len, self.turns))

    @property
    def intervals(self) -> Indices:
        """That of each mode."""
        return np.repeat(np.arange(len(self.turns)), self.counts)

    def transfers(self, coarser: Modes) -> list[Array]:
        """The blocks of the matrix that takes coordinates from there to here."""
        return [new[: len(old)].T @ old for new, old in zip(self.turns, coarser.turns, strict=True)]


class IntervalBases:
    """Each process holds its own rows. All is collective."""

    def __init__(self, comm: Comm, cuts: Indices, profiles: Profiles, tolerance: float) -> None:
        self.comm, self.cuts, self.cells = comm, cuts, np.diff(cuts)
        self._thinnest, self._finest = min(THINNEST * tolerance, 0.01), _finest(tolerance)
        self._mine = mine = own_rows(comm, int(cuts[-1]))
        ends = np.clip(cuts, mine.start, mine.stop) - mine.start
        self._rows = {
            i: slice(*pair) for i, pair in enumerate(itertools.pairwise(ends)) if pair[0] < pair[1]
        }
        self._spacing = _rate_spacing(tolerance)
        self._rates = STEEPEST_RATE * np.exp(
            -self._spacing * np.arange(rate_count(self.cells, tolerance))
        )

        candidates = {i: self._layers(i) for i in self._rows}
        for columns, thinness in zip(profiles, (THINNESS, SOURCE_THINNESS), strict=True):
            for i, responses in self._responses(columns, thinness).items():
                candidates[i].append(responses)
        triangles = {i: local_triangle(blocks) for i, blocks in candidates.items()}
        chosen = self._by_interval(self._ordered, triangles)
        self._columns = {i: np.hstack(candidates.pop(i)) @ chosen[i][1] for i in self._rows}
        parts = {i: self._projections(i) for i in self._rows}
        found = self._by_interval(_operators, parts)
        self.intervals = [Interval(own[0], *rest) for own, rest in zip(chosen, found, strict=True)]

    def _by_interval(
        self, task: Callable[[int, list[Any]], T], parts: Mapping[int, Any]
    ) -> list[T]:
        """`task` gets an interval, and the parts that the processes have of it, in their order."""
        jobs: list[tuple[int, list[Any]]] = [(i, []) for i in range(len(self.cells))]
        for theirs in self.comm.allgather(parts):
            for i, part in theirs.items():
                jobs[i][1].append(part)
        return self.comm.dealt(task, jobs)

    def _places(self, i: int) -> Array:
        """Of own cells, counted from the interval's first."""
        first = self._mine.start + self._rows[i].start - self.cuts[i]
        return first + np.arange(self._rows[i].stop - self._rows[i].start, dtype=float)

    def _weights(self, i: int, thinness: float) -> Array:
        """For each rate. No layer is too thin to count, since a corner may conduct through it."""
        shares = np.minimum(1 / (self._rates * self.cells[i]), 1.0)
        return np.maximum(shares**thinness, self._thinnest ** (thinness / THINNESS)) * math.sqrt(
            self._spacing
        )

    def _responses(self, profiles: Array, thinness: float) -> dict[int, Array]:
        """For own intervals: the profiles that vary there, and their responses at every rate."""
        if not profiles.shape[1]:
            return {}
        parts = {
            i: [np.ones((len(profiles[rows]), 1)), profiles[rows]] for i, rows in self._rows.items()
        }
        mixes = self._by_interval(self._varying, {i: local_triangle(p) for i, p in parts.items()})
        width = max(mix.shape[1] for mix in mixes)
        packed = np.zeros((len(profiles), width))
        for i, rows in self._rows.items():
            packed[rows, : mixes[i].shape[1]] = np.hstack(parts[i]) @ mixes[i]
        shifts = np.repeat(4 * np.sinh(self._rates / 2) ** 2, width)
        solved = self._solved(np.tile(packed + FAINTEST, len(self._rates)), shifts)
        found = {}
        for i, rows in self._rows.items():
            gains = (shifts + (math.pi / self.cells[i]) ** 2) * np.repeat(
                self._weights(i, thinness), width
            )
            is_used = np.arange(len(shifts)) % max(width, 1) < mixes[i].shape[1]
            own = packed[rows, : mixes[i].shape[1]]
            found[i] = np.hstack([own, solved[rows][:, is_used] * gains[is_used]])
        return found

    def _varying(self, i: int, triangles: list[Array]) -> Array:
        """Combinations of the constant and the profiles, which span what those add to it."""
        upper = local_triangle([np.vstack(triangles)])
        if self.cells[i] <= POLYNOMIALS:
            return np.empty((upper.shape[1], 0))
        _, sizes, right = dense.svd(upper[1:, 1:])
        is_kept = sizes > max(self._finest, NOISE * dense.norm(upper[:, 1:]))
        mix = right[is_kept].T / np.maximum(sizes[is_kept], 1.0)
        return np.vstack([-upper[:1, 1:] @ mix / upper[0, 0], mix])

    def _solved(self, columns: Array, shifts: Array) -> Array:
        """Each with the second difference in every interval, plus its own shift."""
        length, last = int(self.cuts[-1]), self.cuts[1:] - 1
        diagonal, beside = np.full(length, 2.0), np.full(length - 1, -1.0)
        for ends in (self.cuts[:-1], last):
            diagonal[ends] += 1 / SIDE_DEPTH - 1
        beside[last[:-1]] = 0.0

        def solve(whole: Array, numbers: slice) -> Array:
            pairs = zip(shifts[numbers], whole.T, strict=True)
            return np.array([lapack.dptsv(diagonal + s, beside, rhs)[2] for s, rhs in pairs]).T

        return map_numbered_columns(self.comm, columns, length, solve, length)

    def _layers(self, i: int) -> list[Array]:
        """The powers of the coordinate, and what decays from either end."""
        cells, places = self.cells[i], self._places(i)
        powers = np.vander((places + 0.5) / cells - 0.5, min(POLYNOMIALS, cells), increasing=True)
        if cells <= POLYNOMIALS:
            return [powers]
        is_used = self._rates * cells > 0.5
        rates = self._rates[is_used]
        scales = self._weights(i, THINNESS)[is_used] * np.sqrt(
            np.expm1(-2 * rates) / np.expm1(-2 * rates * cells)
        )
        layers = (
            np.exp(np.maximum(np.outer(-rates, depths), math.log(FAINTEST))).T * scales
            for depths in (places, cells - 1 - places)
        )
        return [powers, *layers]

    def _ordered(self, i: int, triangles: list[Array]) -> tuple[Array, Array]:
        """(the importance of each new column, the combinations of candidates that give them)."""
        upper, first = local_triangle([np.vstack(triangles)]), min(POLYNOMIALS, self.cells[i])
        importance, mix = np.empty(0), np.empty((0, 0))
        if len(upper) > first:
            _, importance, right = dense.svd(upper[first:, first:])
            is_kept = importance > max(self._finest, NOISE * importance[0], NOISE)
            importance, mix = importance[is_kept], right[is_kept].T / importance[is_kept]
        powers = np.linalg.inv(upper[:first, :first])
        top = np.hstack([powers, -powers @ (upper[:first, first:] @ mix)])
        bottom = np.hstack([np.zeros((len(mix), first)), mix])
        return np.append(np.full(first, np.inf), importance), np.vstack([top, bottom])

    def _projections(self, i: int) -> _Part:
        columns = self._columns[i]
        rising = (self._places(i) + SIDE_DEPTH) / (self.cells[i] - 1 + 2 * SIDE_DEPTH)
        return _Part(
            gram=columns.T @ columns,
            hats=columns.T @ np.array([1 - rising, rising]).T,
            slopes=local_triangle([np.diff(columns, axis=0)]),
            ends=columns[[0, -1]],
        )

    def modes(self, omitted: Array | float, coarser: Modes | None = None) -> Modes:
        """Those that leave out columns of so much importance in all, in each interval."""
        pairs = zip(self.intervals, np.broadcast_to(omitted, len(self.cells)), strict=True)
        counts = np.array(
            [np.count_nonzero(dense.tails(own.importance) > most) for own, most in pairs]
        )
        if coarser:
            counts = np.maximum(counts, np.add(coarser.counts, LEAST_GROWTH))
        roots = [
            [own.root[:count, :count]] for own, count in zip(self.intervals, counts, strict=True)
        ]
        _, sizes, rights = zip(*self.comm.dealt(dense.svd, roots), strict=True)
        hats = [
            right @ own.hats[: len(right)]
            for right, own in zip(rights, self.intervals, strict=True)
        ]
        return Modes([right.T for right in rights], np.concatenate(sizes) ** 2, hats)

    def _weights_of(self, modes: Modes) -> list[tuple[slice, slice, Array, Array]]:
        """For own intervals: (own rows, its modes, the held columns that they mix, how)."""
        starts, found = np.cumsum([0, *modes.counts]), []
        for i, rows in self._rows.items():
            count = len(turn := modes.turns[i])
            mix = self.intervals[i].normaliser[:count, :count] @ turn
            found.append((rows, slice(starts[i], starts[i + 1]), self._columns[i][:, :count], mix))
        return found

    def coordinates(self, modes: Modes, factor: Array) -> Array:
        """Of the projection of some columns, of which each process has its rows."""
        found = np.zeros((len(modes.values), factor.shape[1]))
        for rows, own, columns, mix in self._weights_of(modes):
            found[own] = mix.T @ (columns.T @ factor[rows])
        return self.comm.sum(found)

    def factor(self, modes: Modes, coordinates: Array) -> Array:
        """The reverse. Local."""
        found = np.empty((self._mine.stop - self._mine.start, coordinates.shape[1]), order="F")
        for rows, own, columns, mix in self._weights_of(modes):
            np.matmul((mix @ coordinates[own]).T, columns.T, out=found[rows].T)
        return found


class _Part(NamedTuple):
    """What one process's rows of an interval add to its operators."""

    gram: Array
    hats: Array
    slopes: Array  # the triangular factor of the differences
    ends: Array  # the first row and the last


def _operators(_: int, parts: Sequence[_Part]) -> tuple[Array, Array, Array]:
    """The last three entries of an `Interval`."""
    upper = scipy.linalg.cholesky(sum(part.gram for part in parts), check_finite=False)
    normaliser = lapack.dtrtri(upper)[0]
    slopes = [
        *(part.slopes for part in parts),
        *(after.ends[:1] - before.ends[1:] for before, after in itertools.pairwise(parts)),
        np.array([parts[0].ends[0], parts[-1].ends[1]]) / math.sqrt(SIDE_DEPTH),
    ]
    root = local_triangle([np.vstack(slopes)]) @ normaliser
    return normaliser, root, normaliser.T @ sum(part.hats for part in parts)
