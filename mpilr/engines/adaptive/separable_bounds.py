"""Separable bounds on a medium, whose inverses add up to a preconditioner.

Each is at least as stiff as the medium everywhere, and equal to it along one grid line. Where it is
far stiffer it is blind, as if a wall stood there. Bounds are added until every pair of
neighbours is seen by one. The sum of their inverses is then an overlapping Schwarz method, whose
iterations do not grow with the contrast.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, Indices, replaced, spans, without
from mpilr.operators.coefficients import Coefficient
from mpilr.operators.stencil import Stencil, picking
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import BLOCK_ROWS, own_rows
from mpilr.tensor import dense, slabs
from mpilr.tensor.entrywise import Entrywise
from mpilr.tensor.strata import draw
from mpilr.tensor.tucker import gather_rows

# A bound is blind where it exceeds the medium by this factor.
BLIND, MOST_BOUNDS = 25.0, 10
# Neighbours that differ by more than this factor have a jump between them.
JUMP = 1.5

# From (an axis, some of its rows, each coefficient on the fibres there) to a value on those fibres.
Quantity = Callable[[int, slice, list[Array]], Array]


class SeparableBound(NamedTuple):
    """Whole vectors, one for each axis."""

    conductivity: list[Array]  # their product
    sinks: list[Array]  # their sum is the shift over the conductivity


def separable_bounds(
    conductivity: Coefficient, shift: Coefficient, wavenumber: float
) -> tuple[list[SeparableBound], float]:
    """(the bounds, the most by which the best of them exceeds the medium). Collective.

    `wavenumber` is about that of the smoothest mode.
    """
    sample = _Sample([conductivity, shift])
    k, s = sample.values
    stiffness = s + k * wavenumber**2
    found: list[SeparableBound] = []
    blindness = [np.full(_pairs(k, axis).shape, np.inf) for axis in sample.axes]
    while (worst := max(map(np.max, blindness))) > BLIND and len(found) < MOST_BOUNDS:
        line = next(axis for axis in sample.axes if blindness[axis].max() == worst)
        scores = np.where(blindness[line] == worst, _pairs(stiffness, line), np.inf)
        found.append(_through(sample, line, np.unravel_index(scores.argmin(), scores.shape)))
        upper = functools.reduce(np.multiply.outer, sample.picked(found[-1].conductivity))
        sinks = functools.reduce(np.add.outer, sample.picked(found[-1].sinks))
        excess = sample.comm.broadcast(np.maximum(upper / k, upper * sinks / stiffness))
        blindness = [np.minimum(old, _pairs(excess, a)) for a, old in enumerate(blindness)]
    return found, float(worst)


def envelopes(coefficient: Coefficient) -> list[Array]:
    """For each axis, the largest value in each plane across it, as a whole vector. Collective."""
    sample = _Sample([coefficient])
    return [
        sample.profile(axis, lambda _, __, values: values[0], np.zeros(1)) for axis in sample.axes
    ]


def jumps(coefficients: Sequence[Coefficient]) -> list[Indices]:
    """For each axis, the rows that differ much from the row before, anywhere. Collective."""
    sample = _Sample(coefficients)
    return [sample.jumps(axis) for axis in sample.axes]


def largest_ratio(numerator: Coefficient, denominator: Coefficient) -> float:
    """Of two positive coefficients, at any one point of a sample. Collective."""
    above, below = _Sample([numerator, denominator]).values
    return float((above / below).max())


def _pairs(values: Array, axis: int) -> Array:
    """The larger of each two neighbours."""
    if values.shape[axis] == 1:
        return values
    return np.maximum(np.delete(values, 0, axis), np.delete(values, -1, axis))


def _through(sample: _Sample, line: int, point: Sequence[np.intp]) -> SeparableBound:
    least = sample.least[0]
    logarithms = sample.cover(lambda _, __, values: np.log(values[0] / least), line, point)
    profiles = [np.exp(part) * least ** (1 / len(logarithms)) for part in logarithms]

    def sink(axis: int, rows: slice, values: list[Array]) -> Array:
        others = functools.reduce(np.multiply.outer, without(sample.picked(profiles), axis))
        return values[1] / np.outer(profiles[axis][rows], others)

    return SeparableBound(profiles, sample.cover(sink, line, point))


class _Sample:
    """A few rows of each axis that show all that some coefficients do. Collective."""

    def __init__(self, coefficients: Sequence[Coefficient]) -> None:
        self.tensors = slabs.low_rank([coefficient.term for coefficient in coefficients]) or []
        self.least = [coefficient.least for coefficient in coefficients]
        source, random = Entrywise(np.add, self.tensors), np.random.default_rng(0)
        self.comm, self.shape, self.axes = source.comm, source.shape, range(len(source.shape))
        self.indices: list[Indices] = [
            draw(source.strata(a, 24 // len(self.axes)), source.seeds(a), random).indices
            for a in self.axes
        ]
        self._rows = gather_rows(self.tensors, self.indices)
        whole = map(dense.multiply_axes, (tensor.core for tensor in self.tensors), self._rows)
        self.values = self.comm.broadcast(list(map(np.maximum, whole, self.least)))

    def picked(self, profiles: Sequence[Array]) -> list[Array]:
        return [profile[rows] for profile, rows in zip(profiles, self.indices, strict=True)]

    def cover(self, quantity: Quantity, line: int, point: Sequence[np.intp]) -> list[Array]:
        """Whole vectors that add up to at least `quantity`; to just that on `line` at `point`."""
        profiles: dict[int, Array] = {}
        for axis in [line, *without(self.axes, line)]:
            # What the earlier axes cover already. The later ones are held at the point.
            covered = [
                profiles[a][rows] if a in profiles else np.where(rows == rows[point[a]], 0, np.inf)
                for a, rows in enumerate(self.indices)
            ]
            less = functools.reduce(np.add.outer, without(covered, axis)).ravel()
            profiles[axis] = self.profile(axis, quantity, less)
        return [profiles[axis] for axis in self.axes]

    def profile(self, axis: int, quantity: Quantity, less: Array) -> Array:
        """The most by which `quantity` exceeds `less` on the fibres along an axis, at each row."""
        parts = [
            np.maximum((quantity(axis, *block) - less).max(axis=1), 0.0)
            for block in self._fibres(axis)
        ]
        return gathered(self.comm, np.concatenate([np.empty(0), *parts]))

    def jumps(self, axis: int) -> Indices:
        before = np.maximum(np.arange(self.shape[axis]) - 1, 0)
        previous = Stencil(self.comm, picking(before, len(before)))
        steepest = np.zeros(len(self.tensors[0].factors[axis]))
        for tensor, least, weights in zip(
            self.tensors, self.least, self._weights(axis), strict=True
        ):
            factors = tensor.factors[axis], previous(tensor.factors[axis])
            for rows in spans(len(steepest), BLOCK_ROWS // 4):
                own, other = (np.maximum(factor[rows] @ weights, least) for factor in factors)
                ratios = np.maximum(own / other, other / own).max(axis=1)
                steepest[rows] = np.maximum(steepest[rows], ratios)
        return np.flatnonzero(gathered(self.comm, steepest) > JUMP)

    def _weights(self, axis: int) -> list[Array]:
        """Of each coefficient's factor, in the fibres through the sample."""
        return [
            dense.unfold(dense.multiply_axes(tensor.core, replaced(rows, axis, None)), axis)
            for tensor, rows in zip(self.tensors, self._rows, strict=True)
        ]

    def _fibres(self, axis: int) -> Iterator[tuple[slice, list[Array]]]:
        """This process's rows of the fibres through the sample, block by block."""
        weights, mine = self._weights(axis), own_rows(self.comm, self.shape[axis])
        for rows in spans(mine.stop - mine.start, BLOCK_ROWS // 4):
            values = (t.factors[axis][rows] @ w for t, w in zip(self.tensors, weights, strict=True))
            whole = slice(mine.start + rows.start, mine.start + rows.stop)
            yield whole, list(map(np.maximum, values, self.least))
