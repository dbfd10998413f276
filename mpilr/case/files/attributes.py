"""Attributes, which writers store as text, bytes, numbers, or arrays of any of these."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.case.files.names import axis_letter
from mpilr.errors import InputError

Attributes = Mapping[str, Any]

AXIS_UNITS = {
    "x": re.compile(r"degrees?[_ ]?e(?:ast)?", re.I),
    "y": re.compile(r"degrees?[_ ]?n(?:orth)?", re.I),
    "z": re.compile(r"[hk]?pa|[md]?bar|(?:milli|deci)bars?|atm", re.I),
}


def text_attribute(attributes: Attributes, name: str) -> str:
    items = np.ravel(attributes.get(name, ())).tolist()
    words = (item.decode(errors="replace") if isinstance(item, bytes) else item for item in items)
    return " ".join(str(word).strip("\0 ") for word in words)


def number_attribute(attributes: Attributes, name: str) -> Array:
    """Its numbers, of which there are none if it is absent."""
    found = np.ravel(attributes.get(name, ()))
    if found.dtype.kind in "fiu":
        return found
    text = text_attribute(attributes, name)
    # As netCDF's text form prints them, numbers may end in a letter for their type: 0.1f, 5s.
    words = [re.sub(r"(?<=[\d.])[bsfdlBSFDL]$", "", w) for w in re.findall(r"[^\s,;\[\]]+", text)]
    try:
        is_whole = all(re.fullmatch(r"[-+]?\d{1,18}", word) for word in words)
        return np.array(words, dtype=str).astype(np.int64 if is_whole else float)
    except ValueError:
        raise InputError(f"its attribute {name} = {text[:40]!r} is not a number") from None


def stated_axis(attributes: Attributes) -> str:
    """The axis that a coordinate's attributes name, by the CF conventions; or nothing."""
    names = (text_attribute(attributes, key) for key in ("axis", "standard_name"))
    return next(filter(None, map(axis_letter, names)), "")


def implied_axis(attributes: Attributes) -> str:
    """The axis that a coordinate's units or direction imply, by the CF conventions; or nothing."""
    if text_attribute(attributes, "positive").lower() in ("up", "down"):
        return "z"
    units = text_attribute(attributes, "units")
    return next((letter for letter, form in AXIS_UNITS.items() if form.fullmatch(units)), "")


def listed_coordinates(attributes: Attributes) -> list[str]:
    """The variables that CF's attribute `coordinates` names."""
    return text_attribute(attributes, "coordinates").split()
