"""Point sources from a file: a row for each, with its coordinates and its strength."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array
from mpilr.case.files.formats import open_data
from mpilr.case.files.orientation import axis_letter
from mpilr.case.files.packing import Packing
from mpilr.case.files.stored import whole
from mpilr.case.files.tables import Table
from mpilr.case.sampling.functions import checked
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES

# In a table of points, these name a running number and not an axis.
INDICES = ("i", "j", "k")
STRENGTH = re.compile(r"(?:strength|charge|q|f|value|weight|source|mass|power|rate)(?![a-z])", re.I)


def read_points(path: Path, dataset: str | None, ndim: int) -> tuple[Array, list[str]]:
    """(rows of coordinates and strength, notes on how they were read)."""
    with open_data(path, dataset) as stored:
        if isinstance(stored, Table):
            columns = _columns(stored, ndim)
            notes = list(stored.notes)
            if columns != list(range(len(stored.rows[0]))):
                notes.append(f"columns {', '.join(stored.header[c] for c in columns)} were used")
            return stored.numbers(columns), notes
        if (shape := tuple(stored.values.shape))[1:] != (ndim + 1,) or not shape[0]:
            raise InputError(f"{path} has shape {shape}, but {_form(ndim)}")
        with fileformat.reading(path):
            values, packing = whole(stored.values), Packing(stored.attributes)
    if (missing := packing.missing(values)) is not None:
        raise InputError(f"{path}: a value is missing in row {missing.any(axis=1).argmax()}")
    places = np.indices(shape, sparse=True)
    table = checked(str(path), packing.unpacked(values), places, "ij")
    return table, [*stored.notes, *packing.notes]


def _form(ndim: int) -> str:
    return f"each point needs a row of {', '.join(AXIS_NAMES[:ndim])}, strength"


def _columns(table: Table, ndim: int) -> list[int]:
    """By the header's names if it names the axes, else in order."""
    width, letters = (
        len(table.rows[0]),
        [axis_letter(name) * (name.lower() not in INDICES) for name in table.header],
    )
    if ndim == 2 and "y" not in letters:  # A vertical section.
        letters = ["y" if letter == "z" else letter for letter in letters]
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
