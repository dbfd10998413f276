"""Fields in the modes of the boxes, and on their sides."""

from __future__ import annotations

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

    def along(self, axes: Sequence[int]) -> list[tuple[int, BlockDiagonal]]:
        return list(enumerate([self.own[axes[0]], *(self.whole[axis] for axis in axes[1:])]))

    def times(self, array: Array, axes: Sequence[int]) -> Array:
        """Own rows, from a whole array whose leading axes are those."""
        for place, matrix in reversed(self.along(axes)):
            array = matrix.times(array, place)
        return array

    def transposed_times(self, part: Array, axes: Sequence[int]) -> Array:
        """This process's share of the whole."""
        for place, matrix in self.along(axes):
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

    def to_corners(self, vector: Array, along: int | None = None) -> Array:
        """This process's share of its products with the linear functions across all axes but one.

        Along that axis it stays in modes, so the sides across it have no part in that.
        """
        total = np.zeros(
            [self.shape[a] if a == along else 2 * len(self.modes[a].turns) for a in self.axes]
        )
        for axis, part in enumerate(self.parts(vector)):
            if axis != along:
                rows, matrices = self._linear_functions(axis, along)
                for place, matrix in matrices:
                    part = matrix.transposed_times(part, place)
                np.moveaxis(total, axis, -1)[rows] += part
        return total

    def add_from_corners(self, vector: Array, corners: Array, along: int | None = None) -> None:
        """The transpose, from a whole array."""
        for axis, part in enumerate(self.parts(vector)):
            if axis != along:
                rows, matrices = self._linear_functions(axis, along)
                values = np.moveaxis(corners, axis, -1)[rows]
                for place, matrix in reversed(matrices):
                    values = matrix.times(values, place)
                part += values

    def _linear_functions(
        self, across: int, along: int | None
    ) -> tuple[slice, list[tuple[int, BlockDiagonal]]]:
        """For the sides across an axis: (own rows if the first stays in modes, the matrices)."""
        axes = without(self.axes, across)
        matrices = [pair for pair in self._hats.along(axes) if axes[pair[0]] != along]
        return self.rows[axes[0]] if axes[0] == along else slice(None), matrices

    def column_amplitudes(self, core: Array) -> list[Array]:
        """For each axis, how much of a field each column of the bases holds. Collective."""
        whole, squares = gathered(self.comm, core), []
        for axis, modes in enumerate(self.modes):
            part = core if axis else whole[:, self.rows[1]]
            turned = BlockDiagonal(modes.turns).times(part, axis)
            squares.append(np.square(turned, out=turned).sum(axis=without(self.axes, axis)))
        return list(map(np.sqrt, summed(self.comm, squares)))

    def moved(
        self, other: BoxSpace, transfers: Sequence[Sequence[Array]], vector: Array, core: Array
    ) -> tuple[Array, Array]:
        """A vector and a core of another space, by a matrix for each interval. Collective."""
        transfer = Product(self.comm, transfers)
        parts = [
            transfer.times(gathered(self.comm, part), without(self.axes, axis))
            for axis, part in enumerate(other.parts(vector))
        ]
        return self.vector(parts), transfer.times(gathered(self.comm, core), self.axes)
