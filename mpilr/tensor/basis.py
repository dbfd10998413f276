"""Orthonormal bases of the columns of tall distributed matrices."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from mpilr.arrays import EPSILON, Array
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, mix, side_by_side
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import dense

# Directions weaker than this, against the longest column, are too noisy to normalise.
INDEPENDENCE = 20 * EPSILON


def orthonormal(
    comm: Comm, columns: Array, negligible: float = 0.0, outside: Array | None = None
) -> Array:
    """Own rows of a basis of `columns`, bar directions weaker than `negligible`. Collective.

    The basis follows the order of the columns, and is orthogonal to the basis `outside`.
    """
    lengths = np.sqrt(comm.sum(np.einsum("ij,ij->j", columns, columns)))
    negligible = max(negligible, INDEPENDENCE * float(lengths.max(initial=0.0)))
    if outside is not None:
        columns = _projected(comm, columns, outside)
        strong = comm.sum(np.einsum("ij,ij->j", columns, columns)) > negligible**2
        columns = _projected(comm, columns[:, strong], outside)
    if columns.shape[1] == 0:
        return columns
    basis = mix([columns], comm.on_root(_normaliser, tsqr(comm, [columns]), negligible))
    if basis.shape[1] == 0:
        return basis
    if outside is not None:
        basis = _projected(comm, basis, outside)
    # The basis is now well conditioned, so its Gram matrix is accurate enough to finish.
    polish = comm.on_root(_polisher, comm.sum(basis.T @ basis))
    for rows, block in side_by_side([basis], BLOCK_ROWS):
        np.matmul(polish.T, block.T, out=basis[rows, : polish.shape[1]].T)
    return basis[:, : polish.shape[1]]


def _projected(comm: Comm, columns: Array, basis: Array) -> Array:
    result = mix([basis], -comm.sum(basis.T @ columns))
    result += columns
    return result


def _normaliser(triangle: Array, negligible: float) -> Array:
    _, upper, order = dense.pivoted_qr(triangle)
    kept = np.sort(order[: np.count_nonzero(np.abs(upper.diagonal()) > negligible)])
    weights = np.zeros((triangle.shape[1], len(kept)))
    if len(kept):
        weights[kept] = dense.solve_upper(
            np.linalg.qr(triangle[:, kept], mode="r"), np.eye(len(kept))
        )
    return weights


def _polisher(gram: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    if values[0] > 0.01:
        return dense.solve_upper(scipy.linalg.cholesky(gram), np.eye(len(gram)))
    sound = values > 0.01  # The rest was round-off.
    return vectors[:, sound] / np.sqrt(values[sound])
