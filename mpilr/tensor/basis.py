"""Orthonormal bases of the columns of tall distributed matrices."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from mpilr.arrays import EPSILON, Array, spans
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import dense

# Directions weaker than this, against the longest column, are too noisy to normalise.
INDEPENDENCE = 20 * EPSILON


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
        new, order = _normalised(comm, new, negligible)
        new = _polished(comm, _projected(comm, new, basis), order)
    return new, np.vstack([inside, comm.sum(new.T @ columns)])


def _projected(comm: Comm, columns: Array, basis: Array) -> Array:
    inside = comm.sum(basis.T @ columns)
    for rows in spans(len(basis), BLOCK_ROWS):
        columns[rows] -= (inside.T @ basis[rows].T).T
    return columns


def _normalised(comm: Comm, columns: Array, negligible: float) -> tuple[Array, Array]:
    """(a basis that is only roughly orthonormal, its rotation into the columns' order)."""
    weights, rotation = comm.on_root(_normaliser, tsqr(comm, [columns]), negligible)
    return _times(columns, weights), rotation


def _polished(comm: Comm, basis: Array, rotation: Array) -> Array:
    """The basis is well conditioned now, so its Gram matrix is accurate enough to finish."""
    if basis.shape[1] == 0:
        return basis
    return _times(basis, comm.on_root(_polisher, comm.sum(basis.T @ basis), rotation))


def _times(columns: Array, weights: Array) -> Array:
    """`columns @ weights`, in place."""
    result = columns[:, : weights.shape[1]]
    for rows in spans(len(columns), BLOCK_ROWS):
        result[rows] = (weights.T @ columns[rows].T).T
    return result


def _normaliser(triangle: Array, negligible: float) -> tuple[Array, Array]:
    # Only the pivoted triangle can be inverted without losing the span.
    _, upper, order = dense.pivoted_qr(triangle)
    pivots = np.abs(upper.diagonal())
    rank = int(np.count_nonzero(pivots > max(negligible, INDEPENDENCE * pivots[0])))
    weights = np.zeros((triangle.shape[1], rank))
    if rank == 0:
        return weights, np.empty((0, 0))
    weights[order[:rank]] = dense.solve_upper(upper[:rank, :rank], np.eye(rank))
    return weights, np.linalg.qr(upper[:rank, np.argsort(order[:rank])])[0]


def _polisher(gram: Array, rotation: Array) -> Array:
    values, vectors = np.linalg.eigh(gram)
    sound = values > 0.01  # The rest was round-off.
    if not sound.all():
        return vectors[:, sound] / np.sqrt(values[sound])
    upper = scipy.linalg.cholesky(rotation.T @ gram @ rotation)
    return dense.solve_upper(upper, rotation.T, transposed=True).T
