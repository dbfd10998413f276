"""The equations of the boxes' sides, once their insides have been eliminated.

Along a line of boxes, each mode of the other axes gives a chain of conductances, so that part is
tridiagonal. It is written so that nothing cancels, which a thin layer or a high contrast would not
forgive. What passes between the sides across two different axes goes through the modes.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from mpilr.arrays import EPSILON, Array, along, without
from mpilr.engines.blocks.network import Network
from mpilr.engines.blocks.space import BoxSpace
from mpilr.linear.block_diagonal import Block, BlockDiagonal
from mpilr.operators.coefficients import quotient
from mpilr.parallel.planes import gathered, summed_rows
from mpilr.tensor import dense

# Amplitudes that are worked on at a time, so that they stay in the cache.
BATCH_ENTRIES = 2**17


class SideSystem:
    """Cores and vectors are as `space` has them. A `load` is a core. All methods are collective."""

    def __init__(self, network: Network, space: BoxSpace) -> None:
        self.network, self.space, self.comm = network, space, space.comm
        self._conductivity = space.by_side([(k, k) for k in network.conductivity])
        self.grounds = space.by_side(network.grounds)
        # Each side's conductance to the next: through its box, then to the neighbour, and so on.
        self._links = space.by_side([(links, links) for links in network.links])
        self._sinks = space.zeros()  # what a box draws from a side for the other axes and the shift
        self._ports: list[BlockDiagonal] = []  # from the sides' values to their pull on the modes
        stiffness = list(map(self._stiffness, space.axes))
        if network.shift.any():
            stiffness.append(space.by_mode(network.shift))
        self._inverse = _total(stiffness, np.empty_like(stiffness[0]))
        np.divide(1.0, self._inverse, out=self._inverse, where=self._inverse != 0)
        series = np.empty_like(self._inverse)
        for axis in space.axes:
            _total(without(stiffness, axis), series)
            series *= stiffness[axis]
            series *= self._inverse
            self._add_chain(axis, series)
        self._wraps = [links[..., -1].copy() for links in space.parts(self._links)]
        for links in space.parts(self._links):
            links[..., -1] = 0.0
        self._diagonal = self._sinks + self.grounds
        self._factors = self._factorised()

    @functools.cached_property
    def is_coated(self) -> Array:
        """Whether a side has a ground, whose resistance exceeds that of its box. Local."""
        network, pairs = self.network, []
        for axis, (low, high) in enumerate(network.grounds):
            widths = along(network.widths(axis), axis, low.ndim)
            through = network.conductivity[axis] / (widths * network.axes[axis].step ** 2)
            pairs.append((low < through, high < through))
        return (self.space.by_side(pairs) > 0) & (self.grounds > 0)

    def _eigenvalues(self, axis: int) -> Array:
        return self.space.modes[axis].values / self.network.axes[axis].step ** 2

    def _stiffness(self, axis: int) -> Array:
        values = self._eigenvalues(axis)[slice(None) if axis else self.space.rows[0]]
        core = self.space.by_mode(self.network.conductivity[axis])
        return np.multiply(core, along(values, axis, core.ndim), out=core)

    def _add_chain(self, axis: int, series: Array) -> None:
        """`series` is a mode's stiffness along the axis, in series with all its other stiffness."""
        space, modes, line = self.space, self.space.modes[axis], self.network.axes[axis]
        rows = None if axis else space.rows[0]

        def summed(weights: list[Array]) -> Array:
            return self._to_part(axis, BlockDiagonal(weights, rows).transposed_times(series, axis))

        space.parts(self._sinks)[axis][...] = summed(
            [h * h.sum(axis=1)[:, None] for h in modes.hats]
        )
        k = space.parts(self._conductivity)[axis][..., 0::2]
        through = k / (self.network.widths(axis) * line.step**2)
        through -= summed([hats.prod(axis=1)[:, None] for hats in modes.hats])
        space.parts(self._links)[axis][..., 0::2] = through
        values = np.split(self._eigenvalues(axis), np.cumsum(modes.counts)[:-1])
        ports = [own[:, None] * hats for own, hats in zip(values, modes.hats, strict=True)]
        most = space.shape[axis] if axis else max(BATCH_ENTRIES // math.prod(space.shape[1:]), 2)
        self._ports.append(BlockDiagonal(ports, rows, most))

    def _to_part(self, axis: int, array: Array) -> Array:
        """From the axes' own order; across the first axis, from each process's share of the sum."""
        turned = np.moveaxis(array, axis, -1)
        if axis or self.comm.size == 1:
            return turned
        own = summed_rows(self.comm, turned.reshape(len(turned), -1))
        return own.reshape(len(own), *turned.shape[1:])

    def _pulls(self, vector: Array) -> Iterator[tuple[Block, list[Array]]]:
        """For each batch of own rows of a core: what the sides across each axis add to its load."""
        first, *others = self.space.parts(self._conductivity * vector)
        first = np.ascontiguousarray(np.moveaxis(gathered(self.comm, first), -1, 0))
        others = [np.moveaxis(part, -1, axis) for axis, part in enumerate(others, 1)]
        for block in self._ports[0].blocks:
            pulls = [dense.multiply_axis(first[block.columns], block.matrix, 0)]
            pulls += [self._ports[a].times(x[block.rows], a) for a, x in enumerate(others, 1)]
            yield block, pulls

    def _through_boxes(self, vector: Array, load: Array | None = None) -> Array:
        """What reaches each side from a load, and from the sides across the other axes."""
        space, result = self.space, np.empty(len(vector))
        parts = space.parts(result)
        first = np.zeros((self._ports[0].shape[1], *space.shape[1:]))
        for (rows, columns, matrix), pulls in self._pulls(vector):
            for axis in space.axes:
                terms = (
                    without(pulls, axis) if load is None else (*without(pulls, axis), load[rows])
                )
                inside = functools.reduce(np.add, terms)
                inside *= self._inverse[rows]  # In 2D that spends the other axis's pull.
                if axis:
                    sides = self._ports[axis].transposed_times(inside, axis)
                    parts[axis][rows] = np.moveaxis(sides, axis, -1)
                else:
                    first[columns] += dense.multiply_axis(inside, matrix.T, 0)
        parts[0][...] = self._to_part(0, first)
        return np.multiply(result, self._conductivity, out=result)

    def _add_flows(self, total: Array, vector: Array, links: Array) -> None:
        """What leaves each side along the chain."""
        flows = vector[:-1] - vector[1:]
        flows *= links[:-1]
        total[:-1] += flows
        total[1:] -= flows

    def _add_wraps(self, total: Array, vector: Array) -> None:
        for axis, (out, part) in enumerate(
            zip(self.space.parts(total), self.space.parts(vector), strict=True)
        ):
            if self.network.axes[axis].periodic:
                flows = self._wraps[axis] * (part[..., -1] - part[..., 0])
                out[..., -1] += flows
                out[..., 0] -= flows

    def apply(self, vector: Array) -> Array:
        """What a change of the sides takes from the residual."""
        if self.network.is_delicate:
            return self.leaving(vector, 0.0) - self.outflow(vector, None)
        image = self._diagonal * vector
        image -= self._through_boxes(vector)
        self._add_flows(image, vector, self._links)
        self._add_wraps(image, vector)
        return image

    def _about_means(self, vector: Array, load: Array | None) -> tuple[Array, Array, Array | None]:
        """(a level for each box, the sides less that, the load of what is left).

        The level of a good conductor is far above its variation, whose digits it would take.
        """
        space = self.space
        means = quotient(space.surface_sums(self._conductivity * vector), self._surfaces)
        if self.network.shift.any():
            absorbed = space.uniform_core(self.network.shift * means)
            load = -absorbed if load is None else load - absorbed
        return means, vector - space.uniform_sides(means), load

    @functools.cached_property
    def _surfaces(self) -> Array:
        ones = self.space.uniform_sides(np.ones(self.network.labels.shape))
        return self.space.surface_sums(self._conductivity * ones)

    def outflow(self, vector: Array, load: Array | None) -> Array:
        """From each box through each of its sides."""
        _, rest, load = self._about_means(vector, load)
        flow = self._through_boxes(rest, load) - self._sinks * rest
        across = self._links[0::2] * (rest[0::2] - rest[1::2])
        flow[0::2] -= across
        flow[1::2] += across
        return flow

    def leaving(self, vector: Array, given: Array | float) -> Array:
        """From each side: to its neighbour, and through its ground to the `given` value."""
        leaving, between = self.grounds * (vector - given), self._links.copy()
        between[0::2] = 0.0
        self._add_flows(leaving, vector, between)
        self._add_wraps(leaving, vector)
        return leaving

    def inside(self, vector: Array, load: Array) -> Array:
        """The core of the field."""
        means, rest, net = self._about_means(vector, load)
        core = np.array(net)
        for block, pulls in self._pulls(rest):
            core[block.rows] += functools.reduce(np.add, pulls)
        core *= self._inverse
        core += self.space.uniform_core(means)
        return core

    def _factorised(self) -> tuple[Array, Array]:
        """Of the chains, without the links round a periodic axis."""
        # A little more, so that round-off cannot make a pivot negative.
        diagonal = (self._diagonal + self._links + np.roll(self._links, 1)) * (1 + 16 * EPSILON)
        diagonal[self._conductivity == 0] = 1.0
        return lapack.dpttrf(diagonal, -self._links[:-1])[:2] if len(diagonal) else (diagonal,) * 2

    def _along_open_chains(self, residual: Array) -> Array:
        return lapack.dpttrs(*self._factors, residual)[0] if len(residual) else residual.copy()

    @functools.cached_property
    def _wrap_responses(self) -> list[Array]:
        """Of the open chains, to a unit flow from the last side to the first."""
        flows = self.space.zeros()
        for part in self.space.parts(flows):
            part[..., 0], part[..., -1] = 1.0, -1.0
        return self.space.parts(self._along_open_chains(flows))

    def along_chains(self, residual: Array) -> Array:
        """The inverse of the chains. Sherman and Morrison's formula closes them. Local."""
        solved = self._along_open_chains(residual)
        for axis, part in enumerate(self.space.parts(solved)):
            if self.network.axes[axis].periodic:
                response, link = self._wrap_responses[axis], self._wraps[axis]
                resistance = response[..., 0] - response[..., -1]
                flow = link * (part[..., -1] - part[..., 0]) / (1 + link * resistance)
                part += flow[..., None] * response
        return solved


def _total(terms: Sequence[Array], out: Array) -> Array:
    out[...] = terms[0]
    for term in terms[1:]:
        out += term
    return out
