"""What identifies mpilr's HDF5 files, and where a field lies in one.

It sits below the layers because a result can be the data of a later case.
"""

from __future__ import annotations

import functools
import math
import mmap
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import h5py
import numpy as np

from mpilr import writers
from mpilr.arrays import Array, Indices
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Axis, Points

RESULT, CHECKPOINT = "mpilr", "mpilr-checkpoint"
VERSIONS = {RESULT: 2, CHECKPOINT: 1}
# Version 2 adds snapshots and series, so a result with neither is written as it always was.
STEADY_VERSION = 1
NOUNS = {RESULT: "result", CHECKPOINT: "checkpoint"}
# Compressed masks that are kept unpacked, since a search or a picture reads each many times.
UNPACKED_DATASETS = 4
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
    writers.flush_own(path)
    try:
        try:
            return h5py.File(path, "r", driver="stdio", locking=False)
        except OSError:
            # A file that is marked as being written opens only for its writer, or in SWMR mode.
            if writers.own_handles(path):
                return h5py.File(path, "r", swmr=writers.is_swmr(path))
            if writers.is_swmr(path):
                return h5py.File(path, "r", swmr=True, locking=False)
            raise
    except (OSError, RuntimeError):
        raise InputError(f"{path}: {_why_unreadable(path)}") from None


def _why_unreadable(path: Path) -> str:
    if not os.access(path, os.R_OK):
        return "permission denied"
    if not os.path.getsize(path):
        return "the file is empty; if it is being written, wait until it is closed"
    if not h5py.is_hdf5(path):
        return "not an HDF5 file"
    return writers.unfinished(path) or "the file is truncated or damaged; copy it again"


class OwnFile(h5py.File):
    """A result or a checkpoint. It stays the file that was opened, whatever becomes of its path."""

    def __init__(self, file: h5py.File, raw: BinaryIO) -> None:
        """`raw` is the same file. HDF5 does not lend the descriptor of its own."""
        super().__init__(file.id)
        self._raw, self._close_raw = raw, weakref.finalize(self, raw.close)
        self._modified, self._stamp = os.fstat(raw.fileno()).st_mtime_ns, _stamp(file)
        self._unpacked: dict[str, Array] = {}

    def close(self) -> None:
        super().close()
        self._unpacked = {}
        self._close_raw()

    def require_readable(self) -> None:
        """It must be open, and not written over in place, as `cp` does: that would mix two."""
        if not self.id.valid:
            raise InputError("the result is closed; use its fields inside the `with` block")
        if (modified := os.fstat(self._raw.fileno()).st_mtime_ns) == self._modified:
            return
        try:
            with h5py.File(self._raw, "r") as now:
                is_same = _stamp(now) == self._stamp
        except READING_ERRORS:
            is_same = False
        if not is_same:
            raise InputError(f"{self.filename}: overwritten since it was opened; open it again")
        self._modified = modified

    def mapped(self, dataset: h5py.Dataset) -> Array:
        """A memory map of a dataset that lies in this file in one piece; else all its values."""
        offset = dataset.id.get_offset()
        if offset is None or dataset.id.fileno != self.id.fileno:
            if dataset.name not in self._unpacked:
                self._unpacked = dict(list(self._unpacked.items())[1 - UNPACKED_DATASETS :])
                self._unpacked[dataset.name] = dataset[()]
            return self._unpacked[dataset.name]
        memory = mmap.mmap(self._raw.fileno(), 0, access=mmap.ACCESS_READ)
        return np.ndarray(dataset.shape, dataset.dtype, memory, offset)


def _stamp(file: h5py.File) -> str:
    """What tells one result from another, and stays if a user adds to the file."""
    return repr([file.attrs.get(name) for name in ("created", "solve_seconds", "cells")])


def _open_pinned(path: Path) -> OwnFile:
    while True:
        with ExitStack() as stack, reading(path):
            before = os.stat(path) if os.path.exists(path) else None
            file = stack.enter_context(open_hdf5(path))
            raw = stack.enter_context(open(path, "rb", buffering=0))
            # Otherwise the file was replaced just now, and the two handles may differ.
            if before and os.path.samestat(before, os.fstat(raw.fileno())):
                pinned = OwnFile(file, raw)
                stack.pop_all()
                return pinned


def open_own(path: Path, kind: str = RESULT) -> OwnFile:
    """Open a result or a checkpoint, after making sure that it is one that we can read."""
    file = _open_pinned(path)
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
        cause = writers.unfinished(Path(path)) if isinstance(path, str | Path) else ""
        cause = cause or f"the file is damaged or incomplete ({error})"
        raise InputError(f"{path}: {cause}") from None


@dataclass(frozen=True)
class StoredFactor:
    """A factor on disk, of which only the rows asked for are read."""

    file: OwnFile
    dataset: h5py.Dataset
    points: Points

    def rows(self, indices: Indices) -> Array:
        self.file.require_readable()
        wanted, places = np.unique(indices, return_inverse=True)
        with reading(self.file.filename):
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

    file: OwnFile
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
        self.file.require_readable()
        with reading(self.file.filename):  # HDF5 is slow to pick planes across its own order.
            array = self.file.mapped(self.dataset)
        for axis in sorted(range(len(lengths)), key=lambda a: lengths[a] / self.shape[a]):
            array = mapped_axis(array, axis, operator)
        return _finite(array.astype(float, copy=False), self.dataset)


def mapped_axis(
    array: Array, axis: int, operator: Callable[[Callable[[Indices], Array], int], Array]
) -> Array:
    """One step of `StoredGrid.mapped`."""
    turned = np.moveaxis(array, axis, 0)
    rows = operator(functools.partial(_unfolded_rows, turned), axis)
    return np.moveaxis(rows.reshape(len(rows), *turned.shape[1:]), 0, axis)


def _unfolded_rows(array: Array, indices: Indices) -> Array:
    return array[indices].reshape(len(indices), math.prod(array.shape[1:]))


def read_field(
    file: OwnFile, name: str, snapshot: str = "/"
) -> tuple[Array | StoredGrid, list[StoredFactor]]:
    """The core and the factors of a stored field."""
    with reading(file.filename):
        group, points = file[snapshot]["fields"][name], []
        for a, cells in enumerate(file.attrs["cells"]):
            low, high = file.attrs["box"][a]
            axis = Axis(float(low), float(high), int(cells), bool(file.attrs["periodic"][a]))
            points.append(axis.nodes if group.attrs["on_nodes"][a] else axis.centres)
        return read_tensor(file, group, points)


def read_tensor(
    file: OwnFile, group: h5py.Group, points: Sequence[Points]
) -> tuple[Array | StoredGrid, list[StoredFactor]]:
    """Call it inside `reading`."""
    stored, factors = group["core"], []
    core = StoredGrid(file, stored) if group.attrs.get("dense") else _finite(stored[()], stored)
    for letter, line, rank in zip(AXIS_NAMES[: len(points)], points, core.shape, strict=True):
        dataset = group[f"factor_{letter}"]
        if dataset.shape != (line.count, rank):
            raise ValueError(f"{dataset.name} has the wrong shape")
        factors.append(StoredFactor(file, dataset, line))
    return core, factors
