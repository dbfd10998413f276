"""Distributed tensors into one HDF5 file, through one writer.

The root lays the file out with h5py, then copies the processes' rows into place block by block.
That needs no parallel HDF5 and no file locks, and no process holds more than a block of another's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from mpilr.arrays import Array, spans
from mpilr.control.run import Iteration
from mpilr.grid.axis import AXIS_NAMES
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import stream_to_root
from mpilr.results.atomic import PendingFile
from mpilr.tensor.slabs import Slabs, Term

IDENTITY_CHUNK = 64
HISTORY = {
    "residual": (float, "the iteration's own estimate of the relative residual"),
    "rank": (np.int64, "the largest rank of the Krylov vector, or the side of the dense problem"),
    "seconds": (float, "wall time since the start of the solve"),
}


def store(
    comm: Comm,
    path: Path,
    tensors: Mapping[str, Term],
    describe: Callable[[h5py.File], None],
    overwrite: bool,
) -> None:
    """Write each tensor into the group of its name; `describe` adds the rest. Collective."""
    pending: list[PendingFile] = []

    def lay_out() -> list[int]:
        pending.append(PendingFile(path))
        try:
            with h5py.File(pending[0], "w") as file:
                offsets = [
                    offset
                    for name, t in tensors.items()
                    for offset in _reserve(file.create_group(name), t)
                ]
                describe(file)
        finally:
            pending[0].check()
        return offsets

    try:
        offsets = iter(comm.on_root(lay_out))
        for tensor in tensors.values():
            for factor, length, offset in zip(
                _split_parts(tensor), tensor.shape, offsets, strict=False
            ):
                for rows, block in stream_to_root(comm, factor, length):
                    pending[0].seek(offset + rows.start * block[0].nbytes)
                    pending[0].write(block)
        comm.on_root(lambda: pending[0].commit(overwrite))
    finally:
        for file in pending:
            file.discard()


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


def write_history(file: h5py.File, history: Sequence[Iteration]) -> None:
    group = file.create_group("history")
    group.attrs["description"] = "one entry for each iteration"
    for name, (kind, description) in HISTORY.items():
        group[name] = np.array([getattr(step, name) for step in history], dtype=kind)
        group[name].attrs["description"] = description
