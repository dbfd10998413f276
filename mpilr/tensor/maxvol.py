"""Rows of a tall matrix whose submatrix has nearly maximal volume."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, own_rows, side_by_side
from mpilr.parallel.tsqr import reduce_tree
from mpilr.tensor.dense import lu_pivots

Candidates = tuple[Indices, Array]

SWAP_GAIN = 1.05


def maxvol(basis: Array) -> Indices:
    """Rows that give every other row with coefficients of at most `SWAP_GAIN`. Local.

    The algorithm of Goreinov, Oseledets, Savostyanov, Tyrtyshnikov and Zamarashkin (2010).
    `basis` must have full column rank.
    """
    rows = lu_pivots(basis)
    coefficients = np.linalg.solve(basis[rows].T, basis.T).T
    for _ in range(2 * len(rows)):
        row, column = np.unravel_index(np.abs(coefficients).argmax(), coefficients.shape)
        gain = coefficients[row, column]
        if abs(gain) <= SWAP_GAIN:
            break
        change = coefficients[row].copy()
        change[column] -= 1.0
        coefficients -= np.outer(coefficients[:, column] / gain, change)
        rows[column] = row
    return rows


def collective_maxvol(comm: Comm, blocks: Sequence[Array], length: int) -> Indices:
    """Global indices of dominant rows of the distributed `hstack(blocks)`. Collective.

    A tournament: blocks of rows, then processes, send their pivot rows on to the next round.
    """
    columns = sum(block.shape[1] for block in blocks)
    start = own_rows(comm, length).start
    best: Candidates = (np.empty(0, int), np.empty((0, columns)))
    for rows, values in side_by_side(blocks, max(BLOCK_ROWS, 4 * columns)):
        best = play([best, (np.arange(start + rows.start, start + rows.stop), values)])
    return comm.broadcast(reduce_tree(comm, best, play)[0])


def column_peaks(comm: Comm, blocks: Sequence[Array], length: int) -> Indices:
    """The global row of the largest magnitude in each column, at the cost of a scan. Collective."""
    columns = [column for block in blocks for column in block.T]
    rows, peaks = np.zeros(len(columns), int), np.full(len(columns), -1.0)
    if len(blocks[0]):
        rows[:] = [np.abs(column).argmax() for column in columns]
        peaks[:] = [abs(column[row]) for column, row in zip(columns, rows, strict=True)]
    all_rows, all_peaks = zip(
        *comm.allgather((rows + own_rows(comm, length).start, peaks)), strict=True
    )
    return np.unique(np.array(all_rows)[np.argmax(all_peaks, axis=0), np.arange(len(columns))])


def play(entrants: Sequence[Candidates]) -> Candidates:
    """One round of a tournament among (labels, rows): the pivot rows of them all."""
    indices, rows = (np.concatenate(parts) for parts in zip(*entrants, strict=True))
    winners = lu_pivots(rows)
    return indices[winners], rows[winners]
