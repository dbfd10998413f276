"""Products along a long axis from their values at a few of its points, to a chosen accuracy.

Random products show the space in which all lie, and dominant rows of that space give the points.
This is empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004). A steady solve makes do
with rougher rules, since each of its passes starts from the true residual. A step in time does not.
"""

from __future__ import annotations

import math

import numpy as np

from mpilr.arrays import Array
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.rows import own_rows, take_rows
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import dense
from mpilr.tensor.maxvol import collective_maxvol
from mpilr.tensor.stream import gaussian

# The products that are tried at first, for each column; and the share of them that may be needed.
SAMPLES_PER_COLUMN, SPARE_SAMPLES, FILLED = 2.4, 16, 0.85
NOISE = 1e-12


class Interpolation:
    """For the products of combinations of two sets of columns, given by own rows. Collective.

    Each column is scaled by its share of a field, and the `accuracy` is relative to a uniform one.
    `cardinal` has a column for each point, which is one there and zero at the others.
    """

    def __init__(self, comm: Comm, left: Array, right: Array, length: int, accuracy: float) -> None:
        self._comm, self.length = comm, length
        count = round(SAMPLES_PER_COLUMN * min(left.shape[1], right.shape[1])) + SPARE_SAMPLES
        while count < length:
            samples = left @ gaussian(SERIAL, left.shape[1], count, [0])
            samples *= right @ gaussian(SERIAL, right.shape[1], count, [1])
            error = accuracy * math.sqrt(count / length)
            mix = comm.on_root(_leading, tsqr(comm, [samples]), error)
            if mix.shape[1] <= FILLED * count:
                space = samples @ mix
                self._points = np.sort(collective_maxvol(comm, [space], length))
                self.cardinal = space @ comm.on_root(np.linalg.inv, self.values(space))
                return
            count = round(1.6 * count)
        self._points, self.cardinal = np.arange(length), np.eye(length)[own_rows(comm, length)]

    def values(self, columns: Array) -> Array:
        """At the points, on every process."""
        return take_rows(self._comm, [(columns, self.length, self._points)])[0]

    def tested(self, columns: Array) -> Array:
        """From the values of a product to its dot products with the columns."""
        return self._comm.sum(columns.T @ self.cardinal)


def normalised(comm: Comm, columns: Array) -> Array:
    """Each with length one, or zero. Collective."""
    lengths = np.sqrt(comm.sum(np.einsum("ij,ij->j", columns, columns)))
    return columns / np.where(lengths > 0, lengths, 1.0)


def _leading(triangle: Array, error: float) -> Array:
    """The combinations of the samples that are orthonormal, and that give all to that error."""
    _, sizes, right = dense.svd(triangle)
    count = max(np.count_nonzero(dense.tails(sizes) > max(error, NOISE * sizes[0])), 1)
    return right[:count].T / sizes[:count]
