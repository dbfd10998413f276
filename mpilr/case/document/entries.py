"""Reads the tables, numbers and formulas of a case, and collects every error on the way."""

from __future__ import annotations

import graphlib
import math
import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpilr import limits
from mpilr.case.formulas import parser
from mpilr.case.formulas.expression import STATE, TIME, Node, number
from mpilr.errors import InputError
from mpilr.grid.axis import Axis
from mpilr.spelling import match, shown, suggestion

SHOWN_ERRORS = 30


def is_list(raw: object) -> bool:
    return isinstance(raw, list | tuple) or (isinstance(raw, np.ndarray) and raw.ndim > 0)


class Entries:
    """Methods raise `InputError`; `at` turns that into an entry of `errors`, so reading goes on."""

    def __init__(self) -> None:
        self.errors: list[str] = []
        self.parameters: dict[str, Node] = {}
        self.used: set[str] = set()
        self.axes: Sequence[Axis] = ()
        self.ndim = 3
        self.has_time = False
        self.state: tuple[str, ...] = ()  # the fields on which a viscosity may depend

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
            variable = "t" if TIME in node.axes else " and ".join(state_in(node))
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


def state_in(node: Node) -> tuple[str, ...]:
    return tuple(name for name, variable in STATE.items() if variable in node.axes)


def _as_float(raw: numbers.Real) -> float:
    try:
        return float(raw)
    except OverflowError:
        return math.inf


class _TooManyErrors(Exception):
    pass
