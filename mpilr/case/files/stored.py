"""An array as a file holds it, whatever the format."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpilr.arrays import Array
from mpilr.case.files.attributes import Attributes, implied_axis, stated_axis
from mpilr.case.files.names import PLAIN_NAMES, axis_letter, is_coordinate_name
from mpilr.errors import InputError
from mpilr.spelling import suggestion


@dataclass(frozen=True)
class Dimension:
    name: str = ""
    coordinates: Array | None = None  # as stored, so perhaps packed
    attributes: Attributes = field(default_factory=dict)  # of the coordinates
    # Whether the coordinates must be the field's points. If not, they may give just a direction.
    is_binding: bool = True

    @property
    def count(self) -> int:
        return 0 if self.coordinates is None else len(self.coordinates)

    @property
    def letter(self) -> str:
        """The axis that it runs along, or nothing."""
        attributes = self.attributes
        return stated_axis(attributes) or axis_letter(self.name) or implied_axis(attributes)


@dataclass(frozen=True)
class StoredArray:
    """`values` can be sliced. No `dimensions` means that the file does not describe them."""

    values: Any
    dimensions: Sequence[Dimension] = ()
    attributes: Attributes = field(default_factory=dict)
    beside: Mapping[str, StoredArray] = field(default_factory=dict)  # may hold its coordinates
    notes: Sequence[str] = ()
    is_image: bool = False  # so that its shape is the grid's, and not meant to be changed

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def long_dimensions(self) -> list[int]:
        return [dimension for dimension, length in enumerate(self.shape) if length != 1]


@dataclass(frozen=True)
class LazyArray:
    """An array whose slices are made on request."""

    shape: tuple[int, ...]
    read: Callable[[tuple[slice, ...]], Array]

    def __getitem__(self, key: tuple[slice, ...]) -> Array:
        return self.read(key)


def whole(array: Any) -> Array:
    return np.array(array[(slice(None),) * len(array.shape)])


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
    skipped = set(auxiliary)
    names = [name for name, shape in shapes.items() if np.prod(shape) > 1] or list(shapes)
    names = [n for n in names if n not in skipped and last_part(n) not in PLAIN_NAMES] or names
    names = [name for name in names if not is_coordinate_name(last_part(name))] or names
    if len(names) == 1:
        return names[0]
    if not names:
        raise InputError(f"{path} holds no array")
    raise InputError(f"{path} needs `dataset`{suggestion('', names)}")


def last_part(name: str) -> str:
    """A name without its groups or structs."""
    return re.split(r"[./]", name)[-1]
