"""Orthonormal bases of the columns of tall distributed matrices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from mpilr.arrays import EPSILON, Array, Indices, spans
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import dense

# Directions weaker than this, against the longest column, are too noisy to normalise.
INDEPENDENCE = 20 * EPSILON
# A normalised direction whose square comes out below this was round-off.
LEAST_SQUARE = 0.01


class Pivoted(NamedTuple):
    """The triangle of a pivoted QR, and the order in which it took the columns."""

    upper: Array
    order: Indices


def orthonormal(comm: Comm, columns: Array) -> Array:
    """Own rows of a basis of `columns`, in their order. Collective; `columns` is overwritten."""
    return _polished(comm, *_normalised(comm, columns, 0.0))


def extension(
    comm: Comm, basis: Array, columns: Array, sizes: Array, negligible: float
) -> tuple[Array, Array]:
    """(new columns for `basis`, the coordinates of `columns` in the old and the new). Collective.

    Column k counts for `sizes[k]`, and what lies outside by less than `negligible` is left there.
    """
    inside = comm.sum(basis.T @ columns)
    squares = np.zeros(columns.shape[1])
    for rows in spans(len(basis), BLOCK_ROWS):
        outside = inside.T @ basis[rows].T - columns[rows].T
        squares += np.einsum("ij,ij->i", outside, outside)
    negligible = max(negligible, INDEPENDENCE * float(sizes.max()))
    strong = comm.broadcast(np.sqrt(comm.sum(squares)) * sizes > negligible)
    new = np.asfortranarray(columns[:, strong] * sizes[strong])
    if strong.any():
        new = _projected(comm, _projected(comm, new, basis), basis)
        new, pivoted = _normalised(comm, new, negligible)
        new = _polished(comm, _projected(comm, new, basis), pivoted)
    return new, np.vstack([inside, comm.sum(new.T @ columns)])


def _projected(comm: Comm, columns: Array, basis: Array) -> Array:
    inside = comm.sum(basis.T @ columns)
    for rows in spans(len(basis), BLOCK_ROWS):
        columns[rows] -= (inside.T @ basis[rows].T).T
    return columns


def _normalised(comm: Comm, columns: Array, negligible: float) -> tuple[Array, Pivoted]:
    """(a basis that is only roughly orthonormal, from strong to weak; the QR that gave it)."""
    weights, pivoted = comm.on_root(_normaliser, tsqr(comm, [columns]), negligible)
    return _times(columns, weights), pivoted


def _polished(comm: Comm, basis: Array, pivoted: Pivoted) -> Array:
    """The basis is well conditioned now, so its Gram matrix is accurate enough to finish."""
    if basis.shape[1] == 0:
        return basis
    weights = comm.on_root(_polisher, comm.sum(basis.T @ basis), pivoted)
    return _times(basis[:, : len(weights)], weights)


def _times(columns: Array, weights: Array) -> Array:
    """`columns @ weights`, in place."""
    result = columns[:, : weights.shape[1]]
    for rows in spans(len(columns), BLOCK_ROWS):
        result[rows] = (weights.T @ columns[rows].T).T
    return result


def _normaliser(triangle: Array, negligible: float) -> tuple[Array, Pivoted]:
    # Only the pivoted triangle can be inverted without losing the span.
    _, upper, order = dense.pivoted_qr(triangle)
    pivots = np.abs(upper.diagonal())
    rank = int(np.count_nonzero(pivots > max(negligible, INDEPENDENCE * pivots[0])))
    weights = np.zeros((triangle.shape[1], rank))
    if rank:
        weights[order[:rank]] = dense.solve_upper(upper[:rank, :rank], np.eye(rank))
    return weights, Pivoted(upper, order)


def _polisher(gram: Array, pivoted: Pivoted) -> Array:
    """Weights for the sound leading columns, which also put them back in the given order."""
    rank = _sound_columns(gram)
    if rank == 0:
        return np.empty((0, 0))
    rotation = np.linalg.qr(pivoted.upper[:rank, np.argsort(pivoted.order[:rank])])[0]
    upper = scipy.linalg.cholesky(rotation.T @ gram[:rank, :rank] @ rotation)
    return dense.solve_upper(upper, rotation.T, transposed=True).T


def _sound_columns(gram: Array) -> int:
    """How many leading columns are independent.

    Where rows repeat, their round-off adds up, and passes for a direction of its own. Such a
    column is cut off, with the still weaker ones after it. Dropping the Gram matrix's small
    eigenvectors instead would mix it into the strong columns, and tilt their span.
    """
    _, first_unsound = lapack.dpotrf(gram - LEAST_SQUARE * np.eye(len(gram)))
    return first_unsound - 1 if first_unsound else len(gram)
