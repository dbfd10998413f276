"""Reads the entries of a case document, and collects every error on the way."""

from __future__ import annotations

import graphlib
import math
import numbers
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mpilr import limits
from mpilr.arrays import Array
from mpilr.case.document.callables import Component, takes_keyword
from mpilr.case.files.hashing import Hashes, linked_data
from mpilr.case.files.images import raw_type
from mpilr.case.files.labelled import components, is_xarray, labelled_array
from mpilr.case.files.point_lists import read_points
from mpilr.case.formulas import parser
from mpilr.case.formulas.expression import STATE, TIME, Node, number
from mpilr.case.law import Law
from mpilr.case.model import DataFile, GivenField, GivenFields, PointSources, Value
from mpilr.errors import InputError
from mpilr.grid.axis import COMPONENTS, Axis
from mpilr.spelling import fold, match, shown, suggestion

SHOWN_ERRORS = 30
HASH_KEYS = ("sha256", "linked_sha256")


def is_list(raw: object) -> bool:
    return isinstance(raw, list | tuple) or (isinstance(raw, np.ndarray) and raw.ndim > 0)


class Reader:
    """Methods raise `InputError`; `at` turns that into an entry of `errors`, so reading goes on."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.errors: list[str] = []
        self.parameters: dict[str, Node] = {}
        self.used: set[str] = set()
        self.axes: Sequence[Axis] = ()
        self.ndim = 3
        self.files: list[Path] = []
        self.has_time = False
        self.state: tuple[str, ...] = ()  # the fields on which a viscosity may depend
        self.start = 0.0  # the moment for which a value that depends on `t` is first taken
        self._hashes = Hashes()

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.error(key, str(error))

    def error(self, key: str, cause: str) -> None:
        self.errors.append(f"{key}: {cause}")
        if len(self.errors) > SHOWN_ERRORS:
            raise _TooManyErrors

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Raise one `InputError` at the end, with all that was found."""
        try:
            yield
        except _TooManyErrors:
            self.errors[-1] = "and more"
        if self.errors:
            raise InputError("\n".join(self.errors))

    def table(
        self,
        raw: object,
        key: str,
        valid: Sequence[str],
        elsewhere: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        """The entries under their proper names. `elsewhere` explains misplaced keys."""
        if not isinstance(raw, Mapping):
            self.error(key, f"expected a table with the keys {', '.join(valid)}; got {shown(raw)}")
            return {}
        found: dict[str, Any] = {}
        for typed, item in raw.items():
            name, dotted = match(typed, valid), f"{key}.{typed}".lstrip(".")[:200]
            if name is None:
                other = match(typed, elsewhere or {})
                hint = f"; {elsewhere[other]}" if elsewhere and other else suggestion(typed, valid)
                self.error(dotted, f"unknown key{hint}")
            elif name in found:
                self.error(dotted, f"{name} is given twice")
            else:
                found[name] = item
        return found

    def choice(self, raw: object, valid: Sequence[str]) -> str:
        name = match(raw, valid) if isinstance(raw, str) else None
        if name is None:
            raise InputError(
                f"{shown(raw)} is not one of "
                f"{', '.join(valid)}{suggestion(shown(raw), valid, listing=False)}"
            )
        return name

    def read_parameters(self, raw: object) -> dict[str, Any]:
        """Parameters are numbers or formulas, and may use each other in any order."""
        if not isinstance(raw, Mapping) or len(raw) > limits.PARAMETERS:
            self.error("parameters", f"expected a table of at most {limits.PARAMETERS} names")
            return {}
        needs: dict[str, set[str]] = {}
        for name, item in raw.items():
            if not (isinstance(name, str) and re.fullmatch(parser.NAME, name)):
                self.error(
                    f"parameters.{name}",
                    "a name has only letters, digits and _, and no digit first",
                )
            elif name.lower() in parser.RESERVED:
                self.error(f"parameters.{name}", "this name has a meaning in formulas already")
            else:
                # This stands in if the parameter is at fault, so that errors do not cascade.
                self.parameters[name] = number(1.0)
                needs[name] = parser.names_in(item) if isinstance(item, str) else set()
        # These are not a parameter's name in another case.
        built_in = {"e", *(["t"] if self.has_time else []), *({"T"} & set(self.state))}
        graph = {
            name: {
                parser.find_name(word, needs) or ""
                for word in words
                if word in needs or word not in built_in
            }
            - {""}
            for name, words in needs.items()
        }
        try:
            for name in graphlib.TopologicalSorter(graph).static_order():
                with self.at(f"parameters.{name}"):
                    self.parameters[name] = self.expression(raw[name], self.ndim)
        except graphlib.CycleError as cycle:
            self.error(
                f"parameters.{cycle.args[1][0]}",
                f"defined in a circle: {' -> '.join(cycle.args[1])}",
            )
        return {
            name: raw[name] if isinstance(raw[name], str) else node.value
            for name, node in self.parameters.items()
        }

    def expression(self, raw: object, ndim: int) -> Node:
        if isinstance(raw, str):
            node = parser.parse(raw, ndim, self.parameters, self._use, self.has_time, self.state)
        elif isinstance(raw, numbers.Real) and not isinstance(raw, bool):
            node = number(_as_float(raw))
        elif isinstance(raw, numbers.Complex) and not isinstance(raw, bool):
            raise InputError(f"complex numbers are not allowed, got {raw}")
        else:
            raise InputError(f"expected a number or a formula, got {shown(raw)}")
        if not node.axes and not math.isfinite(node.value):
            raise InputError(f"{shown(raw)} is not a finite real number")
        return node

    def _use(self, name: str) -> Node:
        self.used.add(name)
        return self.parameters[name]

    def number(self, raw: object, low: float = -math.inf, high: float = math.inf) -> float:
        node = self.expression(raw, self.ndim)
        if node.axes:
            variable = "t" if TIME in node.axes else " and ".join(_state_in(node))
            variable = variable or "the coordinates"
            raise InputError(f"must be a constant, but {shown(raw)} depends on {variable}")
        if not low <= node.value <= high:
            digits = ".0f" if isinstance(high, int) else "g"
            raise InputError(
                f"must be from {low:{digits}} to the limit of {high:{digits}}, "
                f"got {node.value:.12g}"
            )
        return node.value

    def count(self, raw: object, low: int, high: int) -> int:
        value = self.number(raw, low, high)
        if not value.is_integer():
            raise InputError(f"must be a whole number, got {value:.12g}")
        return int(value)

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
            if fields := _state_in(node):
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
                if fields := _state_in(node := self.expression(raw, self.ndim)):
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


def _state_in(node: Node) -> tuple[str, ...]:
    return tuple(name for name, variable in STATE.items() if variable in node.axes)


def _as_float(raw: numbers.Real) -> float:
    try:
        return float(raw)
    except OverflowError:
        return math.inf


class _TooManyErrors(Exception):
    pass
