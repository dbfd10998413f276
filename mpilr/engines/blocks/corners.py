"""The coarse problems: functions that are multilinear in each box, or are so across one axis.

Neighbours share a corner's value unless a contact or a high contrast parts them, so a body that
barely touches another keeps a level of its own. In 3D, the edges along each axis have such a
problem for each of its modes. Without those, thin layers would take many iterations.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpilr.arrays import Array, Indices, along, replaced, without
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.space import BoxSpace
from mpilr.equations.scalar.pores import FIRST_PORE
from mpilr.linear.libraries import factorised

# Neighbours whose conductivities differ by more than this factor have their own corners.
ALIKE = 30.0
# What a slope across a single cell counts for. The cell cannot show it, but the matrix needs it.
SINGLE_CELL_SLOPE = 1e-3


class EdgeModes(NamedTuple):
    """Some modes along an axis."""

    axis: int
    intervals: Indices
    eigenvalues: Array


class Entries(NamedTuple):
    """Of a sparse matrix. SciPy's own take longer to make than these small problems to solve."""

    rows: Indices
    columns: Indices
    values: Array


class Corners:
    """Arrays have two entries for each interval; along any `edges`, one for each mode. Local."""

    def __init__(self, network: Network, edges: EdgeModes | None = None) -> None:
        self.network, self.edges = network, edges
        self.axes = [a for a in range(len(network.axes)) if not edges or a != edges.axis]
        self._unknowns = self._shared()
        matrix = self._matrix()
        if edges:
            matrix, self._unknowns = _for_each_mode(matrix, self._unknowns, edges)
        matrix = matrix + sparse.diags_array(self._ties(matrix.diagonal()))
        self._count, options = matrix.shape[0], {"SymmetricMode": True}
        self._inverse = factorised(matrix, diag_pivot_thresh=0.0, options=options)

    def solve(self, loads: Array) -> Array:
        shared = np.bincount(self._unknowns.ravel(), loads.ravel(), self._count)
        return self._inverse(shared)[self._unknowns]

    def _spread(self, values: Array, across: int | None = None) -> Array:
        """From the boxes to their corners, but for one entry `across` an axis."""
        for axis in self.axes:
            values = values if axis == across else values.repeat(2, axis)
        return values

    def _shared(self) -> Indices:
        """The unknown of each corner of each box. Along any edges, they go interval by interval."""
        network, first = self.network, self.edges.axis if self.edges else 0
        shape = np.moveaxis(self._spread(network.labels), first, 0).shape
        numbers = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), 0, first)
        starts, ends = [], []
        for axis in self.axes:
            is_joined = (network.links[axis] > 0) & (network.contacts[axis] == 0)
            for own in network.conductivity:
                other = np.roll(own, -1, axis)
                is_joined &= np.maximum(own, other) <= ALIKE * np.minimum(own, other)
            is_joined = self._spread(is_joined, axis)
            high = replaced([slice(None)] * numbers.ndim, axis, slice(1, None, 2))
            starts.append(numbers[high][is_joined])
            ends.append(np.roll(numbers, -1, axis)[high][is_joined])
        pairs = np.concatenate(starts), np.concatenate(ends)
        graph = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (numbers.size,) * 2)
        return csgraph.connected_components(graph, directed=False)[1][numbers]

    def _matrix(self) -> sparse.sparray:
        """For edges, its imaginary part is what the eigenvalue of a mode multiplies."""
        network, unknowns = self.network, self._unknowns
        ndim, count = unknowns.ndim, int(unknowns.max()) + 1
        masses = [_mass(np.diff(cuts), network.widths(a)) for a, cuts in enumerate(network.cuts)]
        sinks = self._spread(network.shift)
        if edges := self.edges:
            masses[edges.axis] = _identity(unknowns.shape[edges.axis])
            sinks = sinks + 1j * self._spread(network.conductivity[edges.axis])

        # A link to one more unknown, which is then dropped, is one to zero.
        zero = np.full_like(unknowns, count)
        parts = [*_energy(unknowns, zero, masses, sinks)]
        for axis in self.axes:
            sides = np.arange(unknowns.shape[axis])
            low, high = unknowns.take(sides[0::2], axis), unknowns.take(sides[1::2], axis)
            mass = replaced(masses, axis, _identity(low.shape[axis]))
            zero = np.full_like(low, count)
            length = along(network.widths(axis) * network.axes[axis].step ** 2, axis, ndim)
            for one, other, conductance in (
                (high, low, network.conductivity[axis] / length),
                (np.roll(low, -1, axis), high, network.links[axis]),
                (low, zero, network.grounds[axis][0]),
                (high, zero, network.grounds[axis][1]),
            ):
                parts += _energy(one, other, mass, self._spread(conductance, axis))
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csc_array((values, (rows, columns)), (count + 1,) * 2)[:-1, :-1]

    def _ties(self, diagonal: Array) -> Array:
        """To zero: for one corner of each pore, and for all that nothing conducts to."""
        ties = np.where(diagonal > 0, 0.0, 1.0)
        if not self.edges:
            labels, first = np.unique(self._spread(self.network.labels), return_index=True)
            tied = self._unknowns.ravel()[first[labels >= FIRST_PORE]]
            ties[tied] += diagonal[tied]
        return ties


