"""Reads maps and fields at chosen cells, so that one formula serves grids, lists and integrals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mpilr.arrays import Array, Indices, along, replaced
from mpilr.grid.axis import Axis
from mpilr.tensor.piecewise import Piecewise, interval_of
from mpilr.values.factors import STREAM_ROWS, Factor, blocks
from mpilr.values.terms import DENSE_ROWS, TermSum

# A material or a mask, on the cells. Reading one that is split over the processes is collective.
CellMap = Piecewise | TermSum
# A point within this share of a cell lies on its surface, so that round-off never decides.
ON_SURFACE = 1e-6


@dataclass(frozen=True)
class Places:
    """A product of `indices`, or with `is_list` one place for each of their entries.

    With `widths`, each index starts a run of that many, over which a field is averaged. No
    `Piecewise` may change within a run.
    """

    indices: tuple[Indices, ...]
    is_list: bool = False
    widths: tuple[Indices, ...] = ()

    @classmethod
    def holding(
        cls, axes: Sequence[Axis], coordinates: Sequence[Array], is_list: bool = False
    ) -> Places:
        """The cells in which points lie; on a surface, the upper one."""
        cells = (
            np.clip(np.floor(axis.nodes.position(x) + ON_SURFACE), 0, axis.cells - 1).astype(int)
            for axis, x in zip(axes, coordinates, strict=True)
        )
        return cls(tuple(cells), is_list)

    @property
    def shape(self) -> tuple[int, ...]:
        lengths = tuple(map(len, self.indices))
        return lengths[:1] if self.is_list else lengths

    def moved(self, axis: int, indices: Indices) -> Places:
        return replace(self, indices=replaced(self.indices, axis, indices))

    def spread(self, vector: Array, axis: int) -> Array:
        """What has an entry for each index of one axis, shaped to go with what is read."""
        return vector if self.is_list else along(vector, axis, len(self.indices))

    def inside(self, mask: CellMap | None) -> Array:
        return np.zeros(self.shape, bool) if mask is None else self.read(mask) > 0.5

    def read(self, source: CellMap) -> Array:
        if self.is_list:
            return self._listed(source)
        if isinstance(source, Piecewise):
            return source.entries(self.indices)
        if all(widths.max() == 1 for widths in self.widths):
            return source.block(self.indices)
        step = DENSE_ROWS if source.is_dense else STREAM_ROWS
        return source.product(
            lambda factor, a: _means(factor, self.indices[a], self.widths[a], step), self.indices
        )

    def _listed(self, source: CellMap) -> Array:
        if isinstance(source, Piecewise):
            return source.values[tuple(map(interval_of, source.cuts, self.indices))]
        if not source.is_dense:
            return source.at([p.at(i) for p, i in zip(source.points, self.indices, strict=True)])
        wanted, places = zip(
            *(np.unique(i, return_inverse=True) for i in self.indices), strict=True
        )
        return source.block(wanted)[places]


def _means(factor: Factor, starts: Indices, widths: Indices, step: int) -> Array:
    """Of the rows in each run."""
    ends, sums = np.cumsum(widths), None
    for members in blocks(int(ends[-1]), step):
        runs = np.searchsorted(ends, members, side="right")
        rows = factor.rows(members + (starts + widths - ends)[runs])
        if sums is None:
            sums = np.zeros((len(starts), rows.shape[1]))
        present, first = np.unique(runs, return_index=True)
        sums[present] += np.add.reduceat(rows, first)
    assert sums is not None
    return sums / widths[:, None]


class Corner(NamedTuple):
    sides: tuple[int, ...]  # for each axis: 0 below the point, 1 above
    key: Any  # picks it out of what was read at `Corners.places`
    weight: Array  # in linear interpolation


class Corners:
    """The centres around each point of a product of coordinates, or of a list."""

    def __init__(self, axes: Sequence[Axis], coordinates: Sequence[Array], is_list: bool) -> None:
        brackets = [axis.centres.bracket(x) for axis, x in zip(axes, coordinates, strict=True)]
        self._sides = list(itertools.product((0, 1), repeat=len(axes)))
        self._keys: list[Any]
        if is_list:
            count = len(coordinates[0])
            indices = [
                np.concatenate([bracket[sides[a]] for sides in self._sides])
                for a, bracket in enumerate(brackets)
            ]
            self._keys = [slice(k * count, (k + 1) * count) for k in range(len(self._sides))]
        else:
            indices = [np.union1d(lower, upper) for lower, upper, _ in brackets]
            rows = [np.searchsorted(indices[a], bracket[:2]) for a, bracket in enumerate(brackets)]
            self._keys = [np.ix_(*chosen) for chosen in itertools.product(*rows)]
        self.places = Places(tuple(indices), is_list)
        # For each axis, how far the point lies from the centre below, in cells.
        self.fractions = [self.places.spread(bracket[2], a) for a, bracket in enumerate(brackets)]

    def __iter__(self) -> Iterator[Corner]:
        for sides, key in zip(self._sides, self._keys, strict=True):
            shares = (f if side else 1 - f for f, side in zip(self.fractions, sides, strict=True))
            yield Corner(sides, key, np.asarray(math.prod(shares)))
