"""Integrals of a velocity, from its cores alone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.grid.axis import face_name
from mpilr.operators.stencil import weighted_product
from mpilr.parallel.rows import own_indices, take_rows
from mpilr.tensor import dense
from mpilr.tensor.tucker import summed


class Integrals:
    """Construction is collective, and the methods are local."""

    def __init__(self, space: FlowSpace) -> None:
        comm, self._modes = space.comm, space.modes
        self._axes = [modes.line.axis for modes in space.modes]
        self._ends, squares, sums = list[Array](), [], []
        for axis, modes in zip(self._axes, space.modes, strict=True):
            count = modes.line.nodes
            weights = axis.nodes.weights(own_indices(comm, count)) / axis.step
            squares.append(weighted_product(modes.nodes, weights, modes.nodes))
            sums.append(modes.nodes.sum(axis=0) / math.sqrt(count))
            (ends,) = take_rows(comm, [(modes.nodes, count, np.array([0, count - 1]))])
            self._ends.append(ends[[0, 0]] if axis.periodic else ends)
        self._squares, self._sums = summed(comm, squares), summed(comm, sums)
        self._cell_volume = math.prod(axis.step for axis in self._axes)

    def _across(self, core: Array, c: int, rows: Array) -> Array:
        """Its constant part along the other axes, times those rows along its own."""
        constants = [modes.constant[None] for modes in self._modes]
        return dense.multiply_axes(core, replaced(constants, c, rows)).ravel()

    def means(self, velocity: Sequence[Array]) -> Array:
        """The constant part of each component, in the 2-norm."""
        parts = (self._across(core, c, self._sums[c][None]) for c, core in enumerate(velocity))
        return np.concatenate(list(parts))

    def fluxes(self, velocity: Sequence[Array]) -> dict[str, float]:
        """Out through each face, by its name."""
        fluxes, cells = dict[str, float](), math.prod(axis.cells for axis in self._axes)
        for c, (core, axis) in enumerate(zip(velocity, self._axes, strict=True)):
            scale = math.sqrt(cells / axis.cells) * self._cell_volume / axis.step
            low, high = scale * self._across(core, c, self._ends[c])
            fluxes |= {face_name(c, 0): -low, face_name(c, 1): high}
        return fluxes

    def square(self, velocity: Sequence[Array]) -> float:
        """That of the speed."""
        parts = (
            np.vdot(x, dense.multiply_axis(x, self._squares[c], c)) for c, x in enumerate(velocity)
        )
        return self._cell_volume * math.fsum(parts)
