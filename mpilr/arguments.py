"""Checks on the arguments of the Python API. Each message begins with the argument's name."""

from __future__ import annotations

import math
import numbers
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.errors import InputError
from mpilr.spelling import shown


def unexpected(key: str, expected: str, given: object) -> InputError:
    return InputError(f"{key}: expected {expected}, got {shown(given)}")


def finite_number(key: str, given: Any) -> float:
    with suppress(OverflowError):
        number = given[()] if isinstance(given, np.ndarray) else given
        if isinstance(number, numbers.Real) and math.isfinite(number):
            return float(number)
    raise unexpected(key, "a finite number", given)


def whole_number(key: str, given: Any, least: int = 0) -> int:
    if isinstance(given, numbers.Integral) and least <= int(given) < 2**62:
        return int(given)
    raise unexpected(key, f"a whole number of at least {least}", given)


def flag(key: str, given: Any) -> bool:
    """Not the truth of just anything: "no" is true."""
    if given is None or isinstance(given, numbers.Integral | np.bool_):
        return bool(given)
    raise unexpected(key, "True or False", given)


def file_path(key: str, given: Any) -> Path:
    with suppress(TypeError):
        if isinstance(name := os.fspath(given), str) and "\0" not in name:
            return Path(name)
    raise unexpected(key, "the path of a file", given)


def listed(key: str, given: Any, expected: str) -> list[Any]:
    """The items of any iterable but a string."""
    try:
        items = None if isinstance(given, str | bytes) else iter(given)
    except TypeError:
        items = None
    if items is None:
        raise unexpected(key, expected, given)
    return list(items)


def real_array(key: str, given: Any) -> Array:
    with suppress(TypeError, ValueError, OverflowError):
        # NumPy would take None for NaN, and drop an imaginary part.
        if given is not None and not np.iscomplexobj(given):
            return np.asarray(given, dtype=float)
    raise unexpected(key, "real numbers", given)
