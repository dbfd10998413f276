"""Files that appear complete or not at all."""

from __future__ import annotations

import errno
import glob
import io
import os
import secrets
import socket
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil

from mpilr.errors import InputError, OutputError


def check_target(path: Path, overwrite: bool, how_to_overwrite: str = "--overwrite") -> None:
    """Refuse a path that could not be written in the end. Leaves nothing behind."""
    try:
        path = path.resolve()
        if path.exists() and not path.is_file():
            raise InputError(
                f"{path}: {'a folder' if path.is_dir() else 'not a regular file'}; "
                "name a file to write"
            )
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} exists already; use {how_to_overwrite} to replace it, "
                "or choose another name"
            )
        folder = next(parent for parent in path.parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"{path}: cannot be written, because {folder} is not a folder")
        probe = _scratch_name(folder / path.name)
        probe.touch(exist_ok=False)
        probe.unlink()
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path}: cannot be written: {getattr(error, 'strerror', None) or error}"
        ) from None


class PendingFile(io.FileIO):
    """A scratch file beside `target`, until `commit` gives it that name.

    Write errors are held back until `check`: HDF5 does not survive them, and processes that feed
    the writer must not be left waiting.
    """

    def __init__(self, target: Path) -> None:
        self.target = target.resolve()
        self.error: OSError | None = None
        self.scratch = _scratch_name(self.target)
        with _explained(target):
            self.target.parent.mkdir(parents=True, exist_ok=True)
            _remove_orphans(self.target)
            super().__init__(self.scratch, "x+")
        _inherit_access(self.target, self.scratch)

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        done = 0
        with self._deferring():
            while done < len(view) and self.error is None:
                done += super().write(view[done:])
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        with self._deferring():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error

    def check(self) -> None:
        if self.error is not None:
            with _explained(self.target):
                raise self.error

    def commit(self, overwrite: bool) -> None:
        self.check()
        with _explained(self.target):
            os.fsync(self.fileno())
            self.close()
            if overwrite:
                os.replace(self.scratch, self.target)
            elif not _link_new(self.scratch, self.target):
                spare = self.target.with_name(
                    f"{self.target.stem}.{secrets.token_hex(3)}{self.target.suffix}"
                )
                os.replace(self.scratch, spare)
                raise OutputError(
                    f"another job wrote {self.target} meanwhile; this result is in {spare}"
                )
            _sync_folder(self.target.parent)

    def discard(self) -> None:
        """Remove the scratch file, if it is still there."""
        with suppress(OSError):
            self.close()
        with suppress(OSError):
            self.scratch.unlink()


@contextmanager
def replacing(target: Path) -> Iterator[PendingFile]:
    """Write `target` in one process."""
    file = PendingFile(target)
    try:
        yield file
        file.commit(overwrite=True)
    except Exception:
        file.check()  # A failed write explains whatever followed from it.
        raise
    finally:
        file.discard()


def _sync_folder(folder: Path) -> None:
    """Put a new name on the disk, so that a crash cannot lose it after its checkpoint has gone."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows, or a folder that may be written but not listed.
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot.
            raise
    finally:
        os.close(descriptor)


def _inherit_access(old: Path, new: Path) -> None:
    """A file that replaces another is open to nobody new, from before its first byte."""
    with suppress(OSError):  # No earlier file, or a file system without modes.
        before = old.stat()
        mode = stat.S_IMODE(before.st_mode)
        if before.st_gid != new.stat().st_gid:
            try:
                os.chown(new, -1, before.st_gid)
            except OSError:
                mode &= ~stat.S_IRWXG
        new.chmod(mode)


def _link_new(source: Path, target: Path) -> bool:
    """Name `source` as `target` unless that exists: one step, where the file system has links."""
    try:
        os.link(source, target)
    except FileExistsError:
        return False
    except OSError:
        if target.exists():
            return False
        os.replace(source, target)
    return True


def _scratch_prefix(target: Path) -> str:
    return f".{target.name[:40]}.{socket.gethostname()[:64]}."


def _scratch_name(target: Path) -> Path:
    return target.with_name(f"{_scratch_prefix(target)}{os.getpid()}.{secrets.token_hex(4)}.tmp")


def _remove_orphans(target: Path) -> None:
    """Scratch files of killed writers on this machine."""
    for path in target.parent.glob(f"{glob.escape(_scratch_prefix(target))}*.tmp"):
        with suppress(OSError, ValueError):
            if not psutil.pid_exists(int(path.name.split(".")[-3])):
                path.unlink()


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except OutputError:
        raise
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cause = (
            f"the disk is full or a quota is reached ({error.strerror})"
            if is_full
            else error.strerror
        )
        raise OutputError(
            f"cannot write {target}: {cause}; any earlier file there is intact"
        ) from None
