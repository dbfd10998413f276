"""Compression, in the 2-norm, of a tensor of which every entry is read.

A randomised range finder (Halko, Martinsson and Tropp, 2011). The error is measured on all entries.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor.basis import orthonormal
from mpilr.tensor.rounding import rounded
from mpilr.tensor.stream import Stream, gaussian
from mpilr.tensor.tucker import Approximation, Tensor

COMPRESSION_ROUND_OFF = 50 * EPSILON
NOISE_FLOOR = 1e-6
FIRST_RANK, SPARE_COLUMNS = 24, 8


def compress(
    stream: Stream,
    max_rank: int,
    relative: float = COMPRESSION_ROUND_OFF,
    first_rank: int = FIRST_RANK,
) -> Approximation:
    """The tensor to the relative error, or else as near as it gets. Collective.

    It falls short at `max_rank`, or at a floor of noise that no allowed rank would hold.
    """
    comm, shape = stream.comm, stream.shape
    rank, previous = min(first_rank, max_rank), math.inf
    ranges = [np.empty((len(own_indices(comm, length)), 0)) for length in shape]
    while True:
        done = ranges[0].shape[1]
        tests = [
            gaussian(comm, n, rank + SPARE_COLUMNS - done, [a, done]) for a, n in enumerate(shape)
        ]
        ranges = [np.hstack(pair) for pair in zip(ranges, stream.ranges(tests), strict=True)]
        bases = range_bases(comm, shape, ranges)
        (core,), totals = stream.cores(bases)
        tensor = Tensor(comm, shape, core, tuple(bases))
        # The peak stands in where the squares underflow.
        error = stream.distance(tensor) if totals.norm else totals.peak
        if error <= max(relative / 2, COMPRESSION_ROUND_OFF) * totals.norm or rank >= min(
            max_rank, max(shape)
        ):
            break
        if max(shape) > max_rank and previous / 2 < error < NOISE_FLOOR * totals.norm:
            break
        is_flat = error > 0.3 * previous and error > NOISE_FLOOR * totals.norm
        rank, previous = min((4 if is_flat else 2) * rank, max_rank), error
    small = rounded([tensor], relative / 2, error, max_rank)
    return Approximation(small.tensor, totals.norm, math.hypot(error, small.error))


def range_bases(comm: Comm, shape: Sequence[int], ranges: Sequence[Array]) -> list[Array]:
    """Own rows of an orthonormal basis of each, whose leading columns span its leading columns."""
    bases = []
    for length, columns in zip(shape, ranges, strict=True):
        if length <= columns.shape[1]:
            basis = (own_indices(comm, length) == np.arange(length)[:, None]).astype(float).T
        else:
            basis = orthonormal(comm, np.array(columns, order="F"))
        bases.append(basis if basis.shape[1] else np.zeros((len(basis), 1)))
    return bases