class Edges:
    """The problems of the edges along an axis. Each process solves those of its own modes."""

    def __init__(self, network: Network, space: BoxSpace, axis: int) -> None:
        self.axis, self._rows = axis, space.rows[axis]
        modes, step = space.modes[axis], network.axes[axis].step
        own = EdgeModes(axis, modes.intervals[self._rows], modes.values[self._rows] / step**2)
        self._corners = Corners(network, own)

    def solve(self, loads: Array) -> Array:
        """For own modes, from the loads of all. Local."""
        own = replaced([slice(None)] * loads.ndim, self.axis, self._rows)
        return self._corners.solve(loads[own])


def _for_each_mode(
    matrix: sparse.sparray, unknowns: Indices, edges: EdgeModes
) -> tuple[sparse.sparray, Indices]:
    """Both of those, with a copy of its interval's part for each mode."""
    others = without(range(unknowns.ndim), edges.axis)
    firsts, lasts = unknowns.min(others)[edges.intervals], unknowns.max(others)[edges.intervals]
    counts = lasts - firsts + 1
    offsets = np.cumsum(counts) - counts - firsts
    modes = np.repeat(np.arange(len(counts)), counts)
    copies = matrix[:, np.arange(len(modes)) - offsets[modes]]
    modes = modes.repeat(np.diff(copies.indptr))
    values = copies.data.real + edges.eigenvalues[modes] * copies.data.imag
    entries = values, copies.indices + offsets[modes], copies.indptr
    numbers = unknowns.take(edges.intervals, edges.axis) + along(offsets, edges.axis, unknowns.ndim)
    return sparse.csc_array(entries, (copies.shape[1],) * 2), numbers


def _mass(cells: Indices, widths: Array) -> Entries:
    """The products of the two linear functions of each interval."""
    spread = np.maximum(cells * (cells**2.0 - 1) / (12 * widths**2), SINGLE_CELL_SLOPE)
    own = np.arange(2 * len(cells))
    partners = own.reshape(-1, 2)[:, ::-1].ravel()
    values = np.append(cells / 4 + spread, cells / 4 - spread).repeat(2)
    return Entries(np.tile(own, 2), np.append(own, partners), values)


def _identity(size: int) -> Entries:
    return Entries(np.arange(size), np.arange(size), np.ones(size))


def _energy(
    one: Indices, other: Indices, masses: Sequence[Entries], weights: Array
) -> Iterator[Entries]:
    """Of links between two arrays of unknowns, with the Kronecker product of the masses."""
    rows, columns = np.ix_(*(x.rows for x in masses)), np.ix_(*(x.columns for x in masses))
    values = functools.reduce(np.multiply.outer, (x.values for x in masses)) * weights[columns]
    is_apart = one != other  # A link between shared corners must be exactly nothing.
    counts = is_apart[rows] & is_apart[columns] & (values != 0)
    ends = (one, 1.0), (other, -1.0)
    for (left, left_sign), (right, right_sign) in itertools.product(ends, ends):
        signed = left_sign * right_sign * values[counts]
        yield Entries(left[rows][counts], right[columns][counts], signed)
