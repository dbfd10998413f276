"""The last steps from a solution in frequency space to a field as it is stored."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.grid.space import Space
from mpilr.tensor.rounding import NOISE, rounded
from mpilr.tensor.tucker import Approximation, Tensor, constant, dots, joined

# Up to this rank, looking for repeated columns costs little.
SMALL_RANK = 8


def finished(
    spectrum: Approximation,
    space: Space,
    walls: Sequence[Tensor],
    max_rank: int,
    zero_mean: bool,
    offset: float = 0.0,
) -> tuple[Tensor, float]:
    """(the values, with `walls` and `offset` added; the error that `max_rank` added).

    Collective. The memory of `spectrum` is reused.
    """
    terms = [spectrum.tensor]
    if zero_mean:  # Truncation has left a mean as large as its error.
        mode = space.first_mode()
        mean = dots(terms, [mode])[0]
        if abs(mean) > NOISE * spectrum.norm and max(terms[0].ranks) < max_rank:
            terms.append(mode * -mean)
    whole = _sum([*map(space.inverse, terms), *walls])
    if offset:  # Not rounded, which would cost the rest its last digits.
        level = constant(space.comm, whole.shape, offset)
        whole = joined([level, whole]) if whole.core.any() else level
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
