"""The result of a run in time, as docs/results.md lays it out.

It grows in a scratch file. What the user sees is a copy of that, which replaces the last one in a
single step. So HDF5 never changes a file that matters, and a kill can damage nothing.
"""

from __future__ import annotations

import bisect
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpilr import fileformat
from mpilr.case.model import Case
from mpilr.driver.evolve import Origin
from mpilr.driver.registry import engine_for
from mpilr.parallel.comm import Comm
from mpilr.results.writing.checkpoint import read_term
from mpilr.results.writing.tensors import Contents, Writer
from mpilr.stepping.dynamics import Extent
from mpilr.stepping.march import Yardstick

# Rows of the series that are held before they are written, and that share a chunk in the file.
HELD_ROWS = 256
# What the root of the file has of its last snapshot.
SHARED = ("fields", "faces", "medium", "heat", "history", "case")
UNCHANGING = ("medium/conductivity", "heat/conductivity")
# Of the attributes that hold the sizes of each field of the stepper.
FIELD_PREFIXES = ("", "T_")
SERIES = "a row of `values` for each step, and a column for each of the `names`"


class Resumed(NamedTuple):
    origin: Origin
    row: dict[str, float]  # of the series
    attributes: dict[str, Any]


class CourseWriter:
    """It may start with a copy of an `earlier` file. All methods are collective."""

    def __init__(self, comm: Comm, path: Path, earlier: Path | None = None) -> None:
        self._writer, self._rows = Writer(comm, path, earlier), list[Mapping[str, float]]()
        self._count = self._writer.edit(_reopen) if earlier else 0

    def __enter__(self) -> CourseWriter:
        return self

    def __exit__(self, *_: object) -> None:
        self._writer.discard()

    def add_row(self, row: Mapping[str, float]) -> None:
        self._rows.append(row)
        if len(self._rows) >= HELD_ROWS:
            self._flush()

    def add_snapshot(self, contents: Contents) -> None:
        self._writer.add(_group(self._count), _sharing(contents) if self._count else contents)
        self._count += 1

    def publish(
        self, path: Path, attributes: Mapping[str, Any], latest: Contents | None, overwrite: bool
    ) -> None:
        """A copy of all so far, which may end with a `latest` state that is no snapshot."""
        self._flush()
        with self._writer.copied(path) as copy:
            if latest:
                copy.add(_group(self._count), _sharing(latest))
                copy.edit(lambda file: file[_group(self._count)].attrs.create("is_latest", 1))
            copy.edit(lambda file: _complete(file, attributes))
            copy.commit(overwrite)

    def finish(self, attributes: Mapping[str, Any], overwrite: bool) -> None:
        self._flush()
        self._writer.edit(lambda file: _complete(file, attributes))
        self._writer.commit(overwrite)

    def _flush(self) -> None:
        if self._rows:
            self._writer.edit(lambda file: _append(file, self._rows))
            self._rows = []


def _group(number: int) -> str:
    return f"/snapshots/{number}"


def _sharing(contents: Contents) -> Contents:
    """With links to the first snapshot's materials, which never change."""
    same = [name for name in contents.tensors if name.startswith(UNCHANGING)]

    def describe(group: h5py.Group) -> None:
        first = group.file[_group(0)]
        contents.describe(group)
        for name in same:
            group[name] = first[name]

    return Contents({k: x for k, x in contents.tensors.items() if k not in same}, describe)


def _append(file: h5py.File, rows: Sequence[Mapping[str, float]]) -> None:
    if "series" not in file:
        group, width = file.create_group("series"), len(rows[0])
        group.attrs["description"] = SERIES
        group["names"] = np.array(list(rows[0]), h5py.string_dtype())
        chunks = HELD_ROWS, min(width, 16)
        group.create_dataset("values", (0, width), float, maxshape=(None, width), chunks=chunks)
    names, values = file["series/names"].asstr()[()], file["series/values"]
    values.resize(len(values) + len(rows), axis=0)
    values[-len(rows) :] = [[row[name] for name in names] for row in rows]


def _complete(file: h5py.File, attributes: Mapping[str, Any]) -> None:
    """The root becomes the last snapshot, so that it reads as a steady result does."""
    groups = [file[_group(number)] for number in range(len(file["snapshots"]))]
    file.attrs.update(dict(groups[-1].attrs) | dict(attributes))
    file["times"] = [group.attrs["time"] for group in groups]
    file["times"].attrs["description"] = "of the groups 0, 1, 2 and so on in /snapshots"
    for name in filter(groups[-1].__contains__, SHARED):
        file[name] = groups[-1][name]


def _reopen(file: h5py.File) -> int:
    """Undo `_complete`, drop the steps past the last state, and count the snapshots."""
    count, values = len(file["snapshots"]), file["series/values"]
    values.resize(_rows_until(values, file.attrs["time"]), axis=0)
    for name in filter(file.__contains__, (*SHARED, "times")):
        del file[name]
    if file[_group(count - 1)].attrs.get("is_latest"):
        del file[_group(count := count - 1)]
    file.attrs.clear()
    return count


def _rows_until(values: h5py.Dataset, time: float) -> int:
    return bisect.bisect(range(len(values)), time, key=lambda row: values[row, 0])


def yardstick_attributes(yardstick: Yardstick) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    for prefix, start, peak in zip(FIELD_PREFIXES, *yardstick, strict=False):
        attributes[f"{prefix}initial_means"] = start.means.tolist()
        attributes[f"{prefix}initial_variation"] = start.variation
        attributes[f"{prefix}peak_change"] = float(peak)
    return attributes


def _yardstick(attributes: Mapping[str, Any]) -> Yardstick:
    """The reverse."""
    prefixes = [prefix for prefix in FIELD_PREFIXES if f"{prefix}peak_change" in attributes]
    starts = [
        Extent(attributes[f"{x}initial_means"], float(attributes[f"{x}initial_variation"]))
        for x in prefixes
    ]
    return Yardstick(starts, np.array([attributes[f"{x}peak_change"] for x in prefixes]))


def read_resumed(comm: Comm, path: Path, case: Case) -> Resumed:
    """Collective: each process reads its own rows."""
    spaces = engine_for(case).spaces(comm, case)
    with comm.together(), fileformat.open_own(path) as file, fileformat.reading(path):
        attributes, values = dict(file.attrs), file["series/values"]
        fields = {
            name: read_term(comm, file["fields"][name], tuple(p.count for p in space.points))
            for name, space in spaces.items()
            if name != "p"
        }
        origin = Origin(float(attributes["time"]), fields, _yardstick(attributes))
        last = values[_rows_until(values, origin.time) - 1].tolist()
        row = dict(zip(file["series/names"].asstr()[()], last, strict=True))
        return Resumed(origin, row, attributes)
