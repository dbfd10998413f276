"""`xarray.open_dataset(path, engine="mpilr")`: every field of a result as a lazy array."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint, CachingFileManager
from xarray.core import indexing

import mpilr


class MpilrBackend(BackendEntrypoint):
    """xarray imports this whenever it opens any file, so mpilr's modules load only on use."""

    description = "Results of mpilr; a slice reads only its own rows of the factors"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        from mpilr.fileformat import open_own

        try:
            with open_own(Path(filename_or_obj)):
                return True
        except mpilr.InputError:
            return False

    def open_dataset(
        self, filename_or_obj: Any, *, drop_variables: str | Iterable[str] | None = None
    ) -> xarray.Dataset:
        path = os.path.abspath(os.path.expanduser(filename_or_obj))
        manager = CachingFileManager(_opened, path, mode="r")
        result, variables, coordinates = manager.acquire(), {}, {}
        stored = result.stored
        # The plain names go to the points of the last stored field, such as the pressure.
        plain = result[list(stored)[-1]]._values.points
        for name in result:
            dimensions = []
            for letter, points, usual in zip(
                "xyz", result[name]._values.points, plain, strict=False
            ):
                suffix = "_centre" if points.offset else "_node"
                suffix += "_closed" * (points.axis != usual.axis)  # Round a periodic axis.
                dimensions.append(letter if points == usual else letter + suffix)
                coordinates[dimensions[-1]] = points.coordinates()
            values = indexing.LazilyIndexedArray(_LazyField(manager, name, result[name].shape))
            variables[name] = xarray.Variable(dimensions, values, stored.get(name))
        # netCDF has no attribute of two dimensions, so the box is given as low, high, low, ...
        attributes = result.attrs | {"box": np.ravel(result.box).tolist(), "case": result.case}
        dataset = xarray.Dataset(variables, coordinates, attributes)
        dataset = dataset.drop_vars(drop_variables or [], errors="ignore")
        dataset.set_close(manager.close)
        return dataset


def _opened(path: str, mode: str) -> mpilr.Result:
    return mpilr.open(path)


class _LazyField(BackendArray):
    def __init__(self, manager: CachingFileManager, name: str, shape: tuple[int, ...]) -> None:
        self.manager, self.name, self.shape, self.dtype = manager, name, shape, np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        chosen = [np.arange(length)[item] for length, item in zip(self.shape, key, strict=True)]
        block = self.manager.acquire()[self.name][np.ix_(*map(np.atleast_1d, chosen))]
        return block.reshape([len(indices) for indices in chosen if indices.ndim])
