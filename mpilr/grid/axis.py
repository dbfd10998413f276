"""An axis of the box, and the points on it where a field can live."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mpilr.arrays import Array, Indices

AXIS_NAMES, COMPONENTS = "xyz", "uvw"
# Coordinates this far outside the box, as a fraction of its size, count as on its face.
SLACK = 1e-12


@dataclass(frozen=True)
class Axis:
    start: float
    stop: float
    cells: int
    periodic: bool = False

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def step(self) -> float:
        return self.length / self.cells

    @property
    def centres(self) -> Points:
        return Points(self, 0.5, self.cells)

    @property
    def nodes(self) -> Points:
        return Points(self, 0.0, self.cells + (not self.periodic))

    def face(self, side: int) -> Points:
        """The single point at the low (0) or high (1) end."""
        return Points(self, float(side * self.cells), 1)

    def holds(self, coordinates: Array) -> Array:
        slack = SLACK * max(abs(self.start), abs(self.stop))
        return (coordinates >= self.start - slack) & (coordinates <= self.stop + slack)


@dataclass(frozen=True)
class Points:
    """`count` points one cell apart, the first of them `offset` cells from the start."""

    axis: Axis
    offset: float
    count: int
    skipped: tuple[bool, bool] = (False, False)  # the ends whose node is moved one cell inward
    is_guess: bool = field(default=False, compare=False)  # whether the axis is only inferred

    @property
    def kind(self) -> str:
        return "inner " * (self.offset > 0.5) + ("centres" if self.offset % 1 else "nodes")

    @property
    def between(self) -> Points:
        """Where the differences of neighbours lie."""
        if self.axis.periodic:
            return replace(self, offset=0.5 - self.offset)
        return replace(self, offset=self.offset + 0.5, count=self.count - 1)

    def differences(self, columns: Array) -> Array:
        """Of neighbours, over their distance."""
        if self.axis.periodic:
            columns = np.vstack([columns[-1:], columns] if self.offset else [columns, columns[:1]])
        return np.diff(columns, axis=0) / self.axis.step

    def matches(self, other: Points) -> bool:
        """Whether they lie in the same places, to round-off."""
        if self == other or self.count != other.count:
            return self == other
        mine, theirs = self.coordinates(), other.coordinates()
        slack = 1e-9 * abs(self.axis.step) + 1e-14 * np.abs(mine).max()
        return bool(np.abs(mine - theirs).max() <= slack)

    def reaches(self, coordinates: Array) -> Array:
        """Whether they lie in the box; if that is a guess, within a cell of it."""
        axis, margin = self.axis, self.axis.step * self.is_guess
        return replace(axis, start=axis.start - margin, stop=axis.stop + margin).holds(coordinates)

    @property
    def has_walls(self) -> bool:
        """Whether the first and last points are boundary nodes."""
        return self.count > self.axis.cells

    def at(self, indices: Indices) -> Array:
        axis = self.axis
        if any(self.skipped):
            indices = np.clip(indices, int(self.skipped[0]), self.count - 1 - self.skipped[1])
        cells = indices + self.offset
        return np.where(
            cells == axis.cells, axis.stop, axis.start + axis.length * cells / axis.cells
        )

    def coordinates(self) -> Array:
        return self.at(np.arange(self.count))

    def weights(self, indices: Indices) -> Array:
        """Quadrature weights: the midpoint rule on centres, the trapezoidal rule on nodes."""
        ends = np.add(indices == 0, indices == self.count - 1, dtype=float)
        return (1 + ends * (self.offset - 0.5) * (not self.axis.periodic)) * self.axis.step

    def position(self, coordinates: Array) -> Array:
        """Fractional indices, made whole where they are so but for round-off."""
        axis = self.axis
        position = (coordinates - axis.start) / axis.length * axis.cells - self.offset
        noise = 4 * np.finfo(float).eps * max(abs(axis.start), abs(axis.stop)) / axis.step
        return np.where(np.abs(position - np.rint(position)) <= noise, np.rint(position), position)

    def bracket(self, coordinates: Array) -> tuple[Indices, Indices, Array]:
        """(lower, upper, weight of upper) for linear interpolation, which extends to the walls."""
        position = self.position(coordinates)
        lower = np.floor(position).astype(int)
        if self.axis.periodic:
            return lower % self.count, (lower + 1) % self.count, position - lower
        lower = np.clip(lower, 0, max(self.count - 2, 0))
        return lower, lower + (self.count > 1), position - lower

    def interpolate(self, rows: Callable[[Indices], Array], coordinates: Array) -> Array:
        """Rows of a factor on these points, at any coordinates in the box."""
        lower, upper, weight = self.bracket(coordinates)
        below, above = np.split(rows(np.concatenate([lower, upper])), 2)
        return (1 - weight)[:, None] * below + weight[:, None] * above


class Coordinates(tuple[Array, ...]):
    """Those along each axis. They remember their `points`, for a field that is built on them."""

    points: tuple[Points, ...]

    def __new__(cls, points: Sequence[Points]) -> Coordinates:
        self = super().__new__(cls, (line.coordinates() for line in points))
        self.points = tuple(points)
        return self

    def __getnewargs__(self) -> tuple[tuple[Points, ...]]:
        return (self.points,)


def described_place(points: Sequence[Points], indices: Sequence[int]) -> str:
    """Such as "x = 0.5, y = 0.25"."""
    places = zip(AXIS_NAMES, points, indices, strict=False)
    return ", ".join(f"{letter} = {line.at(np.array(i)):.9g}" for letter, line, i in places)


def face_name(axis: int, side: int) -> str:
    return AXIS_NAMES[axis] + ("min", "max")[side]


def faces_of(ndim: int) -> dict[str, tuple[int, int]]:
    """The (axis, side) of each face, by name."""
    return {face_name(axis, side): (axis, side) for axis in range(ndim) for side in (0, 1)}
