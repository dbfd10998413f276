"""A field of an earlier result, as data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array, spans
from mpilr.case.model import DataFile
from mpilr.case.spelling import match, suggestion
from mpilr.errors import InputError, prefixed
from mpilr.fileformat import StoredFactor, StoredGrid
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import BLOCK_ROWS, own_indices
from mpilr.tensor.stream import Stream, Tile
from mpilr.tensor.tucker import Tensor


@contextmanager
def earlier_field(
    comm: Comm, key: str, data: DataFile, points: Sequence[Points], note: Callable[[str], None]
) -> Iterator[Tensor | Stream]:
    """A stored field, interpolated to `points`; a stream if it is stored densely. Collective."""
    shape = tuple(p.count for p in points)
    with ExitStack() as stack:
        with comm.together(), prefixed(key):
            file = stack.enter_context(fileformat.open_own(data.path))
            with fileformat.reading(data.path):
                names, converged = list(file["fields"]), file.attrs["status"] == "converged"
            name = match(data.field, names)
            if name is None:
                raise InputError(
                    f"{data.path} stores no field {data.field!r}{suggestion(data.field, names)}"
                )
            core, stored = fileformat.read_field(file, name)
            _require_cover(data, stored, points)
            if not isinstance(core, StoredGrid):
                factors = [_own_rows(comm, *pair) for pair in zip(stored, points, strict=True)]
        if not converged:
            note(f"{key}: the result in {data.path} did not converge")
        if not isinstance(core, StoredGrid):
            yield Tensor(comm, shape, core, tuple(factors))
            return

        def read(tile: Tile) -> Array:
            wanted = [p.at(np.arange(s.start, s.stop)) for p, s in zip(points, tile, strict=True)]
            return core.mapped(
                lambda rows, axis: stored[axis].points.interpolate(rows, wanted[axis]),
                list(map(len, wanted)),
            )

        yield Stream(comm, shape, read)


def _require_cover(
    data: DataFile, stored: Sequence[StoredFactor], points: Sequence[Points]
) -> None:
    if len(stored) != len(points):
        raise InputError(f"{data.path} has {len(stored)} axes, but this case has {len(points)}")
    for letter, factor, target in zip(AXIS_NAMES, stored, points, strict=False):
        axis = factor.points.axis
        if not axis.holds(target.at(np.array([0, target.count - 1]))).all():
            raise InputError(
                f"{data.path} covers only {letter} from {axis.start:g} to {axis.stop:g}"
            )


def _own_rows(comm: Comm, factor: StoredFactor, target: Points) -> Array:
    coordinates = target.at(own_indices(comm, target.count))
    result = np.empty((len(coordinates), factor.dataset.shape[1]), order="F")
    for rows in spans(len(coordinates), 8 * BLOCK_ROWS):
        result[rows] = factor.points.interpolate(factor.rows, coordinates[rows])
    return result
