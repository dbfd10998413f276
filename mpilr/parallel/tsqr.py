"""The triangular factor of a tall distributed matrix, by a reduction tree.

This is TSQR (Demmel, Grigori, Hoemmen and Langou, 2012) without Q. Callers get the few
combinations of Q's columns that they keep from one product with the matrix itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.linalg import lapack

from mpilr.arrays import Array
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, side_by_side

T = TypeVar("T")

PANEL_COLUMNS = 16
LEAVES_PER_NODE = 16


def tsqr(comm: Comm, blocks: Sequence[Array], row_scale: Array | None = None) -> Array:
    """R of `diag(row_scale) @ hstack(blocks)`, with at most as many rows as columns.

    Collective. Only the root's result is the whole matrix's.
    """
    return reduce_tree(comm, local_triangle(blocks, row_scale), _merge)


def merged(comm: Comm, triangles: list[Array]) -> list[Array]:
    """From each process's `local_triangle` of several matrices, their R on all. Collective."""

    def merge_each(lists: Sequence[list[Array]]) -> list[Array]:
        return [_merge(parts) for parts in zip(*lists, strict=True)]

    return comm.broadcast(reduce_tree(comm, triangles, merge_each))


def reduce_tree(comm: Comm, value: T, merge: Callable[[Sequence[T]], T]) -> T:
    """Merge the processes' values pairwise, up a binary tree whose top is the root. Collective."""
    distance = 1
    while distance < comm.size:
        if comm.rank % (2 * distance):
            comm.send(value, comm.rank - distance)
            break
        if comm.rank + distance < comm.size:
            value = merge([value, comm.receive(comm.rank + distance)])
        distance *= 2
    return value


def local_triangle(blocks: Sequence[Array], row_scale: Array | None = None) -> Array:
    """R of one process's rows, from leaves that fit the cache."""
    columns = sum(block.shape[1] for block in blocks)
    nodes: list[Array] = []
    leaves: list[Array] = []
    for rows, leaf in side_by_side(blocks, max(BLOCK_ROWS, 8 * columns)):
        if row_scale is not None:
            leaf *= row_scale[rows, None]
        leaves.append(_triangle(leaf))
        if len(leaves) == LEAVES_PER_NODE:
            nodes.append(_merge(leaves))
            leaves = []
    return _merge(nodes + leaves) if nodes or leaves else np.empty((0, columns))


def _merge(triangles: Sequence[Array]) -> Array:
    return triangles[0] if len(triangles) == 1 else _triangle(np.concatenate(triangles))


def _triangle(matrix: Array) -> Array:
    """R of `matrix`, which is overwritten."""
    size = min(matrix.shape)
    if size == 0:
        return matrix[:0]
    packed, _, _ = lapack.dgeqrt(min(PANEL_COLUMNS, size), matrix, overwrite_a=True)
    return np.triu(packed[:size])
