"""A sparse matrix of which each process holds some rows."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mpilr.arrays import Array, Indices, index_type
from mpilr.parallel.comm import Comm
from mpilr.parallel.halo import Halo


class SplitMatrix:
    """Rows and columns are numbered through the processes in turn. All is collective.

    `own` has this process's rows, and in it only the columns `halo.wanted`. Those include its
    `width` own ones, which are the entries that it holds of a vector.
    """

    def __init__(self, comm: Comm, rows: sparse.csr_array, width: int) -> None:
        """`rows` has all the columns."""
        self.comm, self.width, self.widths = comm, width, comm.allgather(width)
        start, columns = sum(self.widths[: comm.rank]), rows.indices
        is_foreign = (columns < start) | (columns >= start + width)
        foreign = np.unique(columns[is_foreign])
        self._first = first = int(np.searchsorted(foreign, start))
        wanted = np.concatenate([foreign[:first], start + np.arange(width), foreign[first:]])
        if comm.size > 1:
            columns = columns - (start - first)
            columns[is_foreign] = np.searchsorted(wanted, rows.indices[is_foreign])
        self.own = with_columns(rows, columns, len(wanted))
        self.halo = Halo(comm, self.widths, wanted.astype(index_type(sum(self.widths))))

    def __matmul__(self, vector: Array) -> Array:
        return self.own @ self.halo(vector)

    @property
    def rows(self) -> sparse.csr_array:
        """Own ones, with all the columns. Local."""
        if self.comm.size == 1:
            return self.own
        return with_columns(self.own, self.halo.wanted[self.own.indices], sum(self.widths))

    def diagonal(self) -> Array:
        """Local."""
        return self.own.diagonal(self._first)

    def with_diagonal(self, added: Array) -> SplitMatrix:
        """Plus a diagonal matrix."""
        return SplitMatrix(self.comm, self.rows + self._diagonal_rows(added), self.width)

    def _diagonal_rows(self, values: Array) -> sparse.csr_array:
        kind, start = index_type(sum(self.widths)), sum(self.widths[: self.comm.rank])
        places = np.arange(start, start + self.width), np.arange(self.width + 1)
        entries = values, *(indices.astype(kind) for indices in places)
        return sparse.csr_array(entries, (self.width, sum(self.widths)))

    def block(self, rows: slice, columns: slice) -> SplitMatrix:
        """Of some own rows, and some own columns, on each process."""
        is_kept = np.zeros(self.width, bool)
        is_kept[columns] = True
        numbers, count = numbered(self.comm, is_kept)
        part = renumbered(self.own[rows], self.halo(numbers), count)
        return SplitMatrix(self.comm, part, int(is_kept.sum()))

    def product(self, weights: Array, other: SplitMatrix) -> SplitMatrix:
        """`self @ diag(weights) @ other`."""
        scaled = sparse.csr_array(other.rows * weights[:, None])
        needed = sparse.vstack(self.halo.pieces(scaled.__getitem__), format="csr")
        return SplitMatrix(self.comm, sparse.csr_array(self.own @ needed), other.width)

    def __sub__(self, other: SplitMatrix) -> SplitMatrix:
        return SplitMatrix(self.comm, self.rows - other.rows, self.width)

    def upwinded(self) -> SplitMatrix:
        """With just enough diffusion added that no neighbour has a positive weight."""
        comm, rows = self.comm, self.rows
        positive = (rows - self._diagonal_rows(self.diagonal())).maximum(0)
        by_column, ends = sparse.csr_array(positive.T), np.cumsum([0, *self.widths])
        pieces = comm.alltoall([by_column[ends[k] : ends[k + 1]] for k in range(comm.size)])
        added = positive.maximum(sparse.hstack(pieces, format="csr"))
        total = rows - added + self._diagonal_rows(added.sum(axis=1))
        return SplitMatrix(comm, sparse.csr_array(total), self.width)


def with_columns(matrix: sparse.csr_array, columns: Array, count: int) -> sparse.csr_array:
    """The same entries in other columns, of which there are so many."""
    kind = index_type(max(count, matrix.nnz))
    indices: Indices = columns.astype(kind, copy=False)
    starts: Indices = matrix.indptr.astype(kind, copy=False)
    return sparse.csr_array((matrix.data, indices, starts), (matrix.shape[0], count))


def numbered(comm: Comm, is_counted: Array) -> tuple[Indices, int]:
    """(numbers through all the processes, and -1 where none is due; how many). Collective."""
    counts = comm.allgather(int(np.count_nonzero(is_counted)))
    numbers = np.cumsum(is_counted) + (sum(counts[: comm.rank]) - 1)
    return np.where(is_counted, numbers, -1), sum(counts)


def renumbered(matrix: sparse.csr_array, numbers: Array, count: int) -> sparse.csr_array:
    """With a new number for each column. Those that get -1 are dropped."""
    columns = numbers.astype(index_type(count))[matrix.indices]
    if (is_kept := columns >= 0).all():
        return with_columns(matrix, columns, count)
    starts = np.append(0, np.cumsum(is_kept))[matrix.indptr].astype(matrix.indptr.dtype)
    entries = matrix.data[is_kept], columns[is_kept], starts
    return sparse.csr_array(entries, (matrix.shape[0], count))
