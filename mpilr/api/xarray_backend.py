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
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: object = None,
        decode_times: object = None,
        decode_timedelta: object = None,
        decode_coords: object = None,
        use_cftime: object = None,
        concat_characters: object = None,
    ) -> xarray.Dataset:
        """A result holds plain doubles, so xarray's decoders have nothing to do."""
        from mpilr.arguments import file_path

        path = os.path.abspath(os.path.expanduser(file_path("filename_or_obj", filename_or_obj)))
        dropped = _names(drop_variables)
        manager = CachingFileManager(_opened, path, _identity(path), mode="r")
        result, variables, coordinates = manager.acquire(), {}, dict[str, Any]()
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
            field = _LazyField(manager, name, result[name].shape)
            if len(result.times) and not name.startswith("conductivity"):
                dimensions, coordinates["time"] = ["time", *dimensions], result.times
                field = _LazyCourse(manager, name, (len(result.times), *field.shape))
            values = indexing.LazilyIndexedArray(field)
            variables[name] = xarray.Variable(dimensions, values, stored.get(name))
        if series := dict(result.series):
            coordinates["step_time"] = "step", series.pop("time")
            variables |= {name: xarray.Variable("step", values) for name, values in series.items()}
        if result.regions:
            coordinates["region"] = np.array(result.regions)
        variables |= _masks(manager)
        # netCDF has no attribute of two dimensions, so the box is given as low, high, low, ...
        attributes = result.attrs | {"box": np.ravel(result.box).tolist(), "case": result.case}
        dataset = xarray.Dataset(variables, coordinates, attributes)
        dataset = dataset.drop_vars(dropped, errors="ignore")
        dataset.set_close(manager.close)
        return dataset


def _masks(manager: CachingFileManager) -> dict[str, xarray.Variable]:
    """Which cells each region has, and which are left out."""
    result, masks = manager.acquire(), {}
    shape = tuple(result.attrs["cells"])
    axes = list("xyz"[: len(shape)])
    if result.regions:
        cells = _LazyMask(manager, "regions", (len(result.regions), *shape))
        masks["regions"] = xarray.Variable(["region", *axes], indexing.LazilyIndexedArray(cells))
    for name in result._catalogue.left_out:
        cells = _LazyMask(manager, name, shape)
        masks[name] = xarray.Variable(axes, indexing.LazilyIndexedArray(cells))
    return masks


def _names(given: Any) -> list[str]:
    from mpilr.arguments import listed, unexpected

    if given is None or isinstance(given, str):
        return [given] if given else []
    names = listed("drop_variables", given, "a name, or a list of names")
    if not all(isinstance(name, str) for name in names):
        raise unexpected("drop_variables", "a name, or a list of names", given)
    return names


def _identity(path: str) -> tuple[int, ...]:
    """Without the device, whose number differs among the machines that mount a file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return ()
    return status.st_ino, status.st_size, status.st_mtime_ns


def _opened(path: str, identity: tuple[int, ...], mode: str) -> mpilr.Result:
    """xarray opens the path again after a `close`, in a copy, and when many files are open."""
    result = mpilr.open(path)
    if _identity(path) != identity:
        result.close()
        raise mpilr.InputError(f"{path}: changed since the dataset was opened; open it again")
    return result


class _LazyField(BackendArray):
    kind: type = float

    def __init__(self, manager: CachingFileManager, name: str, shape: tuple[int, ...]) -> None:
        self.manager, self.name, self.shape, self.dtype = manager, name, shape, np.dtype(self.kind)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Any:
        chosen = [np.arange(length)[item] for length, item in zip(self.shape, key, strict=True)]
        block = self._block(list(map(np.atleast_1d, chosen)))
        return block.reshape([len(indices) for indices in chosen if indices.ndim])

    def _block(self, indices: list[Any]) -> Any:
        return self.manager.acquire()[self.name][np.ix_(*indices)]


class _LazyCourse(_LazyField):
    """With the snapshots along its first axis."""

    def _block(self, indices: list[Any]) -> Any:
        from mpilr.indexing import require_room

        require_room(shape := list(map(len, indices)))
        result, block = self.manager.acquire(), np.empty(shape)
        for place, time in enumerate(result.times[indices[0]]):
            block[place] = result.snapshot(time)[self.name][np.ix_(*indices[1:])]
        return block


class _LazyMask(_LazyField):
    kind = bool

    def _block(self, indices: list[Any]) -> Any:
        from mpilr.indexing import require_room
        from mpilr.values.places import Places

        require_room(list(map(len, indices)))
        catalogue = self.manager.acquire()._catalogue
        if self.name in catalogue.left_out:
            return Places(tuple(indices)).inside(catalogue.left_out[self.name])
        places, regions = Places(tuple(indices[1:])), list(catalogue.medium.regions.values())
        return np.array([places.inside(regions[number].cells) for number in indices[0]], bool)
