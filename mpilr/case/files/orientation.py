"""Lays the dimensions of a stored array along the axes of a field, as the file describes them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.files.stored import Dimension, StoredArray, whole
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Points

# Beside these words: x, x_centres, xc, nx, dim_x, x (m) and the like.
AXIS_WORDS = {
    "x": "xx i ni lon rlon longitude grid_longitude easting west_east xi_rho xi_u xi_v",
    "y": "yy j nj lat rlat latitude grid_latitude northing south_north eta_rho eta_u eta_v",
    "z": "zz k nk depth height altitude lev level bottom_top s_rho",
}
AXIS_PATTERN = re.compile(r"(?:^|[^a-z])n?([xyz])(?:[cfhmnpqstuvw]|dim|axis|coords?)?(?:$|[^a-z])")
# Coordinates may be off by this fraction of a cell, as when they were printed with few digits.
COORDINATE_SLACK = 0.05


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


def axis_letter(name: str) -> str:
    """The axis that a dimension or a column of this name runs along, or nothing."""
    name = name.strip().lower()
    for letter, words in AXIS_WORDS.items():
        if name in words.split():
            return letter
    found = AXIS_PATTERN.search(name)
    return found[1] if found else ""


def orient(
    origin: object, stored: StoredArray, shape: Sequence[int], points: Sequence[Points] | None
) -> Orientation:
    """For a field of the given `shape`. Axes and dimensions of length one are passed over."""
    stored_shape = tuple(stored.values.shape)
    axes = [axis for axis, length in enumerate(shape) if length > 1]
    long = [dimension for dimension, length in enumerate(stored_shape) if length != 1]
    if len(long) != len(axes):
        raise _wrong_shape(origin, stored_shape, shape, axes)
    described = _with_meshes(stored)
    order = _order(origin, [described[d] for d in long], axes, len(shape))
    long = [long[place] for place in order]
    notes = []
    if order != sorted(order):
        names = ", ".join(described[d].name or "?" for d in sorted(long))
        notes.append(f"dimensions ({names}) put in the order [{_letters(axes)}]")
    elif len(long) > 1 and all(described[d].name and not _letter(described[d]) for d in long):
        names = ", ".join(described[d].name for d in long)
        notes.append(f"dimensions ({names}) name no axes, and were taken as [{_letters(axes)}]")
    found = tuple(stored_shape[d] for d in long)
    if found != tuple(shape[axis] for axis in axes):
        raise _wrong_shape(origin, found, shape, axes)

    dimensions: list[int | None] = [None] * len(shape)
    is_reversed = [False] * len(shape)
    for axis, dimension in zip(axes, long, strict=True):
        dimensions[axis], coordinates = dimension, described[dimension].coordinates
        if coordinates is None:
            coordinates = _vector_beside(stored, AXIS_NAMES[axis], shape[axis])
        if coordinates is not None and points:
            is_reversed[axis] = bool(coordinates[0] > coordinates[-1])
            _require_match(origin, AXIS_NAMES[axis], coordinates, points[axis], is_reversed[axis])
            notes += [f"reversed along {AXIS_NAMES[axis]}, which descends"] * is_reversed[axis]
    return Orientation(tuple(dimensions), tuple(is_reversed), stored_shape, tuple(notes))


def _letter(dimension: Dimension) -> str:
    return axis_letter(dimension.axis) or axis_letter(dimension.name)


def _letters(axes: Sequence[int]) -> str:
    return ", ".join(AXIS_NAMES[axis] for axis in axes)


def _with_meshes(stored: StoredArray) -> list[Dimension]:
    """The dimensions; a vector or a mesh of coordinates describes the one along which it runs."""
    shape = tuple(stored.values.shape)
    dimensions = list(stored.dimensions or [Dimension()] * len(shape))
    for place, dimension in enumerate(dimensions):
        for name, vector in stored.beside.items():
            if (
                dimension.name
                and stored.along.get(name) == dimension.name
                and not _letter(dimension)
            ):
                dimensions[place] = Dimension(name, whole(vector))
    for name, mesh in stored.beside.items():
        if tuple(mesh.shape) == shape and sum(length > 1 for length in shape) > 1:
            corner = (slice(0, 1),) * len(shape)
            edges = [np.ravel(mesh[replaced(corner, d, slice(None))]) for d in range(len(shape))]
            varying = [d for d, edge in enumerate(edges) if (edge != edge[0]).any()]
            d = varying[0] if len(varying) == 1 else None
            if d is not None and _is_monotonic(edges[d]) and not _letter(dimensions[d]):
                dimensions[d] = Dimension(name, edges[d])
    return dimensions


def _vector_beside(stored: StoredArray, letter: str, length: int) -> Array | None:
    for name, vector in stored.beside.items():
        fits = axis_letter(name) == letter and [n for n in vector.shape if n != 1] == [length]
        if fits and _is_monotonic(coordinates := whole(vector).ravel()):
            return coordinates
    return None


def _is_monotonic(vector: Array) -> bool:
    if vector.dtype.kind not in "fiu":
        return False
    return bool((vector[1:] > vector[:-1]).all() or (vector[1:] < vector[:-1]).all())


def _order(origin: object, dimensions: list[Dimension], axes: list[int], ndim: int) -> list[int]:
    """For each of `axes`, the place of its dimension. Nameless ones keep their order."""
    letters = list(map(_letter, dimensions))
    if ndim == 2 and "y" not in letters:  # A vertical section.
        letters = ["y" if letter == "z" else letter for letter in letters]
    wanted, named = [AXIS_NAMES[axis] for axis in axes], [letter for letter in letters if letter]
    if len(set(named)) < len(named) or not set(named) <= set(wanted):
        raise InputError(
            f"{origin} has the dimensions ({', '.join(d.name or '?' for d in dimensions)}), "
            f"but this value runs along {_letters(axes)}; rename them, or check the face"
        )
    unnamed = (place for place, letter in enumerate(letters) if not letter)
    return [letters.index(letter) if letter in letters else next(unnamed) for letter in wanted]


def _require_match(
    origin: object, letter: str, coordinates: Array, points: Points, is_reversed: bool
) -> None:
    expected = replace(points, skipped=(False, False)).coordinates()
    found = coordinates[::-1] if is_reversed else coordinates
    precision = np.finfo(found.dtype).eps if found.dtype.kind == "f" else 0.0
    slack = COORDINATE_SLACK * points.axis.step + 2 * precision * np.abs(expected).max()
    is_off = ~(np.abs(found - expected) <= slack)
    if is_off.any():
        first = int(is_off.argmax())
        uneven = f" ({found[first]:.9g} stands where {expected[first]:.9g} should)"
        raise InputError(
            f"{origin} has coordinates {letter} from {found[0]:.9g} to {found[-1]:.9g}, but the "
            f"{'cell centres' if points.offset else 'nodes'} of this field run evenly from "
            f"{expected[0]:.9g} to {expected[-1]:.9g}{'' if is_off[[0, -1]].any() else uneven}; "
            "change grid.box, or resample the data"
        )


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
        f"indexed [{_letters(axes)}]{hint}"
    )
