"""Opens a result file. This needs no MPI."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpilr import fileformat
from mpilr.arrays import Array
from mpilr.case.equations import COMPONENTS, EQUATIONS
from mpilr.case.model import faces_of
from mpilr.case.spelling import match, suggestion
from mpilr.errors import InputError
from mpilr.results.reading.derived import flow_fields, scalar_fields
from mpilr.results.reading.faces import Faces
from mpilr.results.reading.field import Field
from mpilr.results.reading.values import StoredTerm, TermSum


class Result:
    """An open result: a mapping from names to stored and derived fields.

    `attrs` holds the file's attributes, `case` its resolved case as TOML, and `history` the
    arrays `residual`, `rank` and `seconds`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._file = file = fileformat.open_own(self.path)
        self._fields: dict[str, Field] = {}
        try:
            with fileformat.reading(path):
                self.attrs = _plain(file.attrs)
                self.converged: bool = self.attrs["status"] == "converged"
                self.box: list[list[float]] = self.attrs["box"]
                self.case: str = file["case"].asstr()[()]
                self.history: dict[str, Array] = {
                    n: file["history"][n][()] for n in ("residual", "rank", "seconds")
                }
                self._stored = {}
                equation = EQUATIONS[self.attrs["equation"]]
                for name in equation.fields(len(self.box)):
                    core, factors = fileformat.read_field(file, name)
                    self._stored[name] = StoredTerm(core, tuple(factors))
                terms, ndim = list(self._stored.values()), len(self.box)
                self._faces = None if equation.is_flow else Faces(file, terms[0])
                self._derived = (
                    scalar_fields(self._faces, ndim) if self._faces else flow_fields(terms[:ndim])
                )
                if not self.attrs["divergence_free"]:
                    self._derived.pop("streamfunction", None)
        except InputError:
            file.close()
            raise

    def __enter__(self) -> Result:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def keys(self) -> list[str]:
        return [*self._stored, *self._derived]

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __getitem__(self, typed: str) -> Field:
        name = match(typed, self.keys())
        if name is None:
            if match(typed, ["streamfunction"]) and "vorticity" in self._derived:
                raise InputError(
                    "streamfunction: this flow has a divergence, so it has no stream function"
                )
            hint = suggestion(typed, self.keys(), listing=False)
            raise InputError(
                f"unknown field {typed!r}: {self.path} has {', '.join(self.keys())}{hint}"
            )
        if name not in self._fields:
            values = (
                TermSum([self._stored[name]]) if name in self._stored else self._derived[name]()
            )
            self._fields[name] = Field(name, values)
        return self._fields[name]

    def flux(self, face: str) -> float:
        """The total out through a face, such as "xmax": of `u·n` in a flow, else of `-∂u/∂n`."""
        places = faces_of(len(self.box))
        if (name := match(face, places)) is None:
            raise InputError(f"unknown face {face!r}{suggestion(face, places)}")
        axis, side = places[name]
        fileformat.require_open(self._file)
        if self._faces:
            return self._faces.flux(axis, side) + 0.0  # Never minus zero.
        normal = TermSum([self._stored[COMPONENTS[axis]]])
        return (2 * side - 1) * normal.integral((axis, side)) + 0.0

    @property
    def stored(self) -> dict[str, dict[str, Any]]:
        """For each stored field: its `shape`, its `ranks` and its attributes."""
        return {
            name: {
                "shape": list(self[name].shape),
                "ranks": list(term.core.shape),
                **_plain(self._file["fields"][name].attrs),
            }
            for name, term in self._stored.items()
        }


def shortfall(attributes: dict[str, Any]) -> str:
    """What to tell the user of a solve that missed its tolerance."""
    return (
        f"not converged: {attributes.get('failure') or 'the tolerance was not met'} "
        f"(residual {attributes['residual']:.2e}, tolerance {attributes['tolerance']:g})"
    )


def _plain(attributes: h5py.AttributeManager) -> dict[str, Any]:
    return {
        name: v.decode() if isinstance(v, bytes) else np.asarray(v).tolist()
        for name, v in attributes.items()
    }


def open(path: str | os.PathLike[str]) -> Result:
    """Open a result for reading. Warns if its solve did not converge."""
    result = Result(path)
    if not result.converged:
        warnings.warn(f"{path}: {shortfall(result.attrs)}", RuntimeWarning, stacklevel=2)
    return result
