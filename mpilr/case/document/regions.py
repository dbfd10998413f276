"""The table [regions] of a case."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mpilr import limits
from mpilr.case.document.callables import takes_keyword
from mpilr.case.document.entries import is_list
from mpilr.case.document.values import Reader
from mpilr.case.equations import EQUATIONS, POISSON, Equation
from mpilr.case.formulas.expression import TIME, Node, combine, number, variable
from mpilr.case.model import Region
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.axis import Points, faces_of
from mpilr.spelling import fold, match, shown, suggestion

SHAPE_KEYS = ("box", "where", "label")
SOURCE_KEYS = ("f", "total")
# An edge within this share of a cell lies on its centre, so that round-off never decides.
NUDGE = 1e-7
# What a region's number may be, by key.
RANGES = {
    "conductivity": (0.0, limits.VISCOSITY[1]),
    "shift": (0.0, limits.DATA_MAGNITUDE[1]),
    "capacity": (0.0, limits.VISCOSITY[1]),
    "contact": (0.0, limits.VISCOSITY[1]),
    "viscosity": limits.VISCOSITY,
}


def read_regions(
    reader: Reader, raw: object, equation: Equation, misplaced: Mapping[str, str]
) -> tuple[tuple[Region, ...], dict[str, Any]]:
    """(the regions in their order, their entry in the resolved case)."""
    if not isinstance(raw, Mapping) or len(raw) > limits.REGIONS:
        reader.error(
            "regions",
            f"expected at most {limits.REGIONS} named tables, such as [regions.die]; "
            f"got {shown(raw)}",
        )
        return (), {}
    regions: list[Region] = []
    resolved: dict[str, Any] = {}
    misplaced = dict(misplaced) | {
        key: f'in a region, it is only for equation = "{other.name}"'
        for other in reversed(EQUATIONS.values())
        for key in other.region_keys
    }
    keys = dict.fromkeys([*SHAPE_KEYS, *equation.region_keys])
    if "T" in reader.state:
        keys |= dict.fromkeys(POISSON.region_keys)
    elif equation.is_flow:
        cause = 'in a region, it is only for equation = "poisson", or a flow with [temperature]'
        misplaced |= dict.fromkeys(POISSON.region_keys, cause)
    for name, table in raw.items():
        key = f"regions.{name}"[:200]
        with reader.at(key):
            _check_name(name, table, resolved, reader.ndim)
            given = reader.table(table, key, list(keys), misplaced)
            if not given.keys() & SHAPE_KEYS and (
                hint := suggestion(name, resolved, listing=False)
            ):
                raise InputError(f"this region has neither box nor where{hint}")
            region, resolved[name] = _RegionReader(reader, key, given).region(name)
            regions.append(region)
    return tuple(regions), resolved


def _check_name(name: object, table: object, earlier: Mapping[str, Any], ndim: int) -> None:
    if not isinstance(table, Mapping):
        raise InputError(
            f"expected a table under a name, such as [regions.die]; got {shown(table)}"
        )
    if not (isinstance(name, str) and fold(name) and name.isprintable()):
        raise InputError("a region's name must be printable text, and not blank")
    if face := match(name, faces_of(ndim)):
        raise InputError(f"this is the name of the face {face}; give the region another")
    if twin := match(name, earlier):
        raise InputError(f"this name differs from {twin!r} only in its spelling")


class _RegionReader:
    def __init__(self, reader: Reader, key: str, given: dict[str, Any]) -> None:
        self.reader, self.key, self.given = reader, key, given
        self.resolved: dict[str, Any] = {}

    def region(self, name: str) -> tuple[Region, dict[str, Any]]:
        region = Region(
            name=name,
            shape=self._shape(),
            label=self._number("label"),
            conductivity=self._conductivity(),
            shift=self._value("shift"),
            capacity=self._value("capacity"),
            held=self._value("dirichlet"),
            contact=self._value("contact"),
            f=self._value("f"),
            total=self._total(),
            solid=self._solid(),
            viscosity=self._value("viscosity"),
            force=self._force(),
        )
        if region.held and (clash := [key for key in SOURCE_KEYS if key in self.given]):
            raise InputError(f"dirichlet holds u here, so {clash[0]} would do nothing; drop one")
        if region.solid and region.viscosity:
            raise InputError("nothing flows in a solid, so viscosity would do nothing; drop one")
        return region, self.resolved

    def _shape(self) -> Value:
        if ("box" in self.given) == ("where" in self.given):
            raise InputError("expected exactly one shape: box = [[low, high], ...], or where = ...")
        if where := self._value("where"):
            return where
        if "label" in self.given:
            raise InputError("label picks one value of where, so it does not go with box")
        with self.reader.at(f"{self.key}.box"):
            return Value(f"{self.key}.box", self._box(self.given["box"]))
        return Value(self.key, number(1))

    def _box(self, raw: Any) -> Node:
        """As a test. A centre on its low side is inside, and one on its high side is not."""
        reader = self.reader
        is_pairs = is_list(raw) and all(is_list(ends) and len(ends) == 2 for ends in raw)
        if not is_pairs or (reader.axes and len(raw) != reader.ndim):
            raise InputError(
                f"expected a [low, high] pair for each axis of grid.cells, got {shown(raw)}"
            )
        box = self.resolved["box"] = [list(map(reader.number, ends)) for ends in raw]
        tests = [number(1)]
        for a, (axis, (low, high)) in enumerate(zip(reader.axes, box, strict=False)):
            if high <= low:
                raise InputError(f"[{low:g}, {high:g}] must ascend")
            tests.append(combine(">=", variable(a), number(_off_centre(low, axis.centres))))
            tests.append(combine("<", variable(a), number(_off_centre(high, axis.centres))))
        return combine("and", *tests)

    def _number(self, name: str) -> float | None:
        if name in self.given:
            with self.reader.at(f"{self.key}.{name}"):
                largest = limits.DATA_MAGNITUDE[1]
                self.resolved[name] = self.reader.number(self.given[name], -largest, largest)
        return self.resolved.get(name)

    def _total(self) -> Value | None:
        """A number, or a function of `t` alone."""
        raw = self.given.get("total")
        if isinstance(raw, str):
            with suppress(InputError):  # It is reported below.
                if self.reader.expression(raw, self.reader.ndim).axes == {TIME}:
                    return self._value("total")
        if callable(raw) and self.reader.has_time and takes_keyword(raw, "t", 0):
            total_at = Value(f"{self.key}.total", raw, lambda *_, t: raw(t=t))
            self.resolved["total"] = {"callable": getattr(raw, "__qualname__", "function")}
            return total_at.at(self.reader.start)
        total = self._number("total")
        return None if total is None else Value(f"{self.key}.total", number(total))

    def _solid(self) -> bool | None:
        if "solid" in self.given:
            with self.reader.at(f"{self.key}.solid"):
                if not isinstance(raw := self.given["solid"], bool | np.bool_):
                    raise InputError(f"expected true or false, without quotes; got {shown(raw)}")
                self.resolved["solid"] = bool(raw)
        return self.resolved.get("solid")

    def _force(self) -> tuple[Value, ...]:
        if "force" not in self.given:
            return ()
        values, self.resolved["force"] = self.reader.vector(
            self.given["force"], f"{self.key}.force"
        )
        return values

    def _value(self, name: str) -> Value | None:
        if name not in self.given:
            return None
        value, self.resolved[name] = self._checked(self.given[name], name, name)
        return value

    def _checked(self, raw: Any, name: str, last_key: str) -> tuple[Value, Any]:
        key = f"{self.key}.{last_key}"
        if name == "viscosity":
            value, entry = self.reader.viscosity(raw, key)
        else:
            value, entry = self.reader.value(raw, key, is_source=name == "f")
        if name in RANGES and isinstance(value.content, Node) and not value.content.axes:
            with self.reader.at(key):
                self.reader.number(value.content.value, *RANGES[name])
        return value, entry

    def _conductivity(self) -> tuple[Value, ...]:
        raw, ndim = self.given.get("conductivity", 0), self.reader.ndim
        if not self.reader.is_by_axis(raw):
            value = self._value("conductivity")
            return (value,) * ndim if value else ()
        self.reader.check_axis_count(raw, f"{self.key}.conductivity")
        pairs = [
            self._checked(item, "conductivity", f"conductivity[{axis}]")
            for axis, item in enumerate(raw[:3])
        ]
        self.resolved["conductivity"] = [entry for _, entry in pairs]
        return tuple(value for value, _ in pairs)


def _off_centre(edge: float, centres: Points) -> float:
    """The edge of a box; if it lies on a cell's centre, a little below that."""
    step = centres.axis.step
    position = (edge - centres.axis.start) / step - centres.offset
    is_on_centre = 0 <= position + NUDGE < centres.count and abs(position - round(position)) < NUDGE
    return edge - 2 * NUDGE * step if is_on_centre else edge
