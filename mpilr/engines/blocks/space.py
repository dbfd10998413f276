"""Fields in the modes of the boxes, and on their sides."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, without
from mpilr.engines.blocks.bases import Modes
from mpilr.linear.block_diagonal import BlockDiagonal
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor.tucker import summed


class Product:
    """A block-diagonal matrix for each axis, for arrays whose first axis is split. Local."""

    def __init__(self, comm: Comm, blocks: Sequence[Sequence[Array]]) -> None:
        self.whole = list(map(BlockDiagonal, blocks))
        self.own = [BlockDiagonal(own, own_rows(comm, sum(map(len, own)))) for own in blocks[:2]]

    def _along(self, axes: Sequence[int]) -> list[tuple[int, BlockDiagonal]]:
        return list(enumerate([self.own[axes[0]], *(self.whole[axis] for axis in axes[1:])]))

    def times(self, array: Array, axes: Sequence[int]) -> Array:
        """Own rows, from a whole array whose leading axes are those."""
        for place, matrix in reversed(self._along(axes)):
            array = matrix.times(array, place)
        return array

    def transposed_times(self, part: Array, axes: Sequence[int]) -> Array:
        """This process's share of the whole."""
        for place, matrix in self._along(axes):
            part = matrix.transposed_times(part, place)
        return part


class BoxSpace:
    """A *core* has the amplitudes of the products of modes, with its first axis split.

    A *vector* has the sides across each axis in turn. Such a `part` has the modes of the other
    axes, the first of them split, and then the two sides of each interval. Methods are local unless
    they say otherwise.
    """

    def __init__(self, comm: Comm, modes: Sequence[Modes]) -> None:
        self.comm, self.modes, self.axes = comm, modes, tuple(range(len(modes)))
        self.shape = tuple(len(own.values) for own in modes)
        self.rows = [own_rows(comm, count) for count in self.shape]
        self._intervals = [own.intervals for own in modes]
        self._hats = Product(comm, [own.hats for own in modes])
        self._constants = Product(comm, [[h.sum(axis=1)[:, None] for h in m.hats] for m in modes])
        self.part_shapes = [
            (*self._own_shape(without(self.axes, a)), 2 * len(modes[a].turns)) for a in self.axes
        ]
        self._ends = np.cumsum(list(map(math.prod, self.part_shapes)))

    def _own_shape(self, axes: Sequence[int]) -> tuple[int, ...]:
        rows = self.rows[axes[0]]
        return rows.stop - rows.start, *(self.shape[axis] for axis in axes[1:])

    def zeros(self) -> Array:
        return np.zeros(self._ends[-1])

    def parts(self, vector: Array) -> list[Array]:
        """Views."""
        pairs = zip(np.split(vector, self._ends[:-1]), self.part_shapes, strict=True)
        return [part.reshape(shape) for part, shape in pairs]

    def vector(self, parts: Sequence[Array]) -> Array:
        vector = np.empty(self._ends[-1])
        for view, part in zip(self.parts(vector), parts, strict=True):
            view[...] = part
        return vector

    def by_mode(self, values: Array, across: int | None = None) -> Array:
        """Each box's value at all its modes: as a core, or with the boxes `across` an axis last."""
        axes = self.axes if across is None else without(self.axes, across)
        values = values if across is None else np.moveaxis(values, across, -1)
        for place, axis in reversed(list(enumerate(axes))):
            rows = slice(None) if place else self.rows[axis]
            values = values.take(self._intervals[axis][rows], place)
        return values

    def by_side(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """The same as a vector, from the values of the low and the high sides across each axis."""
        vector = np.empty(self._ends[-1])
        for axis, (part, pair) in enumerate(zip(self.parts(vector), pairs, strict=True)):
            part[..., 0::2], part[..., 1::2] = (self.by_mode(values, axis) for values in pair)
        return vector

    def uniform_core(self, values: Array) -> Array:
        """Of the field that has one value in each box."""
        return self._constants.times(values, self.axes)

    def box_sums(self, core: Array) -> Array:
        """Of a field, over the cells of each box. Collective."""
        return self.comm.sum(self._constants.transposed_times(core, self.axes))

    def uniform_sides(self, values: Array) -> Array:
        """The vector that has one value on all sides of each box."""
        sides = (np.moveaxis(values, a, -1).repeat(2, -1) for a in self.axes)
        return self.vector(
            [self._constants.times(x, without(self.axes, a)) for a, x in enumerate(sides)]
        )

    def side_sums(self, vector: Array) -> list[tuple[Array, Array]]:
        """For each axis, the sums over the low and over the high side of each box. Collective."""
        shares = [
            self._constants.transposed_times(part, without(self.axes, axis))
            for axis, part in enumerate(self.parts(vector))
        ]
        return [
            (np.moveaxis(sums[..., 0::2], -1, axis), np.moveaxis(sums[..., 1::2], -1, axis))
            for axis, sums in enumerate(summed(self.comm, shares))
        ]

    def surface_sums(self, vector: Array) -> Array:
        """Over all sides of each box. Collective."""
        return np.sum(self.side_sums(vector), axis=(0, 1))

    def to_corners(self, vector: Array) -> Array:
        """Its products with the multilinear functions of each box. Collective."""
        shares = (
            np.moveaxis(self._hats.transposed_times(part, without(self.axes, axis)), -1, axis)
            for axis, part in enumerate(self.parts(vector))
        )
        return self.comm.sum(functools.reduce(np.add, shares))

    def add_from_corners(self, vector: Array, corners: Array) -> None:
        for axis, part in enumerate(self.parts(vector)):
            part += self._hats.times(np.moveaxis(corners, axis, -1), without(self.axes, axis))

    def column_amplitudes(self, core: Array) -> list[Array]:
        """For each axis, how much of a field each column of the bases holds. Collective."""
        whole, squares = gathered(self.comm, core), []
        for axis, modes in enumerate(self.modes):
            part = core if axis else whole[:, self.rows[1]]
            turned = BlockDiagonal(modes.turns).times(part, axis)
            squares.append(np.square(turned, out=turned).sum(axis=without(self.axes, axis)))
        return list(map(np.sqrt, summed(self.comm, squares)))

    def refined(self, coarser: BoxSpace, vector: Array, core: Array) -> tuple[Array, Array]:
        """A vector and a core of a space with fewer modes, in this one. Collective."""
        pairs = zip(self.modes, coarser.modes, strict=True)
        transfer = Product(self.comm, [new.transfers(old) for new, old in pairs])
        parts = [
            transfer.times(gathered(self.comm, part), without(self.axes, axis))
            for axis, part in enumerate(coarser.parts(vector))
        ]
        return self.vector(parts), transfer.times(gathered(self.comm, core), self.axes)
