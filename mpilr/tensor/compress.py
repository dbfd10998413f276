"""Compression of a tensor of which every entry is read, such as an array in a file.

A randomised range finder (Halko, Martinsson and Tropp, 2011), in tiles, so that no rank holds
more than one. The error is measured on all entries.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpilr.arrays import EPSILON, Array, spans, without
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_rows, take_rows
from mpilr.tensor import dense
from mpilr.tensor.basis import orthonormal
from mpilr.tensor.rounding import rounded
from mpilr.tensor.tucker import Approximation, Tensor

Tile = tuple[slice, ...]
Reader = Callable[[Tile], Array]

ROUND_OFF = 50 * EPSILON
NOISE_FLOOR = 1e-6
FIRST_RANK = 24
TILE_ENTRIES = 2**21


def compress(
    comm: Comm,
    shape: tuple[int, ...],
    read: Reader,
    max_rank: int,
    relative: float = ROUND_OFF,
    first_rank: int = FIRST_RANK,
) -> Approximation:
    """The tensor that `read` gives, to the relative error or else as near as it gets. Collective.

    It falls short at `max_rank`, or at a floor of noise that no allowed rank would hold.
    """
    rank, previous = min(first_rank, max_rank), math.inf
    while True:
        found = project(comm, shape, read, find_bases(comm, shape, read, rank + 8))
        if found.error <= max(relative / 2, ROUND_OFF) * found.norm or rank >= min(
            max_rank, max(shape)
        ):
            break
        if max(shape) > max_rank and previous / 2 < found.error < NOISE_FLOOR * found.norm:
            break
        rank, previous = min(2 * rank, max_rank), found.error
    small = rounded([found.tensor], relative / 2, found.error, max_rank)
    return Approximation(small.tensor, found.norm, math.hypot(found.error, small.error))


def find_bases(comm: Comm, shape: tuple[int, ...], read: Reader, rank: int) -> list[Array]:
    """Own rows of an orthonormal basis, of up to `rank` columns, for each axis. Collective."""
    bases = []
    for axis, length in enumerate(shape):
        mine = own_rows(comm, length)
        if length <= rank:
            bases.append(np.asfortranarray(np.eye(length)[mine]))
            continue
        sketch = np.zeros((mine.stop - mine.start, rank), order="F")
        with comm.together():
            for others in _other_spans(shape, axis):
                mixers = [_gaussian_rows(a, span, rank).T for a, span in enumerate(others)]
                for rows, tile in _own_tiles(mine, others, axis):
                    sketch[rows] += dense.fibre_coefficients(read(tile), mixers, axis)
        basis = orthonormal(comm, sketch)
        bases.append(basis if basis.shape[1] else np.zeros((len(basis), 1)))
    return bases


def project(
    comm: Comm, shape: tuple[int, ...], read: Reader, bases: Sequence[Array]
) -> Approximation:
    """The orthogonal projection on a product of bases, with its exact error. Collective."""
    mine = own_rows(comm, shape[0])

    def visit(task: Callable[[Array, list[Array]], Array], result: Array) -> Array:
        for others in _other_spans(shape, 0):
            indices = [np.arange(span.start, span.stop) for span in others]
            rows = take_rows(comm, list(zip(bases[1:], shape[1:], indices, strict=True)))
            with comm.together():
                for own, tile in _own_tiles(mine, others, 0):
                    result += task(read(tile), [bases[0][own], *rows])
        return comm.sum(result)

    core = visit(
        lambda values, rows: dense.multiply_axes(values, [part.T for part in rows]),
        np.zeros([basis.shape[1] for basis in bases]),
    )

    def measure(values: Array, rows: list[Array]) -> Array:
        norm, error = dense.norm(values), dense.norm(values - dense.multiply_axes(core, rows))
        return np.array([norm**2, error**2, 0.0 if norm else np.abs(values).max()])

    squares, missed, underflow = visit(measure, np.zeros(3))
    error = math.sqrt(missed) if squares else underflow
    return Approximation(Tensor(comm, shape, core, tuple(bases)), math.sqrt(squares), error)


def _other_spans(shape: tuple[int, ...], axis: int) -> Iterator[Tile]:
    side = round(TILE_ENTRIES ** (1 / len(shape)))
    return itertools.product(*(spans(length, side) for length in without(shape, axis)))


def _own_tiles(mine: slice, others: Tile, axis: int) -> Iterator[tuple[slice, Tile]]:
    """(own rows, tile) for the tiles that this rank reads across the given spans of the others."""
    step = TILE_ENTRIES // math.prod(span.stop - span.start for span in others)
    for rows in spans(mine.stop - mine.start, max(1, step)):
        span = slice(mine.start + rows.start, mine.start + rows.stop)
        yield rows, (*others[:axis], span, *others[axis:])


def _gaussian_rows(axis: int, span: slice, columns: int) -> Array:
    return np.random.default_rng([axis, span.start]).standard_normal(
        (span.stop - span.start, columns)
    )
