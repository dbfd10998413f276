"""Finds whether a value is constant in each of a few boxes. Every entry counts, exactly."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from mpilr.arrays import Array, Indices, spans, without
from mpilr.case.files.arrays import array_reader
from mpilr.case.formulas.expression import Node, evaluate
from mpilr.case.formulas.separation import deciding_parts, has_jump
from mpilr.case.sampling.earlier import on_points
from mpilr.case.sampling.functions import function_stream, index_function, restricted
from mpilr.case.sampling.sampler import QUICKLY_STREAMED
from mpilr.case.value import Value
from mpilr.grid.axis import Points
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import own_rows
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import Cuts, Piecewise, box_count
from mpilr.tensor.slabs import Slabs
from mpilr.tensor.stream import TILE_ENTRIES, TILE_SIDE, Stream
from mpilr.tensor.tucker import Tensor

MOST_BOXES = 2**19

Test = Callable[[Array], Array]


def piecewise(
    comm: Comm,
    value: Value,
    points: Sequence[Points],
    note: Callable[[str], None],
    test: Test | None = None,
) -> Piecewise | None:
    """The value, or what `test` makes of it; None if that takes too many boxes. Collective."""
    shape, function = tuple(line.count for line in points), test or np.asarray
    with on_points(comm, value, points, note) as local:
        content = local.content
        if isinstance(content, Node) and content.axes and not (test or has_jump(content)):
            return None
        if isinstance(content, Node | Tensor):
            cuts = _cuts_of_profiles(comm, _profiles(comm, content, points), shape)
            if box_count(cuts) <= MOST_BOXES:
                return Piecewise(
                    cuts, function(_first_cells(comm, local, points, cuts))
                ).simplified()
            if isinstance(content, Tensor):
                return None
        if local.is_function and math.prod(shape) > QUICKLY_STREAMED * comm.size:
            return None
        with _opened(comm, local, points, note) as stream:
            return _scanned(Stream(comm, shape, lambda tile: function(stream.read(tile))))


def on_whole_grid(
    comm: Comm, value: Value, points: Sequence[Points], note: Callable[[str], None]
) -> Slabs:
    """Entry by entry, so that a zero stays one. Collective."""
    with on_points(comm, value, points, note) as local:
        if isinstance(local.content, Tensor):
            return slabs.expanded([local.content])
        with _opened(comm, local, points, note) as stream:
            return Slabs(comm, stream.shape, stream.values())


@contextmanager
def _opened(
    comm: Comm, value: Value, points: Sequence[Points], note: Callable[[str], None]
) -> Iterator[Stream]:
    content, shape = value.content, tuple(line.count for line in points)
    if isinstance(content, Stream | Slabs):
        yield Stream(comm, shape, content.read)
    elif value.is_function:
        yield function_stream(comm, value, points)
    else:
        with array_reader(comm, value, shape, points, note) as read:
            yield Stream(comm, shape, read)


def _profiles(
    comm: Comm, content: Node | Tensor, points: Sequence[Points]
) -> Iterator[tuple[int, Array]]:
    """(an axis, own rows of columns along it), on which alone the value depends."""
    if isinstance(content, Tensor):
        yield from enumerate(content.factors)
        return
    rows = (own_rows(comm, line.count) for line in points)
    mine = [line.at(np.arange(own.start, own.stop)) for line, own in zip(points, rows, strict=True)]
    for part in deciding_parts(restricted(content, points)):
        yield min(part.axes), evaluate(part, mine)[:, None]


def _cuts_of_profiles(
    comm: Comm, profiles: Iterator[tuple[int, Array]], shape: Sequence[int]
) -> Cuts:
    starts = [_own_starts(comm, length) for length in shape]
    for axis, columns in profiles:
        starts[axis][1:] |= (columns[1:] != columns[:-1]).any(axis=1)
    found = [
        np.flatnonzero(x) + own_rows(comm, n).start for x, n in zip(starts, shape, strict=True)
    ]
    return _joined(comm, found, shape)


def _own_starts(comm: Comm, length: int) -> Array:
    """For own rows, whether an interval starts there. Each process's first row starts one."""
    rows = own_rows(comm, length)
    return np.arange(rows.start, rows.stop) == rows.start


def _joined(comm: Comm, starts: Sequence[Indices], shape: Sequence[int]) -> Cuts:
    by_axis = zip(*comm.allgather(starts), strict=True)
    return tuple(
        np.union1d(np.concatenate(parts), [0, length]).astype(int)
        for parts, length in zip(by_axis, shape, strict=True)
    )


def _first_cells(comm: Comm, value: Value, points: Sequence[Points], cuts: Cuts) -> Array:
    indices = [own[:-1] for own in cuts]
    if isinstance(value.content, Tensor):
        return comm.broadcast(slabs.entries(value.content, indices))
    return comm.on_root(lambda: np.array(index_function(value, points)(np.ix_(*indices))))


def _scanned(stream: Stream) -> Piecewise | None:
    comm = stream.comm
    with comm.together():
        starts = _changes(stream)
    cuts = _joined(comm, starts, stream.shape)
    if box_count(cuts) > MOST_BOXES:
        return None
    mine, (first, *others) = own_rows(comm, stream.shape[0]), (own[:-1] for own in cuts)
    rows = first[(first >= mine.start) & (first < mine.stop)]
    part, whole = np.empty((len(rows), *map(len, others))), [slice(0, n) for n in stream.shape[1:]]
    with comm.together():
        for values, row in zip(part, rows, strict=True):
            values[...] = stream.read((slice(row, row + 1), *whole))[0][np.ix_(*others)]
    return Piecewise(cuts, gathered(comm, part)).simplified()


def _changes(stream: Stream) -> list[Indices]:
    """For each axis, where a plane differs from the one before, within own rows. Local.

    It stops as soon as there are too many.
    """
    mine, axes = own_rows(stream.comm, stream.shape[0]), range(len(stream.shape))
    starts = [np.arange(length) == 0 for length in stream.shape]
    sides = [list(spans(length, TILE_SIDE[len(axes)])) for length in stream.shape[1:]]
    for others in itertools.product(*sides):
        step = max(TILE_ENTRIES // math.prod(span.stop - span.start for span in others), 1)
        for rows in spans(mine.stop - mine.start, step):
            # A tile begins with the last row of the one before. Its other borders count as cuts.
            tile = (slice(mine.start + max(rows.start - 1, 0), mine.start + rows.stop), *others)
            values = stream.read(tile)
            for axis, span in enumerate(tile):
                turned = np.moveaxis(values, axis, 0)
                changes = (turned[1:] != turned[:-1]).any(axis=without(axes, 0))
                starts[axis][span.start + 1 : span.stop] |= changes
                if axis or not rows.start:
                    starts[axis][span.start] = True
            if math.prod(map(np.count_nonzero, starts)) > MOST_BOXES:
                return list(map(np.flatnonzero, starts))
    return list(map(np.flatnonzero, starts))
