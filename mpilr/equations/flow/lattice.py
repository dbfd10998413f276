"""The cells and nodes on which the geometry of solids is worked out."""

from __future__ import annotations

import numpy as np

from mpilr.arrays import Array, Indices, along, replaced
from mpilr.equations.maps import Maps
from mpilr.grid.axis import Axis
from mpilr.parallel.comm import SERIAL
from mpilr.parallel.halo import neighbouring
from mpilr.parallel.rows import own_indices
from mpilr.tensor.bodies import next_to
from mpilr.tensor.piecewise import Cuts, Mask, Piecewise
from mpilr.tensor.slabs import Slabs, own_values

# A point's equation is the same as the next one's, from so many cells beyond a surface.
REACH = 2


class Lattice:
    """The whole grid; or for boxes a small one, in which a cell stands for each run of like cells.

    Arrays have own planes. They lie on the cells, or on the nodes of a component `c`.
    All is collective.
    """

    def __init__(self, maps: Maps, axes: tuple[Axis, ...], owner: Mask) -> None:
        self._maps, self.axes, self.comm = maps, axes, maps.comm
        self._cuts: Cuts = ()
        self.cells = tuple(axis.cells for axis in axes)
        if isinstance(owner, Piecewise) and not maps.is_whole_grid:
            around = (np.add.outer(own, np.arange(-REACH, REACH + 1)) for own in owner.cuts)
            self._cuts = tuple(map(np.unique, map(np.clip, around, [0] * len(axes), self.cells)))
            self.comm, self.cells = SERIAL, tuple(len(own) - 1 for own in self._cuts)

    def shape(self, c: int | None) -> tuple[int, ...]:
        if c is None or self.axes[c].periodic:
            return self.cells
        return replaced(self.cells, c, self.cells[c] + 1)

    def values(self, mask: Mask) -> Indices:
        """Of whole numbers on the cells."""
        if self._cuts and isinstance(mask, Piecewise):
            return mask.on(self._cuts).astype(np.int32)
        return own_values(self._maps.term(mask)).astype(np.int32)

    def field(self, values: Array, c: int | None = None) -> Mask:
        """The reverse, on the true grid."""
        if not (cuts := self._cuts):
            return Slabs(self.comm, self.shape(c), values.astype(float))
        if c is not None and not self.axes[c].periodic:
            cuts = replaced(cuts, c, np.append(cuts[c], cuts[c][-1] + 1))
        return Piecewise(cuts, values.astype(float)).simplified()

    def indices(self, axis: int, c: int | None) -> Indices:
        """Own ones along an axis."""
        length = self.shape(c)[axis]
        return np.arange(length) if axis else own_indices(self.comm, length)

    def positions(self, c: int | None) -> list[Array]:
        """In cells from the box's corner, shaped to broadcast."""
        axes = range(len(self.axes))
        return [along(self.indices(a, c) + (0.0 if a == c else 0.5), a, len(axes)) for a in axes]

    def is_end(self, axis: int, side: int, c: int | None = None) -> Array:
        """Whether points are the first or the last along an axis, shaped to broadcast."""
        end = side * (self.shape(c)[axis] - 1)
        return along(self.indices(axis, c) == end, axis, len(self.axes))

    def sides(self, cells: Array, c: int) -> list[Array]:
        """The cells below and above each node. At a face of the box, both are the one inside."""
        nodes, count = self.indices(c, c), self.cells[c]
        rows = [x if self.axes[c].periodic else x.clip(0, count - 1) for x in (nodes - 1, nodes)]
        return [self._taken(cells, c, own, count) for own in rows]

    def faces(self, nodes: Array, c: int) -> list[Array]:
        """The nodes below and above each cell."""
        cells = self.indices(c, None)
        return [self._taken(nodes, c, rows, self.shape(c)[c]) for rows in (cells, cells + 1)]

    def next_to(self, values: Array, c: int | None, axis: int, step: int) -> Array:
        """The neighbour's value, or zero beyond a face of the box."""
        return next_to(self.comm, self.shape(c)[0], values, axis, step, self.axes[axis].periodic)

    def _taken(self, values: Array, axis: int, rows: Indices, length: int) -> Array:
        if axis:
            return values.take(rows % length, axis)
        return neighbouring(self.comm, values, rows, length).astype(values.dtype)
