"""Coefficients that vary in space: their sampling, their range, and their profiles along axes."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpilr import limits
from mpilr.arrays import EPSILON, Array, along, spans, without
from mpilr.case.model import Value
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import DATA_ACCURACY, Sampler
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.grid.space import Space
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import BLOCK_ROWS
from mpilr.tensor import dense, slabs
from mpilr.tensor.entrywise import Entrywise, Function, entrywise, uniform_value
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.slabs import Term
from mpilr.tensor.strata import draw
from mpilr.tensor.tucker import Tensor, constant, gather_rows
from mpilr.values.extrema import extremum
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum

# By the number of axes: the most rank of a coefficient in low-rank form.
MOST_RANK = {2: 160, 3: 64}
# What a low-rank form leaves in each entry, relative to the largest.
ROUND_OFF = 50 * EPSILON
# Up to so many entries, the range comes from all of them; beyond, from a search.
SCANNED_ENTRIES = 2**20
# A stand-in for a shift is blind where it exceeds it by this factor.
BLIND, MOST_STAND_INS = 30.0, 12
DERIVED = Accuracy(DATA_ACCURACY, 0.0, limits.RANK)


@dataclass(frozen=True)
class Coefficient:
    key: str
    term: Term
    least: float
    most: float
    error: float  # root mean square

    @property
    def peak(self) -> float:
        return max(self.most, -self.least)


def sampled(
    sampler: Sampler, value: Value, points: Sequence[Points], space: Space | None, sign: str = ""
) -> Coefficient:
    """`sign` is what it must be: "positive", "not negative", or any. Collective."""
    settings = sampler.settings
    if space and settings.method != "full":
        settings = replace(settings, max_rank=MOST_RANK[len(points)], gives_up=False)
    data = Sampler(sampler.comm, settings, sampler.note).sample(value, points, space)
    return checked(data, whole(sampler, data), sign)


def whole(sampler: Sampler, data: Data) -> Term:
    return (
        data.terms[0] if data.terms else constant(sampler.comm, [p.count for p in data.points], 0.0)
    )


def checked(data: Data, term: Term, sign: str) -> Coefficient:
    values, comm = TermSum([shared_term(term, data.points)]), term.comm
    least = most = uniform_value(term)
    place = (0,) * term.ndim
    if least is None or most is None:
        (least, place), (most, _) = (extremum(comm, values, s, SCANNED_ENTRIES) for s in (-1, 1))
    error = data.error / math.sqrt(math.prod(term.shape))
    noise = ROUND_OFF * abs(most) * isinstance(term, Tensor)
    if (sign == "positive" and least <= noise) or (sign and least < -noise - 100 * error):
        pairs = zip(AXIS_NAMES, data.points, place, strict=False)
        where = ", ".join(f"{letter} = {p.at(np.array(i)):.9g}" for letter, p, i in pairs)
        found = f"{least:.6g}" if abs(least) > noise else f"zero beside its largest, {most:.6g},"
        raise InputError(f"{data.value.key}: must be {sign}, but is {found} at {where}")
    return Coefficient(data.value.key, term, max(least, 0.0) if sign else least, most, error)


def derived(function: Function, *operands: Term) -> Term:
    """A function of the entries, to round-off. Collective."""
    found = entrywise(function, operands, DERIVED)
    if not found.error <= 1e4 * DATA_ACCURACY * found.norm + 100 * EPSILON * _size(operands):
        raise RankExceeded
    return found.tensor


def _size(operands: Sequence[Term]) -> float:
    return min(slabs.norm([operand]) for operand in operands)


class Sample:
    """A few rows of each axis that show all that a tensor does. Collective."""

    def __init__(self, tensor: Tensor) -> None:
        source, random = Entrywise(np.positive, [tensor]), np.random.default_rng(0)
        self.tensor, self.axes = tensor, range(tensor.ndim)
        self.indices = [
            draw(source.strata(a, 24 // tensor.ndim), source.seeds(a), random).indices
            for a in self.axes
        ]
        (self._rows,) = gather_rows([tensor], self.indices)
        self.values = tensor.comm.broadcast(dense.multiply_axes(tensor.core, self._rows))

    def profile(self, axis: int, reduce: Callable[[Array], Array]) -> Array:
        """The whole vector that `reduce` makes of the fibres through the sample."""
        rows = [None if a == axis else part for a, part in enumerate(self._rows)]
        weights = dense.unfold(dense.multiply_axes(self.tensor.core, rows), axis)
        factor = self.tensor.factors[axis]
        parts = [reduce(factor[some] @ weights) for some in spans(len(factor), BLOCK_ROWS)]
        return gathered(self.tensor.comm, np.concatenate([np.empty(0), *parts]))


class Fit(NamedTuple):
    """A positive coefficient as a product of whole vectors, one for each axis."""

    profiles: list[Array]
    spread: float  # the factor by which that is off at most
    lines: list[list[Array]]  # its own values along the axes, through its least and its largest


def separable_fit(coefficient: Coefficient) -> Fit:
    """By alternating mid-ranges of the logarithm (Diliberto and Straus, 1951). Collective."""
    tensor = coefficient.term
    assert isinstance(tensor, Tensor)
    if coefficient.least == coefficient.most:
        return Fit(
            [np.full(n, coefficient.most ** (1 / tensor.ndim)) for n in tensor.shape], 1.0, []
        )
    sample = Sample(tensor)

    def logarithm(values: Array) -> Array:
        return np.log(np.maximum(values, coefficient.least))

    def mid_range(values: Array) -> Array:
        return (values.max(axis=1) + values.min(axis=1)) / 2

    rest, parts = logarithm(sample.values), [np.zeros(n) for n in sample.values.shape]
    for axis in list(sample.axes) * 12:
        middle = mid_range(dense.unfold(rest, axis))
        parts[axis] += middle
        rest -= along(middle, axis, rest.ndim)

    def profile(axis: int) -> Array:
        others = np.ravel(sum(np.ix_(*without(parts, axis))))
        return np.exp(sample.profile(axis, lambda rows: mid_range(logarithm(rows) - others)))

    def line(axis: int, sign: int) -> Array:
        # Among equals, a point where the fit is low has the simplest lines.
        point = np.unravel_index(
            np.argmax(sign * logarithm(sample.values) + 0.01 * rest), rest.shape
        )
        fibre = tensor.comm.broadcast(
            np.ravel_multi_index(without(point, axis), without(rest.shape, axis))
        )
        return np.maximum(sample.profile(axis, lambda rows: rows[:, fibre]), coefficient.least)

    lines = [[line(axis, sign) for axis in sample.axes] for sign in (-1, 1)]
    spread = tensor.comm.broadcast(math.exp(np.abs(rest).max()))
    return Fit(list(map(profile, sample.axes)), spread, lines)


def shift_profiles(shift: Coefficient, stiffness: float) -> tuple[list[list[Array]], bool]:
    """Separable stand-ins for a shift: each has a whole vector for each axis, and those add up.

    Each is at least the shift, equals it along one grid line, and is blind where it far exceeds it.
    The sum of their operators' inverses is an overlapping Schwarz preconditioner. Also returns
    whether, between them, they see everywhere. `stiffness` is the least that the other terms add.
    Collective.
    """
    tensor, floor = shift.term, shift.least + stiffness
    assert isinstance(tensor, Tensor)
    if shift.most + stiffness < BLIND * floor:
        middle = math.sqrt(floor * (shift.most + stiffness)) - stiffness
        return [[np.full(n, middle / tensor.ndim) for n in tensor.shape]], True
    sample = Sample(tensor)
    values = np.maximum(sample.values, 0.0) + stiffness
    found: list[list[Array]] = []
    # By how much the best stand-in so far exceeds the shift, on each pair of neighbours.
    blindness = [np.full(_pairs(values, axis).shape, np.inf) for axis in sample.axes]
    while (worst := max(map(np.max, blindness))) > BLIND and len(found) < MOST_STAND_INS:
        axis = next(a for a in sample.axes if blindness[a].max() == worst)
        scores = np.where(blindness[axis] == worst, _pairs(values, axis), np.inf)
        found.append(_stand_in(sample, axis, np.unravel_index(scores.argmin(), scores.shape)))
        picked = np.ix_(*(p[i] for p, i in zip(found[-1], sample.indices, strict=True)))
        upper = tensor.comm.broadcast(sum(picked, np.array(stiffness)))
        for a in sample.axes:
            blindness[a] = np.minimum(blindness[a], _pairs(upper, a) / _pairs(values, a))
    return found, bool(worst <= BLIND)


def _pairs(values: Array, axis: int) -> Array:
    """The larger of each two neighbours."""
    if values.shape[axis] == 1:
        return values
    return np.maximum(np.delete(values, 0, axis), np.delete(values, -1, axis))


def _stand_in(sample: Sample, line: int, point: Sequence[np.intp]) -> list[Array]:
    """It takes the shift's own values along the `line` through a point of the sample."""
    profiles: dict[int, Array] = {}
    for axis in [line, *without(sample.axes, line)]:
        # What the earlier axes cover already. The later ones are held at the point.
        covered = [
            profiles[a][rows] if a in profiles else np.where(rows == rows[point[a]], 0.0, np.inf)
            for a, rows in enumerate(sample.indices)
        ]
        less = functools.partial(_largest_excess, np.ravel(sum(np.ix_(*without(covered, axis)))))
        profiles[axis] = sample.profile(axis, less)
    return [profiles[axis] for axis in sample.axes]


def _largest_excess(covered: Array, rows: Array) -> Array:
    excess = (rows - covered).max(axis=1)
    return np.where(excess > ROUND_OFF * np.abs(rows).max(axis=1), excess, 0.0)
