"""Coefficients that vary in space: their sampling, their range, and functions of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr import limits
from mpilr.arrays import EPSILON, Array
from mpilr.case.formulas.expression import Node
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.functions import function_stream
from mpilr.case.sampling.products import unrounded
from mpilr.case.sampling.sampler import DATA_ACCURACY, Sampler
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.axis import Points, described_place
from mpilr.grid.space import Space
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import Function, entrywise, uniform_value
from mpilr.tensor.skeleton import Accuracy, RankExceeded
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Tensor
from mpilr.values.extrema import extremum
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum

# By the number of axes: the most rank of a coefficient in low-rank form.
MOST_RANK = {2: 160, 3: 64}
# And of one that follows from the fields.
APPROXIMATED_RANK = {2: 400, 3: 128}
# What a low-rank form leaves in each entry, relative to the largest: at most, and typically.
MOST_ROUND_OFF, TYPICAL_ROUND_OFF = 50 * EPSILON, 0.3 * EPSILON
# Up to so many entries, the range comes from all of them; beyond, from a search.
SCANNED_ENTRIES = 2**20
DERIVED = Accuracy(DATA_ACCURACY, 0.0, limits.RANK)


@dataclass(frozen=True)
class Coefficient:
    key: str
    term: Term
    least: float
    most: float
    error: float  # root mean square
    noise: float = 0.0  # what its low-rank form may leave in an entry

    @property
    def peak(self) -> float:
        return max(self.most, -self.least)

    def __mul__(self, number: float) -> Coefficient:
        """For a positive number."""
        sizes = (size * number for size in (self.least, self.most, self.error, self.noise))
        return Coefficient(self.key, self.term * number, *sizes)


def sampled(
    sampler: Sampler,
    value: Value,
    points: Sequence[Points],
    space: Space | None,
    is_signed: bool = True,
    floor: float = math.inf,
) -> Coefficient:
    """Unless it `is_signed`, it must not be negative. Collective.

    The round-off of its largest values may be too much for its least value plus `floor`. It is then
    sampled in a way that avoids that, or else the round-off counts as an error.
    """
    comm, settings = sampler.comm, sampler.settings
    if space and not settings.is_whole_grid:
        settings = replace(settings, max_rank=MOST_RANK[len(points)], gives_up=False)
    sampler = Sampler(comm, settings, sampler.note)
    data = sampler.sample(value, points, space)
    found = checked(data, data.term(comm), is_signed)
    if space and not (is_signed or found.most or value.is_zero):
        sampler.note(f"{value.key} is zero at every cell's centre; a thinner shape has no effect")
    noise = TYPICAL_ROUND_OFF * found.most if max(found.term.ranks) > 1 else 0.0
    if not isinstance(found.term, Tensor) or noise <= settings.tolerance * (found.least + floor):
        return found
    if isinstance(value.content, Node) and settings.is_whole_grid:
        entries = Value(value.key, function_stream(comm, value, points))
        return sampled(sampler, entries, points, space, is_signed)
    if isinstance(value.content, Node) and (exact := unrounded(comm, value.content, points)):
        found, noise = checked(data, exact[0], is_signed), TYPICAL_ROUND_OFF * exact[1]
    return replace(found, error=found.error + noise)


def sampled_initial(sampler: Sampler, value: Value, space: Space) -> Term:
    """A field to start from, whose mean must not excuse an error in the rest. Collective."""
    data = sampler.sample(value, space.points, space)
    term = data.term(sampler.comm)
    rest = data.less(sampler.comm, slabs.mean(term)) if data.error else data
    if data.error > sampler.settings.tolerance * rest.norm + 10 * DATA_ACCURACY * data.norm:
        failure = RankExceeded()
        failure.key = value.key
        raise failure
    return term


def checked(data: Data, term: Term, is_signed: bool) -> Coefficient:
    values, comm = TermSum([shared_term(term, data.points)]), term.comm
    least = most = uniform_value(term)
    place = (0,) * term.ndim
    if least is None or most is None:
        (least, place), (most, _) = (extremum(comm, values, s, SCANNED_ENTRIES) for s in (-1, 1))
    error = data.error / math.sqrt(math.prod(term.shape))
    noise = MOST_ROUND_OFF * abs(most) if isinstance(term, Tensor) else 0.0
    if not is_signed and least < -noise - 100 * error:
        where = described_place(data.points, place)
        raise InputError(f"{data.value.key}: must not be negative, but is {least:.6g} at {where}")
    return Coefficient(
        data.value.key, term, least if is_signed else max(least, 0.0), most, error, noise
    )


def derived(function: Function, *operands: Term) -> Term:
    """A function of the entries, to round-off. Collective."""
    found = entrywise(function, operands, DERIVED)
    if not found.error <= 1e4 * DATA_ACCURACY * found.norm + 100 * EPSILON * _size(operands):
        raise RankExceeded
    return found.tensor


def approximated(function: Function, operands: Sequence[Term], accuracy: float, key: str) -> Term:
    """The same to that relative accuracy, as far as round-off allows. Collective."""
    most = APPROXIMATED_RANK[operands[0].ndim]
    found = entrywise(function, operands, Accuracy(max(accuracy, DATA_ACCURACY), 0.0, most))
    if not found.error <= max(10 * accuracy, 1e4 * DATA_ACCURACY) * found.norm:
        raise RankExceeded(found.error / (max(accuracy, DATA_ACCURACY) * found.norm), key)
    return found.tensor


def quotient(numerator: Array, denominator: Array) -> Array:
    """Zero where the denominator is."""
    return numerator / np.where(denominator == 0, np.inf, denominator)


def _size(operands: Sequence[Term]) -> float:
    return min(slabs.norm([operand]) for operand in operands)
