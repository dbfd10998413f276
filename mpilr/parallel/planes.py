"""Dense arrays in C order, whose first axis is split over the ranks as the rows of a matrix are."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np

from mpilr.arrays import Array, replaced, spans
from mpilr.parallel.comm import MESSAGE_DOUBLES, Comm
from mpilr.parallel.rows import keep_freed_blocks, own_rows, part_sizes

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
    place of `part`. Collective along the first axis, else local.
    """
    keep_freed_blocks()
    rows = own_rows(comm, lengths[1])
    shape = replaced(part.shape, axis, lengths[1] if axis else rows.stop - rows.start)
    reuses = overwrite and lengths[0] == lengths[1] and part.flags.c_contiguous
    result = part if reuses else np.empty(shape)
    before, after = math.prod(shape[:axis]), math.prod(shape[axis + 1 :])
    source = part.reshape(before, part.shape[axis], after)
    target = result.reshape(before, shape[axis], after)
    batch = max(BATCH_DOUBLES // max(lengths), 1 if after == 1 else LEAST_COLUMNS)
    if axis == 0 and comm.size > 1:
        for columns in spans(after, batch * comm.size):
            map_across(comm, source[0, :, columns], target[0, :, columns], lengths, operator)
    elif after == 1:
        for fibres in spans(before, batch):
            target[fibres, :, 0] = operator(source[fibres, :, 0].T).T
    else:
        for old, new in zip(source, target, strict=True):
            for columns in spans(after, batch):
                new[:, columns] = operator(np.ascontiguousarray(old[:, columns]))
    return result


def map_across(
    comm: Comm,
    source: Array,
    target: Array,
    lengths: tuple[int, int],
    operator: Callable[[Array], Array],
    adds: bool = False,
) -> None:
    """Deal whole columns of a matrix to the ranks, map them, and hand the rows back. Collective.

    A rank gets the columns that `own_rows` names. The result is put in `target`, or added to it.
    """
    widths = part_sizes(source.shape[1], comm.size)
    width, ends = widths[comm.rank], list(itertools.accumulate(widths, initial=0))
    columns = list(itertools.starmap(slice, itertools.pairwise(ends)))
    before, after = ([h * width for h in part_sizes(length, comm.size)] for length in lengths)
    whole = source
    if comm.size > 1:
        outgoing, whole = np.empty(source.size), np.empty((lengths[0], width))
        for part, count in zip(columns, widths, strict=True):
            outgoing[len(source) * part.start :][: len(source) * count].reshape(len(source), count)[
                ...
            ] = source[:, part]
        comm.exchange(outgoing, [len(source) * w for w in widths], whole.ravel(), before)
    incoming = mapped = operator(whole).ravel() if width else np.empty(0)
    if comm.size > 1:
        incoming = outgoing if outgoing.size == target.size else np.empty(target.size)
        comm.exchange(mapped, after, incoming, [len(target) * w for w in widths])
    for part, count in zip(columns, widths, strict=True):
        piece = incoming[len(target) * part.start :][: len(target) * count].reshape(
            len(target), count
        )
        if adds:
            target[:, part] += piece
        else:
            target[:, part] = piece


def gathered(comm: Comm, part: Array) -> Array:
    """The whole of an array, on every rank. Collective."""
    if comm.size == 1:
        return part
    heights, width = comm.allgather(len(part)), math.prod(part.shape[1:])
    if sum(heights) * width > MESSAGE_DOUBLES:
        return np.concatenate(comm.allgather_large(part))
    whole = np.empty((sum(heights), *part.shape[1:]))
    comm.concatenate(np.ascontiguousarray(part, float), whole, [h * width for h in heights])
    return whole
