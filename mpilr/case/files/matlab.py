"""Arrays in MATLAB's files, and in their structs. Version 7.3 is HDF5, and is opened as such."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mpilr import fileformat
from mpilr.case.files.names import is_coordinate_name
from mpilr.case.files.stored import LazyArray, StoredArray, choose_dataset, last_part, whole
from mpilr.errors import InputError


def is_matlab(start: bytes) -> bool:
    """Version 4 has no signature, but starts with a matrix's header and its name."""
    if start.startswith(b"MATLAB "):
        return True
    for order, machine in (("<", 0), (">", 1000)):
        kind, rows, columns, is_complex, length = struct.unpack(f"{order}5i", start[:20].ljust(20))
        if 0 <= kind - machine <= 52 and min(rows, columns) >= 0 and is_complex in (0, 1):
            return length > 1 and start[19 + length : 20 + length] == b"\0"
    return False


def matlab_array(path: Path, wanted: str | None) -> StoredArray:
    """From a file of version 4 to 7."""
    from scipy.io import matlab

    with fileformat.reading(path, matlab.MatReadError, NotImplementedError):
        listing = matlab.whosmat(path)
        shapes = {name: shape for name, shape, kind in listing if kind not in ("char", "struct")}
        structs = [name for name, _, kind in listing if kind == "struct"]
        # A struct can only be read whole, and only then shows its fields.
        needed = [] if wanted in shapes else structs
        arrays = dict(_fields(matlab.loadmat(path, variable_names=needed), needed))
        name, notes = _choose(path, wanted, shapes, {n: a.shape for n, a in arrays.items()})
        needed = [other for other in shapes if other == name or is_coordinate_name(other)]
        arrays |= _fields(matlab.loadmat(path, variable_names=needed), needed)
    if name not in arrays:
        raise InputError(f"{path}: {name} is not a numeric array")
    return with_coordinates(name, arrays, notes)


def _fields(items: Any, names: Sequence[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The numeric arrays among `items`, under the names that MATLAB's own syntax gives them."""
    from scipy.sparse import issparse

    for name in names:
        item = items[name]
        if issparse(item):
            yield prefix + name, _sliced_densely(item.tocsr())
        elif isinstance(item, np.ndarray) and item.dtype.names:
            for number, element in enumerate(item.ravel(order="F"), 1):
                index = f"({number})" if item.size > 1 else ""
                yield from _fields(element, item.dtype.names, f"{prefix}{name}{index}.")
        elif isinstance(item, np.ndarray) and item.dtype.kind in "fiubc":
            yield prefix + name, item


def _sliced_densely(sparse: Any) -> LazyArray:
    return LazyArray(sparse.shape, lambda key: sparse[key].toarray())


def _choose(
    path: Path,
    wanted: str | None,
    variables: Mapping[str, tuple[int, ...]],
    fields: Mapping[str, tuple[int, ...]],
) -> tuple[str, list[str]]:
    """(the name, notes). A lone array outside any struct comes before the fields of those."""

    def data(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
        arrays = (name for name, shape in shapes.items() if np.prod(shape) > 1)
        return [name for name in arrays if not is_coordinate_name(last_part(name))]

    if wanted is None and len(outside := data(variables)) == 1 and (inside := data(fields)):
        return outside[0], [f"{outside[0]} was read, and not {inside[0]}; `dataset` chooses"]
    return choose_dataset(path, wanted, {**variables, **fields}), []


def with_coordinates(name: str, arrays: Mapping[str, Any], notes: Sequence[str]) -> StoredArray:
    """The array `name`, with the coordinates in its own struct, or else in those round it."""
    values, beside = arrays[name], {}
    for other in sorted(arrays, key=lambda other: other.count(".")):
        short = last_part(other)
        if other != name and is_coordinate_name(short) and name.startswith(other[: -len(short)]):
            beside[short] = StoredArray(arrays[other])
    vectors = {n: array for n, array in beside.items() if len(array.long_dimensions) == 1}
    for short, vector in vectors.items():
        # MATLAB drops trailing dimensions of length one. And every vector is a row or a column,
        # so a lone one tells nothing by that.
        padded = vector.shape + (1,) * (len(values.shape) - len(vector.shape))
        shape = padded if len(vectors) > 1 else (-1,)
        beside[short] = replace(vector, values=whole(vector.values).reshape(shape))
    return StoredArray(values, beside=beside, notes=notes)
