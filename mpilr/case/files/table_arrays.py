"""A text table as the values of a field: laid out as the grid is, or with a row for each point."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.case.files.long_tables import is_long, long_array
from mpilr.case.files.names import axis_letter
from mpilr.case.files.stored import Dimension, StoredArray
from mpilr.case.files.tables import Table, Text, read_table
from mpilr.errors import InputError
from mpilr.grid.axis import Points


def table_array(text: Text, column: str | None, points: Sequence[Points]) -> StoredArray:
    """`column` names that of the values, in a table with a row for each point."""
    expected = [line.count for line in points if line.count > 1]
    table = read_table(text, may_be_one_column=len(expected) == 1)
    if is_long(table, points):
        return long_array(table, column, points)
    if column is not None:
        raise InputError(
            f"{text.path} is a text file, which has no datasets unless a header names its columns "
            "and the axes among them"
        )
    return _matrix(table, expected)


def _is_counting(labels: Array) -> bool:
    return labels[0] in (0, 1) and bool((np.diff(labels) == 1).all())


def _described(name: str, labels: Array) -> Dimension:
    is_plain = _is_counting(labels) or np.isnan(labels).all()
    return Dimension(name, None if is_plain else labels)


def _matrix(table: Table, expected: Sequence[int]) -> StoredArray:
    """A row for each x. One row or column more than `expected` may hold labels or coordinates."""
    height, width = len(table.rows), len(table.rows[0])
    corner, entries = table.rows[0][0], np.prod(expected)
    top, left = table.parsed(table.rows[0]), table.parsed([row[0] for row in table.rows])
    dimensions, first_row, first_column = [Dimension(), Dimension()], 0, 0

    # As pandas and spreadsheets write it: labels round a corner that is empty, or such as "y\x".
    if len(expected) == 2 and np.isnan(top[0]) and height * width > entries:
        if not np.isnan(left[1:]).all() or not corner:
            names = [*corner.replace("/", "\\").split("\\"), ""]
            dimensions = [_described(names[0], left[1:]), _described(names[1], top[1:])]
            first_row = first_column = 1
    elif (height - 1) * width == entries and _is_counting(top):
        first_row = 1
    if first_row == 0 and height * (width - 1) == entries:
        name = table.header[0] if table.header else ""
        if _is_counting(left) or np.isnan(left).all() or axis_letter(name):
            dimensions[0], first_column = _described(name, left), 1
    notes = list(table.notes)
    if first_row:
        notes.append("first row taken as labels")
    if first_column:
        notes.append("first column taken as labels")
    return StoredArray(
        table.numbers(range(first_column, width), first_row), dimensions, notes=notes
    )
