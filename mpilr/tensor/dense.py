"""Linear algebra on small dense arrays, such as cores and samples. Nothing here communicates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from mpilr.arrays import Array, Indices, replaced, without


def norm(array: Array) -> float:
    return float(np.linalg.norm(array))


def unfold(array: Array, axis: int) -> Array:
    """The matrix whose columns are the fibres of `array` along `axis`."""
    return np.moveaxis(array, axis, 0).reshape(
        array.shape[axis], math.prod(without(array.shape, axis))
    )


def multiply_axis(array: Array, matrix: Array, axis: int) -> Array:
    """Apply `matrix` to every fibre along `axis`."""
    shape = array.shape
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    if after == 1:
        product = array.reshape(before, shape[axis]) @ matrix.T
    else:
        product = matrix @ array.reshape(before, shape[axis], after)
    return product.reshape(replaced(shape, axis, len(matrix)))


def multiply_axes(array: Array, matrices: Sequence[Array | None]) -> Array:
    """Apply one matrix along each axis, those that shrink it most first. None skips an axis."""
    steps = [(axis, matrix) for axis, matrix in enumerate(matrices) if matrix is not None]
    for axis, matrix in sorted(steps, key=lambda step: len(step[1]) / max(step[1].shape[1], 1)):
        array = multiply_axis(array, matrix, axis)
    return array


def fibre_coefficients(core: Array, rows: Sequence[Array], axis: int) -> Array:
    """Column j combines the columns of factor `axis` into the fibre through `rows[a][j]`.

    `rows` holds, for each other axis in order, one row of its factor for each fibre.
    """
    result = np.moveaxis(core, axis, 0) @ rows[-1].T
    for others in reversed(rows[:-1]):
        result = np.einsum("...kj,jk->...j", result, others)
    return result


def slice_norms(core: Array, axis: int) -> Array:
    return np.linalg.norm(unfold(core, axis), axis=1)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    try:
        return scipy.linalg.svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:  # gesdd is fast but now and then fails to converge.
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def pivoted_qr(matrix: Array) -> tuple[Array, Array, Indices]:
    return scipy.linalg.qr(matrix, mode="economic", pivoting=True, check_finite=False)


def solve_upper(triangle: Array, right: Array, transposed: bool = False) -> Array:
    return scipy.linalg.solve_triangular(triangle, right, trans=int(transposed), check_finite=False)


def lu_pivots(matrix: Array) -> Indices:
    """The rows that Gaussian elimination with partial pivoting picks, in order."""
    order = np.arange(len(matrix))
    if matrix.size == 0:
        return order[:0]
    _, swaps, _ = lapack.dgetrf(matrix)
    for row, other in enumerate(swaps):
        order[row], order[other] = order[other], order[row]
    return order[: len(swaps)]


def tails(values: Array) -> Array:
    """Entry k is the 2-norm of `values[k:]`; the last entry is zero."""
    return np.append(np.sqrt(np.cumsum(values[::-1] ** 2))[::-1], 0.0)
