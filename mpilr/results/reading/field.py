"""A field of a result, as users see it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mpilr.arrays import Array
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES
from mpilr.indexing import require_room, split_key
from mpilr.results.reading.extrema import largest
from mpilr.results.reading.values import Values


class Field:
    """A stored or derived field. It reads only the rows that a request needs."""

    def __init__(self, name: str, values: Values) -> None:
        self.name = name
        self._values = values
        self._extremum = functools.cache(self._find_extremum)

    def __repr__(self) -> str:
        return f"<mpilr.Field {self.name!r} on {' x '.join(map(str, self.shape))} points>"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(points.count for points in self._values.points)

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """The coordinates of the points along each axis."""
        return tuple(points.coordinates() for points in self._values.points)

    def __getitem__(self, key: Any) -> Any:
        """The values at the field's own points, indexed [x, y, z] as a NumPy array would be."""
        indices, inner = split_key(key, self.shape)
        require_room([len(chosen) for chosen in indices], self._values.columns)
        return self._values.block(indices)[inner]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype=dtype)

    def at(self, *point: ArrayLike) -> Any:
        """The value at a point, or at arrays of points, by second-order interpolation."""
        coordinates = np.broadcast_arrays(*self._inside(point))
        values = self._values.at([x.ravel() for x in coordinates]).reshape(coordinates[0].shape)
        return values if values.ndim else float(values)

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on the product of one list of coordinates for each axis."""
        coordinates = [x.ravel() for x in self._inside(axes)]
        require_room([len(x) for x in coordinates], 2 * self._values.columns)
        return self._values.on_grid(coordinates)

    def line(
        self, start: Sequence[float], end: Sequence[float], points: int = 101
    ) -> tuple[Array, Array]:
        """(the coordinates, a row for each point; the values) at even steps along a segment."""
        require_room([points, 2 * len(self.shape)])
        coordinates = np.linspace(self._inside(start), self._inside(end), points)
        return coordinates, self.at(*coordinates.T)

    def integral(self) -> float:
        """The integral over the box."""
        return self._values.integral()

    def mean(self) -> float:
        return self.integral() / float(
            np.prod([points.axis.length for points in self._values.points])
        )

    def norm(self) -> float:
        """The square root of the integral of the square."""
        return self._values.norm()

    def min(self) -> float:
        """The least value at the field's own points."""
        return self._extremum(-1.0)[0]

    def max(self) -> float:
        """The greatest value at the field's own points."""
        return self._extremum(1.0)[0]

    def argmin(self) -> tuple[float, ...]:
        """The coordinates of `min()`."""
        return self._extremum(-1.0)[1]

    def argmax(self) -> tuple[float, ...]:
        """The coordinates of `max()`."""
        return self._extremum(1.0)[1]

    def _find_extremum(self, sign: float) -> tuple[float, tuple[float, ...]]:
        value, place = largest(self._values, sign)
        return sign * value, tuple(
            float(p.at(np.array(i))) for p, i in zip(self._values.points, place, strict=True)
        )

    def _inside(self, point: Sequence[ArrayLike]) -> list[Array]:
        if len(point) != len(self.shape):
            raise InputError(
                f"a point of this {len(self.shape)}D result has {len(self.shape)} coordinates, "
                f"not {len(point)}"
            )
        try:
            coordinates = [np.asarray(x, dtype=float) for x in point]
        except (TypeError, ValueError) as error:
            raise InputError(f"coordinates must be real numbers: {error}") from None
        for letter, x, points in zip(AXIS_NAMES, coordinates, self._values.points, strict=False):
            axis = points.axis
            if (outside := ~axis.holds(x)).any():
                raise InputError(
                    f"{letter} = {x[outside].flat[0]:.12g} is outside the box, "
                    f"where {letter} runs from {axis.start:.12g} to {axis.stop:.12g}"
                )
        return coordinates
