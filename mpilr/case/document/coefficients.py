"""The coefficients of an equation: at the top of a case, or under [temperature]."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mpilr.case.document.values import Reader
from mpilr.case.equations import Coefficient
from mpilr.case.formulas.expression import Node
from mpilr.case.value import Value


class Coefficients:
    """`constants` has a number for each, or one for each axis; the default if it is `varying`."""

    def __init__(
        self, reader: Reader, given: Mapping[str, Any], rules: Mapping[str, Coefficient], table: str
    ) -> None:
        self._reader, self._prefix = reader, f"{table}." if table else ""
        self.constants: dict[str, Any] = {}
        self.varying: dict[str, Value] = {}
        self.resolved: dict[str, Any] = {}
        for key, rule in rules.items():
            raw = given.get(key, rule.default)
            if not (rule.may_be_list and reader.is_by_axis(raw)):
                constant, self.resolved[key] = self._read(raw, key, rule)
                self.constants[key] = (constant,) * reader.ndim if rule.may_be_list else constant
                continue
            reader.check_axis_count(raw, self._prefix + key)
            pairs = [self._read(item, f"{key}[{a}]", rule) for a, item in enumerate(raw[:3])]
            self.constants[key] = tuple(constant for constant, _ in pairs)
            self.resolved[key] = [entry for _, entry in pairs]

    def _read(self, raw: Any, key: str, rule: Coefficient) -> tuple[float, Any]:
        """(its number, its entry in the resolved case)."""
        reader, errors_before = self._reader, len(self._reader.errors)
        if rule.may_vary:
            read = reader.viscosity if key == "viscosity" else reader.value
            value, entry = read(raw, self._prefix + key)
            is_number = isinstance(value.content, Node) and not value.content.axes
            if not is_number or value.unsteady or value.law:
                self.varying[key] = value
            if key in self.varying or len(reader.errors) > errors_before:
                return rule.default, entry
        constant = rule.default
        with reader.at(self._prefix + key):
            constant = reader.number(raw)
            if constant or not rule.may_be_zero:
                reader.number(raw, rule.low, rule.high)
        return constant, constant
