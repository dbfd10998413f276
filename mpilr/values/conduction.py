"""The gradient and the heat flux in a medium, as the scheme has them.

Two cells are joined by their half-cell resistances and any contact, in series. The flux is the
difference over that sum, and each cell's own slope takes its share of the difference.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.grid.axis import AXIS_NAMES, face_name
from mpilr.values.cells import Cells, Runs
from mpilr.values.faces import Faces
from mpilr.values.in_cells import InCells, Material, interpolated, on_product
from mpilr.values.medium import Medium, numbered
from mpilr.values.places import Corner, Corners, Places
from mpilr.values.terms import TermSum, Values


def medium_fields(
    faces: Faces, medium: Medium, gradient_name: str, is_temperature: bool
) -> dict[str, Callable[[], Values]]:
    """Those that a medium adds to a scalar's derived fields, or replaces."""
    fields: dict[str, Callable[[], Values]] = {}
    if medium.is_divided:
        fields |= _vector(gradient_name, _Gradient, faces, medium)
    if is_temperature or medium.is_divided or not medium.is_uniform:
        fields |= _vector("heat_flux", _HeatFlux, faces, medium)
    if not medium.is_uniform:
        material = functools.partial(Material, TermSum([faces.u]), medium)
        if not medium.is_isotropic:
            for axis, letter in enumerate(AXIS_NAMES[: len(medium.axes)]):
                fields[f"conductivity_{letter}"] = functools.partial(material, axis)
        fields["conductivity"] = functools.partial(material, None)
    return fields


def _vector(
    name: str, kind: type[_Component], faces: Faces, medium: Medium
) -> dict[str, Callable[[], Values]]:
    def part(axis: int) -> _Component:
        return kind(faces.gradient(axis), medium, axis)

    axes = range(len(medium.axes))
    parts = {f"{name}_{AXIS_NAMES[axis]}": functools.partial(part, axis) for axis in axes}
    return {**parts, name: lambda: _Length(list(map(part, axes)))}


class _Link:
    """The faces across an axis at `nodes`, each between the cells on its two sides.

    A wall has its one cell on both sides. Resistances are those of unit area.
    """

    def __init__(self, medium: Medium, slope: TermSum, axis: int, nodes: Places) -> None:
        line, index = medium.axes[axis], nodes.indices[axis]
        pair = [index - 1, index]
        sides = [
            nodes.moved(axis, i % line.cells if line.periodic else i.clip(0, line.cells - 1))
            for i in pair
        ]
        self.step, self.slope = line.step, nodes.read(slope)
        self.is_out = [side.inside(medium.left_out) for side in sides]
        self.holder = [numbered(side, medium.held) for side in sides]
        self.halves = []
        for side, is_out, holder in zip(sides, self.is_out, self.holder, strict=True):
            conductivity = np.where(is_out, 0.0, side.read(medium.conductivity[axis]))
            half = _quotient(line.step / 2, conductivity, np.inf)
            self.halves.append(np.where(holder > 0, 0.0, half))
        for number, region in enumerate(medium.held, 1):
            for own, sign in ((0, -1), (1, 1)):
                if rise := region.surface.get(face_name(axis, 1 - own)):
                    is_surface = (self.holder[own] == number) & ~self.is_inside_held
                    self.slope += np.where(is_surface, sign * sides[own].read(rise) / line.step, 0)
        self.resistance = self.halves[0] + self.halves[1]
        for region in medium.coated:
            below, above = (side.inside(region.cells) for side in sides)
            contact = np.where(below, *(side.read(region.surface["contact"]) for side in sides))
            self.resistance += np.where(below != above, contact, 0.0)

    @property
    def flux(self) -> Array:
        return _quotient(-self.slope * self.step, self.resistance, 0.0) + 0.0  # Never minus zero.

    def own_slope(self, side: int) -> Array:
        """In the cell on that side. A held cell has one only toward another of its region."""
        own, other = self.halves[side], self.halves[1 - side]
        is_finite = np.isfinite(own)
        share = _quotient(2 * np.where(is_finite, own, 0.0), self.resistance, 0.0)
        # What does not conduct along this axis takes the whole difference, or half of it.
        share = np.where(is_finite, share, np.where(np.isfinite(other), 2.0, 1.0))
        share = np.where(self.is_inside_held, 1.0, share)
        return np.where(self.is_out[0] | self.is_out[1], 0.0, share * self.slope)

    @property
    def is_inside_held(self) -> Array:
        return (self.holder[0] > 0) & (self.holder[0] == self.holder[1])


def _quotient(top: Array | float, bottom: Array, otherwise: float) -> Array:
    return np.divide(top, bottom, out=np.full(bottom.shape, otherwise), where=bottom > 0)


