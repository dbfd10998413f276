"""Lays the dimensions of a stored array along the axes of a field, as the file describes them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array
from mpilr.case.files.coordinates import Description, describe, direction, spans
from mpilr.case.files.names import in_plane, listed
from mpilr.case.files.stored import Dimension, LazyArray, StoredArray
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Points

# For each axis of a value, the stored dimension that runs along it.
Order = tuple[int, ...]


@dataclass(frozen=True)
class Orientation:
    """For each axis of the field: the stored dimension, if any, and whether it runs backward."""

    dimensions: tuple[int | None, ...]
    is_reversed: tuple[bool, ...]
    stored_shape: tuple[int, ...]
    notes: tuple[str, ...]

    def stored_key(self, tile: Sequence[slice]) -> tuple[slice, ...]:
        key = [slice(None)] * len(self.stored_shape)
        for span, dimension, backward in zip(tile, self.dimensions, self.is_reversed, strict=True):
            if dimension is not None:
                length = self.stored_shape[dimension]
                key[dimension] = (
                    slice(length - span.stop, length - span.start) if backward else span
                )
        return tuple(key)

    def arranged(self, block: Array) -> Array:
        """A block of the stored array, indexed as the field is."""
        used = [dimension for dimension in self.dimensions if dimension is not None]
        shape = [
            1 if dimension is None else block.shape[dimension] for dimension in self.dimensions
        ]
        block = np.moveaxis(block, used, range(len(used))).reshape(shape)
        return np.flip(block, tuple(np.flatnonzero(self.is_reversed).tolist()))


def orient(
    origin: object, stored: StoredArray, shape: Sequence[int], points: Sequence[Points] | None
) -> Orientation:
    """For a field of the given `shape`. Axes and dimensions of length one are passed over."""
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    pixels = [stored.shape[place] for place in stored.long_dimensions]
    is_on_cells = points and all(line.count == line.axis.cells for line in points)
    if stored.is_image and is_on_cells and pixels != list(shape):
        raise InputError(
            f"{origin} has {' x '.join(map(str, pixels))} pixels, but the grid has "
            f"{' x '.join(map(str, shape))} cells; set grid.cells = {pixels}"
        )
    if len(pixels) != len(axes):
        raise _wrong_shape(origin, stored.shape, shape, axes)
    description = describe(stored, axes, len(shape))
    order, notes = _order(origin, stored, description, shape, axes)

    dimensions: list[int | None] = [None] * len(shape)
    is_reversed = [False] * len(shape)
    for axis, place in zip(axes, order, strict=True):
        dimensions[axis], dimension = place, description.dimensions[place]
        if dimension.coordinates is None:
            dimension = description.loose.get(axis, dimension)
        line = points[axis] if points else None
        is_reversed[axis], remarks = direction(origin, dimension, AXIS_NAMES[axis], line)
        notes += remarks
    return Orientation(tuple(dimensions), tuple(is_reversed), stored.shape, tuple(notes))


def in_axis_order(origin: object, stored: StoredArray) -> StoredArray:
    """Where there is no grid: the long dimensions in the order x, y, z, each ascending."""
    long = stored.long_dimensions
    dimensions = describe(stored, range(3), 3).dimensions
    orders = _allowed_orders(long, dimensions, range(len(long)), len(long))
    # Names that no box has, such as y and z alone, still have an order.
    order = orders[0] if orders else sorted(long, key=lambda place: dimensions[place].letter)
    is_reversed = tuple(direction(origin, dimensions[place], "", None)[0] for place in order)
    orientation = Orientation(tuple(order), is_reversed, stored.shape, ())
    values = LazyArray(
        tuple(stored.shape[place] for place in order),
        lambda tile: orientation.arranged(stored.values[orientation.stored_key(tile)]),
    )
    return replace(stored, values=values, dimensions=(), beside={})


def _allowed_orders(
    long: Sequence[int], dimensions: Sequence[Dimension], axes: Sequence[int], ndim: int
) -> list[Order]:
    """Those that the names allow. In the first, nameless dimensions keep their order."""
    if len(long) > len(AXIS_NAMES):
        return []
    letters = in_plane([dimensions[place].letter for place in long], ndim)
    named = dict(zip(long, letters, strict=True))
    return [
        order
        for order in itertools.permutations(long)
        if all(named[place] in ("", AXIS_NAMES[a]) for a, place in zip(axes, order, strict=True))
    ]


def _order(
    origin: object,
    stored: StoredArray,
    description: Description,
    shape: Sequence[int],
    axes: list[int],
) -> tuple[Order, list[str]]:
    """(the order, notes). Names decide; failing those, the lengths of loose coordinates."""
    long, dimensions, loose = stored.long_dimensions, description.dimensions, description.loose
    names = ", ".join(dimensions[place].name or "?" for place in long)
    orders = _allowed_orders(long, dimensions, axes, len(shape))
    if not orders:
        raise InputError(
            f"{origin} has the dimensions ({names}), "
            f"but this value runs along {listed(axes)}; rename them, or check the face"
        )

    def suits_coordinates(order: Order) -> bool:
        lengths = {axis: stored.shape[place] for axis, place in zip(axes, order, strict=True)}
        return all(spans(vector.count, lengths[axis]) for axis, vector in loose.items())

    expected = [shape[axis] for axis in axes]
    fitting = [order for order in orders if [stored.shape[place] for place in order] == expected]
    vectors = ", ".join(loose[axis].name for axis in sorted(loose))
    if (order := orders[0]) not in fitting:
        if len(fitting) != 1 or suits_coordinates(order) or not suits_coordinates(fitting[0]):
            raise _wrong_shape(origin, tuple(stored.shape[place] for place in order), shape, axes)
        return fitting[0], [f"put in the order [{listed(axes)}] by the lengths of {vectors}"]

    notes = []
    if list(order) != long:
        notes.append(f"dimensions ({names}) put in the order [{listed(axes)}]")
    elif len(long) > 1 and all(dimensions[d].name and not dimensions[d].letter for d in long):
        notes.append(f"dimensions ({names}) name no axes, and were taken as [{listed(axes)}]")
    elif len(long) > 1 and any(dimensions[d].name and not dimensions[d].letter for d in long):
        notes.append(f"dimensions ({names}) taken as [{listed(axes)}]")
    if loose and len(fitting) > 1:
        first = AXIS_NAMES[axes[order.index(long[0])]]
        notes.append(
            f"read with its first index along {first}, since its coordinates ({vectors}) fit "
            "either way; if it comes from meshgrid, transpose it, or save the meshes beside it"
        )
    return order, notes


def _wrong_shape(
    origin: object, found: tuple[int, ...], shape: Sequence[int], axes: list[int]
) -> InputError:
    expected, hint = tuple(shape[axis] for axis in axes), ""
    if sorted(found) == sorted(expected):
        hint = "; it looks transposed"
    elif len(found) == len(expected) and np.abs(np.subtract(found, expected)).max() == 1:
        hint = "; an axis of n cells has n centres, but n + 1 nodes"
    return InputError(
        f"{origin} has shape {found}, but the expected shape is {expected}, "
        f"indexed [{listed(axes)}]{hint}"
    )
