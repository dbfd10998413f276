"""Fields that jump at the surfaces in a medium, and are never interpolated across one."""

from __future__ import annotations

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from mpilr.arrays import Array, Indices, replaced, spans
from mpilr.values.cells import Cells, Runs
from mpilr.values.factors import Factor
from mpilr.values.medium import Medium, numbered
from mpilr.values.places import ON_SURFACE, Corner, Corners, Places
from mpilr.values.terms import Magnitude, Pointwise, TermSum

# Neighbours whose conductivities differ by more than this factor are different materials.
JUMP = 1.5
# Points that are interpolated at a time; each has up to eight corners.
INTERPOLATED_POINTS = 2**16


class InCells(Pointwise):
    """Each cell has a value of its own, even where the field's points are the faces between."""

    # Whether the cells that are left out of the solution have no value of it either.
    leaves_out = True

    def __init__(self, source: TermSum, medium: Medium) -> None:
        self.source, self.medium = source, medium

    @abstractmethod
    def in_cells(self, places: Places) -> Array: ...

    @abstractmethod
    def between(self, coordinates: Sequence[Array], is_list: bool) -> Array:
        """At a list of points, or on a product of coordinates."""

    def runs(self, cells: Cells) -> Runs:
        """Those within which `in_cells` may work on means."""
        return cells.graded_runs()

    @property
    def centred(self) -> InCells:
        """The same field, with the cells' centres for its points."""
        return self

    @property
    def is_dense(self) -> bool:
        maps = [self.source, *self.medium.materials]
        return any(isinstance(part, TermSum) and part.is_dense for part in maps)

    def block(self, indices: Sequence[Indices]) -> Array:
        return self.in_cells(Places(tuple(indices)))

    def on_grid(self, coordinates: Sequence[Array]) -> Array:
        return self.between(coordinates, False)

    def at(self, coordinates: Sequence[Array]) -> Array:
        return self.between(coordinates, True)

    def integral(self) -> float:
        return Cells(self.medium).integral(self.in_cells, self.runs)

    def norm(self) -> float:
        cells = Cells(self.medium)
        return math.sqrt(cells.integral(lambda p: self.in_cells(p) ** 2, Cells.graded_runs))


class Stored(InCells):
    """Like `u`, it jumps only at cells that are left out, and across a contact resistance."""

    def in_cells(self, places: Places) -> Array:
        return places.read(self.source)

    def runs(self, cells: Cells) -> Runs:
        return cells.widest_runs()

    def between(self, coordinates: Sequence[Array], is_list: bool) -> Array:
        medium = self.medium
        if medium.left_out is None and not medium.coated:
            return self.source.at(coordinates) if is_list else self.source.on_grid(coordinates)
        if is_list:
            return self._among_centres(coordinates, True)
        return on_product(medium, coordinates, self._among_centres, self.source.on_grid)

    def _among_centres(self, coordinates: Sequence[Array], is_list: bool = False) -> Array:
        corners = Corners(self.medium.axes, coordinates, is_list)
        values = self.in_cells(corners.places)
        return interpolated(self.medium, corners, lambda corner: values[corner.key])


class Moving(InCells):
    """A velocity, or what follows from it. It is zero in a solid, and counts there too."""

    leaves_out = False

    def __init__(self, values: TermSum | Magnitude, medium: Medium) -> None:
        centres = [axis.centres for axis in medium.axes]
        parts = values.components if isinstance(values, Magnitude) else [values]
        self._parts = [TermSum([term.moved(centres) for term in part.terms]) for part in parts]
        super().__init__(TermSum([term for part in self._parts for term in part.terms]), medium)
        self._values = values

    def in_cells(self, places: Places) -> Array:
        first, *others = map(places.read, self._parts)
        return functools.reduce(np.hypot, others, first)

    def runs(self, cells: Cells) -> Runs:
        return cells.widest_runs() if len(self._parts) == 1 else cells.graded_runs()

    def between(self, coordinates: Sequence[Array], is_list: bool) -> Array:
        return self._values.at(coordinates) if is_list else self._values.on_grid(coordinates)


