"""Tall matrices whose rows are split over the processes in consecutive, nearly equal parts.

A process's part is a NumPy array with contiguous columns. It may have no rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mpilr.arrays import Array, Indices, spans
from mpilr.parallel.comm import MESSAGE_DOUBLES, SERIAL, Comm

# Rows that stay in the cache, at the usual number of columns.
BLOCK_ROWS = 2048
# Doubles that a process holds of whole columns at a time, unless one column is longer.
BATCH_DOUBLES = 2**19
ALLOCATOR_HINT_BYTES = 31 * 2**20


def keep_freed_blocks() -> None:
    """Freeing this teaches glibc to keep smaller blocks, such as the FFT's scratch, between calls.

    Mapping them afresh adds a third to a transform.
    """
    np.empty(ALLOCATOR_HINT_BYTES, np.uint8)


def part_sizes(length: int, parts: int) -> list[int]:
    return [length // parts + (part < length % parts) for part in range(parts)]


def own_rows(comm: Comm, length: int) -> slice:
    """The rows that this process holds."""
    share, extra = divmod(length, comm.size)
    start = comm.rank * share + min(comm.rank, extra)
    return slice(start, start + share + (comm.rank < extra))


def own_indices(comm: Comm, length: int) -> Indices:
    rows = own_rows(comm, length)
    return np.arange(rows.start, rows.stop)


def unit_vector(comm: Comm, length: int, index: int) -> Array:
    """This process's part of a column of the identity. A negative index counts from the end."""
    return (own_indices(comm, length) == index % length).astype(float)


def running_sums(comm: Comm, part: Array) -> Array:
    """Own rows of the cumulative sums of a matrix's columns. Collective."""
    sums = np.cumsum(part, axis=0)
    totals = comm.allgather(sums[-1:].sum(axis=0))
    sums += np.sum(totals[: comm.rank], axis=0)
    return sums


def mix(blocks: Sequence[Array], weights: Array) -> Array:
    """`hstack(blocks) @ weights`, without the large temporary. Local."""
    if len(blocks) == 1:
        return (weights.T @ blocks[0].T).T
    result = np.empty((len(blocks[0]), weights.shape[1]), order="F")
    for rows, stacked in side_by_side(blocks):
        np.matmul(weights.T, stacked.T, out=result[rows].T)
    return result


def side_by_side(blocks: Sequence[Array], step: int = BLOCK_ROWS) -> Iterator[tuple[slice, Array]]:
    """`hstack(blocks)`, `step` rows at a time, in a buffer that the next item overwrites. Local."""
    buffer = np.empty((0, sum(block.shape[1] for block in blocks)))
    for rows in spans(len(blocks[0]), step):
        SERIAL.stop_point()
        if len(buffer) != rows.stop - rows.start:
            buffer = np.empty((rows.stop - rows.start, buffer.shape[1]), order="F")
        np.concatenate([block[rows] for block in blocks], axis=1, out=buffer)
        yield rows, buffer


def take_rows(comm: Comm, requests: Sequence[tuple[Array, int, Indices]]) -> list[Array]:
    """Chosen rows on every process, for each (part, length, ascending indices). Collective."""
    mine = []
    for part, length, indices in requests:
        rows = own_rows(comm, length)
        first, last = np.searchsorted(indices, [rows.start, rows.stop])
        mine.append(part[indices[first:last] - rows.start])
    doubles = sum(len(indices) * part.shape[1] for part, _, indices in requests)
    everyone = comm.allgather_large(mine) if doubles > MESSAGE_DOUBLES else comm.allgather(mine)
    return [np.concatenate(pieces) for pieces in zip(*everyone, strict=True)]


def map_columns(
    comm: Comm,
    part: Array,
    length: int,
    operator: Callable[[Array], Array],
    new_length: int,
    overwrite: bool = False,
) -> Array:
    """Apply `operator`, which needs whole columns and leaves its input alone. Collective.

    Columns are dealt out in batches, so a process holds O(length) doubles beyond its part.
    With `overwrite`, the result may take the place of `part`.
    """
    return map_numbered_columns(
        comm, part, length, lambda whole, _: operator(whole), new_length, overwrite
    )


def map_numbered_columns(
    comm: Comm,
    part: Array,
    length: int,
    operator: Callable[[Array, slice], Array],
    new_length: int,
    overwrite: bool = False,
) -> Array:
    """As `map_columns`, for an operator that is also told which columns it has."""
    keep_freed_blocks()
    new_rows = own_rows(comm, new_length)
    shape = (new_rows.stop - new_rows.start, part.shape[1])
    reuses = overwrite and part.shape == shape and part.flags.f_contiguous
    result = part if reuses else np.empty(shape, order="F")
    batch = max(1, BATCH_DOUBLES // max(length, new_length))
    for columns in spans(part.shape[1], batch * comm.size):
        comm.stop_point()
        if comm.size == 1:
            result[:, columns] = operator(part[:, columns], columns)
            continue
        widths = part_sizes(columns.stop - columns.start, comm.size)
        whole = _to_columns(comm, part[:, columns], length, widths)
        first = columns.start + sum(widths[: comm.rank])
        numbers = slice(first, first + widths[comm.rank])
        mapped = operator(whole, numbers) if whole.size else np.empty((new_length, 0))
        _to_rows(comm, mapped, widths, result[:, columns])
    return result


def part_slices(sizes: Sequence[int]) -> list[slice]:
    ends = itertools.accumulate(sizes, initial=0)
    return list(itertools.starmap(slice, itertools.pairwise(ends)))


def _to_columns(comm: Comm, part: Array, length: int, widths: list[int]) -> Array:
    whole = np.empty((widths[comm.rank], length))
    receiving = [whole[:, rows] for rows in part_slices(part_sizes(length, comm.size))]
    comm.exchange([part.T[columns] for columns in part_slices(widths)], receiving)
    return whole.T


def _to_rows(comm: Comm, whole: Array, widths: list[int], part: Array) -> None:
    sending = [whole[rows].T for rows in part_slices(part_sizes(len(whole), comm.size))]
    comm.exchange(sending, [part.T[columns] for columns in part_slices(widths)])


def stream_to_root(comm: Comm, part: Array, length: int) -> Iterator[tuple[slice, Array]]:
    """Yield a matrix on the root, block by block; nothing elsewhere. Collective: exhaust it."""
    step = max(1, BATCH_DOUBLES // part.shape[1])
    if not comm.is_root:
        for rows in spans(len(part), step):
            comm.receive(0)  # Wait to be asked, or blocks pile up on the root.
            comm.send(np.ascontiguousarray(part[rows]), 0)
        return
    start = 0
    for rank, height in enumerate(part_sizes(length, comm.size)):
        for rows in spans(height, step):
            if rank:
                comm.send(None, rank)
            block = comm.receive(rank) if rank else np.ascontiguousarray(part[rows])
            yield slice(start + rows.start, start + rows.stop), block
        start += height
