"""The last steps from a solution in frequency space to a field as it is stored."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.grid.space import Space
from mpilr.tensor.rounding import rounded
from mpilr.tensor.tucker import Tensor, dots, joined

# Up to this rank, looking for repeated columns costs little.
SMALL_RANK = 8


def without_first_mode(spectrum: Tensor, space: Space) -> Tensor:
    """The same with a mean of exactly zero. Collective."""
    mode = space.first_mode()
    return _sum([spectrum, mode * -dots([spectrum], [mode])[0]])


def with_walls(interior: Tensor, walls: Sequence[Tensor], max_rank: int) -> tuple[Tensor, float]:
    """(the field with its boundary nodes filled in, the error that `max_rank` caused). Collective."""
    whole = _sum([interior, *walls])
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