class Material(InCells):
    """The conductivity along an `axis`; with none, the mean over the axes."""

    leaves_out = False

    def __init__(self, u: TermSum, medium: Medium, axis: int | None) -> None:
        super().__init__(u, medium)
        self._axis = axis
        if axis is not None or medium.is_isotropic:
            self.exact = medium.conductivity[axis or 0]

    def in_cells(self, places: Places) -> Array:
        if self._axis is None:
            return self.medium.mean_conductivity(places)
        return places.read(self.medium.conductivity[self._axis])

    def runs(self, cells: Cells) -> Runs:
        return cells.surface_runs()

    def factors(self, axis: int) -> list[Factor]:
        parts = [part for part in self.medium.conductivity if isinstance(part, TermSum)]
        return [factor for part in parts or [self.source] for factor in part.factors(axis)]

    def between(self, coordinates: Sequence[Array], is_list: bool) -> Array:
        return self.in_cells(Places.holding(self.medium.axes, coordinates, is_list))


def on_product(
    medium: Medium,
    coordinates: Sequence[Array],
    anywhere: Callable[[Sequence[Array]], Array],
    inside: Callable[[Sequence[Array]], Array],
) -> Array:
    """Values on a product of coordinates. `inside` is quick, but right only away from surfaces."""
    chosen = [np.arange(len(x)) for x in coordinates]
    if not medium.is_blocks:
        result, slabs = np.empty([len(x) for x in coordinates]), [chosen]
    else:
        result, slabs = inside(coordinates), []
        for axis, cells in enumerate(Places.holding(medium.axes, coordinates).indices):
            is_near = np.isin(cells, medium.cuts[axis][:, None] + np.arange(-2, 2))
            slabs.append([*replaced(chosen, axis, np.flatnonzero(is_near))])
            chosen[axis] = np.flatnonzero(~is_near)
    for slab in slabs:
        if not (count := math.prod(map(len, slab))):
            continue
        longest = int(np.argmax(list(map(len, slab))))
        step = max(1, INTERPOLATED_POINTS * len(slab[longest]) // count)
        for rows in spans(len(slab[longest]), step):
            part = replaced(slab, longest, slab[longest][rows])
            result[np.ix_(*part)] = anywhere([x[i] for x, i in zip(coordinates, part, strict=True)])
    return result


def interpolated(
    medium: Medium,
    corners: Corners,
    value: Callable[[Corner], Array],
    slope_axis: int | None = None,
) -> Array:
    """Linear among the centres that no surface parts from the cell that holds the point.

    A slope has its `slope_axis`, along which that cell alone counts. It also jumps at held regions,
    and between materials.
    """
    places, is_slope = corners.places, slope_axis is not None
    kinds = numbered(places, [*medium.coated, *medium.held] if is_slope else medium.coated)
    kinds[places.inside(medium.left_out)] = -1
    conductivity = medium.mean_conductivity(places) if is_slope else np.ones(places.shape)
    # A point on a surface goes to the side that was solved for, or else to the upper one.
    claims = np.where(medium.is_solved(places), 1 + 100 * ON_SURFACE, 1.0)
    best = own_kind = own_conductivity = own_side = np.array(-np.inf)
    for corner in corners:
        claim = corner.weight * claims[corner.key] * (1 + 4 * ON_SURFACE * sum(corner.sides))
        is_own, best = claim > best, np.maximum(claim, best)
        own_kind = np.where(is_own, kinds[corner.key], own_kind)
        own_conductivity = np.where(is_own, conductivity[corner.key], own_conductivity)
        own_side = np.where(is_own, corner.sides[slope_axis or 0], own_side)

    # Beside a wall some weights are negative, and with corners missing their sum might vanish.
    whole, clipped = np.zeros((2, 2, *best.shape))
    is_parted = np.zeros(best.shape, bool)
    for corner in corners:
        weight, entries, other = corner.weight, value(corner), conductivity[corner.key]
        if slope_axis is not None:
            weight = np.where(own_side == corner.sides[slope_axis], weight, 0.0)
        is_joined = kinds[corner.key] == own_kind
        is_joined &= (other <= JUMP * own_conductivity) & (own_conductivity <= JUMP * other)
        is_parted |= ~is_joined & (weight != 0)
        for sums, share in ((whole, weight), (clipped, np.where(is_joined, weight.clip(0), 0.0))):
            sums[0] += share * entries
            sums[1] += share
    total, weight = np.where(is_parted, clipped, whole)
    return total / weight
