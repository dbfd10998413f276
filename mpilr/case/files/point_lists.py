"""Point sources from a file: a row for each, with its coordinates and its strength."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array
from mpilr.case.files.formats import open_data
from mpilr.case.files.names import INDEX_NAMES, axis_letter, in_plane
from mpilr.case.files.packing import Packing
from mpilr.case.files.stored import whole
from mpilr.case.files.tables import Table, Text, read_table
from mpilr.case.sampling.functions import checked
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES

STRENGTH = re.compile(r"(?:strength|charge|q|f|value|weight|source|mass|power|rate)(?![a-z])", re.I)


def read_points(path: Path, dataset: str | None, ndim: int) -> tuple[Array, list[str]]:
    """(rows of coordinates and strength, notes on how they were read)."""
    with open_data(path, dataset) as stored:
        if isinstance(stored, Text):
            if dataset is not None:
                raise InputError(f"{path} is a text file, which has no datasets")
            return _from_table(read_table(stored), ndim)
        if (shape := tuple(stored.values.shape))[1:] != (ndim + 1,) or not shape[0]:
            raise InputError(f"{path} has shape {shape}, but {_form(ndim)}")
        with fileformat.reading(path):
            values, packing = whole(stored.values), Packing(stored.attributes)
    if (missing := packing.missing(values)) is not None:
        raise InputError(f"{path}: a value is missing in row {missing.any(axis=1).argmax()}")
    places = np.indices(shape, sparse=True)
    table = checked(str(path), packing.unpacked(values), places, "ij")
    return table, [*stored.notes, *packing.notes]


def _from_table(table: Table, ndim: int) -> tuple[Array, list[str]]:
    columns, notes = _columns(table, ndim), list(table.notes)
    if columns != list(range(len(table.rows[0]))):
        notes.append(f"columns {', '.join(table.header[c] for c in columns)} were used")
    return table.numbers(columns), notes


def _form(ndim: int) -> str:
    return f"each point needs a row of {', '.join(AXIS_NAMES[:ndim])}, strength"


def _columns(table: Table, ndim: int) -> list[int]:
    """By the header's names if it names the axes, else in order."""
    width = len(table.rows[0])
    names = ["" if name.lower() in INDEX_NAMES else name for name in table.header]
    letters = in_plane(list(map(axis_letter, names)), ndim)
    if not any(letters):
        if width != ndim + 1:
            raise InputError(f"{table.path} has {width} columns, but {_form(ndim)}")
        if table.header and any(map(STRENGTH.match, table.header[:-1])):
            raise InputError(f"{table.path}: the strength is not last, so name the axes x, y, z")
        return list(range(width))
    others = [column for column, letter in enumerate(letters) if not letter]
    if len(others) > 1:
        others = [column for column in others if STRENGTH.match(table.header[column])]
    if sorted(filter(None, letters)) != list(AXIS_NAMES[:ndim]) or len(others) != 1:
        raise InputError(
            f"{table.path} has the columns {', '.join(table.header)[:200]}, but {_form(ndim)}"
        )
    return [*map(letters.index, AXIS_NAMES[:ndim]), *others]
