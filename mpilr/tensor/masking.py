"""Products with a mask that are exactly zero where the mask is."""

from __future__ import annotations

import numpy as np

from mpilr.parallel.rows import own_indices
from mpilr.tensor import dense, rounding, slabs
from mpilr.tensor.basis import extension
from mpilr.tensor.piecewise import Mask, Piecewise, interval_of
from mpilr.tensor.slabs import Slabs, Term
from mpilr.tensor.tucker import Tensor


def masked(term: Term, mask: Mask, error: float = 0.0) -> Term:
    """Elsewhere it may have about that error, in the 2-norm. Collective.

    In low rank, each interval of an axis gets columns of its own.
    """
    comm = term.comm
    if not (isinstance(term, Tensor) and isinstance(mask, Piecewise)):
        weights = mask.values if isinstance(mask, Slabs) else mask.slabs(comm).values
        return Slabs(comm, term.shape, slabs.own_values(term) * weights + 0.0)
    whole = rounding.rounded([term]).tensor
    if not whole.core.any():
        return whole
    factors, coordinates, starts = [], [], []
    for axis, (factor, cuts) in enumerate(zip(whole.factors, mask.cuts, strict=True)):
        sizes = comm.broadcast(dense.slice_norms(whole.core, axis))
        intervals = interval_of(cuts, own_indices(comm, whole.shape[axis]))
        negligible = max(error / (whole.ndim * len(cuts)), rounding.NOISE * sizes.max())
        parts = []
        for k in range(len(cuts) - 1):
            inside = (intervals == k)[:, None]
            new, own = extension(comm, factor[:, :0], factor * inside, sizes, negligible)
            parts.append((new * inside, own))
        factors.append(np.hstack([new for new, _ in parts]))
        coordinates.append(np.vstack([own for _, own in parts]))
        starts.append(np.repeat(cuts[:-1], [len(own) for _, own in parts]))
    core = comm.on_root(lambda: dense.multiply_axes(whole.core, coordinates) * mask.entries(starts))
    return Tensor(comm, whole.shape, core, tuple(factors))
