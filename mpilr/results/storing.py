"""Distributed tensors into one HDF5 file, through one writer.

The root lays the file out with h5py, then copies the ranks' rows into place block by block.
That needs no parallel HDF5 and no file locks, and no rank holds more than a block of another's.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import h5py
import numpy as np

from mpilr.grid.axis import AXIS_NAMES
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import stream_to_root
from mpilr.results.atomic import PendingFile
from mpilr.solvers.run import Iteration
from mpilr.tensor.tucker import Tensor

HISTORY = {
    "residual": (float, "the iteration's own estimate of the relative residual"),
    "rank": (np.int64, "the largest rank of the Krylov vector, or the side of the dense problem"),
    "seconds": (float, "wall time since the start of the solve"),
}


def store(
    comm: Comm,
    path: Path,
    tensors: Mapping[str, Tensor],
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
            for factor, length, offset in zip(tensor.factors, tensor.shape, offsets, strict=False):
                for rows, block in stream_to_root(comm, factor, length):
                    pending[0].seek(offset + rows.start * block[0].nbytes)
                    pending[0].write(block)
        comm.on_root(lambda: pending[0].commit(overwrite))
    finally:
        for file in pending:
            file.discard()


def _reserve(group: h5py.Group, tensor: Tensor) -> list[int]:
    """Write the core, and return where in the file each factor's rows go."""
    group["core"] = tensor.core
    offsets = []
    for letter, length, rank in zip(AXIS_NAMES, tensor.shape, tensor.ranks, strict=False):
        at_once = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        at_once.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        dataset = group.create_dataset(
            f"factor_{letter}", (length, rank), float, dcpl=at_once, fill_time="never"
        )
        offsets.append(dataset.id.get_offset())
    return offsets


def write_history(file: h5py.File, history: Sequence[Iteration]) -> None:
    group = file.create_group("history")
    group.attrs["description"] = "one entry for each iteration"
    for name, (kind, description) in HISTORY.items():
        group[name] = np.array([getattr(step, name) for step in history], dtype=kind)
        group[name].attrs["description"] = description
