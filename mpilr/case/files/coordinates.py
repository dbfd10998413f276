"""Finds the coordinates of a stored array, and holds them against a field's points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.files.attributes import text_attribute
from mpilr.case.files.names import INDEX_NAMES, PLAIN_NAMES
from mpilr.case.files.packing import Packing
from mpilr.case.files.stored import Dimension, StoredArray
from mpilr.errors import InputError, prefixed
from mpilr.grid.axis import AXIS_NAMES, Points

# Coordinates may be off by this fraction of a cell, as when they were printed with few digits.
COORDINATE_SLACK = 0.05


@dataclass(frozen=True)
class Description:
    """What a file says of the dimensions of an array."""

    dimensions: list[Dimension]
    # Vectors of coordinates that do not show which dimension is theirs, by axis.
    loose: dict[int, Dimension]


@dataclass(frozen=True)
class _Beside:
    """The coordinates in an array beside the data."""

    dimension: Dimension
    place: int | None  # the dimension of the data that they run along, if that shows
    is_hint: bool = False  # whether it shows only by their being a row or a column


def describe(stored: StoredArray, axes: Sequence[int], ndim: int) -> Description:
    """For a value along `axes` of a box of `ndim` axes."""
    dimensions = list(stored.dimensions or [Dimension()] * len(stored.shape))
    names = sorted(stored.beside, key=lambda name: name not in PLAIN_NAMES)
    found = [item for name in names if (item := _beside(stored, name))]

    # In 2D either y or z is the second axis, and the array's own dimensions decide first.
    letters = [dimensions[place].letter for place in stored.long_dimensions]
    letters += sorted(item.dimension.letter for item in found)
    second = next((letter for letter in letters if letter in ("y", "z")), "y")
    box_letters = AXIS_NAMES if ndim == 3 else "x" + second
    axis_of = {box_letters[axis]: axis for axis in axes}

    def is_relevant(item: _Beside) -> bool:
        letter = item.dimension.letter
        # A mesh along another axis of the box shows that these are another face's data.
        is_certain = item.place is not None and not item.is_hint and item.dimension.is_binding
        return letter in axis_of or (is_certain and letter in box_letters)

    found = list(filter(is_relevant, found))
    hints = {(item.dimension.letter, item.place) for item in found if item.is_hint}
    # Two rows, as MATLAB's vectors usually are, cannot both be meant to broadcast.
    are_hints_apart = len({place for _, place in hints}) == len(hints) == len(dict(hints))
    loose: dict[int, Dimension] = {}
    for item in found:
        letter = item.dimension.letter
        if item.place is not None and (are_hints_apart or not item.is_hint):
            if _can_describe(dimensions, item.place, item.dimension):
                dimensions[item.place] = item.dimension
                continue
            if not item.dimension.is_binding:
                continue
        if letter in axis_of:
            loose.setdefault(axis_of[letter], item.dimension)
    return Description(dimensions, loose)


def _can_describe(dimensions: Sequence[Dimension], place: int, new: Dimension) -> bool:
    def is_named(dimension: Dimension) -> bool:
        is_index = dimension.name.lower() in INDEX_NAMES and not dimension.attributes
        return bool(dimension.letter) and not is_index

    if is_named(old := dimensions[place]):
        return old.letter == new.letter and old.coordinates is None
    return not any(is_named(other) and other.letter == new.letter for other in dimensions)


def _beside(stored: StoredArray, name: str) -> _Beside | None:
    """None unless the array of that name varies along just one of its dimensions."""
    array = stored.beside[name]
    shape, long = array.shape, array.long_dimensions
    if 0 in shape or not long:
        return None
    corner = (slice(0, 1),) * len(shape)
    lines = {d: np.ravel(array.values[replaced(corner, d, slice(None))]) for d in long}
    if any(line.dtype.kind not in "fiu" for line in lines.values()):
        return None
    varying = [d for d, line in lines.items() if (line != line[0]).any()]
    if len(varying) != 1:
        return None
    (own,) = varying
    line = np.array(lines[own])
    is_binding = name in PLAIN_NAMES and _is_monotonic(line)
    dimension = Dimension(name, line, array.attributes, is_binding)
    if not dimension.letter or (len(long) > 1 and not _is_monotonic(line)):
        return None

    names = [other.name for other in stored.dimensions]
    if along := array.dimensions[own].name if array.dimensions else "":
        if along in names:
            return _Beside(replace(dimension, is_binding=name in PLAIN_NAMES), names.index(along))
        # On a dimension of its own it may hold edges; if it is as long, it is another array's.
        is_foreign = any(names) and len(line) in stored.shape
        if is_foreign and (along == name or not is_binding):
            return None
    # Its dimensions may be all of the data's, or just their long ones.
    for places in (range(len(stored.shape)), stored.long_dimensions):
        is_aligned = len(places) == len(shape) and len(stored.long_dimensions) > 1
        if is_aligned and all(spans(shape[d], stored.shape[places[d]]) for d in long):
            return _Beside(dimension, places[own], is_hint=len(long) == 1)
    return _Beside(dimension, None) if len(long) == 1 else None


def spans(coordinates: int, entries: int) -> bool:
    """Whether so many coordinates can be the places of the entries, or the edges between them."""
    return entries > 1 and coordinates - entries in (0, 1)


def _is_monotonic(vector: Array) -> bool:
    return bool((vector[1:] > vector[:-1]).all() or (vector[1:] < vector[:-1]).all())


def direction(
    origin: object, dimension: Dimension, letter: str, points: Points | None
) -> tuple[bool, list[str]]:
    """(whether a dimension runs against its axis, notes). Coordinates must be the `points`."""
    if dimension.coordinates is None:
        return False, []
    name = dimension.name or letter
    with prefixed(f"{origin}: {name}"):
        found = Packing(dimension.attributes).unpacked(dimension.coordinates)
    notes = []
    if points is not None:
        expected = _expected(points, len(found))
        if expected is None:
            return False, [f"{name} beside it has {len(found)} entries, and was not used"]
        if not (dimension.is_binding or _is_monotonic(found)):
            if not _is_off(np.sort(found), expected, points).any():
                raise InputError(f"{origin} has coordinates {name} out of order; sort it by them")
            return False, [f"{name} beside it is not in order, and was not used"]
        if text_attribute(dimension.attributes, "positive").lower() == "down":
            heights = -found.astype(np.result_type(found, np.float32))
            if (
                _is_off(found, expected, points).any()
                and not _is_off(heights, expected, points).any()
            ):
                found, notes = heights, [f"{name} is positive down, and was taken as -{letter}"]
            else:
                notes = [f"{name} is positive down, so {letter} points down too"]
        if _is_off(found, expected, points).any():
            # Centres beside values on nodes may be those of another array.
            # Even edges in other units still show that the cells are the grid's.
            are_edges = len(found) == points.axis.cells + 1 != points.count
            are_uneven = np.ptp(np.diff(found)) > COORDINATE_SLACK * np.ptp(found) / len(found)
            if dimension.is_binding and (len(found) == points.count or (are_edges and are_uneven)):
                raise _mismatch(origin, dimension, letter, found, expected, points)
            notes.append(f"{name} is not on this grid, and gave only the direction of {letter}")
    is_reversed = bool(found[0] > found[-1])
    if is_reversed:
        notes.append(f"reversed along {letter}, which descends")
    return is_reversed, notes


def positions(points: Points) -> Array:
    """Where the entries of a field lie, the nodes on walls included."""
    return replace(points, skipped=(False, False)).coordinates()


def slack(points: Points, dtype: np.dtype) -> float:
    """How far a coordinate of that type may lie from its point."""
    axis = points.axis
    precision = float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0
    return COORDINATE_SLACK * axis.step + 2 * precision * max(abs(axis.start), abs(axis.stop))


def _expected(points: Points, count: int) -> Array | None:
    """What `count` coordinates should be: the points, the edges round them, or what is between."""
    axis, exact = points.axis, positions(points)
    if count == points.count:
        return exact
    if count == points.count + 1 == axis.cells + 1:
        return np.linspace(axis.start, axis.stop, count)
    if count == points.count + 1:
        return np.append(exact, exact[-1] + axis.step) - axis.step / 2
    if count == points.count - 1:
        return exact[1:] - axis.step / 2
    return None


def _ascending(found: Array) -> Array:
    return found[::-1] if found[0] > found[-1] else found


def _is_off(found: Array, expected: Array, points: Points) -> Array:
    return ~(np.abs(_ascending(found) - expected) <= slack(points, found.dtype))


def point_kind(points: Points) -> str:
    return "cell centres" if points.offset else "nodes"


def _mismatch(
    origin: object, dimension: Dimension, letter: str, found: Array, expected: Array, points: Points
) -> InputError:
    is_off, found = _is_off(found, expected, points), _ascending(found)
    first = int(is_off.argmax())
    uneven = f" ({found[first]:.9g} stands where {expected[first]:.9g} should)"
    units = text_attribute(dimension.attributes, "units")
    kind = point_kind(points) if len(found) == points.count else "cell edges"
    return InputError(
        f"{origin} has coordinates {letter} from {found[0]:.9g} to {found[-1]:.9g}"
        f"{f' {units}' if units else ''}, but the {kind} of this field run evenly from "
        f"{expected[0]:.9g} to {expected[-1]:.9g}{'' if is_off[[0, -1]].any() else uneven}; "
        "change grid.box, or resample the data"
    )
