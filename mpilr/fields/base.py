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
from mpilr.case.value import GivenField
from mpilr.errors import InputError, prefixed
from mpilr.fields import nonlinear
from mpilr.grid.axis import AXIS_NAMES, Coordinates, Points
from mpilr.indexing import require_room
from mpilr.parallel.comm import Comm
from mpilr.parallel.launch import numerical_work
from mpilr.spelling import shown
from mpilr.values.cells import Cells, cells_of
from mpilr.values.extrema import extremum
from mpilr.values.in_cells import InCells, Moving, Stored
from mpilr.values.medium import NO_REGIONS, Medium
from mpilr.values.terms import Magnitude, Pointwise, Values

if TYPE_CHECKING:
    from mpilr.fields.tucker import Tucker

Peak = tuple[float, tuple[float, ...]]
Peaks = dict[tuple[float, str | None], Peak]  # that have been found, by sign and region
# Whole powers up to this one are repeated products.
MULTIPLIED_POWERS = 64


class FieldBase(GivenField):
    """On a field that is split over the processes, every method is collective."""

    _comm: Comm
    _values: Values
    _peaks: Peaks
    _medium: Medium | None = None  # whose regions and surfaces it knows
    _is_scalar = True  # or a pressure, so that it has no value in the cells that are left out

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
        values = self._interpolant.at([x.ravel() for x in coordinates])
        values = values.reshape(coordinates[0].shape)
        return self._comm.broadcast(values if values.ndim else float(values))

    def on_grid(self, *axes: ArrayLike) -> Array:
        """The values on the product of one list of coordinates for each axis."""
        coordinates = [x.ravel() for x in self._inside(axes)]
        with self._comm.together():
            require_room([len(x) for x in coordinates], 2 * self._values.columns)
        return self._comm.broadcast(self._interpolant.on_grid(coordinates))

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

    def integral(self, region: str | None = None) -> float:
        """The integral over the box, or over a region's cells."""
        if region is None and not self._is_masked:
            return self._box_integral()
        cells, values = self._cells(region), self._in_cells
        with numerical_work(self._comm):
            return self._comm.broadcast(cells.integral(values.in_cells, values.runs))

    def _box_integral(self) -> float:
        return self._comm.broadcast(self._values.integral())

    def mean(self, region: str | None = None) -> float:
        """The integral over the volume, without the cells that are left out."""
        if region is None and not self._is_masked:
            return self.integral() / math.prod(p.axis.length for p in self._values.points)
        return self.integral(region) / self._some_cells(region).volume

    def min(self, region: str | None = None) -> float:
        """The least value at the field's own points, or in a region's cells."""
        return self._peak(self._entries, -1.0, region)[0]

    def max(self, region: str | None = None) -> float:
        """The greatest value at the field's own points, or in a region's cells."""
        return self._peak(self._entries, 1.0, region)[0]

    def argmin(self, region: str | None = None) -> tuple[float, ...]:
        """The coordinates of `min(region)`."""
        return self._peak(self._values, -1.0, region)[1]

    def argmax(self, region: str | None = None) -> tuple[float, ...]:
        """The coordinates of `max(region)`."""
        return self._peak(self._values, 1.0, region)[1]

    def _peak(self, values: Values, sign: float, region: str | None) -> Peak:
        find: Callable[[Comm, Values, float], tuple[float, tuple[int, ...]]] = extremum
        medium = self._medium
        if region is not None or self._is_masked:
            find, values = self._some_cells(region).extremum, self._in_cells.centred
        elif medium and (medium.regions or isinstance(values, InCells)):
            find = self._cells(None).extremum  # It looks at the surfaces.
        if (sign, region) not in self._peaks:
            with numerical_work(self._comm):
                value, place = find(self._comm, values, sign)
            pairs = zip(values.points, place, strict=True)
            self._peaks[sign, region] = value, tuple(float(p.at(np.array(i))) for p, i in pairs)
        return self._peaks[sign, region]

    @property
    def _in_cells(self) -> InCells:
        values = self._values
        if isinstance(values, InCells):
            return values
        assert self._medium and not isinstance(values, Pointwise)
        if isinstance(values, Magnitude) or not self._is_scalar:
            return Moving(values, self._medium)
        return Stored(values, self._medium)

    @property
    def _interpolant(self) -> Values:
        return self._in_cells if self._medium and self._medium.is_divided else self._values

    @property
    def _is_masked(self) -> bool:
        """Whether some cells are left out of its means and extrema."""
        return bool(self._medium and self._medium.left_out) and self._in_cells.leaves_out

    def _cells(self, region: str | None) -> Cells:
        if self._medium is None:
            raise InputError(f"unknown region {shown(region)}: {NO_REGIONS}")
        name = None if region is None else self._medium.region_name(region)
        return cells_of(self._medium, name, self._is_masked)

    def _some_cells(self, region: str | None) -> Cells:
        cells = self._cells(region)
        if not cells.count:
            where = "the box" if region is None else f"region {region!r}"
            raise InputError(
                f"{where} has no mean and no extrema: all its cells are insulators, "
                "or pores that nothing holds"
            )
        return cells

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
