"""Products along a long axis from about one point for each column.

In a space that holds the columns, the eigenvectors of the coordinate are bumps, and its eigenvalues
say where they lie. To multiply by a smooth function is nearly to scale each bump by the value
there. This is the discrete variable representation of Harris, Engerholm and Gwinn (1965). Its error
only slows the passes, since each starts from the true residual.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from mpilr.arrays import Array
from mpilr.engines.adaptive.bases import smooth_columns
from mpilr.operators.stencil import weighted_product
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_indices, take_rows
from mpilr.tensor import dense
from mpilr.tensor.tucker import summed

# What the columns span by less than this is left out of the space.
FAINT = 0.1
# Polynomials of ever higher degree join the space, until the products are this accurate.
ACCURACY, DEGREES = 5e-3, (0, 16, 32, 64, 128, 256, 512)
# With bumps for more than this share of the points, the points themselves are used.
CROWDED = 0.8


class Collocation:
    """For own rows of some `blocks` of columns, whose lengths are about one. Collective.

    Each of `profiles` combines the columns into a typical smooth factor of a product.
    """

    def __init__(
        self,
        comm: Comm,
        blocks: Sequence[Array],
        profiles: Array,
        length: int,
        is_periodic: bool,
    ) -> None:
        self._comm, self._length, self._is_periodic = comm, length, is_periodic
        ones = np.full((len(blocks[0]), 1), length**-0.5)
        for degree in DEGREES:
            smooth = smooth_columns(comm, length, is_periodic, degree) * math.sqrt(2 / length)
            self._columns = np.hstack([*blocks, smooth, ones])
            gram, *moments = self._moments()
            self._bumps, self._places = comm.on_root(_bumps, gram, moments, length)
            self.is_exact = len(self._places) > CROWDED * length
            if self.is_exact:
                self.heights = self.values = gathered(comm, self._columns[:, : len(profiles)])
                break
            # Each column's coordinates in the bumps, and its values at their places.
            heights, self.values = self._bumps.T @ gram, self.at(self._columns[:, : len(profiles)])
            self.heights, level = heights[:, : len(profiles)], heights[:, -1:] * math.sqrt(length)
            error = dense.norm((self.heights - self.values * level) @ profiles)
            if comm.broadcast(bool(error <= ACCURACY * dense.norm(self.heights @ profiles))):
                break

    def _moments(self) -> list[Array]:
        """The products of the columns: plain, and with the coordinate."""
        x = (own_indices(self._comm, self._length) + 0.5) / self._length
        weights = [x] if not self._is_periodic else [2 + f(2 * np.pi * x) for f in (np.cos, np.sin)]
        columns = self._columns
        return summed(self._comm, [weighted_product(columns, w, columns) for w in (None, *weights)])

    def at(self, columns: Array) -> Array:
        """The values of any columns at the bumps' places."""
        if self.is_exact:
            return gathered(self._comm, columns)
        lower = np.floor(self._places).astype(int)
        pairs = np.array([lower, lower + 1])
        pairs = pairs % self._length if self._is_periodic else pairs.clip(0, self._length - 1)
        wanted, order = np.unique(pairs.ravel(), return_inverse=True)
        (rows,) = take_rows(self._comm, [(columns, self._length, wanted)])
        below, above = np.split(rows[order], 2)
        return below + (self._places - lower)[:, None] * (above - below)

    def tested(self, columns: Array) -> Array:
        """The product of each column with each bump."""
        if self.is_exact:
            return gathered(self._comm, columns).T
        return self._comm.sum(columns.T @ self._columns) @ self._bumps


def _bumps(gram: Array, moments: Sequence[Array], length: int) -> tuple[Array, Array]:
    """(orthonormal combinations of the columns, the fractional index at which each lies)."""
    values, vectors = np.linalg.eigh(gram)
    basis = vectors[:, values > FAINT**2] / np.sqrt(values[values > FAINT**2])
    first, *second = (basis.T @ moment @ basis for moment in moments)
    if not second:
        places, turn = np.linalg.eigh(first)
        return basis @ turn, places * length - 0.5
    # Round a circle the coordinate is exp(iθ). The nearest unitary matrix has real eigenvectors.
    unitary = scipy.linalg.polar(first + 1j * second[0] - (2 + 2j) * np.eye(len(first)))[0]
    triangle, turn = scipy.linalg.schur(unitary, "complex")
    turn = (turn * np.exp(-0.5j * np.angle((turn * turn).sum(axis=0)))).real
    places = np.angle(triangle.diagonal()) / (2 * np.pi)
    return basis @ scipy.linalg.polar(turn)[0], places * length - 0.5
