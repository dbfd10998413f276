"""Operations along one axis of a stored field, done only for the rows that are asked for."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mpilr.arrays import Array, Indices, spans
from mpilr.grid import stencils
from mpilr.grid.axis import Points

STREAM_ROWS = 2**14
RUNNING_SUM_ROWS = 2**7


class Factor(Protocol):
    @property
    def points(self) -> Points: ...

    def rows(self, indices: Indices) -> Array: ...


def blocks(count: int, step: int = STREAM_ROWS) -> Iterator[Indices]:
    """All indices of an axis, a few at a time."""
    return (np.arange(span.start, span.stop) for span in spans(count, step))


def moved(factor: Factor, points: Points) -> Factor:
    """The factor on other points, by linear interpolation."""
    return factor if points == factor.points else _Moved(factor, points)


def base(factor: Factor) -> Factor:
    """The one whose rows the operations start from."""
    return base(factor.source) if isinstance(factor, OPERATIONS) else factor


def rebased(factor: Factor, rows: Callable[[Indices], Array]) -> Factor:
    """The same operations, on other `rows` than those of the stored factor."""
    if isinstance(factor, OPERATIONS):
        return replace(factor, source=rebased(factor.source, rows))
    return Given(rows, factor.points)


@dataclass(frozen=True)
class Given:
    read: Callable[[Indices], Array]
    points: Points

    def rows(self, indices: Indices) -> Array:
        return self.read(indices)


@dataclass(frozen=True)
class _Moved:
    source: Factor
    points: Points

    def rows(self, indices: Indices) -> Array:
        return self.source.points.interpolate(self.source.rows, self.points.at(indices))


@dataclass(frozen=True)
class Derivative:
    """Central differences: from nodes to centres, or from centres to nodes.

    A wall node has no centre beyond it. `walls` has, for each end, the weights of the nearest
    centres in the outward derivative; None extrapolates.
    """

    source: Factor
    walls: Sequence[Array | None] = (None, None)

    @property
    def points(self) -> Points:
        axis = self.source.points.axis
        return axis.nodes if self.source.points.offset else axis.centres

    def rows(self, indices: Indices) -> Array:
        if not self.points.has_walls:
            return self._central(indices)
        axis = self.points.axis
        result = self._central(np.clip(indices, 1, axis.cells - 1))
        for side, given in enumerate(self.walls):
            weights = stencils.extrapolated(axis) if given is None else given
            if (on_wall := indices == side * axis.cells).any():
                nearest = np.arange(len(weights))
                rows = self.source.rows(axis.cells - 1 - nearest if side else nearest)
                result[on_wall] = (2 * side - 1) * weights @ rows
        return result

    def _central(self, indices: Indices) -> Array:
        source = self.source.points
        lower = indices - 1 if source.offset else indices
        below, above = np.split(
            self.source.rows(np.concatenate([lower, lower + 1]) % source.count), 2
        )
        return (above - below) / source.axis.step


@dataclass(frozen=True)
class OnWall:
    """The one row of a face's factor, on that end of the nodes; zero on the others."""

    source: Factor
    side: int

    @property
    def points(self) -> Points:
        return self.source.points.axis.nodes

    def rows(self, indices: Indices) -> Array:
        is_wall = indices == self.side * self.points.axis.cells
        return is_wall[:, None] * self.source.rows(np.zeros(1, int))


@dataclass(frozen=True)
class Integral:
    """The integral from the low end, by the midpoint rule, on the nodes. It is never periodic."""

    source: Factor  # on centres

    @property
    def points(self) -> Points:
        return replace(self.source.points.axis, periodic=False).nodes

    @functools.cached_property
    def _running_sums(self) -> Array:
        sums = [
            np.add.reduceat(self.source.rows(indices), np.arange(0, len(indices), RUNNING_SUM_ROWS))
            for indices in blocks(self.source.points.count)
        ]
        return np.cumsum(np.concatenate([np.zeros_like(sums[0][:1]), *sums]), axis=0)

    def rows(self, indices: Indices) -> Array:
        groups, within = np.divmod(indices, RUNNING_SUM_ROWS)
        result = self._running_sums[groups]
        needed, places = np.unique(groups, return_inverse=True)
        for part in spans(len(needed), STREAM_ROWS // RUNNING_SUM_ROWS):
            cells = needed[part, None] * RUNNING_SUM_ROWS + np.arange(RUNNING_SUM_ROWS)
            rows = self.source.rows(np.minimum(cells, self.source.points.count - 1).ravel())
            partial = np.cumsum(rows.reshape(*cells.shape, -1), axis=1)
            mine = (places >= part.start) & (places < part.stop) & (within > 0)
            result[mine] += partial[places[mine] - part.start, within[mine] - 1]
        return result * self.points.axis.step


OPERATIONS = (_Moved, Derivative, Integral, OnWall)
