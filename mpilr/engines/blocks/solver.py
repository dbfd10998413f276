"""Conjugate gradients for the sides of the boxes, in one set of modes."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, along
from mpilr.engines.blocks.corners import Corners, Edges
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.sides import SideSystem
from mpilr.engines.blocks.space import BoxSpace
from mpilr.linear.krylov import MOST_ITERATIONS, conjugate_gradient_steps
from mpilr.operators.coefficients import quotient
from mpilr.tensor.tucker import summed

# By the number of axes. In 3D the coarse problems overlap, so each counts for less.
COARSE_WEIGHT = {2: 1.0, 3: 0.33}


class Sizes(NamedTuple):
    """Of an answer, or of its errors."""

    field: float  # in the 2-norm, less its mean
    flux: float  # the sum of all that enters or leaves


class BoxSolver:
    """The preconditioner adds the inverses of the chains, the corners and the edges. Collective."""

    def __init__(self, corners: Corners, space: BoxSpace) -> None:
        network = corners.network
        self.corners, self.space, self.comm = corners, space, space.comm
        self.system = SideSystem(network, space)
        axes = space.axes if len(space.axes) == 3 else ()
        self._edges = [Edges(network, space, axis) for axis in axes]
        self._volumes = space.by_side([(_depths(network, axis),) * 2 for axis in space.axes])
        self._errors = Sizes(0.0, 0.0)

    def correction(self, residual: Array, shares: Sizes, sizes: Sizes) -> tuple[Array, bool]:
        """(the change of the sides, whether its errors came below those shares of the sizes).

        A size of zero stands for that of the first error. The residual is overwritten.
        """
        change = self.space.zeros()
        steps = conjugate_gradient_steps(
            self.comm, self.system.apply, self._precondition, change, residual
        )
        for _ in itertools.islice(steps, MOST_ITERATIONS):
            errors = self._errors
            sizes = Sizes(sizes.field or errors.field, sizes.flux or errors.flux)
            if self.comm.broadcast(bool(np.less_equal(errors, np.multiply(shares, sizes)).all())):
                return change, True
        return change, False

    def _precondition(self, residual: Array) -> tuple[Array, float]:
        space, smoothed = self.space, self.system.along_chains(residual)
        axes = [edges.axis for edges in self._edges]
        shares = [space.to_corners(residual, axis) for axis in (None, *axes)]
        on_corners, *on_edges = summed(self.comm, shares)
        own = self.comm.allgather(list(map(Edges.solve, self._edges, on_edges))) if axes else []
        weight = COARSE_WEIGHT[len(space.axes)]
        space.add_from_corners(smoothed, weight * self.corners.solve(on_corners))
        for axis, parts in zip(axes, zip(*own, strict=True), strict=True):
            space.add_from_corners(smoothed, weight * np.concatenate(parts, axis), axis)
        mine = np.array([residual @ smoothed, smoothed @ (self._volumes * smoothed)])
        product, squares = self.comm.sum(mine)
        self._errors = Sizes(math.sqrt(squares), float(np.abs(_by_box(on_corners)).sum()))
        return smoothed, product


def _depths(network: Network, axis: int) -> Array:
    """The cells that a side of each box stands for. A shift lets its errors reach less far."""
    ndim, step = len(network.axes), network.axes[axis].step
    shares = along(np.diff(network.cuts[axis]) / (2 * ndim), axis, ndim)
    reaches = np.sqrt(quotient(network.conductivity[axis], network.shift)) / step
    return np.where(network.shift > 0, np.minimum(shares, 1 + reaches / 2), shares)


def _by_box(corners: Array) -> Array:
    halves = [size for count in corners.shape for size in (count // 2, 2)]
    return corners.reshape(halves).sum(axis=tuple(range(1, len(halves), 2)))
