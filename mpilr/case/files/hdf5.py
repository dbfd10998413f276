"""Arrays in HDF5, which netCDF-4 and MATLAB 7.3 files are too."""

from __future__ import annotations

import posixpath
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat, writers
from mpilr.arrays import Array
from mpilr.case.files import links
from mpilr.case.files.attributes import listed_coordinates, text_attribute
from mpilr.case.files.matlab import with_coordinates
from mpilr.case.files.names import is_coordinate_name
from mpilr.case.files.stored import Dimension, LazyArray, StoredArray, choose_dataset, whole
from mpilr.errors import InputError

# Registered with The HDF Group; a file need not name the filters that it uses.
FILTERS = {
    4: "szip",
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "Bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}
MATLAB_NON_NUMBERS = ("char", "cell", "string")
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def find_dataset(file: h5py.File, wanted: str | None) -> h5py.Dataset:
    if wanted is not None and isinstance(found := links.follow(file, wanted), h5py.Dataset):
        return found
    if str(file.attrs.get("format")) == fileformat.RESULT:
        raise InputError(
            f'{file.filename} is a result; name a field, as in {{ file = ..., field = "u" }}'
        )
    datasets = _datasets(file)
    auxiliary = [name for name, item in datasets.items() if item.is_scale]
    for name, item in datasets.items():
        if _matlab_class(item) in MATLAB_NON_NUMBERS or "MATLAB_empty" in item.attrs:
            auxiliary.append(name)
        for other in (text_attribute(item.attrs, "bounds"), *listed_coordinates(item.attrs)):
            auxiliary.append(posixpath.join(posixpath.dirname(name), other))
        sources = item.virtual_sources() if item.is_virtual else []
        auxiliary += [part.dset_name.lstrip("/") for part in sources if part.file_name == "."]
    shapes = {name: item.shape or () for name, item in datasets.items()}
    path = Path(file.filename)
    try:
        return datasets[choose_dataset(path, wanted, shapes, auxiliary)]
    except InputError as error:
        if cause := writers.unfinished(path):  # The dataset may be yet to come.
            raise InputError(f"{error}; {cause}") from None
        raise


def _datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """By name, which for the field of a MATLAB struct is such as `s.f`."""
    names: list[str] = []
    file.visit_links(names.append)
    items = {name: file.get(name) for name in names if not name.startswith("#")}  # MATLAB's own
    datasets = {
        name.replace("/", ".") if _matlab_class(item) else name: item
        for name, item in items.items()
        if isinstance(item, h5py.Dataset)
    }
    if not datasets:
        for name in items:
            links.follow(file, name)
    return datasets


def hdf5_array(file: h5py.File, wanted: str | None) -> StoredArray:
    dataset, notes = find_dataset(file, wanted), []
    if writers.has_other_writer(Path(dataset.file.filename)):
        notes.append("another program is writing this file, so it was read as last flushed")
    if dataset.dtype == h5py.ref_dtype or _matlab_class(dataset) in MATLAB_NON_NUMBERS:
        raise InputError(
            f"{file.filename}: {dataset.name} is not a numeric array; "
            "save the one that you mean as a variable of its own"
        )
    if _matlab_class(dataset):
        arrays = {
            name: _values(item)
            for name, item in _datasets(dataset.file).items()
            if _matlab_class(item) not in ("", *MATLAB_NON_NUMBERS) and item.shape
        }
        name = dataset.name.lstrip("/").replace("/", ".")
        arrays[name] = _values(dataset)
        return with_coordinates(name, arrays, [*notes, "read in MATLAB's order"])
    attributes = _attributes(dataset)
    marks = {_fill_mark(part) for part in links.parts(dataset)} - {None}
    if marks and "_FillValue" not in attributes:
        attributes["_FillValue"] = list(marks)
    dimensions = [_dimension(dataset, axis) for axis in range(dataset.ndim)]
    return StoredArray(_values(dataset), dimensions, attributes, _beside(dataset), notes)


def _beside(dataset: h5py.Dataset) -> dict[str, StoredArray]:
    """The arrays in its group that may be its coordinates."""
    group, found = dataset.parent, {}
    for name in [*filter(is_coordinate_name, group), *listed_coordinates(dataset.attrs)]:
        item = group.get(name)
        if not isinstance(item, h5py.Dataset) or item == dataset or not item.shape:
            continue
        if _is_bare(item):
            continue
        dimensions = [_dimension(item, axis) for axis in range(item.ndim)]
        if item.is_scale and item.ndim == 1:
            dimensions = [Dimension(name)]
        found[name] = StoredArray(_values(item), dimensions, _attributes(item))
    return found


def _matlab_class(dataset: h5py.Dataset) -> str:
    return text_attribute(dataset.attrs, "MATLAB_class")


def _is_bare(scale: h5py.Dataset) -> bool:
    return text_attribute(scale.attrs, "NAME").startswith(BARE_DIMENSION)


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    found = {}
    for name in dataset.attrs:
        with suppress(OSError, TypeError):  # Of a type that h5py cannot read, so none that we need.
            if not isinstance(value := dataset.attrs[name], h5py.Empty):
                found[name] = value
    return found


def _values(dataset: h5py.Dataset) -> LazyArray:
    def read(key: tuple[slice, ...]) -> Array:
        try:
            return dataset[key]
        except OSError:
            _load_filters(dataset)
            return dataset[key]

    if "MATLAB_class" in dataset.attrs:  # MATLAB's first index varies fastest.
        return LazyArray(dataset.shape[::-1], lambda key: read(key[::-1]).T)
    return LazyArray(dataset.shape or (), read)


def _load_filters(dataset: h5py.Dataset) -> None:
    with suppress(ImportError):
        import_module("hdf5plugin")
    for part in links.parts(dataset):
        pipeline = part.id.get_create_plist()
        for code, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                known = FILTERS.get(code) or name.decode(errors="replace") or "an unknown filter"
                raise InputError(
                    f"{part.file.filename}: {part.name} is compressed with {known} (HDF5 filter "
                    f"{code}), whose plugin is not installed; try `pip install hdf5plugin`, "
                    "or set HDF5_PLUGIN_PATH"
                )


def _fill_mark(dataset: h5py.Dataset) -> float | None:
    """The value of unwritten entries, if it marks them as missing.

    HDF5 does not say so, and a fill value may be meant as a background. A mark is one that nobody
    means as data: a row of nines, a huge number, or an end of an integer type's range.
    """
    if dataset.dtype.kind not in "fiu":
        return None
    fill = dataset.fillvalue.item()
    is_mark = re.fullmatch(r"-?9{3,}(\.9*0?)?", f"{fill:.7g}") or abs(fill) >= 1e20
    if dataset.dtype.kind in "iu" and dataset.dtype.itemsize > 1:
        ends = np.iinfo(dataset.dtype)
        is_mark = is_mark or fill >= ends.max - 1 or (fill < 0 and fill <= ends.min + 2)
    return fill if is_mark else None


def _dimension(dataset: h5py.Dataset, axis: int) -> Dimension:
    dimension = dataset.dims[axis]
    if not len(dimension):
        return Dimension(dimension.label)
    scale = dimension[0]
    title = "" if _is_bare(scale) else text_attribute(scale.attrs, "NAME")
    name = dimension.label or title or Path(scale.name).name
    if _is_bare(scale) or scale.shape != (dataset.shape[axis],) or scale.dtype.kind not in "fiu":
        return Dimension(name)
    return Dimension(name, whole(_values(scale)), _attributes(scale))
