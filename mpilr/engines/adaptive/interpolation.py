"""Products along a long axis from their values at a few of its points, to a chosen accuracy.

Random products show the space in which all lie, and dominant rows of that space give the points.
This is empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004). A steady solve makes do
with rougher rules, since each of its passes starts from the true residual. A step in time does not.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.rows import own_rows, take_rows
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import dense
from mpilr.tensor.maxvol import collective_maxvol
from mpilr.tensor.stream import gaussian

# The products that are tried at first, for each column; and the share of them that may be needed.
SAMPLES_PER_COLUMN, SPARE_SAMPLES, FILLED = 2.6, 16, 0.88
NOISE = 1e-12


class Interpolation:
    """For the products of the two blocks of columns of each pair, by own rows. Collective.

    `cardinal` has a column for each point, which is one there and zero at the others.
    """

    def __init__(
        self, comm: Comm, pairs: Sequence[tuple[Array, Array]], length: int, accuracy: float
    ) -> None:
        self._comm, self.length = comm, length
        widest = max(block.shape[1] for pair in pairs for block in pair)
        count = round(SAMPLES_PER_COLUMN * widest) + SPARE_SAMPLES
        while count < length:
            samples = self._samples(pairs, count)
            mix = comm.on_root(_leading, tsqr(comm, [samples]), max(accuracy, NOISE))
            if mix.shape[1] <= FILLED * count:
                space = samples @ mix
                self._points = np.sort(collective_maxvol(comm, [space], length))
                self.cardinal = space @ comm.on_root(np.linalg.inv, self.values(space))
                return
            count = round(1.5 * count)
        self._points, self.cardinal = np.arange(length), np.eye(length)[own_rows(comm, length)]

    def _samples(self, pairs: Sequence[tuple[Array, Array]], count: int) -> Array:
        samples = np.zeros((len(pairs[0][0]), count))
        for number, pair in enumerate(pairs):
            left, right = (
                block @ gaussian(SERIAL, block.shape[1], count, [number, side])
                for side, block in enumerate(pair)
            )
            left *= right
            samples += normalised(self._comm, left)
        return samples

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


def _leading(triangle: Array, accuracy: float) -> Array:
    """The combinations of the samples that are orthonormal, and that give each to the accuracy."""
    _, sizes, right = dense.svd(triangle)
    count = max(np.count_nonzero(dense.tails(sizes) > accuracy * np.sqrt(len(sizes))), 1)
    return right[:count].T / sizes[:count]
