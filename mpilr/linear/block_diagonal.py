"""Block-diagonal matrices, applied along an axis of an array. Nothing here communicates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, replaced, spans

# Small blocks are joined up to this many columns: a few zeros cost less than a call of BLAS.
JOINED_COLUMNS = 10


class Block(NamedTuple):
    rows: slice
    columns: slice
    matrix: Array


class BlockDiagonal:
    """Some `rows` of the matrix with those blocks, by default all.

    Its own `blocks` have at most `most_rows` rows each, so several may share their columns.
    """

    def __init__(
        self, blocks: Sequence[Array], rows: slice | None = None, most_rows: int = 2**62
    ) -> None:
        rows = rows or slice(0, sum(map(len, blocks)))
        self.shape = rows.stop - rows.start, sum(block.shape[1] for block in blocks)
        groups: list[list[Block]] = []
        for piece in _pieces(blocks, rows, most_rows):
            first = groups[-1][0] if groups else None
            if (
                first
                and piece.rows.stop - first.rows.start <= most_rows
                and piece.columns.stop - first.columns.start <= JOINED_COLUMNS
            ):
                groups[-1].append(piece)
            else:
                groups.append([piece])
        self.blocks = list(map(_joined, groups))

    def times(self, array: Array, axis: int) -> Array:
        result = np.empty(replaced(array.shape, axis, self.shape[0]))
        source, target = _around(array, axis), _around(result, axis)
        for rows, columns, matrix in self.blocks:
            _multiply(matrix, source[:, columns], target[:, rows])
        return result

    def transposed_times(self, array: Array, axis: int) -> Array:
        """For blocks that share no columns."""
        result = np.zeros(replaced(array.shape, axis, self.shape[1]))
        source, target = _around(array, axis), _around(result, axis)
        for rows, columns, matrix in self.blocks:
            _multiply(matrix.T, source[:, rows], target[:, columns])
        return result


def _pieces(blocks: Sequence[Array], rows: slice, most_rows: int) -> Iterator[Block]:
    """Their rows count from the first that is wanted."""
    top, left = -rows.start, 0
    for block in blocks:
        start, stop = max(top, 0), min(top + len(block), rows.stop - rows.start)
        for part in spans(stop - start, most_rows):
            own = slice(start + part.start, start + part.stop)
            matrix = block[own.start - top : own.stop - top]
            yield Block(own, slice(left, left + block.shape[1]), matrix)
        top, left = top + len(block), left + block.shape[1]


def _joined(group: Sequence[Block]) -> Block:
    top, left = group[0].rows.start, group[0].columns.start
    bottom, right = group[-1].rows.stop, group[-1].columns.stop
    whole = np.zeros((bottom - top, right - left))
    for rows, columns, matrix in group:
        whole[rows.start - top : rows.stop - top, columns.start - left : columns.stop - left] = (
            matrix
        )
    return Block(slice(top, bottom), slice(left, right), whole)


def _around(array: Array, axis: int) -> Array:
    """With three axes, of which that one is the second."""
    shape = array.shape
    return array.reshape(math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]))


def _multiply(matrix: Array, source: Array, target: Array) -> None:
    if source.shape[2] == 1:
        np.matmul(source[..., 0], matrix.T, out=target[..., 0])
    else:
        np.matmul(matrix, source, out=target)
