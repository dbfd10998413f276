"""For each interval of an axis, a few orthonormal columns, and the modes in them.

An SVD orders the candidates by importance, so the bases of every accuracy are the leading columns
of one set. The long columns are then touched only to project the data and to form the answer.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from mpilr.arrays import Array, Indices
from mpilr.engines.blocks.candidates import (
    NOISE,
    POLYNOMIALS,
    Candidates,
    Intervals,
    finest_importance,
)
from mpilr.engines.blocks.network import SIDE_DEPTH
from mpilr.parallel.comm import SERIAL
from mpilr.parallel.tsqr import local_triangle
from mpilr.tensor import dense
from mpilr.tensor.stream import gaussian

# The responses to the data are mixed at random into so many columns, or more if they fill them.
MIXED_COLUMNS, FILLED = 128, 0.85
# Each finer basis has at least so many more columns, so that a change can show.
LEAST_GROWTH = 2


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

    def __init__(self, along: Intervals, columns: dict[int, list[Array]], finest: float) -> None:
        """From blocks of `columns` for own intervals, the powers first. They are used up."""
        self._along, self.comm, self.cells, self._finest = along, along.comm, along.cells, finest
        chosen = along.each(self._ordered, {i: local_triangle(x) for i, x in columns.items()})
        self._columns = {i: np.hstack(columns.pop(i)) @ chosen[i][1] for i in along.rows}
        found = along.each(_operators, {i: self._projections(i) for i in along.rows})
        self.intervals = [Interval(own[0], *rest) for own, rest in zip(chosen, found, strict=True)]

    @classmethod
    def of(cls, candidates: Candidates, profiles: Array) -> IntervalBases:
        """For the layers at the intervals' ends, and the responses to the data's `profiles`."""
        along, finest = candidates.intervals, finest_importance(candidates.tolerance)
        responses, width = candidates.responses(profiles), MIXED_COLUMNS
        while True:
            columns = {i: candidates.layers(i) for i in along.rows}
            for i, own in responses.items():
                columns[i].append(_mixed(own, width))
            bases = cls(along, columns, finest)
            if not profiles.shape[1] or bases.counts(0.0).max() < FILLED * width:
                return bases
            width *= 4

    def _ordered(self, i: int, triangles: list[Array]) -> tuple[Array, Array]:
        """(the importance of each new column, the combinations of candidates that give them)."""
        upper, first = local_triangle([np.vstack(triangles)]), min(POLYNOMIALS, self.cells[i])
        importance, mix = np.empty(0), np.empty((upper.shape[1] - first, 0))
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
        rising = (self._along.places(i) + SIDE_DEPTH) / (self.cells[i] - 1 + 2 * SIDE_DEPTH)
        return _Part(
            gram=columns.T @ columns,
            hats=columns.T @ np.array([1 - rising, rising]).T,
            slopes=local_triangle([np.diff(columns, axis=0)]),
            ends=columns[[0, -1]],
        )

    def counts(self, omitted: Array | float) -> Indices:
        """For each interval, the columns after which so much importance is left out."""
        pairs = zip(self.intervals, np.broadcast_to(omitted, len(self.cells)), strict=True)
        return np.array([np.count_nonzero(dense.tails(x.importance) > most) for x, most in pairs])

    def modes(self, omitted: Array | float, coarser: Modes | None = None) -> Modes:
        counts = self.counts(omitted)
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
        for i, rows in self._along.rows.items():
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

    def transfers(self, modes: Modes, other: IntervalBases, its_modes: Modes) -> list[Array]:
        """For each interval, the matrix that projects coordinates from other bases to these."""
        whole = self.coordinates(modes, other.factor(its_modes, np.eye(len(its_modes.values))))
        rows = np.split(whole, np.cumsum(modes.counts)[:-1])
        return [own[:, its_modes.intervals == i] for i, own in enumerate(rows)]

    def factor(self, modes: Modes, coordinates: Array) -> Array:
        """The reverse. Local."""
        found = np.empty(
            (self._along.mine.stop - self._along.mine.start, coordinates.shape[1]), order="F"
        )
        for rows, own, columns, mix in self._weights_of(modes):
            np.matmul((mix @ coordinates[own]).T, columns.T, out=found[rows].T)
        return found


def _mixed(columns: Array, width: int) -> Array:
    """Random combinations with about the same singular values, as far as they go."""
    if columns.shape[1] <= width:
        return columns
    return columns @ (gaussian(SERIAL, columns.shape[1], width, [0]) / math.sqrt(width))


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
