"""Tables with a row for each point of a field: its coordinates and its value, in any order."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.case.files.coordinates import point_kind, positions, slack
from mpilr.case.files.names import INDEX_NAMES, axis_letter, in_plane, is_coordinate_name, listed
from mpilr.case.files.stored import StoredArray
from mpilr.case.files.tables import MISSING, NUMBER, Table
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.spelling import suggestion

# Columns that number the rows. pandas leaves its own unnamed.
ROW_NUMBER = re.compile(r"|id|index|idx|no\.?|row|unnamed: 0", re.I)


def is_long(table: Table, points: Sequence[Points]) -> bool:
    axes = _axes(points)
    height, width = len(table.rows), len(table.rows[0])
    if len(axes) == 1:
        if width == 1:  # The coordinates alone are no values.
            return table.header == [AXIS_NAMES[axes[0]]]
        has_labels = np.isnan(table.parsed([row[0] for row in table.rows])).all()
        is_pairs = width == 2 and height > 1 and not has_labels
        return is_pairs or (width > 2 and height > 2 and axes[0] in _axis_columns(table, points))
    if len(axes) == 2:  # A matrix may have a row and a column of labels, or be transposed.
        counts = [points[axis].count for axis in axes]
        is_matrix = any(
            height - rows in (0, 1) and width - columns in (0, 1)
            for rows, columns in (counts, counts[::-1])
        )
        if is_matrix:
            return False
        is_named = set(axes) <= set(_axis_columns(table, points))
        return is_named or (width == 3 and height > max(counts) + 1)
    return True


def long_array(table: Table, wanted: str | None, points: Sequence[Points]) -> StoredArray:
    """`wanted` names the column of the values."""
    axes, notes = _axes(points), list(table.notes)
    named = _axis_columns(table, points)
    # A title may have a word for each column, so one word such as "height" makes no header.
    is_named = set(axes) <= set(named) or any(_is_plain(table.header[c]) for c in named.values())
    if is_named and (wanted is not None or not _is_titled_profile(table, points)):
        columns, value = _by_header(table, named, wanted, points)
        names = ", ".join(table.header[column] for column in [*columns, value])
    elif wanted is None:
        columns, value = _by_content(table, points)
        names = ", ".join(str(column + 1) for column in [*columns, value])
    else:
        raise InputError(f"{table.path}: `dataset` needs a header that names {listed(axes)} too")
    notes.append(f"columns {names} taken as {listed(axes)} and the value")

    indices = []
    for axis, column in zip(axes, columns, strict=True):
        coordinates, line = table.numbers([column])[:, 0], points[axis]
        found = _located(coordinates, line)
        if (found < 0).any() and _is_counting(coordinates, line):
            found = (coordinates - coordinates.min()).astype(int)
            notes.append(f"column {column + 1} taken as counting the points")
        if (found < 0).any():
            raise _off_grid(table, int(found.argmin()), coordinates, axis, line)
        indices.append(found)
    shape = [points[axis].count for axis in axes]
    places = np.ravel_multi_index(indices, shape)
    _require_each_once(table, places, points)
    values = table.numbers([value])[:, 0]
    return StoredArray(values[np.argsort(places)].reshape(shape), notes=notes)


def _axes(points: Sequence[Points]) -> list[int]:
    return [axis for axis, line in enumerate(points) if line.count > 1]


def _is_plain(name: str) -> bool:
    """Whether it is x, x (m), xc or the like, and not force_x or depth, which may be values."""
    return is_coordinate_name(name) or bool(re.match(r"[xyz](?![a-z])", name, re.I))


def _is_titled_profile(table: Table, points: Sequence[Points]) -> bool:
    """Whether coordinates come first, under words such as "along y" that name no columns."""
    if len(table.header) != 2 or len(_axes(points)) > 1 or axis_letter(table.header[0]):
        return False
    line, first = points[_axes(points)[0]], table.numbers([0])[:, 0]
    return _fills(first, line) or _is_counting(first, line)


def _axis_columns(table: Table, points: Sequence[Points]) -> dict[int, int]:
    """By axis of the box, the column whose name suits it best."""
    header = table.header

    def doubt(column: int) -> tuple[bool, bool, int]:
        name = header[column]
        return name.lower() in INDEX_NAMES, not _is_plain(name), len(name)

    # The last column holds the values, unless its name is plainly that of an axis.
    columns = [c for c, name in enumerate(header) if c < len(header) - 1 or _is_plain(name)]
    columns.sort(key=doubt)
    letters = in_plane([axis_letter(header[column]) for column in columns], len(points))
    return {
        axis: columns[letters.index(letter)]
        for axis, letter in enumerate(AXIS_NAMES[: len(points)])
        if letter in letters
    }


def _by_header(
    table: Table, named: dict[int, int], wanted: str | None, points: Sequence[Points]
) -> tuple[list[int], int]:
    """(the column of each axis, that of the values)."""
    axes, header = _axes(points), table.header
    found = f"{table.path} has the columns {', '.join(header)[:200]}"
    if not set(axes) <= set(named):
        raise InputError(
            f"{found}, but this value runs along {listed(axes)}; rename them, or check the face"
        )
    columns = [named[axis] for axis in axes]
    others = [column for column in range(len(header)) if column not in columns]
    if wanted is not None:
        names = {header[column]: column for column in others}
        if wanted not in names:
            raise InputError(f"{table.path} has no column {wanted!r}{suggestion(wanted, names)}")
        return columns, names[wanted]

    def is_constant_coordinate(column: int) -> bool:
        """As that across a face or a section is."""
        return _is_plain(header[column]) and len({row[column] for row in table.rows}) == 1

    def is_remark(column: int) -> bool:
        cells = [row[column] for row in table.rows]
        has_words = any(cell and not MISSING.fullmatch(cell) for cell in cells)
        return has_words and not any(map(NUMBER.fullmatch, cells))

    # Each kind of column is passed over only while another is left: x, y, z has z as its value.
    others = [c for c in others if not ROW_NUMBER.fullmatch(header[c])] or others
    others = [c for c in others if not is_remark(c)] or others
    others = [c for c in others if not is_constant_coordinate(c)] or others
    others = [c for c in others if header[c].lower() not in INDEX_NAMES[: len(points)]] or others
    if not others:
        raise InputError(f"{found}, and so none for the values")
    if len(others) > 1:
        choices = ", ".join(header[column] for column in others)[:200]
        raise InputError(f"{found}; name that of the values with `dataset`: one of {choices}")
    return columns, others[0]


def _by_content(table: Table, points: Sequence[Points]) -> tuple[list[int], int]:
    """The coordinates come first and in order, unless only other columns are the grid's."""
    axes, width = _axes(points), len(table.rows[0])
    if width != len(axes) + 1:
        raise InputError(
            f"{table.path} has {width} columns, but needs a row of {listed(axes)}, value for each "
            "point, or a header that names them"
        )
    orders = list(itertools.permutations(range(width)))
    if len(axes) > 1:  # Along a line, values that equal the coordinates are too common.
        numbers = table.numbers(range(width))
        fitting = {
            (axis, column)
            for axis, column in itertools.product(axes, range(width))
            if _fills(numbers[:, column], points[axis])
        }
        orders = [o for o in orders if fitting.issuperset(zip(axes, o, strict=False))] or orders
    *columns, value = orders[0]
    return columns, value


