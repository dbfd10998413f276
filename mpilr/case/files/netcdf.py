"""Arrays in classic netCDF. netCDF-4 is HDF5."""

from __future__ import annotations

import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from scipy.io import netcdf_file

from mpilr.case.files.attributes import listed_coordinates, text_attribute
from mpilr.case.files.names import is_coordinate_name
from mpilr.case.files.stored import Dimension, StoredArray, choose_dataset, whole

# What netCDF puts where nothing was written, by type.
FILLS = {"h": -32767, "i": -2147483647, "f": 9.969209968386869e36, "d": 9.969209968386869e36}


class _File(netcdf_file):
    """Keeps the attributes of the file and of each variable in a dict, `stated`.

    SciPy makes them members of its objects, where `mode` or `data` would replace its own.
    """

    def _read_att_array(self) -> dict[str, Any]:
        return {"stated": super()._read_att_array()}


def netcdf_array(path: Path, wanted: str | None, stack: ExitStack) -> StoredArray:
    file = _File.__new__(_File)  # So that it is closed even if it fails to open.

    @stack.callback
    def close() -> None:
        with warnings.catch_warnings():  # The map closes once its last view has gone.
            warnings.filterwarnings("ignore", "Cannot close a netcdf_file")
            file.close()

    netcdf_file.__init__(file, path, mmap=True)
    variables, auxiliary = file.variables, list(file.dimensions)
    for variable in variables.values():
        auxiliary += [
            text_attribute(variable.stated, "bounds"),
            *listed_coordinates(variable.stated),
        ]
    shapes = {name: variable.shape for name, variable in variables.items()}
    chosen = variables[choose_dataset(path, wanted, shapes, auxiliary)]

    def dimension(name: str) -> Dimension:
        scale = variables.get(name)
        if scale is None or scale.dimensions != (name,) or scale.typecode() == "c":
            return Dimension(name)
        return Dimension(name, whole(scale.data), scale.stated)

    beside = {
        name: StoredArray(other.data, list(map(Dimension, other.dimensions)), other.stated)
        for name, other in variables.items()
        if (is_coordinate_name(name) or name in listed_coordinates(chosen.stated))
        and other is not chosen
    }
    attributes = {"_FillValue": FILLS.get(chosen.typecode(), ())} | chosen.stated
    return StoredArray(chosen.data, list(map(dimension, chosen.dimensions)), attributes, beside)
