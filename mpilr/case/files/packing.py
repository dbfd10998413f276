"""Packed and missing values, by the attributes of netCDF and the CF conventions."""

from __future__ import annotations

import numpy as np

from mpilr.arrays import Array
from mpilr.case.files.attributes import Attributes, number_attribute, text_attribute
from mpilr.errors import InputError


class Packing:
    """How the numbers in a file stand for values."""

    def __init__(self, attributes: Attributes) -> None:
        def numbers(name: str) -> Array:
            return number_attribute(attributes, name)

        def single(name: str, default: float) -> float:
            if len(found := numbers(name)) > 1:
                raise InputError(f"its attribute {name} is not a single number")
            return float(found[0]) if len(found) else default

        self.scale, self.offset = single("scale_factor", 1.0), single("add_offset", 0.0)
        self.is_unsigned = text_attribute(attributes, "_Unsigned").lower() in ("true", "1")
        self.marks = [*numbers("_FillValue"), *numbers("missing_value")]
        self.valid = numbers("valid_range")
        if len(self.valid) != 2:
            self.valid = np.array([single("valid_min", -np.inf), single("valid_max", np.inf)])
        # CF states the range in the stored type, but many files state it for the unpacked values.
        self._is_range_unpacked = any(
            numbers(name).size and numbers(name).dtype.kind == "f"
            for name in ("valid_range", "valid_min", "valid_max")
        )

    @property
    def notes(self) -> list[str]:
        notes = ["read as unsigned"] if self.is_unsigned else []
        if self.scale != 1:
            notes.append(f"multiplied by scale_factor = {self.scale:g}")
        if self.offset != 0:
            notes.append(f"raised by add_offset = {self.offset:g}")
        return notes

    def missing(self, stored: Array) -> Array | None:
        """Where `stored` holds a fill value or leaves the valid range; None if nowhere."""
        if stored.dtype.kind not in "fiu":
            return None
        found = np.zeros((), bool)
        for mark in self.marks:
            with np.errstate(over="ignore"):  # A mark is often given in another precision.
                mark = stored.dtype.type(mark) if stored.dtype.kind == "f" else mark
            found = found | (np.isnan(stored) if np.isnan(mark) else stored == mark)
            if self.is_unsigned:  # The mark may be given with either sign.
                found = found | (self._with_sign(stored) == mark)
        if np.isfinite(self.valid).any():
            low, high = self.valid
            if self._is_range_unpacked and stored.dtype.kind != "f":
                values, slack = self.unpacked(stored), abs(self.scale) / 2
                low, high = low - slack, high + slack
            else:
                values = self._with_sign(stored)
                if values is not stored:  # The bounds have wrapped round as the values have.
                    span = 2.0 ** (8 * stored.itemsize)
                    low, high = (x + span if -span < x < 0 else x for x in (low, high))
            found = found | (values < low) | (values > high)
        return found if found.any() else None

    def unpacked(self, stored: Array) -> Array:
        values = self._with_sign(stored)
        if (self.scale, self.offset) == (1, 0) or values.dtype.kind not in "fiu":
            return values
        return values.astype(float) * self.scale + self.offset

    def _with_sign(self, stored: Array) -> Array:
        if self.is_unsigned and stored.dtype.kind == "i":
            return stored.astype(f"u{stored.itemsize}")
        return stored
