"""The fluxes of momentum in the small problem, by collocation."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mpilr.arrays import Array, spans
from mpilr.engines.adaptive.collocation import Collocation
from mpilr.engines.adaptive.flow.modes import PairedModes
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.parallel.comm import SERIAL
from mpilr.parallel.planes import gathered, summed_rows
from mpilr.parallel.rows import own_rows
from mpilr.tensor import dense
from mpilr.tensor.stream import gaussian

Pair = tuple[int, int]

# Points that are worked on at a time, so that they stay in the cache.
BATCH_POINTS = 2**16
# Random sums of the fibres of a component, on which the collocation is tried.
PROFILES = 8


class Passage(NamedTuple):
    """How an axis's modes reach the points where a flux lies, and are tested with it."""

    values: Array
    heights: Array
    tests: Array


def _passages(modes: PairedModes, normal: Array, sliding: Array) -> list[Passage]:
    """For the nodes' modes and then the centres', where a flux lies on centres; then on nodes.

    `normal` and `sliding` hold profiles of the flow, in those modes. Collective.
    """
    comm, line, nodes, centres = modes.comm, modes.line, modes.nodes, modes.centres
    profiles, found = scipy.linalg.block_diag(normal, sliding), []
    for stencils in (
        [(line.passing, line.gaining), (line.padded, line.padded)],
        [(line.inner, line.inner), (line.between, line.across)],
    ):
        pairs = list(zip(stencils, (nodes, centres), strict=True))
        blocks = [trial(columns) for (trial, _), columns in pairs]
        length = stencils[0][0].matrix.shape[0]
        points = Collocation(comm, blocks, profiles, length, line.axis.periodic)
        halves = zip(*(np.hsplit(part, 2) for part in (points.values, points.heights)), strict=True)
        for ((trial, test), columns), (values, heights) in zip(pairs, halves, strict=True):
            tests = heights.T if test is trial else points.tested(test(columns))
            found.append(Passage(*map(np.ascontiguousarray, (values, heights, tests))))
    return found


class Inertia:
    """Near the given `velocity`. Construction is collective; the rest is so over the space's team.

    Each process takes its share of the points along the first axis. Arrays of coefficients have
    own rows of the first axis, and the components along the second.
    """

    def __init__(self, space: FlowSpace, velocity: Sequence[Array]) -> None:
        self.space, self._carrier = space, dict[Pair, Array]()
        by_axis = []
        for k, modes in enumerate(space.modes):
            mixing = gaussian(SERIAL, velocity[0].size // modes.count, PROFILES, [k])
            profiles = [dense.unfold(core, k) @ mixing for core in velocity]
            by_axis.append(_passages(modes, profiles.pop(k), np.hstack(profiles)))
        # Of component c, where it crosses axis a.
        self._passages = {
            (c, a): [by_axis[k][2 * (c != a and k in (c, a)) + (k != c)] for k in space.axes]
            for c in space.axes
            for a in space.axes
        }

    @property
    def work(self) -> float:
        """About the floating-point operations of a call."""
        shapes = ([len(passage.values) for passage in own] for own in self._passages.values())
        return sum(4.0 * len(shape) * math.prod(shape) for shape in shapes) * max(self.space.shape)

    def _own(self, matrix: Array) -> Array:
        return matrix[own_rows(self.space.team.comm, len(matrix))]

    def carry_by(self, velocity: Array) -> None:
        """Set the `U` of the calls that follow, which every process has whole."""
        for pair, (first, *others) in self._passages.items():
            matrices = [self._own(first.values), *(passage.values for passage in others)]
            self._carrier[pair] = dense.multiply_axes(velocity[:, pair[0]], matrices)

    def __call__(self, part: Array) -> Array:
        """`∇·(U u + u U)`."""
        team = self.space.team.comm
        components = np.ascontiguousarray(gathered(team, part).swapaxes(0, 1))
        total = np.zeros_like(components)
        for c, a in itertools.combinations_with_replacement(self.space.axes, 2):
            both = {pair: self._passages[pair] for pair in ((c, a), (a, c))}
            planes = {
                pair: dense.multiply_axis(components[pair[0]], self._own(first.heights), 0)
                for pair, (first, *_) in both.items()
            }
            self._exchange(both, planes)
            for pair, (first, *_) in both.items():
                total[pair[0]] -= dense.multiply_axis(planes[pair], self._own(first.tests.T).T, 0)
        rows = total.swapaxes(0, 1).reshape(self.space.shape[0], -1)
        return summed_rows(team, rows).reshape(part.shape)

    def _exchange(self, both: Mapping[Pair, list[Passage]], planes: Mapping[Pair, Array]) -> None:
        """Replace two components, plane by plane, with what their flux gives each."""
        count, *others = self._carrier[next(iter(both))].shape
        for rows in spans(count, max(BATCH_POINTS // math.prod(others), 1)):
            fluxes = []
            for pair, (_, *rest) in both.items():
                flux = dense.multiply_axes(planes[pair][rows], [None, *(p.heights for p in rest)])
                flux *= self._carrier[pair[::-1]][rows]
                fluxes.append(flux)
            flux += fluxes[0]
            for pair, (_, *rest) in both.items():
                planes[pair][rows] = dense.multiply_axes(flux, [None, *(p.tests for p in rest)])
