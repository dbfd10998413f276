"""Fingerprints of data files, by which a result or a checkpoint knows its problem."""

from __future__ import annotations

import hashlib
from pathlib import Path

import h5py

from mpilr import fileformat, writers
from mpilr.case.files import links
from mpilr.case.files.hdf5 import find_dataset
from mpilr.errors import InputError


class Hashes:
    """Reads each file once."""

    def __init__(self) -> None:
        self._known: dict[Path, str] = {}

    def of_file(self, path: Path) -> str:
        if path not in self._known:
            writers.flush_own(path)
            try:
                with path.open("rb") as file:
                    self._known[path] = hashlib.file_digest(file, "sha256").hexdigest()
            except OSError as error:
                raise InputError(f"cannot read {path}: {error.strerror}") from None
        return self._known[path]

    def of_linked(self, linked: list[tuple[Path, str]]) -> str:
        parts = [(self.of_file(path), name) for path, name in linked]
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def linked_data(path: Path, dataset: str | None, is_result: bool) -> list[tuple[Path, str]]:
    """(file, name in it) for whatever an HDF5 file takes from other files."""
    with fileformat.reading(path):
        if not h5py.is_hdf5(path):
            return []
        with fileformat.open_hdf5(path) as file:
            if is_result:
                items = [
                    part for field in file.get("fields", {}).values() for part in field.values()
                ]
            else:
                items = [find_dataset(file, dataset)]
            found = [pair for item in items for pair in links.files_behind(item)]
    return [pair for pair in found if pair[0] != path]
