"""The last steps from a solution in frequency space to a field as it is stored."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.grid.space import Space
from mpilr.tensor.rounding import NOISE, rounded
from mpilr.tensor.slabs import Slabs, Term, dot, expanded
from mpilr.tensor.tucker import Approximation, Tensor, constant, joined

# Up to this rank, looking for repeated columns costs little.
SMALL_RANK = 8


def finished(
    spectrum: Approximation,
    space: Space,
    walls: Sequence[Tensor],
    max_rank: int,
    zero_mean: bool,
    offset: float = 0.0,
) -> tuple[Term, float]:
    """(the values, with `walls` and `offset` added; the error that `max_rank` added).

    Collective. The memory of `spectrum` is reused.
    """
    terms, is_dense = [spectrum.tensor], isinstance(spectrum.tensor, Slabs)
    if zero_mean:  # Truncation has left a mean as large as its error.
        mode = space.first_mode()
        mean = dot(terms, mode)
        if abs(mean) > NOISE * spectrum.norm and (is_dense or max(terms[0].ranks) < max_rank):
            terms.append(mode * -mean)
    terms = [*map(space.inverse, terms), *walls]
    level = [constant(space.comm, terms[0].shape, offset)] if offset else []
    if is_dense:
        return expanded(terms + level, overwrite=True), 0.0
    whole = _sum(terms)
    if level:  # Not rounded, which would cost the rest its last digits.
        whole = joined([*level, whole] if whole.core.any() else level)
    if max(whole.ranks) <= max_rank:
        return whole, 0.0
    cut = rounded([whole], max_rank=max_rank)
    return cut.tensor, cut.error


def _sum(terms: Sequence[Tensor]) -> Tensor:
    """Exact but for round-off. The first term may be large, and is not rounded if it is."""
    if len(terms) == 1:
        return terms[0]
    if max(terms[0].ranks) <= SMALL_RANK:
        return rounded(terms).tensor
    if np.sum([term.ranks for term in terms[1:]]) > 3 * SMALL_RANK:
        terms = [terms[0], rounded(terms[1:]).tensor]
    return joined(terms)
