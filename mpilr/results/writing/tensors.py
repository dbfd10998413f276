"""Distributed tensors into one HDF5 file, through one writer.

The root lays the file out with h5py, then copies the processes' rows into place block by block.
That needs no parallel HDF5 and no file locks, and no process holds more than a block of another's.
"""

from __future__ import annotations

import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import h5py
import numpy as np

from mpilr.arrays import Array, spans
from mpilr.control.run import Iteration
from mpilr.grid.axis import AXIS_NAMES
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import stream_to_root
from mpilr.results.atomic import PendingFile
from mpilr.tensor.slabs import Slabs, Term

T = TypeVar("T")

IDENTITY_CHUNK = 64
COPIED_BYTES = 2**22
HISTORY = {
    "residual": (float, "the iteration's own estimate of the relative residual"),
    "rank": (np.int64, "the largest rank of the Krylov vector, or the side of the dense problem"),
    "seconds": (float, "wall time since the start of the solve"),
}


class Contents(NamedTuple):
    """Each tensor goes into the group of its name, and `describe` then adds the rest."""

    tensors: Mapping[str, Term]
    describe: Callable[[h5py.Group], None]


def store(comm: Comm, path: Path, contents: Contents, overwrite: bool) -> None:
    """A whole file. Collective."""
    with Writer(comm, path) as writer:
        writer.add("/", contents)
        writer.commit(overwrite)


class Writer:
    """A file that gets its name only when it is committed. All methods are collective."""

    def __init__(self, comm: Comm, path: Path, copy_of: Path | None = None) -> None:
        self.comm, self._pending = comm, list[PendingFile]()  # Only the root has one.

        def create() -> None:
            self._pending.append(pending := PendingFile(path))
            if copy_of:
                with open(copy_of, "rb") as source:
                    shutil.copyfileobj(source, pending, COPIED_BYTES)
            else:
                h5py.File(pending, "w").close()
            pending.check()

        try:
            comm.on_root(create)
        except BaseException:
            self.discard()
            raise

    def __enter__(self) -> Writer:
        return self

    def __exit__(self, *_: object) -> None:
        self.discard()

    def discard(self) -> None:
        """Whatever has not been committed. Local."""
        for file in self._pending:
            file.discard()

    def copied(self, path: Path) -> Writer:
        """Another, which starts with all that this one holds."""
        return Writer(self.comm, path, self._pending[0].scratch if self.comm.is_root else path)

    def edit(self, change: Callable[[h5py.File], T]) -> T:
        """The root runs `change`."""

        def changed() -> T:
            try:
                with h5py.File(self._pending[0], "r+") as file:
                    return change(file)
            finally:
                self._pending[0].check()

        return self.comm.on_root(changed)

    def add(self, name: str, contents: Contents) -> None:
        """In the group of that name."""

        def lay_out(file: h5py.File) -> list[int]:
            group, offsets = file.require_group(name), []
            for place, tensor in contents.tensors.items():
                offsets += _reserve(group.create_group(place), tensor)
            contents.describe(group)
            return offsets

        offsets = iter(self.edit(lay_out))
        for tensor in contents.tensors.values():
            parts = zip(_split_parts(tensor), tensor.shape, offsets, strict=False)
            for factor, length, offset in parts:
                for rows, block in stream_to_root(self.comm, factor, length):
                    self._pending[0].seek(offset + rows.start * block[0].nbytes)
                    self._pending[0].write(block)

    def commit(self, overwrite: bool) -> None:
        self.comm.on_root(lambda: self._pending[0].commit(overwrite))


def _split_parts(tensor: Term) -> Sequence[Array]:
    """The matrices whose rows are split over the processes."""
    if isinstance(tensor, Slabs):
        return [tensor.values.reshape(len(tensor.values), math.prod(tensor.shape[1:]))]
    return tensor.factors


def _reserve(group: h5py.Group, tensor: Term) -> list[int]:
    """Write what the root has, and return where in the file the rows of each split part go."""

    def place(name: str, shape: tuple[int, ...]) -> int:
        at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        dataset = group.create_dataset(name, shape, float, dcpl=at_once, fill_time="never")
        return int(dataset.id.get_offset())

    names = [f"factor_{letter}" for letter in AXIS_NAMES[: tensor.ndim]]
    if isinstance(tensor, Slabs):
        group.attrs["dense"] = 1
        for name, length in zip(names, tensor.shape, strict=True):
            _write_identity(group, name, length)
        return [place("core", tensor.shape)]
    group["core"] = tensor.core
    return list(map(place, names, zip(tensor.shape, tensor.ranks, strict=True)))


def _write_identity(group: h5py.Group, name: str, length: int) -> None:
    """Only the chunks on the diagonal take room; HDF5 reads the others as zeros."""
    side = min(length, IDENTITY_CHUNK)
    dataset = group.create_dataset(
        name, (length, length), float, chunks=(side, side), compression="gzip"
    )
    for rows in spans(length, side):
        dataset[rows, rows] = np.eye(rows.stop - rows.start)


def write_history(file: h5py.Group, history: Sequence[Iteration]) -> None:
    group = file.create_group("history")
    group.attrs["description"] = "one entry for each iteration"
    for name, (kind, description) in HISTORY.items():
        group[name] = np.array([getattr(step, name) for step in history], dtype=kind)
        group[name].attrs["description"] = description
