"""Work on cores and samples, which are small and dense, shared among the processes.

Such an array is split along its first axis, and `part` holds own rows of that. In 3D this
work grows with the fourth power of the rank, so left to one process it would set the time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from mpilr.arrays import Array
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.planes import gathered, map_across
from mpilr.parallel.rows import own_rows
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import dense

T = TypeVar("T")

# Up to this many entries, a step takes less time than its messages would.
SHARED_ENTRIES = 2**15


class Team:
    """Who works on an array of some shape, as `comm`: all processes, or the root if it is tiny."""

    def __init__(self, everyone: Comm, shape: Sequence[int]) -> None:
        self.everyone = everyone
        self.comm = everyone if math.prod(shape) > SHARED_ENTRIES else SERIAL

    def run(self, task: Callable[[], T]) -> T:
        """Have the team do `task`, and every process get its result. Collective over everyone."""
        return task() if self.comm is self.everyone else self.everyone.on_root(task)


def dot(comm: Comm, first: Array, second: Array) -> float:
    """Of two arrays that are split alike. Collective."""
    return float(comm.sum(np.array(np.vdot(first, second))))


def norm(comm: Comm, part: Array) -> float:
    """Collective."""
    return math.sqrt(dot(comm, part, part))


def expand(comm: Comm, core: Array, matrices: Sequence[Array]) -> Array:
    """This process's part of a Tucker tensor that every process has whole. Local."""
    return dense.multiply_axes(core, [matrices[0][own_rows(comm, len(matrices[0]))], *matrices[1:]])


def multiply(comm: Comm, part: Array, matrix: Array, axis: int) -> Array:
    """Apply a matrix, which every process has whole, along an axis. Collective along the first."""
    if axis or comm.size == 1:
        return dense.multiply_axis(part, matrix, axis)
    rows, columns = own_rows(comm, len(matrix)), math.prod(part.shape[1:])
    result = np.empty((rows.stop - rows.start, columns))
    map_across(
        comm, part.reshape(len(part), columns), result, matrix.shape[::-1], matrix.__matmul__
    )
    return result.reshape(len(result), *part.shape[1:])


def multiply_all(comm: Comm, part: Array, matrices: Sequence[Array]) -> Array:
    """Collective."""
    return multiply(comm, dense.multiply_axes(part, [None, *matrices[1:]]), matrices[0], 0)


def truncate(
    comm: Comm, part: Array, error: float, max_rank: int
) -> tuple[Array, list[Array], float]:
    """(smaller core, orthonormal bases, error made), on every process. Collective.

    This is the sequentially truncated HOSVD, with each unfolding reduced by TSQR.
    """

    def of_matrix(matrix: Array) -> tuple[Array, list[Array], float]:
        left, values, right = dense.svd(matrix)
        rank, lost = _cut(values, error, max_rank)
        return np.diag(values[:rank]), [left[:, :rank], right[:rank].T], lost

    if part.ndim == 2:  # One SVD serves both axes.
        return comm.on_root(of_matrix, gathered(comm, part))

    def leading(triangle: Array, share: float) -> tuple[Array, float]:
        left, values, _ = dense.svd(triangle.T)
        rank, lost = _cut(values, share, max_rank)
        return left[:, :rank], lost

    bases: list[Array] = []
    squares = 0.0
    for axis in reversed(range(part.ndim)):
        if axis == 0:  # Small by now, so the processes share out the next axis instead.
            part = gathered(comm, part)[:, own_rows(comm, part.shape[1])]
        share = math.sqrt(max(error**2 - squares, 0.0) / (axis + 1))
        basis, lost = comm.on_root(leading, tsqr(comm, [dense.unfold(part, axis).T]), share)
        part, squares = dense.multiply_axis(part, basis.T, axis), squares + lost**2
        bases.insert(0, basis)
    core = gathered(comm, np.ascontiguousarray(part.swapaxes(0, 1))).swapaxes(0, 1)
    return np.ascontiguousarray(core), bases, math.sqrt(squares)


def _cut(values: Array, error: float, max_rank: int) -> tuple[int, float]:
    remainders = dense.tails(values)
    rank = min(max(1, int(np.argmax(remainders <= error))), max_rank)
    return rank, float(remainders[rank])
