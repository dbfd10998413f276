"""An array as a file holds it, whatever the format."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES
from mpilr.spelling import suggestion

# Names of arrays that give the coordinates of the others in their file.
COORDINATE_NAMES = [n for a in (*AXIS_NAMES, *AXIS_NAMES.upper()) for n in (a, 2 * a)]


@dataclass(frozen=True)
class Dimension:
    name: str = ""
    coordinates: Array | None = None
    axis: str = ""  # what its coordinates say of it, by the CF conventions


@dataclass(frozen=True)
class StoredArray:
    """`values` can be sliced. No `dimensions` means that the file does not describe them."""

    values: Any
    dimensions: Sequence[Dimension] = ()
    attributes: Mapping[str, Any] = field(default_factory=dict)
    # Arrays named x, y or z in the same file.
    beside: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    along: Mapping[str, str] = field(default_factory=dict)  # the dimension of each such vector


@dataclass(frozen=True)
class LazyArray:
    """An array whose slices are made on request."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], Array]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return self.read(key)


def whole(array: Any) -> Array:
    return np.array(array[(slice(None),) * len(array.shape)])


def text_attribute(attributes: Mapping[str, Any], name: str) -> str:
    value = attributes.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def stated_axis(attributes: Mapping[str, Any]) -> str:
    return text_attribute(attributes, "axis") or text_attribute(attributes, "standard_name")


def choose_dataset(
    path: object,
    wanted: str | None,
    shapes: Mapping[str, tuple[int, ...]],
    auxiliary: Iterable[str] = (),
) -> str:
    """The `wanted` name, or else that of the only array that is no scalar and no coordinate."""
    if wanted is not None:
        if wanted in shapes:
            return wanted
        raise InputError(f"{path} has no dataset {wanted!r}{suggestion(wanted, shapes)}")
    skipped = {*auxiliary, *COORDINATE_NAMES}
    arrays = [name for name, shape in shapes.items() if np.prod(shape) > 1]
    names = [name for name in arrays if name not in skipped] or arrays or list(shapes)
    if len(names) == 1:
        return names[0]
    if not names:
        raise InputError(f"{path} holds no array")
    raise InputError(f"{path} needs `dataset`{suggestion('', names)}")
