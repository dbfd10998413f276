"""Dense arrays in C order, whose first axis is split over the processes like a matrix's rows."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from mpilr.arrays import Array, replaced, spans
from mpilr.parallel.comm import MESSAGE_DOUBLES, SERIAL, Comm
from mpilr.parallel.rows import keep_freed_blocks, own_rows, part_sizes, part_slices

# Doubles that an operator gets at a time, so that they stay in the cache.
BATCH_DOUBLES = 2**17
# A batch along the first axis has at least this many columns, so that it reads whole cache lines.
LEAST_COLUMNS = 24


def map_fibres(
    comm: Comm,
    part: Array,
    axis: int,
    lengths: tuple[int, int],
    operator: Callable[[Array], Array],
    overwrite: bool = False,
) -> Array:
    """Apply `operator` to the fibres along `axis`, which it gets as the columns of matrices.

    `lengths` are those of a fibre before and after. With `overwrite`, the result may take the
    place of `part`. Collective.
    """
    keep_freed_blocks()
    rows = own_rows(comm, lengths[1])
    shape = replaced(part.shape, axis, lengths[1] if axis else rows.stop - rows.start)
    reuses = overwrite and lengths[0] == lengths[1] and part.flags.c_contiguous
    result = part if reuses else np.empty(shape)
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    source = part.reshape(before, part.shape[axis], after)
    target = result.reshape(before, shape[axis], after)
    # Not a power of two, at which the rows of a batch would share their place in the cache.
    batch = max(BATCH_DOUBLES // max(lengths) - 8, 1 if after == 1 else LEAST_COLUMNS)
    if axis == 0 and comm.size > 1:
        for columns in spans(after, batch * comm.size):
            comm.stop_point()
            map_across(comm, source[0, :, columns], target[0, :, columns], lengths, operator)
        return result
    with comm.together():
        if after == 1:
            for fibres in spans(before, batch):
                SERIAL.stop_point()
                target[fibres, :, 0] = operator(source[fibres, :, 0].T).T
        else:
            for plane, columns in itertools.product(range(before), spans(after, batch)):
                SERIAL.stop_point()
                target[plane, :, columns] = operator(
                    np.ascontiguousarray(source[plane, :, columns])
                )
    return result


def map_across(
    comm: Comm,
    source: Array,
    target: Array,
    lengths: tuple[int, int],
    operator: Callable[[Array], Array],
    adds: bool = False,
) -> None:
    """Deal out whole columns of a matrix, map them, and hand the rows back. Collective.

    A process gets the columns that `own_rows` names. The result is put in `target`, or added to it.
    """
    columns = part_slices(part_sizes(source.shape[1], comm.size))
    old, new = (part_slices(part_sizes(length, comm.size)) for length in lengths)
    own, whole = columns[comm.rank], source
    if comm.size > 1:
        whole = np.empty((lengths[0], own.stop - own.start))
        comm.exchange([source[:, part] for part in columns], [whole[rows] for rows in old])
    mapped = operator(whole) if whole.shape[1] else np.empty((lengths[1], 0))
    sending, places = [mapped[rows] for rows in new], [target[:, part] for part in columns]
    if not adds:
        comm.exchange(sending, places)
        return
    pieces = replaced([np.empty(place.shape) for place in places], comm.rank, sending[comm.rank])
    comm.exchange(sending, pieces)
    for place, piece in zip(places, pieces, strict=True):
        place += piece


def gathered(comm: Comm, part: Array) -> Array:
    """The whole of an array, on every process. Collective."""
    if comm.size == 1:
        return part
    heights, width = comm.allgather(len(part)), math.prod(part.shape[1:])
    if sum(heights) * width > MESSAGE_DOUBLES:
        return np.concatenate(comm.allgather_large(part))
    whole = np.empty((sum(heights), *part.shape[1:]))
    comm.concatenate(np.ascontiguousarray(part, float), whole, [h * width for h in heights])
    return whole


def summed_rows(comm: Comm, matrix: Array) -> Array:
    """Own rows of the sum of every process's matrix. Collective."""
    if comm.size == 1:
        return matrix
    sending = [matrix[rows] for rows in part_slices(part_sizes(len(matrix), comm.size))]
    mine = np.empty((comm.size, *sending[comm.rank].shape))
    comm.exchange(sending, list(mine))
    return mine.sum(axis=0)
