"""An `xarray.DataArray`, read lazily as a file would be."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from mpilr.case.files.stored import Dimension, LazyArray, StoredArray
from mpilr.grid.axis import AXIS_NAMES, COMPONENTS

# xarray leaves these in place when it unpacks or converts values, so they may no longer be true.
STALE_ATTRIBUTES = ("valid_range", "valid_min", "valid_max")


def is_xarray(item: object, kind: str = "DataArray") -> bool:
    """Whoever has one has imported xarray, so mpilr need not."""
    return isinstance(item, getattr(sys.modules.get("xarray"), kind, ()))


def labelled_array(array: Any) -> StoredArray:
    beside = {
        str(name): StoredArray(_lazy(other), [Dimension(str(d)) for d in other.dims], other.attrs)
        for name, other in array.coords.items()
        if name not in array.dims
    }
    attributes = {key: item for key, item in array.attrs.items() if key not in STALE_ATTRIBUTES}
    dimensions = [_dimension(array, name) for name in array.dims]
    return StoredArray(_lazy(array), dimensions, attributes, beside)


def components(array: Any, ndim: int) -> Any:
    """Those of a vector, along the dimension that is no axis; `array` itself if it has none."""
    for name in array.dims:
        if array.sizes[name] == ndim and not _dimension(array, name).letter:
            labels = [str(label).lower()[-1:] for label in array[name].values]
            order = list(range(ndim))
            for letters in (AXIS_NAMES[:ndim], "xz", COMPONENTS[:ndim], "uw"):
                if sorted(labels) == list(letters):
                    order = list(map(labels.index, letters))
            return [array.isel({name: index}, drop=True) for index in order]
    return array


def _lazy(array: Any) -> LazyArray:
    variable = array.variable
    return LazyArray(variable.shape, lambda key: np.asarray(variable[key].values))


def _dimension(array: Any, name: Any) -> Dimension:
    if name not in array.coords:
        return Dimension(str(name))
    scale = array.coords[name]
    values = np.asarray(scale.values)
    is_numeric = values.ndim == 1 and values.dtype.kind in "fiu"
    return Dimension(str(name), values if is_numeric else None, scale.attrs)
