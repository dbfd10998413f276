"""A function of the entries that may have kinks or near-poles: in low rank only if that checks out.

The operands' factors do not show where such a function is rough, so the cross is told where to
look, and its own check on a sample is not the last word.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, Indices, replaced
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.cross import cross
from mpilr.tensor.entrywise import Entrywise, Function
from mpilr.tensor.skeleton import NOISE, NOISE_MARGIN, Accuracy, RankExceeded
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.strata import draw, graded_strata, weighted
from mpilr.tensor.stream import Reader, Stream, Tile
from mpilr.tensor.tucker import Approximation, Tensor

# By the number of axes. A higher limit would admit sharper peaks, but find a kink out later.
MAX_RANK = {2: 400, 3: 120}
# Up to this size every entry of a result is compared with the function, in a few seconds.
COMPARED_ENTRIES = 2**28
# The share of the tolerance that the cross aims for, since a sample only estimates the error.
AIM = 0.3
# The places that the first sample is made dense at. Others join it only if a check blames them.
FIRST_PLACES = 4
# By the number of axes: the width of a check's strata, as a share of their distance from a place.
CHECK_GROWTH = {2: 0.05, 3: 0.2}


def in_low_rank(
    function: Function,
    operands: Sequence[Tensor],
    places: Sequence[Sequence[int]],
    tolerance: float,
    noise: float = 0.0,
) -> Approximation | None:
    """The result, with the error that it is allowed; or None if it is not of low rank.

    That error is the relative `tolerance`, or what the function makes of the operands' round-off,
    which is known to be at least `noise` in an entry. `places` are the indices of the entries near
    which the result may be rough. Collective.
    """
    source = _Focused(function, operands, places)
    try:
        found = cross(
            source, Accuracy(AIM * tolerance, 0.0, MAX_RANK[len(source.shape)], insists=True)
        )
    except RankExceeded:
        return None
    allowed = max(tolerance * found.norm, source.round_off(noise))
    if found.error > allowed:
        return None
    if is_compared_in_full(source.shape):
        error = every_entry(function, operands).distance(found.tensor)
    else:  # The cross may have ended on a check that stopped short, against its lower aim.
        error, _ = source.check(found.tensor, allowed, np.random.default_rng(1))
    return Approximation(found.tensor, found.norm, allowed) if error <= allowed else None


def is_compared_in_full(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= COMPARED_ENTRIES


def every_entry(function: Function, operands: Sequence[Term]) -> Stream:
    """Collective."""
    readers = list(map(_reader, operands))
    return Stream(
        operands[0].comm, operands[0].shape, lambda tile: function(*(r(tile) for r in readers))
    )


def _reader(term: Term) -> Reader:
    if isinstance(term, Slabs):
        return term.read
    start = own_rows(term.comm, term.shape[0]).start
    others = [gathered(term.comm, factor) for factor in term.factors[1:]]

    def read(tile: Tile) -> Array:
        first = term.factors[0][tile[0].start - start : tile[0].stop - start]
        rows = [factor[span] for factor, span in zip(others, tile[1:], strict=True)]
        return dense.multiply_axes(term.core, [first, *rows])

    return read


class _Focused(Entrywise):
    """Its samples get denser towards some places, down to single entries."""

    def __init__(
        self, function: Function, operands: Sequence[Tensor], places: Sequence[Sequence[int]]
    ) -> None:
        super().__init__(function, operands)
        self._places = places

    def _around(self, place: Sequence[int], axis: int, growth: float) -> Indices:
        length = self.shape[axis]
        steps = graded_strata(2 * length, growth)
        return np.unique(np.clip([place[axis] - steps, place[axis] + 1 + steps], 0, length))

    def strata(self, axis: int, least: int = 24) -> Indices:
        edges = [self._around(place, axis, 1.0) for place in self._places[:FIRST_PLACES]]
        return np.unique(np.concatenate([super().strata(axis, least), *edges]))

    def check(
        self, tensor: Tensor, allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """On the usual sample, and then on a fine one around each place, until one fails."""
        error, blamed = super().check(tensor, allowed, random)
        for place in self._places:
            if blamed:
                break
            edges = [self._around(place, a, CHECK_GROWTH[tensor.ndim]) for a in range(tensor.ndim)]
            nearby, blamed = self._compare(tensor, edges, allowed, random)
            error = max(error, nearby)
        return error, blamed

    def round_off(self, noise: float) -> float:
        """The 2-norm of what the operands' round-off may change in the result. Collective."""
        random, axes = np.random.default_rng(0), range(len(self.shape))
        samples = [draw(self.strata(axis), self.seeds(axis), random) for axis in axes]
        entries = self.restrict([sample.indices for sample in samples])
        first, *others = (len(sample.indices) for sample in samples)
        own = [own_indices(self.comm, first), *map(np.arange, others)]
        values, squares = entries.operands(own), entries.operands(own, 2)
        plain = self.function(*values)
        # Moved by the noise itself, not by a derivative: a root is ever steeper towards zero.
        changes = NOISE_MARGIN * NOISE * np.abs(plain)
        for k, terms in enumerate(squares):
            moved = values[k] + np.maximum(NOISE_MARGIN * NOISE * np.sqrt(terms), noise)
            changes = np.maximum(
                changes, np.abs(self.function(*replaced(values, k, moved)) - plain)
            )
        return cores.norm(self.comm, weighted(changes, samples, own))