def _located(coordinates: Array, line: Points) -> Indices:
    """The index of the point at each, or -1 where there is none."""
    exact = positions(line)
    inside = np.clip(coordinates, exact[0], exact[-1])
    nearest = np.rint((inside - exact[0]) / line.axis.step).astype(int)
    is_near = np.abs(coordinates - exact[nearest]) <= slack(line, coordinates.dtype)
    return np.where(is_near, nearest, -1)


def _fills(coordinates: Array, line: Points) -> bool:
    return np.array_equal(np.unique(_located(coordinates, line)), np.arange(line.count))


def _is_counting(coordinates: Array, line: Points) -> bool:
    distinct = np.unique(coordinates)
    return any(np.array_equal(distinct, first + np.arange(line.count)) for first in (0, 1))


def _off_grid(table: Table, row: int, coordinates: Array, axis: int, line: Points) -> InputError:
    exact = positions(line)
    return InputError(
        f"{table.path}: line {table.lines[row]}: {AXIS_NAMES[axis]} = {coordinates[row]:.9g} is "
        f"off the grid. The table has {len(np.unique(coordinates))} coordinates from "
        f"{coordinates.min():.9g} to {coordinates.max():.9g}, but the {line.count} "
        f"{point_kind(line)} of this field run evenly from {exact[0]:.9g} to {exact[-1]:.9g}; "
        "change the grid, or resample the data"
    )


def _require_each_once(table: Table, places: Indices, points: Sequence[Points]) -> None:
    """`places` has the flat index of each row's point."""
    axes = _axes(points)
    shape = [points[axis].count for axis in axes]

    def point(place: int) -> str:
        pairs = zip(axes, np.unravel_index(place, shape), strict=True)
        return ", ".join(f"{AXIS_NAMES[a]} = {positions(points[a])[i]:.9g}" for a, i in pairs)

    distinct, counts = np.unique(places, return_counts=True)
    if (counts > 1).any():
        place = distinct[counts.argmax()]
        first, second = (table.lines[row] for row in np.flatnonzero(places == place)[:2])
        raise InputError(
            f"{table.path}: lines {first} and {second} both give the point {point(place)}; "
            "keep one row for each point"
        )
    if len(distinct) < (total := math.prod(shape)):
        gap = int(np.count_nonzero(distinct == np.arange(len(distinct))))
        raise InputError(
            f"{table.path} lacks {total - len(distinct)} of the field's {total} points, the first "
            f"at {point(gap)}; add a row for each"
        )
