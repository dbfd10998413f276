"""Products of a tensor that is never held, but read tile by tile. Every entry counts."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import blas

from mpilr.arrays import Array, spans
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.rows import keep_freed_blocks, own_rows, take_rows
from mpilr.tensor import dense
from mpilr.tensor.tucker import Tensor

Tile = tuple[slice, ...]
Reader = Callable[[Tile], Array]
# For each axis, own rows of a matrix.
Matrices = Sequence[Array]

TILE_ENTRIES = 2**19
# By the number of axes: the longest side of a tile along all axes but the first.
TILE_SIDE = {2: 2048, 3: 1024}


class Totals(NamedTuple):
    net: float  # the sum of the entries
    gross: float  # that of their magnitudes
    norm: float
    peak: float


class Sketchable(Protocol):
    """A tensor that can be multiplied by thin matrices. All methods are collective."""

    @property
    def comm(self) -> Comm: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def ranges(self, tests: Matrices) -> list[Array]:
        """For each axis, own rows of a matrix whose column j is a combination of the fibres.

        Its weights are the products of columns j of the other axes' `tests`.
        """

    def cores(self, *projections: Matrices) -> tuple[list[Array], Totals]:
        """For each set of matrices, the tensor times their transposes; and its totals."""


@dataclass(frozen=True)
class Stream:
    """Each call is one pass, in which a process reads only its own rows of the first axis."""

    comm: Comm
    shape: tuple[int, ...]
    read: Reader

    def ranges(self, tests: Matrices) -> list[Array]:
        count = tests[0].shape[1]
        found = [np.zeros(test.shape, order="F") for test in tests]
        for others, (rows,) in self._columns([tests]):
            sums = [np.zeros(part.shape) for part in rows]
            with self.comm.together():
                for own, tile in self._tiles(others):
                    flat, mine = tile.reshape(-1, tile.shape[-1]), tests[0][own]
                    partial = flat @ rows[-1]
                    if len(self.shape) == 2:
                        found[0][own] += partial
                        sums[0] += flat.T @ mine
                        continue
                    partial = partial.reshape(*tile.shape[:2], count)
                    found[0][own] += np.einsum("ijk,jk->ik", partial, rows[0])
                    sums[0] += np.einsum("ijk,ik->jk", partial, mine)
                    sums[1] += flat.T @ (mine[:, None] * rows[0]).reshape(-1, count)
            for axis, (span, part) in enumerate(zip(others, sums, strict=True), 1):
                mine_here = own_rows(self.comm, self.shape[axis])
                low, high = np.clip([mine_here.start, mine_here.stop], span.start, span.stop)
                share = self.comm.sum(part)[low - span.start : high - span.start]
                found[axis][low - mine_here.start :][: high - low] += share
        return found

    def cores(self, *projections: Matrices) -> tuple[list[Array], Totals]:
        cores = [np.zeros([m.shape[1] for m in matrices]) for matrices in projections]
        sums, peak = np.zeros(3), 0.0
        for others, all_rows in self._columns(projections):
            with self.comm.together():
                for own, tile in self._tiles(others):
                    flat = tile.ravel()
                    sums += flat.sum(), blas.dasum(flat), flat @ flat
                    peak = max(peak, abs(flat[blas.idamax(flat)]))
                    for core, matrices, rows in zip(cores, projections, all_rows, strict=True):
                        partial = tile
                        for axis in reversed(range(1, tile.ndim)):
                            partial = dense.multiply_axis(partial, rows[axis - 1].T, axis)
                        _add_product(core, matrices[0][own], partial)
        net, gross, squares = self.comm.sum(sums)
        totals = Totals(net, gross, math.sqrt(squares), max(self.comm.allgather(float(peak))))
        return [self.comm.sum(core) for core in cores], totals

    def distance(self, tensor: Tensor) -> float:
        """The 2-norm of the difference from `tensor`, over all entries."""
        squares = np.zeros(1)
        for others, (rows,) in self._columns([tensor.factors]):
            with self.comm.together():
                for own, tile in self._tiles(others):
                    missed = dense.multiply_axes(tensor.core, [tensor.factors[0][own], *rows])
                    missed -= tile
                    squares += np.vdot(missed, missed)
        return math.sqrt(self.comm.sum(squares)[0])

    def values(self) -> Array:
        """Own rows of the whole tensor."""
        rows = own_rows(self.comm, self.shape[0])
        values = np.empty((rows.stop - rows.start, *self.shape[1:]))
        with self.comm.together():
            for others in self._spans():
                for own, tile in self._tiles(others):
                    values[(own, *others)] = tile
        return values

    def _spans(self) -> Iterator[Tile]:
        keep_freed_blocks()
        side = TILE_SIDE[len(self.shape)]
        return itertools.product(*(spans(length, side) for length in self.shape[1:]))

    def _columns(self, sets: Sequence[Matrices]) -> Iterator[tuple[Tile, list[list[Array]]]]:
        """(spans of all axes but the first, the rows that each set of matrices has in them)."""
        for others in self._spans():
            indices = [np.arange(span.start, span.stop) for span in others]
            yield (
                others,
                [
                    take_rows(
                        self.comm, list(zip(matrices[1:], self.shape[1:], indices, strict=True))
                    )
                    for matrices in sets
                ],
            )

    def _tiles(self, others: Tile) -> Iterator[tuple[slice, Array]]:
        """(own rows, their entries within the given spans of the other axes)."""
        mine = own_rows(self.comm, self.shape[0])
        step = TILE_ENTRIES // math.prod(span.stop - span.start for span in others)
        for rows in spans(mine.stop - mine.start, max(1, step)):
            SERIAL.stop_point()
            span = slice(mine.start + rows.start, mine.start + rows.stop)
            yield rows, np.ascontiguousarray(self.read((span, *others)))


def _add_product(core: Array, rows: Array, partial: Array) -> None:
    """`core += rowsᵀ partial` along the first axis, in place."""
    flat = partial.reshape(len(partial), -1)
    blas.dgemm(1.0, flat.T, rows, 1.0, core.reshape(len(core), -1).T, overwrite_c=True)


def gaussian(comm: Comm, length: int, columns: int, seed: Sequence[int]) -> Array:
    """Own rows of a random matrix that is the same on any number of processes. Local."""
    mine, step = own_rows(comm, length), 1024
    first = mine.start // step
    blocks = [
        np.random.default_rng([*seed, block]).standard_normal((min(step, length), columns))
        for block in range(first, mine.stop // step + 1)
    ]
    return np.asfortranarray(
        np.concatenate(blocks)[mine.start - first * step :][: mine.stop - mine.start]
    )
