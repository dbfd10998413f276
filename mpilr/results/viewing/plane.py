"""The part of a box that is drawn or exported. This needs no Matplotlib."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpilr.arguments import listed, real_array, unexpected
from mpilr.arrays import Array, without
from mpilr.errors import InputError
from mpilr.fields.collection import Collection
from mpilr.grid.axis import AXIS_NAMES, Axis
from mpilr.values.medium import Medium
from mpilr.values.places import Places

PIXELS = 700
# Boxes that are longer than this are stretched to it.
LONGEST_ASPECT = 6.0

Window = Sequence[Sequence[float]]


@dataclass(frozen=True)
class Plane:
    """A window on the two axes shown; in 3D, `cut` is the third axis and its coordinate."""

    window: Window
    cut: tuple[int, float] | None = None

    @property
    def axes(self) -> list[int]:
        return list(without(range(3), self.cut[0] if self.cut else 2))

    @property
    def coordinates(self) -> list[Array]:
        """Of the pixels' centres."""
        return [
            low + (high - low) * (np.arange(PIXELS) + 0.5) / PIXELS for low, high in self.window
        ]

    @property
    def true_aspect(self) -> float:
        width, height = (high - low for low, high in self.window)
        return height / width

    @property
    def aspect(self) -> float:
        """Height over width, as it is drawn."""
        return float(np.clip(self.true_aspect, 1 / LONGEST_ASPECT, LONGEST_ASPECT))

    def steps(self, result: Collection) -> list[float]:
        """The sides of a cell."""
        return [float(np.ptp(result.box[a])) / result.attrs["cells"][a] for a in self.axes]

    def sample(self, result: Collection, name: str, at: Sequence[Array] = ()) -> Array:
        """An image, with a row for each point of the second axis; by default at the pixels.

        It is masked where the field has no value.
        """
        field = result._field(name)
        image, medium = self._image(lambda axes: field.on_grid(*axes), at), field._medium
        if medium and field._is_masked:
            is_left_out = self.of_cells(medium, lambda places: places.inside(medium.left_out), at)
            return np.ma.masked_array(image, is_left_out)
        return image

    def by_cell(self, result: Collection, name: str) -> Array:
        """The same, with the value at each cell's centre all over that cell."""
        field = result._field(name)
        axes = [points.axis for points in field._values.points]

        def at_centres(coordinates: Sequence[Array]) -> Array:
            cells = Places.holding(axes, coordinates).indices
            return field.on_grid(*(a.centres.at(i) for a, i in zip(axes, cells, strict=True)))

        return self._image(at_centres, ())

    def of_cells(
        self, medium: Medium, read: Callable[[Places], Array], at: Sequence[Array] = ()
    ) -> Array:
        """The same, of what the cell at each point has."""
        return self._image(lambda axes: read(Places.holding(medium.axes, axes)), at)

    def _image(self, on_grid: Callable[[Sequence[Array]], Array], at: Sequence[Array]) -> Array:
        first, second = coordinates = list(at or self.coordinates)
        if self.cut:
            coordinates.insert(self.cut[0], np.array([self.cut[1]]))
        return on_grid(coordinates).reshape(len(first), len(second)).T


def plane_of(
    box: Window, window: Window | None, cut: tuple[int, float] | None, dashes: str = ""
) -> Plane:
    """From what the user asked for. `dashes` go before the names of those arguments."""
    if len(box) == 2 and cut:
        raise InputError(f"{dashes}slice: this result is 2D, so there is nothing to slice")
    if len(box) == 3:
        is_solid = window is not None and len(window) == 3
        cut = cut or (2, sum((window if window and is_solid else box)[2]) / 2)
        _require_inside(f"{dashes}slice", box, cut[0], [cut[1]])
        window = without(window, cut[0]) if is_solid else window
    return Plane(checked_window(box, window, Plane([], cut).axes, dashes), cut)


def checked_window(box: Window, window: Window | None, axes: Sequence[int], dashes: str) -> Window:
    if window is None:
        return [box[axis] for axis in axes]
    if len(window) != len(axes):
        raise InputError(
            f"{dashes}window: expected a range for each of "
            f"{', '.join(AXIS_NAMES[a] for a in axes)}; got {len(window)}"
        )
    for axis, ends in zip(axes, window, strict=True):
        _require_inside(f"{dashes}window", box, axis, ends)
    return window


def ascending_pair(key: str, given: Any) -> tuple[float, float]:
    expected = "an ascending pair of numbers, as in (0, 1)"
    ends = real_array(key, listed(key, given, expected))
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise unexpected(key, expected, given)
    return float(ends[0]), float(ends[1])


def _require_inside(key: str, box: Window, axis: int, coordinates: Sequence[float]) -> None:
    low, high = box[axis]
    if not Axis(low, high, 1).holds(np.array(coordinates)).all():
        letter, shown = AXIS_NAMES[axis], ":".join(f"{x:g}" for x in coordinates)
        raise InputError(
            f"{key}: {letter} = {shown} is outside the box, "
            f"where {letter} runs from {low:g} to {high:g}"
        )
