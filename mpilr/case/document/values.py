"""Reads the values of a case: formulas, callables, arrays, files and points."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.case.document.callables import Component, takes_keyword
from mpilr.case.document.entries import Entries, is_list, state_in
from mpilr.case.files.hashing import Hashes, linked_data
from mpilr.case.files.images import raw_type
from mpilr.case.files.labelled import components, is_xarray, labelled_array
from mpilr.case.files.point_lists import read_points
from mpilr.case.formulas import parser
from mpilr.case.formulas.expression import TIME, number
from mpilr.case.law import Law
from mpilr.case.value import DataFile, GivenField, GivenFields, PointSources, Value
from mpilr.errors import InputError
from mpilr.grid.axis import COMPONENTS
from mpilr.spelling import fold, shown

HASH_KEYS = ("sha256", "linked_sha256")


class Reader(Entries):
    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder
        self.files: list[Path] = []
        self.start = 0.0  # the moment for which a value that depends on `t` is first taken
        self._hashes = Hashes()

    def value(self, raw: Any, key: str, is_source: bool = False) -> tuple[Value, Any]:
        """(the value, its entry in the resolved case)."""
        with self.at(key):
            if is_xarray(raw, "Dataset"):
                raise InputError('this is a whole xarray.Dataset; give one variable, as in ds["f"]')
            if is_xarray(raw):
                if raw.ndim:
                    return Value(key, labelled_array(raw)), {"array": list(raw.shape)}
                raw = raw.values.item()
            if isinstance(raw, Mapping):
                return self._data(raw, key, is_source)
            if isinstance(raw, GivenField):
                return Value(key, raw._content()), {"array": list(np.shape(raw))}  # type: ignore
            if callable(raw):
                name = getattr(raw, "__qualname__", type(raw).__name__)
                unsteady = raw if self.has_time and takes_keyword(raw, "t", self.ndim) else None
                return Value(key, raw, unsteady).at(self.start), {"callable": name}
            if isinstance(raw, np.ndarray) and raw.ndim:
                return Value(key, raw), {"array": list(raw.shape)}
            if not isinstance(raw, str | numbers.Number):
                raise InputError(
                    "expected a number, a formula, { file = ... } or, from Python, "
                    f"a callable, an array or a field; got {shown(raw)}"
                )
            node = self.expression(raw, self.ndim)
            if fields := state_in(node):
                raise InputError(f"only a viscosity may depend on {' or '.join(fields)}")
            value = Value(key, node, node if TIME in node.axes else None).at(self.start)
            return value, raw if isinstance(raw, str) else node.value
        return Value(key, number(0)), 0.0

    def viscosity(self, raw: Any, key: str) -> tuple[Value, Any]:
        """As `value`, but that it may depend on the `state`."""
        with self.at(key):
            if callable(raw) and not (is_xarray(raw) or isinstance(raw, GivenField)):
                if fields := tuple(x for x in self.state if takes_keyword(raw, x, self.ndim)):
                    value, entry = self.value(raw, key)
                    return Value(key, number(1), value.unsteady, Law(key, raw, fields)), entry
            elif isinstance(raw, str):
                if "T" in self.state and "T" in self.parameters and "T" in parser.names_in(raw):
                    raise InputError("T is both a parameter and the temperature; rename the first")
                if fields := state_in(node := self.expression(raw, self.ndim)):
                    unsteady = node if TIME in node.axes else None
                    return Value(key, number(1), unsteady, Law(key, node, fields)), raw
            return self.value(raw, key)
        return Value(key, number(1)), 1.0

    def is_by_axis(self, raw: object) -> bool:
        """Whether a coefficient is given as a list, and not as an array on the cells."""
        return isinstance(raw, list | tuple) or getattr(raw, "shape", None) == (self.ndim,)

    def check_axis_count(self, raw: Any, key: str) -> None:
        if self.axes and len(raw) != self.ndim:
            wanted = f"one value, or a list of {self.ndim}, one for each axis"
            self.error(key, f"expected {wanted}; got {shown(raw)}")

    def vector(
        self, raw: Any, key: str, is_source: bool = False
    ) -> tuple[tuple[Value, ...], list[Any]]:
        if callable(raw):
            raw = [Component(raw, axis) for axis in range(self.ndim)]
        elif is_xarray(raw):
            raw = components(raw, self.ndim)
        elif isinstance(raw, GivenFields):
            flow, raw = raw, [0] * self.ndim
            with self.at(key):
                raw = [flow[name] for name in COMPONENTS[: self.ndim]]
        elif isinstance(raw, Mapping) and list(map(fold, raw)) == ["file"]:
            raw = [{**raw, "field": name} for name in COMPONENTS[: self.ndim]]
        elif isinstance(raw, numbers.Real) and raw == 0 and raw is not False:
            raw = [0] * self.ndim
        if not is_list(raw) or (self.axes and len(raw) != self.ndim):
            wanted = f"a list of {self.ndim} components, one for each axis"
            if isinstance(raw, str) and raw.endswith(".h5"):
                wanted += f", or {{ file = {shown(raw)} }}"
            self.error(key, f"expected {wanted}; got {shown(raw)}")
            raw = [0] * self.ndim
        pairs = [self.value(item, f"{key}[{axis}]", is_source) for axis, item in enumerate(raw[:3])]
        return tuple(value for value, _ in pairs), [entry for _, entry in pairs]

    def _data(self, raw: Mapping[str, Any], key: str, is_source: bool) -> tuple[Value, Any]:
        if {"callable", "array"} & set(map(fold, raw)):
            raise InputError(
                "this value was given from Python; put a formula or a file in its place"
            )
        entries = self.table(raw, key, ("file", "dataset", "field", "dtype", "points", *HASH_KEYS))
        given = set(entries) - set(HASH_KEYS)
        if "points" in given and not is_source:
            raise InputError("points can only be a source")
        if set(entries) == {"points"} and not isinstance(entries["points"], str | os.PathLike):
            table = self._points(entries["points"])
            return Value(key, PointSources(table)), {"points": table.tolist()}
        is_array = given - {"dataset"} in ({"file"}, {"points"})
        if not is_array and given not in ({"file", "field"}, {"file", "dtype"}):
            raise InputError(
                "expected { file }, { file, dataset }, { file, field }, { file, dtype } "
                "or { points }"
            )
        for name, item in entries.items():
            if not isinstance(item, str | os.PathLike):
                raise InputError(f"{name} must be text, got {shown(item)}")
        texts = {name: os.fspath(item) for name, item in entries.items()}
        kind = "file" if "file" in given else "points"
        data = DataFile(self._path(texts[kind]), *map(texts.get, ("dataset", "field", "dtype")))
        if data.dtype is not None:
            raw_type(data.dtype)
        entry = {**texts, kind: str(data.path), **self._fingerprints(data, texts)}
        if kind == "file":
            return Value(key, data), entry
        table, notes = read_points(data.path, data.dataset, self.ndim)
        self._require_inside(table, f"{data.path}: points")
        note = f"{data.path}: {'; '.join(notes)}" if notes else ""
        return Value(key, PointSources(table, note)), entry

    def _path(self, name: str) -> Path:
        try:
            path = self.folder / os.path.expanduser(name)
            if not path.exists() and "\\" in name:
                path = self.folder / name.replace("\\", "/")
            path = path.resolve()
            exists = path.is_file()
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"cannot read {shown(name)}: {getattr(error, 'strerror', None) or error}"
            ) from None
        if not exists:
            hint = "; save the case file as UTF-8" if "\ufffd" in name else ""
            raise InputError(f"no such file: {path} (paths are relative to the case file){hint}")
        return path

    def _fingerprints(self, data: DataFile, given: Mapping[str, str]) -> dict[str, str]:
        """The hashes of a file and of what it links to, which must be those `given`, if any."""
        found = {"sha256": self._hashes.of_file(data.path)}
        if linked := linked_data(data.path, data.dataset, data.field is not None):
            found["linked_sha256"] = self._hashes.of_linked(linked)
        self.files += [data.path, *(path for path, _ in linked)]
        for name, what in zip(HASH_KEYS, ("", "the data behind "), strict=True):
            if name in given and given[name] != found.get(name):
                raise InputError(
                    f"{what}{data.path} has changed: its {name} is not the one that the case names"
                )
        return found

    def _points(self, raw: Any) -> Array:
        form = f"[{', '.join('xyz'[: self.ndim])}, strength]"
        raw = raw.values if is_xarray(raw) else raw
        if not is_list(raw) or not len(raw):
            raise InputError(f"points must be a list of {form}, or the name of a file")
        rows = raw.tolist() if isinstance(raw, np.ndarray) else raw
        for index, point in enumerate(rows):
            if not is_list(point) or (self.axes and len(point) != self.ndim + 1):
                raise InputError(f"points[{index}] must be {form}, got {shown(point)}")
        # Plain numbers need no parsing, and there may be very many.
        values = [
            item if type(item) is float and math.isfinite(item) else self.number(item)
            for point in rows
            for item in point
        ]
        table = np.reshape(values, (len(rows), -1)) if self.axes else np.zeros((1, 1))
        self._require_inside(table, "points")
        return table

    def _require_inside(self, table: Array, name: str) -> None:
        for axis, coordinates in zip(self.axes, table.T, strict=False):
            if not (inside := axis.holds(coordinates)).all():
                index = inside.argmin()
                raise InputError(f"{name}[{index}] = {table[index].tolist()} lies outside the box")
