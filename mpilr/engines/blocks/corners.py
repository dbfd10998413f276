"""The coarse problem: functions that are multilinear in each box. All is local.

Neighbours share a corner's value unless a contact or a high contrast parts them, so a body that
barely touches another keeps a level of its own.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpilr.arrays import Array, Indices, along, replaced
from mpilr.engines.blocks.network import Network
from mpilr.equations.scalar.pores import FIRST_PORE
from mpilr.linear.libraries import factorised

# Neighbours whose conductivities differ by more than this factor have their own corners.
ALIKE = 30.0
# What a slope across a single cell counts for. The cell cannot show it, but the matrix needs it.
SINGLE_CELL_SLOPE = 1e-3


class Corners:
    """An array of corners has two entries for each interval, along every axis."""

    def __init__(self, network: Network) -> None:
        self.network, self.axes = network, range(len(network.axes))
        self.shape = tuple(2 * count for count in network.labels.shape)
        self._unknowns = self._shared()
        self._count = int(self._unknowns.max()) + 1
        self._inverse = factorised(
            self._matrix(), diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )

    def solve(self, loads: Array) -> Array:
        return self._inverse(np.bincount(self._unknowns, loads.ravel()))[self._unknowns].reshape(
            self.shape
        )

    def _shared(self) -> Indices:
        """The unknown of each corner of each box."""
        network, numbers = self.network, np.arange(np.prod(self.shape)).reshape(self.shape)
        starts, ends = [], []
        for axis in self.axes:
            is_joined = (network.links[axis] > 0) & (network.contacts[axis] == 0)
            for own in network.conductivity:
                other = np.roll(own, -1, axis)
                is_joined &= np.maximum(own, other) <= ALIKE * np.minimum(own, other)
            is_joined = self._on_sides(is_joined, axis)
            high = replaced([slice(None)] * numbers.ndim, axis, slice(1, None, 2))
            starts.append(numbers[high][is_joined])
            ends.append(np.roll(numbers, -1, axis)[high][is_joined])
        pairs = np.concatenate(starts), np.concatenate(ends)
        graph = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (numbers.size,) * 2)
        return csgraph.connected_components(graph, directed=False)[1]

    def _on_sides(self, values: Array, axis: int | None) -> Array:
        """From the boxes to the corners, along all axes but one."""
        for other in self.axes:
            values = values if other == axis else values.repeat(2, other)
        return values

    def _matrix(self) -> sparse.sparray:
        network, size = self.network, self._unknowns.size
        unknowns = self._unknowns.reshape(self.shape)
        masses = [_mass(np.diff(cuts), network.widths(a)) for a, cuts in enumerate(network.cuts)]

        def picking(places: Indices) -> sparse.sparray:
            entries = np.ones(places.size), places.ravel(), np.arange(places.size + 1)
            return sparse.csr_array(entries, (places.size, self._count))

        matrix = sparse.csr_array((self._count, self._count))
        for axis, line in enumerate(network.axes):
            low, high = (
                unknowns.take(np.arange(side, self.shape[axis], 2), axis) for side in (0, 1)
            )
            mass = _kronecker(replaced(masses, axis, sparse.eye_array(low.shape[axis])))
            length = along(network.widths(axis) * line.step**2, axis, len(self.axes))
            # Differences come first, so that a link between shared corners is exactly nothing.
            for difference, conductance in (
                (picking(high) - picking(low), network.conductivity[axis] / length),
                (picking(np.roll(low, -1, axis)) - picking(high), network.links[axis]),
                *zip(map(picking, (low, high)), network.grounds[axis], strict=True),
            ):
                weighted = difference * self._on_sides(conductance, axis).reshape(-1, 1)
                matrix += difference.T @ (mass @ sparse.csr_array(weighted))
        if network.shift.any():
            weighted = picking(unknowns) * self._on_sides(network.shift, None).reshape(size, 1)
            matrix += picking(unknowns).T @ (_kronecker(masses) @ sparse.csr_array(weighted))
        return matrix + sparse.diags_array(self._ties(matrix.diagonal()))

    def _ties(self, diagonal: Array) -> Array:
        """To zero: for one corner of each pore, and for all that nothing conducts to."""
        labels, first = np.unique(self._on_sides(self.network.labels, None), return_index=True)
        tied = self._unknowns[first[labels >= FIRST_PORE]]
        ties = np.where(diagonal > 0, 0.0, 1.0)
        ties[tied] += diagonal[tied]
        return ties


def _mass(cells: Indices, widths: Array) -> sparse.sparray:
    """The products of the two linear functions of each interval."""
    spread = np.maximum(cells * (cells**2.0 - 1) / (12 * widths**2), SINGLE_CELL_SLOPE)
    beside = np.column_stack([cells / 4 - spread, np.zeros(len(cells))]).ravel()[:-1]
    return sparse.diags_array(
        [beside, np.repeat(cells / 4 + spread, 2), beside], offsets=[-1, 0, 1]
    )


def _kronecker(matrices: Sequence[sparse.sparray]) -> sparse.sparray:
    return functools.reduce(functools.partial(sparse.kron, format="csr"), matrices)
