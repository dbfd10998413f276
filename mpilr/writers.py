"""Whether an HDF5 file is still being written. HDF5 itself reports most such files as damaged."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import h5py

SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Bits of the superblock's flags. SWMR is HDF5's mode of a single writer and multiple readers.
WRITING, SWMR_WRITING = 1, 4


class Superblock(NamedTuple):
    flags: int
    end: int  # the length of the file when it was last flushed


def own_handles(path: Path) -> list[h5py.h5f.FileID]:
    """Those by which this process writes to `path` through h5py."""
    found = []
    for handle in h5py.h5f.get_obj_ids(types=h5py.h5f.OBJ_FILE):
        with suppress(OSError, ValueError):
            if handle.get_intent() & h5py.h5f.ACC_RDWR and os.path.samefile(handle.name, path):
                found.append(handle)
    return found


def flush_own(path: Path) -> None:
    """Put on disk what this process is still writing to `path`."""
    for handle in own_handles(path):
        with suppress(OSError, ValueError):
            h5py.h5f.flush(handle)


def is_swmr(path: Path) -> bool:
    block = _superblock(path)
    return block is not None and bool(block.flags & SWMR_WRITING)


def has_other_writer(path: Path) -> bool:
    return (is_swmr(path) or _is_locked(path)) and not own_handles(path)


def unfinished(path: Path) -> str:
    """Why a file cannot be read yet, and what to do; nothing if it shows no sign of a writer."""
    block = _superblock(path)
    if block is None or own_handles(path):
        return ""
    if _is_locked(path):
        return "the file is being written by another program; wait until that has closed it"
    # A writer may take no lock, or run on a node whose locks are not seen here.
    if block.flags & WRITING or block.end < path.stat().st_size:
        return (
            "the file is being written, or its writer ended without closing it; wait until it is "
            "closed, or else write it again or try `h5clear -s --increment`"
        )
    return ""


def _is_locked(path: Path) -> bool:
    """A writer holds HDF5's exclusive lock. Some platforms and file systems have no locks."""
    with suppress(ImportError, OSError), path.open("rb") as file:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _superblock(path: Path) -> Superblock | None:
    """It stands at the start, or after a user block of 512, 1024, ... bytes."""
    with suppress(OSError), path.open("rb") as file:
        start = 0
        while len(head := file.read(128)) >= 48:
            if head.startswith(SIGNATURE):
                version = head[8]
                if version < 2:
                    flags, width, addresses = head[20], head[13], head[24 + 4 * version :]
                else:
                    flags, width, addresses = head[11], head[9], head[12:]
                return Superblock(flags, int.from_bytes(addresses[2 * width : 3 * width], "little"))
            start = file.seek(max(512, 2 * start))
    return None
