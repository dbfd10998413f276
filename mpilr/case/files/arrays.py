"""An array, from a file or from Python, as the values of a field."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array, along
from mpilr.case.files.formats import open_data
from mpilr.case.files.images import raw_array
from mpilr.case.files.orientation import orient
from mpilr.case.files.packing import Packing
from mpilr.case.files.stored import StoredArray
from mpilr.case.files.table_arrays import table_array
from mpilr.case.files.tables import Text
from mpilr.case.sampling.functions import checked
from mpilr.case.value import DataFile, Value
from mpilr.errors import InputError, prefixed
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.parallel.comm import Comm
from mpilr.tensor.stream import Reader, Tile


@contextmanager
def array_reader(
    comm: Comm,
    value: Value,
    shape: tuple[int, ...],
    points: Sequence[Points] | None = None,
    note: Callable[[str], None] | None = None,
) -> Iterator[Reader]:
    """Reads tiles of a field of the given shape, and says in a `note` how. Collective."""
    content, kept = value.content, [axis for axis, length in enumerate(shape) if length > 1]
    origin = content.path if isinstance(content, DataFile) else "the array"
    label = f"{value.key}: {origin}" if isinstance(content, DataFile) else value.key
    with ExitStack() as stack:
        with comm.together(), prefixed(value.key):
            if isinstance(content, DataFile) and content.dtype:
                with fileformat.reading(origin):
                    lengths = [shape[axis] for axis in kept]
                    stored: StoredArray | Text = raw_array(content.path, content.dtype, lengths)
            elif isinstance(content, DataFile):
                assert points is not None
                stored = stack.enter_context(open_data(content.path, content.dataset))
                if isinstance(stored, Text):
                    stored = table_array(stored, content.dataset, points)
            else:
                stored = content if isinstance(content, StoredArray) else StoredArray(content)
            assert isinstance(stored, StoredArray)
            with fileformat.reading(origin):
                orientation = orient(origin, stored, shape, points)
            with prefixed(str(origin)):
                packing = Packing(stored.attributes)
        if note and (applied := [*stored.notes, *orientation.notes, *packing.notes]):
            note(f"{label}: {'; '.join(applied)}")
        array = stored.values

        def read(tile: Tile) -> Array:
            with prefixed(value.key), fileformat.reading(origin):
                block = array[orientation.stored_key(tile)]
            if np.ma.is_masked(block):
                raise InputError(f"{value.key}: the array has masked entries; fill them first")
            block = orientation.arranged(np.asarray(block))
            places = [along(np.arange(tile[a].start, tile[a].stop), a, len(shape)) for a in kept]
            if (missing := packing.missing(block)) is not None:
                first = np.unravel_index(missing.argmax(), missing.shape)
                where = _place([tile[a].start + first[a] for a in kept], kept, points)
                raise InputError(
                    f"{label}: the value is missing at {where}: the file has {block[first]:g} "
                    "there, a fill value or outside its valid range; fill the gaps first"
                )
            return np.ascontiguousarray(checked(label, packing.unpacked(block), places, "ijk"))

        yield read


def _place(indices: Sequence[int], axes: Sequence[int], points: Sequence[Points] | None) -> str:
    text = ", ".join(f"{name} = {index}" for name, index in zip("ijk", indices, strict=False))
    if points is None:
        return text
    pairs = zip(axes, indices, strict=True)
    coordinates = (f"{AXIS_NAMES[a]} = {points[a].at(np.array(i)):g}" for a, i in pairs)
    return f"{text} ({', '.join(coordinates)})"
