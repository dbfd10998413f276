"""How a field that was found on the whole grid is kept."""

from __future__ import annotations

from mpilr import limits
from mpilr.arrays import EPSILON
from mpilr.case.model import Settings
from mpilr.tensor.compress import COMPRESSION_ROUND_OFF, compress
from mpilr.tensor.slabs import Slabs
from mpilr.tensor.stream import Stream
from mpilr.tensor.tucker import Approximation

# Enough for most solutions, so that the first attempt succeeds.
FIRST_RANK = 48
# By the number of axes: past this rank, to compress a field costs more than to solve for it.
COSTLY_RANK = {2: 192, 3: 96}


def kept(
    field: Slabs, settings: Settings, relative: float = 0.0, absolute: float = 0.0
) -> Approximation:
    """The field, to the larger of the two errors. Collective.

    It is compressed if the user named the method, and that is cheap or `max_rank` demands it.
    Otherwise the solver is here because the field is not of low rank.
    """
    norm = field.norm()
    whole = Approximation(field, norm, 4 * EPSILON * norm)
    if "method" not in settings.named:
        return whole
    relative = max(relative, absolute / (norm or 1.0), COMPRESSION_ROUND_OFF / 10)
    is_capped = settings.max_rank < min(max(field.shape), limits.RANK)
    most = settings.max_rank if is_capped else COSTLY_RANK[field.ndim]
    found = compress(Stream(field.comm, field.shape, field.read), most, relative, FIRST_RANK)
    return (
        found
        if is_capped or found.error <= max(relative, 4 * COMPRESSION_ROUND_OFF) * norm
        else whole
    )
