"""Fields that are constant in each box of a partition of the grid: exact, and small."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, Indices, replaced, without
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor.dense import multiply_axes
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Tensor, summed

# For each axis, the ascending indices at which its intervals start, and then its length.
Cuts = tuple[Indices, ...]


@dataclass(frozen=True, eq=False)
class Piecewise:
    """`values` has an entry for each box. Every process has it whole, and all methods are local."""

    cuts: Cuts
    values: Array

    @classmethod
    def uniform(cls, shape: Sequence[int], value: float) -> Piecewise:
        return cls(tuple(np.array([0, n]) for n in shape), np.full((1,) * len(shape), value))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(int(cuts[-1]) for cuts in self.cuts)

    def entries(self, indices: Sequence[Indices]) -> Array:
        """Those on a product of indices."""
        return self.values[np.ix_(*map(interval_of, self.cuts, indices))]

    def on(self, cuts: Cuts) -> Array:
        """The values on the boxes of a finer partition."""
        return self.entries([own[:-1] for own in cuts])

    def total(self) -> float:
        """The sum of its entries."""
        return float(np.sum(self.values * cell_counts(self.cuts)))

    def simplified(self) -> Piecewise:
        """Without the cuts across which nothing changes."""
        cuts, values, axes = [], self.values, range(self.values.ndim)
        for axis, own in enumerate(self.cuts):
            changes = np.delete(values, 0, axis) != np.delete(values, -1, axis)
            is_kept = np.append(True, changes.any(axis=without(axes, axis)))
            values = values.compress(is_kept, axis)
            cuts.append(np.append(own[:-1][is_kept], own[-1]))
        return Piecewise(tuple(cuts), values)

    def beside_nodes(self, axis: int, is_periodic: bool) -> list[Piecewise]:
        """On the nodes of an axis: the cells below, and above. On a wall, both are that inside."""
        cells = self.shape[axis]
        count = cells if is_periodic else cells + 1
        cuts = np.unique(np.clip([self.cuts[axis], self.cuts[axis] + 1], 0, count))
        sides = (
            x % cells if is_periodic else x.clip(0, cells - 1) for x in (cuts[:-1] - 1, cuts[:-1])
        )
        return [
            Piecewise(
                replaced(self.cuts, axis, cuts),
                self.values.take(interval_of(self.cuts[axis], side), axis),
            )
            for side in sides
        ]

    def tensor(self, comm: Comm) -> Tensor:
        """With a column for each interval."""
        factors = tuple(indicators(comm, cuts) for cuts in self.cuts)
        return Tensor(comm, self.shape, self.values.astype(float), factors)

    def slabs(self, comm: Comm) -> Slabs:
        first, *others = self.shape
        values = self.entries([own_indices(comm, first), *map(np.arange, others)])
        return Slabs(comm, self.shape, values.astype(float, copy=False))


# Any field on the cells; and one whose entries are exact, as whole numbers must be.
Map = Piecewise | Term
Mask = Piecewise | Slabs


def interval_of(cuts: Indices, indices: Indices) -> Indices:
    return np.searchsorted(cuts, indices, side="right") - 1


def indicators(comm: Comm, cuts: Indices) -> Array:
    """Own rows of a column for each interval, which is one inside it."""
    intervals = interval_of(cuts, own_indices(comm, int(cuts[-1])))
    return np.equal.outer(np.arange(len(cuts) - 1), intervals).astype(float).T


def averaged(tensor: Tensor, cuts: Cuts) -> Piecewise:
    """Over each box. Collective."""
    pairs = zip(cuts, tensor.factors, strict=True)
    sums = summed(tensor.comm, [indicators(tensor.comm, own).T @ factor for own, factor in pairs])
    return Piecewise(cuts, multiply_axes(tensor.core, sums) / cell_counts(cuts))


def cell_counts(cuts: Cuts) -> Array:
    """Of each box."""
    return functools.reduce(np.multiply.outer, [np.diff(own).astype(float) for own in cuts])


def box_count(cuts: Cuts) -> int:
    return math.prod(len(own) - 1 for own in cuts)


def common_cuts(fields: Sequence[Piecewise]) -> Cuts:
    by_axis = zip(*(field.cuts for field in fields), strict=True)
    return tuple(np.unique(np.concatenate(cuts)) for cuts in by_axis)


def combined(function: Callable[..., Array], *fields: Piecewise) -> Piecewise:
    """A function of the entries."""
    cuts = common_cuts(fields)
    return Piecewise(cuts, function(*(field.on(cuts) for field in fields))).simplified()
