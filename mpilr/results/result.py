"""Opens a result file. This needs no MPI."""

from __future__ import annotations

import copy
import functools
import os
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat
from mpilr.arguments import file_path
from mpilr.arrays import Array
from mpilr.case.files.results import read_catalogue
from mpilr.errors import InputError
from mpilr.fields.collection import Collection, shortfall
from mpilr.fields.field import Field


class Result(Collection):
    """An open result: a mapping from names to stored and derived fields.

    `case` holds its resolved case as TOML.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._file = fileformat.open_own(self.path)
        self._label = str(self.path)
        try:
            self._read("/")
        except InputError:
            self.close()
            raise

    def _read(self, snapshot: str) -> None:
        """That is the path of a group."""
        with fileformat.reading(self.path):
            self._snapshot, group = snapshot, self._file[snapshot]
            self.attrs = _plain(group.attrs)
            self.case: str = group["case"].asstr()[()]
            self.history = {n: group["history"][n][()] for n in ("residual", "rank", "seconds")}
            self._catalogue = read_catalogue(self._file, snapshot)
            self._times = self._file["times"][()] if "time" in self.attrs else np.empty(0)
            self._summary()  # Finds a missing attribute now.

    @property
    def times(self) -> Array:
        return self._times.copy()

    @functools.cached_property
    def series(self) -> dict[str, Array]:
        if "time" not in self.attrs:
            return {}
        self._file.require_readable()
        with fileformat.reading(self.path):
            names, values = self._file["series/names"].asstr()[()], self._file["series/values"][()]
            return dict(zip(names, values.T.copy(), strict=True))

    def snapshot(self, time: float) -> Result:
        """That of one of the `times`. It shares the file, so closing either closes both."""
        number, other = self._snapshot_number(time), copy.copy(self)
        self._file.require_readable()
        vars(other).pop("_known", None)
        other._read(f"/snapshots/{number}")
        return other

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def __repr__(self) -> str:
        return (
            f"<mpilr.Result {self._label!r}{'' if self._file else ' (closed)'}: {self._summary()}>"
        )

    def __getitem__(self, name: str) -> Field:
        return self._field(name)

    def flux(self, face: str, field: str | None = None) -> float:
        self._file.require_readable()
        return super().flux(face, field)

    def _attributes(self, name: str) -> dict[str, Any]:
        if not self._file:
            raise InputError("the result is closed; use its fields inside the `with` block")
        return _plain(self._file[self._snapshot]["fields"][name].attrs)


def _plain(attributes: h5py.AttributeManager) -> dict[str, Any]:
    return {
        name: v.decode() if isinstance(v, bytes) else np.asarray(v).tolist()
        for name, v in attributes.items()
    }


def open(path: str | os.PathLike[str]) -> Result:
    """Open a result for reading. Warns if its solve did not converge."""
    result = Result(file_path("path", path))
    if not result.converged:
        warnings.warn(f"{path}: {shortfall(result.attrs)}", RuntimeWarning, stacklevel=2)
    return result
