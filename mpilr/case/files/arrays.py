"""An array, from a file or from Python, as the values of a field."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array, along
from mpilr.case.files.formats import open_data
from mpilr.case.files.orientation import axis_letter, orient
from mpilr.case.files.packing import Packing
from mpilr.case.files.stored import Dimension, StoredArray
from mpilr.case.files.tables import Table
from mpilr.case.model import DataFile, Value
from mpilr.case.sampling.functions import checked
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
            stored: StoredArray | Table = StoredArray(content)
            if isinstance(content, DataFile):
                stored = stack.enter_context(open_data(content.path, content.dataset))
            if isinstance(stored, Table):
                stored = _table_array(stored, [shape[axis] for axis in kept])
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


def _table_array(table: Table, expected: Sequence[int]) -> StoredArray:
    """A row for each x. One row or column more than `expected` may hold labels or coordinates."""
    height, width = len(table.rows), len(table.rows[0])
    corner, rows, notes = table.rows[0][0], slice(0, None), list(table.notes)
    top, left = table.parsed(table.rows[0]), table.parsed([row[0] for row in table.rows])
    dimensions = [Dimension(), Dimension()]

    def is_counting(labels: Array) -> bool:
        return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())

    def described(name: str, labels: Array) -> Dimension:
        is_plain = is_counting(labels) or not np.isfinite(labels).all()
        return Dimension(name, None if is_plain else labels)

    if len(expected) == 1 and (height, width) == (expected[0], 2):  # A profile along a face.
        name = table.header[0] if table.header else ""
        return StoredArray(table.numbers([1])[:, 0], [described(name, left)], notes=notes)
    columns = range(width)
    # As pandas and spreadsheets write it: labels round a corner that is empty, or such as "y\x".
    if len(expected) == 2 and np.isnan(top[0]) and height * width > np.prod(expected):
        if not np.isnan(left[1:]).all() or not corner:
            names = [*corner.replace("/", "\\").split("\\"), ""]
            dimensions = [described(names[0], left[1:]), described(names[1], top[1:])]
            rows, columns = slice(1, None), range(1, width)
    elif (height - 1) * width == np.prod(expected) and is_counting(top):
        rows = slice(1, None)
    if rows.start == 0 and height * (width - 1) == np.prod(expected):
        name = table.header[0] if table.header else ""
        if is_counting(left) or np.isnan(left).all() or axis_letter(name):
            dimensions[0], columns = described(name, left), range(1, width)
    notes += ["first row taken as labels"] * rows.start
    notes += ["first column taken as labels"] * columns.start
    return StoredArray(table.numbers(columns, rows.start), dimensions, notes=notes)
