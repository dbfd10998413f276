"""What identifies mpilr's HDF5 files, and where a field lies in one.

It sits below the layers because a result can be the data of a later case.
"""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Axis, Points

RESULT, CHECKPOINT = "mpilr", "mpilr-checkpoint"
VERSIONS = {RESULT: 1, CHECKPOINT: 1}
NOUNS = {RESULT: "result", CHECKPOINT: "checkpoint"}
READING_ERRORS: tuple[type[Exception], ...] = (
    OSError,
    LookupError,
    ValueError,
    TypeError,
    RuntimeError,
)


def open_hdf5(path: Path) -> h5py.File:
    """Open for reading, without the locks that network file systems refuse.

    HDF5 shares a file among a process's handles of one driver, and fails if their flags differ.
    With a driver that programs rarely use, they can open the file as they like meanwhile.
    """
    if not os.path.isfile(path):
        raise InputError(
            f"{path}: {'a folder, not a file' if os.path.isdir(path) else 'no such file'}"
        )
    flush_own_writes(path)
    try:
        try:
            return h5py.File(path, "r", driver="stdio", locking=False)
        except OSError as error:
            if "already open" not in str(error):
                raise
            return h5py.File(path, "r")  # This process may be the writer that has marked it so.
    except OSError as error:
        if not os.access(path, os.R_OK):
            cause = "permission denied"
        elif "truncated" in str(error):
            cause = "the file is truncated; copy it again"
        else:
            cause = "the file is truncated or damaged" if h5py.is_hdf5(path) else "not an HDF5 file"
        raise InputError(f"{path}: {cause}") from None


def flush_own_writes(path: Path) -> None:
    """Put on disk what this process is still writing to `path` through h5py."""
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(OSError, ValueError):
            if handle.get_intent() & h5py.h5f.ACC_RDWR and os.path.samefile(handle.name, path):
                h5py.h5f.flush(handle)


def open_own(path: Path, kind: str = RESULT) -> h5py.File:
    """Open a result or a checkpoint, after making sure that it is one that we can read."""
    file = open_hdf5(path)
    try:
        with reading(path):
            found = file.attrs.get("format")
            found = found.decode() if isinstance(found, bytes) else str(found)
            if found != kind:
                what = (
                    f"a {NOUNS[found]} of mpilr"
                    if found in NOUNS
                    else "an HDF5 file of another program"
                )
                raise InputError(f"{path}: {what}, not an mpilr {NOUNS[kind]}")
            version = int(file.attrs["format_version"])
            if version > VERSIONS[kind]:
                raise InputError(
                    f"{path}: format version {version} is newer than version {VERSIONS[kind]}, "
                    "which this mpilr reads; upgrade mpilr"
                )
    except InputError:
        file.close()
        raise
    return file


@contextmanager
def reading(path: object, *also: type[Exception]) -> Iterator[None]:
    """Report missing or unreadable contents as bad input; `also` adds a library's own errors."""
    caught = READING_ERRORS + also
    try:
        yield
    except InputError:
        raise
    except caught as error:
        raise InputError(f"{path}: the file is damaged or incomplete ({error})") from None


@dataclass(frozen=True)
class StoredFactor:
    """A factor on disk, of which only the rows asked for are read."""

    dataset: h5py.Dataset
    points: Points

    def rows(self, indices: Indices) -> Array:
        require_open(self.dataset)
        wanted, places = np.unique(indices, return_inverse=True)
        with reading(self.dataset.file.filename):
            if len(wanted) == 0:
                return np.empty((0, self.dataset.shape[1]))
            # Rows that lie close together are read in one piece.
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 16) + 1)
            pieces = [self.dataset[run[0] : run[-1] + 1][run - run[0]] for run in runs]
        return _finite(np.concatenate(pieces), self.dataset)[places]


def _finite(values: Array, dataset: h5py.Dataset) -> Array:
    if not np.isfinite(values).all():
        raise InputError(
            f"{dataset.file.filename}: the file is damaged: {dataset.name} is not finite"
        )
    return values


@dataclass(frozen=True)
class StoredGrid:
    """The core of a field that is stored densely, and whose factors are identity matrices."""

    dataset: h5py.Dataset

    @property
    def shape(self) -> tuple[int, ...]:
        return self.dataset.shape

    def mapped(
        self, operator: Callable[[Callable[[Indices], Array], int], Array], lengths: Sequence[int]
    ) -> Array:
        """Apply a linear `operator` along each axis, reading only what it asks for.

        It gets the axis, and a function that gives rows of the unfolding along it. It returns
        `lengths[axis]` rows.
        """
        require_open(self.dataset)
        offset, path = self.dataset.id.get_offset(), self.dataset.file.filename
        with reading(path):  # HDF5 is slow to pick planes across its own order.
            array = (
                self.dataset[()]
                if offset is None
                else np.memmap(path, self.dataset.dtype, "r", offset, self.shape)
            )
        for axis in sorted(range(len(lengths)), key=lambda a: lengths[a] / self.shape[a]):
            array = mapped_axis(np.asarray(array), axis, operator)
        return _finite(array, self.dataset)


def mapped_axis(
    array: Array, axis: int, operator: Callable[[Callable[[Indices], Array], int], Array]
) -> Array:
    """One step of `StoredGrid.mapped`."""
    turned = np.moveaxis(array, axis, 0)
    rows = operator(functools.partial(_unfolded_rows, turned), axis)
    return np.moveaxis(rows.reshape(len(rows), *turned.shape[1:]), 0, axis)


def _unfolded_rows(array: Array, indices: Indices) -> Array:
    return array[indices].reshape(len(indices), math.prod(array.shape[1:]))


def require_open(item: h5py.HLObject) -> None:
    if not item.id.valid:
        raise InputError("the result is closed; use its fields inside the `with` block")


def read_field(file: h5py.File, name: str) -> tuple[Array | StoredGrid, list[StoredFactor]]:
    """The core and the factors of a stored field."""
    with reading(file.filename):
        group, points = file["fields"][name], []
        for a, cells in enumerate(file.attrs["cells"]):
            low, high = file.attrs["box"][a]
            axis = Axis(float(low), float(high), int(cells), bool(file.attrs["periodic"][a]))
            points.append(axis.nodes if group.attrs["on_nodes"][a] else axis.centres)
        return read_tensor(group, points)


def read_tensor(
    group: h5py.Group, points: Sequence[Points]
) -> tuple[Array | StoredGrid, list[StoredFactor]]:
    """Call it inside `reading`."""
    stored, factors = group["core"], []
    core = StoredGrid(stored) if group.attrs.get("dense") else _finite(stored[()], stored)
    for letter, line, rank in zip(AXIS_NAMES[: len(points)], points, core.shape, strict=True):
        dataset = group[f"factor_{letter}"]
        if dataset.shape != (line.count, rank):
            raise ValueError(f"{dataset.name} has the wrong shape")
        factors.append(StoredFactor(dataset, line))
    return core, factors
