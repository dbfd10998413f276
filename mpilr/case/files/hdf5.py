"""Arrays in HDF5, which netCDF-4 and MATLAB 7.3 files are too."""

from __future__ import annotations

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
from mpilr.case.files.packing import Packing
from mpilr.case.files.stored import (
    COORDINATE_NAMES,
    Dimension,
    LazyArray,
    StoredArray,
    choose_dataset,
    stated_axis,
    text_attribute,
)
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
BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def find_dataset(file: h5py.File, wanted: str | None) -> h5py.Dataset:
    if wanted is not None and isinstance(found := links.follow(file, wanted), h5py.Dataset):
        return found
    if str(file.attrs.get("format")) == fileformat.RESULT:
        raise InputError(
            f'{file.filename} is a result; name a field, as in {{ file = ..., field = "u" }}'
        )
    names: list[str] = []
    file.visit_links(names.append)
    items = {name: file.get(name) for name in names if not name.startswith("#")}  # MATLAB's own
    datasets = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
    if not datasets:
        for name in items:
            links.follow(file, name)
    auxiliary = [name for name, item in datasets.items() if item.is_scale]
    for item in datasets.values():
        auxiliary.append(text_attribute(item.attrs, "bounds"))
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


def hdf5_array(file: h5py.File, wanted: str | None) -> StoredArray:
    dataset = find_dataset(file, wanted)
    attributes = {name: _attribute(dataset, name) for name in dataset.attrs}
    marks = {_fill_mark(part) for part in links.parts(dataset)} - {None}
    if marks and "_FillValue" not in attributes:
        attributes["_FillValue"] = list(marks)
    beside = {
        name: _values(item)
        for name in COORDINATE_NAMES
        if isinstance(item := dataset.parent.get(name), h5py.Dataset)
        and item != dataset
        and item.shape
        and not item.is_scale
    }
    notes = []
    if writers.has_other_writer(Path(dataset.file.filename)):
        notes.append("another program is writing this file, so it was read as last flushed")
    if "MATLAB_class" in attributes:
        if text_attribute(attributes, "MATLAB_class") in ("char", "cell", "string"):
            raise InputError(f"{file.filename}: {dataset.name} is not a numeric array")
        return StoredArray(_values(dataset), beside=beside, notes=["read in MATLAB's order"])
    dimensions = [_dimension(dataset, axis) for axis in range(dataset.ndim)]
    vectors = {
        name: dataset.parent[name] for name, array in beside.items() if len(array.shape) == 1
    }
    along = {name: _dimension(vector, 0).name for name, vector in vectors.items()}
    return StoredArray(_values(dataset), dimensions, attributes, beside, notes, along)


def _attribute(dataset: h5py.Dataset, name: str) -> Any:
    try:
        return dataset.attrs[name]
    except (OSError, TypeError):  # Of a type that h5py cannot read, so none that we need.
        return ""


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
    title = text_attribute(scale.attrs, "NAME")
    is_bare = title.startswith(BARE_DIMENSION)
    name = dimension.label or ("" if is_bare else title) or Path(scale.name).name
    if is_bare or scale.shape != (dataset.shape[axis],) or scale.dtype.kind not in "fiu":
        return Dimension(name)
    coordinates = Packing(scale.attrs).unpacked(_values(scale)[(slice(None),)])
    return Dimension(name, coordinates, stated_axis(scale.attrs))