class _Component(InCells):
    """On the faces across its axis. Its `source` is the plain difference of `u` there."""

    def __init__(self, slope: TermSum, medium: Medium, axis: int) -> None:
        super().__init__(slope, medium)
        self._axis = axis

    def _on_faces(self, link: _Link) -> Array:
        raise NotImplementedError

    def _from_inside(self, low: _Link, high: _Link) -> tuple[Array, Array]:
        """What the cells between two links have at each."""
        raise NotImplementedError

    def _per_slope(self, cells: Places) -> Array:
        """What multiplies the plain difference, where the medium is uniform."""
        raise NotImplementedError

    def _link(self, nodes: Places) -> _Link:
        return _Link(self.medium, self.source, self._axis, nodes)

    def _ends(self, cells: Places) -> tuple[Array, Array]:
        above = (cells.indices[self._axis] + 1) % self.points[self._axis].count
        return self._from_inside(self._link(cells), self._link(cells.moved(self._axis, above)))

    def block(self, indices: Sequence[Indices]) -> Array:
        return self._on_faces(self._link(Places(tuple(indices))))

    def in_cells(self, places: Places) -> Array:
        low, high = self._ends(places)
        return (low + high) / 2

    def runs(self, cells: Cells) -> Runs:
        return cells.surface_runs()

    @functools.cached_property
    def centred(self) -> InCells:
        return _Centred(self)

    def between(self, coordinates: Sequence[Array], is_list: bool) -> Array:
        if is_list:
            return self._among_faces(coordinates, True)
        return on_product(self.medium, coordinates, self._among_faces, self._inside_blocks)

    def _inside_blocks(self, coordinates: Sequence[Array]) -> Array:
        cells = Places.holding(self.medium.axes, coordinates)
        return self._per_slope(cells) * self.source.on_grid(coordinates) + 0.0

    def _among_faces(self, coordinates: Sequence[Array], is_list: bool = False) -> Array:
        corners, axis = Corners(self.medium.axes, coordinates, is_list), self._axis
        low, high = self._ends(corners.places)

        def value(corner: Corner) -> Array:
            way = corners.fractions[axis] - corner.sides[axis] + 0.5
            return (1 - way) * low[corner.key] + way * high[corner.key]

        return interpolated(self.medium, corners, value, axis)


class _HeatFlux(_Component):
    def _on_faces(self, link: _Link) -> Array:
        return link.flux

    def _per_slope(self, cells: Places) -> Array:
        conductivity = cells.read(self.medium.conductivity[self._axis])
        return np.where(self.medium.is_solved(cells), -conductivity, 0.0)

    def _from_inside(self, low: _Link, high: _Link) -> tuple[Array, Array]:
        is_held = low.holder[1] > 0  # The equation says nothing of the paths inside.
        return np.where(is_held, 0.0, low.flux), np.where(is_held, 0.0, high.flux)


class _Gradient(_Component):
    def __init__(self, slope: TermSum, medium: Medium, axis: int) -> None:
        super().__init__(slope, medium, axis)
        if medium.left_out is None and not (medium.held or medium.coated):
            self.exact = slope

    def _on_faces(self, link: _Link) -> Array:
        """The mean of the two sides; on a held surface, the free one."""
        total = link.own_slope(0) + link.own_slope(1)
        return np.where((link.holder[0] > 0) != (link.holder[1] > 0), total, total / 2)

    def _per_slope(self, cells: Places) -> Array:
        return np.where(cells.inside(self.medium.left_out), 0.0, 1.0)

    def _from_inside(self, low: _Link, high: _Link) -> tuple[Array, Array]:
        below, above, is_held = low.own_slope(1), high.own_slope(0), low.holder[1] > 0
        return (
            np.where(is_held & ~low.is_inside_held, above, below),
            np.where(is_held & ~high.is_inside_held, below, above),
        )


def _on_centres(parts: Sequence[InCells]) -> TermSum:
    centres = [axis.centres for axis in parts[0].medium.axes]
    return TermSum([term.moved(centres) for part in parts for term in part.source.terms])


class _Centred(InCells):
    def __init__(self, component: _Component) -> None:
        super().__init__(_on_centres([component]), component.medium)
        self._component = component

    def in_cells(self, places: Places) -> Array:
        return self._component.in_cells(places)

    def between(self, coordinates: Sequence[Array], is_list: bool) -> Array:
        return self._component.between(coordinates, is_list)


class _Length(InCells):
    def __init__(self, components: Sequence[_Component]) -> None:
        super().__init__(_on_centres(components), components[0].medium)
        self._components = components

    def in_cells(self, places: Places) -> Array:
        return functools.reduce(np.hypot, (part.in_cells(places) for part in self._components))

    def between(self, coordinates: Sequence[Array], is_list: bool) -> Array:
        parts = (part.between(coordinates, is_list) for part in self._components)
        return functools.reduce(np.hypot, parts)
