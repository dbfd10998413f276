"""Rows of a split array that a process needs again and again, whichever process holds them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import part_sizes

T = TypeVar("T")


class Halo:
    """`sizes` has each process's number of rows, and `wanted` ascends. All is collective."""

    def __init__(self, comm: Comm, sizes: Sequence[int], wanted: Indices) -> None:
        self.comm, self.wanted = comm, wanted
        starts = np.cumsum([0, *sizes])
        self._ends = np.searchsorted(wanted, starts)
        by_owner = np.split(wanted, self._ends[1:-1])
        asked = comm.alltoall([rows - start for rows, start in zip(by_owner, starts, strict=False)])
        self._asked = list(map(_as_slice, asked))

    @classmethod
    def of_planes(cls, comm: Comm, length: int, wanted: Indices) -> Halo:
        """For rows that are split as `own_rows` has them."""
        return cls(comm, part_sizes(length, comm.size), wanted)

    def __call__(self, part: Array) -> Array:
        """As doubles. On one process this may be a view."""
        sending = [np.asarray(part[rows], float) for rows in self._asked]
        if self.comm.size == 1:
            return sending[0]
        found = np.empty((len(self.wanted), *part.shape[1:]))
        self.comm.exchange(sending, np.split(found, self._ends[1:-1]))
        return found

    def pieces(self, pick: Callable[[Indices | slice], T]) -> list[T]:
        """From each process in turn, what it picks for the rows that are wanted of it."""
        return self.comm.alltoall(list(map(pick, self._asked)))


def neighbouring(comm: Comm, part: Array, rows: Indices, length: int) -> Array:
    """Any rows of a split array, in any order; they go round the axis. Collective."""
    wanted, places = np.unique(rows % length, return_inverse=True)
    return Halo.of_planes(comm, length, wanted)(part)[places]


def _as_slice(rows: Indices) -> Indices | slice:
    is_run = len(rows) and rows[-1] - rows[0] == len(rows) - 1
    return slice(rows[0], rows[-1] + 1) if is_run else rows
