"""Opens a data file of any format, which its first bytes tell."""

from __future__ import annotations

import gzip
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array
from mpilr.case.document.text import decode
from mpilr.case.files import images
from mpilr.case.files.hdf5 import hdf5_array
from mpilr.case.files.matlab import is_matlab, matlab_array
from mpilr.case.files.names import is_coordinate_name
from mpilr.case.files.stored import StoredArray, choose_dataset
from mpilr.case.files.tables import Text
from mpilr.errors import InputError


@contextmanager
def open_data(path: Path, dataset: str | None) -> Iterator[StoredArray | Text]:
    """The array named `dataset`, or the only one; of a text file, its text."""
    with ExitStack() as stack:
        with fileformat.reading(path, zipfile.BadZipFile, zlib.error, EOFError, struct.error):
            found = _open(path, dataset, stack)
        yield found


def _open(path: Path, dataset: str | None, stack: ExitStack) -> StoredArray | Text:
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise InputError(f"{path} is empty; if it is being written, wait until it is closed")
    if start.startswith(b"PK\x03\x04"):
        return _npz(path, dataset, stack)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        from mpilr.case.files.netcdf import netcdf_array  # scipy.io is slow to import.

        return netcdf_array(path, dataset, stack)
    if start.startswith(b"CDF\x05"):
        raise InputError(f"{path} is netCDF of the kind CDF-5; convert it with `nccopy -k nc4`")
    if start.startswith(b"\x93NUMPY"):
        if dataset is not None:
            raise InputError(f"{path} is a .npy file, which has no datasets")
        return StoredArray(np.load(path, mmap_mode="r", allow_pickle=False))
    if start.startswith((images.PNG, *images.TIFF)):
        if dataset is not None:
            raise InputError(f"{path} is an image, which has no datasets")
        is_png = start.startswith(images.PNG)
        return images.png_array(path) if is_png else images.tiff_array(path, stack)
    if h5py.is_hdf5(path):
        return hdf5_array(stack.enter_context(fileformat.open_hdf5(path)), dataset)
    if is_matlab(start):
        return matlab_array(path, dataset)
    return _text(path, is_gzipped=start.startswith(b"\x1f\x8b"))


def _text(path: Path, is_gzipped: bool) -> Text:
    with gzip.open(path) if is_gzipped else path.open("rb") as file:
        start = file.read(4096)
        if not (start.startswith(bytes(4)) or re.search(r"[\0-\x08]", decode(start))):
            return Text(path, decode(start + file.read()))
    if is_gzipped:
        raise InputError(f"{path} is gzipped, and is not text; unpack it with gunzip")
    raise InputError(
        f"{path} is neither text nor a .npy, .npz, HDF5, netCDF, MATLAB, TIFF or PNG file; "
        'write it with numpy.save or, if it is raw bytes, name their type, as in dtype = "uint8"'
    )


def _npz(path: Path, dataset: str | None, stack: ExitStack) -> StoredArray:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
    if not members:
        raise InputError(
            f"{path} is a zip archive with no NumPy array in it; save a spreadsheet as CSV"
        )

    def header(name: str) -> tuple[tuple[int, ...], bool, Any, int]:
        """(shape, whether in Fortran's order, type, the length of the header)."""
        with archive.open(members[name]) as file:
            is_first = np.lib.format.read_magic(file) == (1, 0)
            npy = np.lib.format
            read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            return *read(file), file.tell()

    def load(name: str) -> Array:
        member, (shape, is_fortran, dtype, skipped) = members[name], header(name)
        if member.compress_type != zipfile.ZIP_STORED or dtype.hasobject or 0 in shape:
            with archive.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        # Mapped, so that each process reads only its own part. A zip header has 30 fixed bytes,
        # the last four of which give the lengths of the two texts that follow.
        with path.open("rb") as raw:
            raw.seek(member.header_offset + 26)
            offset = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4))) + skipped
        return np.memmap(path, dtype, "r", offset, shape, "F" if is_fortran else "C")

    name = choose_dataset(path, dataset, {name: header(name)[0] for name in members})
    others = [other for other in members if other != name and is_coordinate_name(other)]
    beside = {other: StoredArray(load(other)) for other in others if not header(other)[2].hasobject}
    return StoredArray(load(name), beside=beside)
