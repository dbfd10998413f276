"""What every field offers, whether it is in memory or on disk, stored or derived."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mpilr.arguments import finite_number, listed, real_array, unexpected, whole_number
from mpilr.arrays import Array
from mpilr.case.model import GivenField
from mpilr.errors import InputError, prefixed
from mpilr.fields import nonlinear
from mpilr.grid.axis import AXIS_NAMES, Coordinates, Points
from mpilr.indexing import require_room
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.values.extrema import extremum
from mpilr.values.terms import Values

if TYPE_CHECKING:
    from mpilr.fields.tucker import Tucker

Peak = tuple[float, tuple[float, ...]]
# Whole powers up to this one are repeated products.
MULTIPLIED_POWERS = 64


class FieldBase(GivenField):
    """On a field that is split over the processes, every method is collective."""

    _comm: Comm
    _values: Values
    _peaks: dict[float, Peak]  # the extrema that have been found, by sign

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(points.count for points in self._entries.points)

    def __getitem__(self, key: Any) -> Any:
        raise NotImplementedError

    def _tucker(self, comm: Comm) -> Tucker:
        """The same field as a tensor on those processes."""
        raise NotImplementedError

    def _takes(self, other: object) -> bool:
        """Whether arithmetic with `other` stays in low rank."""
        return isinstance(other, FieldBase | numbers.Real)

    @staticmethod
    def _takes_plain(other: object) -> bool:
        """Whether it is a Python number. Over a field or in a real power, NumPy's give arrays."""
        return isinstance(other, numbers.Real) and not isinstance(other, np.generic)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def coordinates(self) -> tuple[Array, ...]:
        """The coordinates of the points along each axis."""
        return Coordinates(self._values.points)

    def to_array(self) -> Array:
        """The whole dense array, on every process."""
        return self[...]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype=dtype)

    def __array_function__(
        self, function: Callable[..., Any], _types: object, args: Any, kwargs: dict[str, Any]
    ) -> Any:
        """NumPy's functions get the dense array, but for a few that can do without."""
        if len(args) == 1 and not kwargs:
            if function in (np.shape, np.ndim, np.size):
                return function(np.broadcast_to(False, self.shape))
            if function in (np.max, np.amax, np.min, np.amin):
                return self.max() if "max" in function.__name__ else self.min()
        return function(*as_arrays(args), **{k: as_arrays(v) for k, v in kwargs.items()})

    @property
    def _entries(self) -> Values:
        """The values, on any points if their own are not known."""
        return self._values

    def at(self, *point: ArrayLike) -> Any:
        """The value at a point, or at arrays of points, by second-order interpolation."""
        given = self._inside(point)
        try:
            coordinates = np.broadcast_arrays(*given)
        except ValueError:
            shapes = " and ".join(str(x.shape) for x in given)
            raise InputError(
                f"point: coordinates of the shapes {shapes} do not broadcast; "
                "on_grid takes a list for each axis"
            ) from None
        values = self._values.at([x.ravel() for x in coordinates]).reshape(coordinates[0].shape)
        return self._comm.broadcast(values if values.ndim else float(values))

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on the product of one list of coordinates for each axis."""
        coordinates = [x.ravel() for x in self._inside(axes)]
        with self._comm.together():
            require_room([len(x) for x in coordinates], 2 * self._values.columns)
        return self._comm.broadcast(self._values.on_grid(coordinates))

    def line(
        self, start: Sequence[float], end: Sequence[float], points: int = 101
    ) -> tuple[Array, Array]:
        """(the coordinates, a row for each point; the values) at even steps along a segment."""
        ends, count = (
            (self._point("start", start), self._point("end", end)),
            whole_number("points", points),
        )
        with self._comm.together(), prefixed("points"):
            require_room([count, 2 * self.ndim])
        coordinates = np.linspace(*ends, count)
        return coordinates, self.at(*coordinates.T)

    def integral(self) -> float:
        """The integral over the box."""
        return self._comm.broadcast(self._values.integral())

    def mean(self) -> float:
        """The integral over the volume of the box."""
        return self.integral() / math.prod(points.axis.length for points in self._values.points)

    def min(self) -> float:
        """The least value at the field's own points."""
        return self._peak(self._entries, -1.0)[0]

    def max(self) -> float:
        """The greatest value at the field's own points."""
        return self._peak(self._entries, 1.0)[0]

    def argmin(self) -> tuple[float, ...]:
        """The coordinates of `min()`."""
        return self._peak(self._values, -1.0)[1]

    def argmax(self) -> tuple[float, ...]:
        """The coordinates of `max()`."""
        return self._peak(self._values, 1.0)[1]

    def _peak(self, values: Values, sign: float) -> Peak:
        if sign not in self._peaks:
            with numerical_work(self._comm):
                value, place = extremum(self._comm, values, sign)
            pairs = zip(values.points, place, strict=True)
            self._peaks[sign] = value, tuple(float(p.at(np.array(i))) for p, i in pairs)
        return self._peaks[sign]

    def derivative(self, axis: str | int) -> Tucker:
        """The differences of neighbours along "x", "y" or "z", on the points between them."""
        names = list(AXIS_NAMES[: self.ndim])
        if isinstance(axis, str) and axis.lower() in names:
            axis = names.index(axis.lower())
        if not isinstance(axis, numbers.Integral) or not 0 <= axis < self.ndim:
            raise InputError(f"axis: expected one of {', '.join(names)}; got {axis!r}")
        return self._tucker(self._comm)._differenced(int(axis))

    def on(self, other: FieldBase) -> Tucker:
        """Interpolated to the points of `other`, at second order up to the walls."""
        if not isinstance(other, FieldBase):
            raise unexpected("other", "a Tucker or a Field, whose points to take", other)
        return self._tucker(self._comm)._moved(other._values.points)

    def _operands(self, other: Any) -> tuple[Tucker, Any]:
        if not isinstance(other, FieldBase):
            return self._tucker(self._comm), finite_number("a number in arithmetic", other)
        comm = max(self._comm, other._comm, key=lambda comm: comm.size)
        first = self._tucker(comm)
        return first, first if other is self else other._tucker(comm)

    def __add__(self, other: FieldBase | float) -> Tucker:
        if not self._takes(other):
            return NotImplemented
        first, second = self._operands(other)
        return first._plus(second)

    def __mul__(self, other: FieldBase | float) -> Tucker:
        if not self._takes(other):
            return NotImplemented
        first, second = self._operands(other)
        return first._times(second)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Tucker:
        return self * -1.0

    def __sub__(self, other: FieldBase | float) -> Tucker:
        return self + -other if self._takes(other) else NotImplemented

    def __rsub__(self, other: float) -> Tucker:
        return -self + other if self._takes(other) else NotImplemented

    def __truediv__(self, other: FieldBase | float) -> Tucker:
        if not self._takes(other):
            return NotImplemented
        first, second = self._operands(other)
        if isinstance(other, FieldBase):
            return first._applied(nonlinear.quotient, first, second)
        if second == 0:
            raise InputError("the divisor is zero")
        return first * (1 / second)

    def __rtruediv__(self, number: float) -> Tucker:
        if not self._takes_plain(number):
            return NotImplemented
        divisor = self._tucker(self._comm)
        return divisor._ones() * number / divisor

    def __abs__(self) -> Tucker:
        field = self._tucker(self._comm)
        return field._applied(nonlinear.magnitude, field)

    def __pow__(self, power: float) -> Tucker:
        if isinstance(power, FieldBase) or not self._takes(power):
            return NotImplemented
        if power in range(1, MULTIPLIED_POWERS + 1):
            return functools.reduce(FieldBase.__mul__, [self._tucker(self._comm)] * int(power))
        if not self._takes_plain(power):
            return NotImplemented
        base, exponent = self._tucker(self._comm), finite_number("the exponent", power)
        return base._applied(nonlinear.power, base, exponent) if exponent else base._ones()

    def __rpow__(self, base: float) -> Tucker:
        if not self._takes_plain(base):
            return NotImplemented
        exponent = self._tucker(self._comm)
        return exponent._applied(nonlinear.exponential, finite_number("the base", base), exponent)

    def _point(self, key: str, given: Sequence[float]) -> list[Array]:
        point = real_array(key, listed(key, given, f"a point of {self.ndim} coordinates"))
        if point.ndim != 1:
            raise unexpected(key, f"a point of {self.ndim} coordinates", given)
        with prefixed(key):
            return self._inside(list(point))

    def _inside(self, point: Sequence[ArrayLike]) -> list[Array]:
        if len(point) != self.ndim:
            raise InputError(
                f"a point of this {self.ndim}D field has {self.ndim} coordinates, not {len(point)}"
            )
        coordinates = [real_array(letter, x) for letter, x in zip(AXIS_NAMES, point, strict=False)]
        for letter, x, points in zip(AXIS_NAMES, coordinates, self._values.points, strict=False):
            axis = points.axis
            if (outside := ~points.reaches(x)).any():
                raise InputError(
                    f"{letter} = {x[outside].flat[0]:.12g} is outside the box, "
                    f"where {letter} runs from {axis.start:.12g} to {axis.stop:.12g}"
                )
        return coordinates


def as_arrays(item: Any) -> Any:
    if isinstance(item, list | tuple):
        return (list if isinstance(item, list) else tuple)(map(as_arrays, item))
    return np.asarray(item) if isinstance(item, FieldBase) else item


def described(points: Sequence[Points]) -> str:
    """Such as "65 x 64 points (x nodes, y centres) in [0, 2] x [0, 1]"."""
    kinds = ", ".join(f"{a} {line.kind}" for a, line in zip(AXIS_NAMES, points, strict=False))
    box = " x ".join(f"[{line.axis.start:g}, {line.axis.stop:g}]" for line in points)
    return f"{' x '.join(str(line.count) for line in points)} points ({kinds}) in {box}"
