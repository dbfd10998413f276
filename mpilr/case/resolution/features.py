"""A part of a formula that jumps bound, and where a grid puts such a jump."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array
from mpilr.grid.axis import AXIS_NAMES, Points

# A feature whose size the grid changes by more than this share gets a note.
ALLOWED_CHANGE = 0.02


@dataclass(frozen=True)
class Feature:
    noun: str
    extent: dict[int, tuple[float, float]]  # by axis, where it does not run from wall to wall
    change: float  # of its size on the grid, relative; -1 if no point lies in it

    @property
    def place(self) -> str:
        ranges = sorted(self.extent.items())
        return ", ".join(f"{low:.6g} < {AXIS_NAMES[a]} < {high:.6g}" for a, (low, high) in ranges)


def on_grid(places: Array, points: Points, cells: Array | int) -> Array:
    """Where jumps at those places act: half way between the points on their two sides.

    The axis has that many `cells`, and its points are of the kind of the given ones.
    """
    axis, offset = points.axis, points.offset

    def coordinate(index: Array) -> Array:
        return axis.start + axis.length * (index + offset) / cells

    nearest = np.rint((places - axis.start) / axis.length * cells - offset)
    beyond = np.where(coordinate(nearest) >= places, nearest, nearest + 1)
    inside = np.clip(coordinate(beyond - 0.5), axis.start, axis.stop)
    return np.where((places <= axis.start) | (places >= axis.stop), places, inside)
