"""Opens a data file of any format, which its first bytes tell."""

from __future__ import annotations

import struct
import warnings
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
from mpilr.case.files.hdf5 import hdf5_array
from mpilr.case.files.packing import Packing
from mpilr.case.files.stored import (
    COORDINATE_NAMES,
    Dimension,
    LazyArray,
    StoredArray,
    choose_dataset,
    stated_axis,
    text_attribute,
    whole,
)
from mpilr.case.files.tables import Table, read_table
from mpilr.errors import InputError

# What netCDF puts where nothing was written, by type.
NETCDF_FILLS = {"h": -32767, "i": -2147483647, "f": 9.969209968386869e36, "d": 9.969209968386869e36}


@contextmanager
def open_data(path: Path, dataset: str | None) -> Iterator[StoredArray | Table]:
    """The array named `dataset`, or the only one; of a text file, its table."""
    with ExitStack() as stack:
        with fileformat.reading(path, zipfile.BadZipFile, zlib.error, EOFError, struct.error):
            found = _open(path, dataset, stack)
        yield found


def _open(path: Path, dataset: str | None, stack: ExitStack) -> StoredArray | Table:
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(b"PK\x03\x04"):
        return _npz(path, dataset, stack)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        return _classic_netcdf(path, dataset, stack)
    if start.startswith(b"CDF\x05"):
        raise InputError(f"{path} is netCDF of the kind CDF-5; convert it with `nccopy -k nc4`")
    is_npy = start.startswith(b"\x93NUMPY")
    if not is_npy and h5py.is_hdf5(path):
        return hdf5_array(stack.enter_context(fileformat.open_hdf5(path)), dataset)
    if start.startswith(b"MATLAB "):
        return _matlab(path, dataset)
    found = (
        StoredArray(np.load(path, mmap_mode="r", allow_pickle=False))
        if is_npy
        else read_table(path)
    )
    if dataset is not None:
        raise InputError(f"{path} is a {'.npy' if is_npy else 'text'} file, which has no datasets")
    return found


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
    beside = {other: load(other) for other in members if other in COORDINATE_NAMES}
    beside.pop(name, None)
    return StoredArray(load(name), beside=beside)


def _classic_netcdf(path: Path, dataset: str | None, stack: ExitStack) -> StoredArray:
    from scipy.io import netcdf_file

    file = netcdf_file.__new__(netcdf_file)  # So that it is closed even if it fails to open.

    @stack.callback
    def close() -> None:
        with warnings.catch_warnings():  # The map closes once its last view has gone.
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
            file.close()

    netcdf_file.__init__(file, path, mmap=True)
    variables = file.variables
    bounds = [text_attribute(vars(variable), "bounds") for variable in variables.values()]
    shapes = {name: variable.shape for name, variable in variables.items()}
    variable = variables[choose_dataset(path, dataset, shapes, [*file.dimensions, *bounds])]

    def dimension(name: str) -> Dimension:
        scale = variables.get(name)
        if scale is None or scale.dimensions != (name,) or scale.typecode() == "c":
            return Dimension(name)
        coordinates = Packing(vars(scale)).unpacked(whole(scale.data))
        return Dimension(name, coordinates, stated_axis(vars(scale)))

    attributes = {"_FillValue": NETCDF_FILLS.get(variable.typecode(), ())} | vars(variable)
    others = {
        n: v
        for n, v in variables.items()
        if n in COORDINATE_NAMES and n not in file.dimensions and v is not variable
    }
    beside = {name: other.data for name, other in others.items()}
    along = {name: other.dimensions[0] for name, other in others.items() if len(other.shape) == 1}
    dimensions = list(map(dimension, variable.dimensions))
    return StoredArray(variable.data, dimensions, attributes, beside, along=along)


def _matlab(path: Path, dataset: str | None) -> StoredArray:
    from scipy.io import matlab
    from scipy.sparse import issparse

    with fileformat.reading(path, matlab.MatReadError, NotImplementedError):
        shapes = {name: shape for name, shape, kind in matlab.whosmat(path) if kind != "char"}
        name = choose_dataset(path, dataset, shapes)
        arrays = matlab.loadmat(path, variable_names=[name, *COORDINATE_NAMES])
    values = arrays.pop(name)
    if issparse(values):
        rows = values.tocsr()
        values = LazyArray(rows.shape, lambda key: rows[key].toarray())
    return StoredArray(values, beside={n: arrays[n] for n in COORDINATE_NAMES if n in arrays})
