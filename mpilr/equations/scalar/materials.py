"""Lays the regions of a case over its top-level materials. All is collective."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.formulas.expression import Node
from mpilr.case.medium import NO_REGION, Medium
from mpilr.case.model import ZERO, Case, Region, Value
from mpilr.case.sampling.confinement import confined
from mpilr.case.sampling.data import Data, refuse_overflow
from mpilr.case.sampling.pieces import on_whole_grid, piecewise
from mpilr.case.sampling.sampler import Sampler
from mpilr.equations.scalar.maps import Maps
from mpilr.errors import GaveUp, InputError
from mpilr.grid.axis import Points, described_place
from mpilr.grid.line import End, Line
from mpilr.grid.space import Space
from mpilr.operators.coefficients import Coefficient, checked, sampled
from mpilr.parallel.comm import Comm
from mpilr.tensor.piecewise import Map, Mask, Piecewise
from mpilr.tensor.slabs import Slabs

ENDS = {"dirichlet": End.DIRICHLET, "periodic": End.PERIODIC}
# A field with more values than this, whose intervals are mostly one cell, is graded and not blocks.
MOST_MATERIALS = 64


def transport_space(comm: Comm, case: Case) -> Space:
    """Its Laplacian is no stiffer than the equation's: a Robin wall counts as insulated."""
    lines = (
        Line(axis, (ENDS.get(low.kind, End.NEUMANN), ENDS.get(high.kind, End.NEUMANN)))
        for axis, (low, high) in zip(case.axes, case.boundaries, strict=True)
    )
    return Space(comm, tuple(lines))


def sample_medium(case: Case, sampler: Sampler) -> Medium:
    """Raises `GaveUp` if it takes the whole grid, and the sampler's settings are not for that."""
    return case.blocks or Materials(case, sampler).medium()


def block_medium(comm: Comm, case: Case) -> Medium | None:
    """That of a scalar's case, if it proves to be made of blocks."""
    notes: list[str] = []
    sampler = Sampler(comm, replace(case.solver, method=case.equation.methods[0]), notes.append)
    try:
        medium = _Blocks(case, sampler).medium()
    except GaveUp:
        return None
    return replace(medium, notes=tuple(notes))


def block_transfers(comm: Comm, case: Case) -> dict[tuple[int, int], Map]:
    """As such a medium has them. Raises `GaveUp` unless they are made of blocks."""
    return _Blocks(case, Sampler(comm, case.solver, lambda _: None))._transfers()


class Materials:
    """Samples each value once."""

    def __init__(self, case: Case, sampler: Sampler) -> None:
        self.case, self.sampler, self.comm = case, sampler, sampler.comm
        self.space = transport_space(self.comm, case)
        self.maps = Maps(self.comm, sampler.settings.is_whole_grid)
        self._found: dict[str, Map] = {}
        self._sampled: dict[str, Coefficient] = {}  # by key, those that are not piecewise

    def medium(self) -> Medium:
        case, regions = self.case, self.case.regions
        shapes = list(map(self._shape, regions))
        owner: Mask = Piecewise.uniform(case.cells, NO_REGION)
        for place, (region, shape) in enumerate(zip(regions, shapes, strict=True)):
            if region.materials:
                owner = self.maps.mask(functools.partial(_taken, place), owner, shape)

        cells = {
            r.name: self._cells(place, shapes[place], owner) for place, r in enumerate(regions)
        }

        def overlaid(values: Sequence[Value | None], top: Value) -> Map:
            pairs = zip(values, cells.values(), strict=True)
            own = [value and confined(value, case.axes, inside) for value, inside in pairs]
            return self._overlaid(owner, own, top)

        def along(axis: int) -> Map:
            own = [region.conductivity[axis] if region.conductivity else None for region in regions]
            return overlaid(own, case.coefficient("conductivity", axis))

        axes = range(case.ndim)
        conductivity = (along(0),) * case.ndim if self._is_isotropic else tuple(map(along, axes))
        held = [place for place, region in enumerate(regions) if region.held]
        capacity: Map = Piecewise.uniform(case.cells, 1.0)
        if case.time or case.velocity:  # Nothing else feels it.
            capacity = overlaid([r.capacity for r in regions], case.coefficient("capacity"))
        return Medium(
            conductivity=conductivity,
            shift=overlaid([r.shift for r in regions], case.coefficient("shift")),
            capacity=capacity,
            contact=overlaid([r.contact for r in regions], ZERO),
            owner=owner,
            held=self.maps.mask(lambda places: np.isin(places, held), owner),
            cells=cells,
            transfers=self._transfers(),
        )

    def coefficient(self, field: Map, name: str, key: str) -> Coefficient:
        """One of the medium's fields, which holds the material `name`, with its range and error."""
        own = [found for key, found in self._sampled.items() if name in key.rpartition(".")[2]]
        if same := [found for found in own if found.term is field]:
            return same[0]
        if isinstance(field, Piecewise):
            term = self.maps.term(field) if self.case.blocks else self.maps.compact(field)
            least, most = float(field.values.min()), float(field.values.max())
            return Coefficient(key, term, least, most, error=0.0)
        found = checked(Data(Value(key, field), self.space.points), field, is_signed=False)
        return replace(found, error=sum(part.error for part in own))

    def conductivities(self, medium: Medium) -> list[Coefficient]:
        """Along each axis; one object if they are all alike."""
        found: dict[int, Coefficient] = {}
        for axis, field in enumerate(medium.conductivity):
            if id(field) not in found:
                key = self.case.coefficient("conductivity", axis).key
                found[id(field)] = self.coefficient(field, "conductivity", key)
        return [found[id(field)] for field in medium.conductivity]

    @property
    def _is_isotropic(self) -> bool:
        top = [self.case.coefficient("conductivity", axis) for axis in range(self.case.ndim)]
        lists = [top, *(region.conductivity for region in self.case.regions)]
        return all(len({value.key for value in values}) <= 1 for values in lists)

    def _shape(self, region: Region) -> Mask:
        def is_inside(values: Array) -> Array:
            return (values != 0 if region.label is None else values == region.label).astype(float)

        comm, points, note = self.comm, self.space.points, self.sampler.note
        if found := piecewise(comm, region.shape, points, note, is_inside):
            return found
        if not self.maps.is_whole_grid:
            raise GaveUp("its shape is not made of blocks", region.shape.key)
        whole = on_whole_grid(comm, region.shape, points, note)
        return replace(whole, values=is_inside(whole.values))

    def _cells(self, place: int, shape: Mask, owner: Mask) -> Mask:
        cells = self.maps.mask(
            lambda inside, owners: (inside > 0) & (owners <= place), shape, owner
        )
        if self.maps.total(cells):
            return cells
        region = self.case.regions[place]
        if self.maps.total(shape):
            cause = "later regions take all its cells; put it after them"
        else:
            cause = _why_empty(self.case, region)
        raise InputError(f"regions.{region.name}: this region holds no cell: {cause}")

    def _overlaid(self, owner: Mask, own: Sequence[Value | None], top: Value) -> Map:
        """Each region's own value in the cells that it owns, and else that of the top level."""
        # NaN stands for a value that is not a number of the region's own. NO_REGION picks the last.
        numbers = np.array([*(constant_of(value) for value in own), math.nan])

        def with_numbers(owners: Array, others: Array) -> Array:
            picked = numbers[np.rint(owners).astype(int)]
            return np.where(np.isnan(picked), others, picked)

        field = self._material(top)
        if not np.isnan(numbers).all():
            field = self.maps.apply(with_numbers, owner, field)
        for place, value in enumerate(own):
            if value and math.isnan(numbers[place]):
                pick = functools.partial(_picked, place)
                field = self.maps.apply(pick, owner, self._material(value), field)
        return field

    def _material(self, value: Value) -> Map:
        if value.key not in self._found:
            found = self._pieces(value, self.space.points)
            self._found[value.key] = found or self._graded(value)
        return self._found[value.key]

    def _pieces(self, value: Value, points: Sequence[Points]) -> Piecewise | None:
        if not math.isnan(level := constant_of(value)):
            found: Piecewise | None = Piecewise.uniform([line.count for line in points], level)
        elif self._looks_for_blocks:
            found = piecewise(self.comm, value, points, self.sampler.note)
        else:
            return None
        if not found or _is_graded(found):
            return None
        if (least := found.values.min()) < 0:
            boxes = np.unravel_index(found.values.argmin(), found.values.shape)
            place = described_place(points, [c[i] for c, i in zip(found.cuts, boxes, strict=True)])
            raise InputError(f"{value.key}: must not be negative, but is {least:.6g} at {place}")
        if not (found.values.any() or value.is_zero or 1 in found.shape):
            self.sampler.note(
                f"{value.key} is zero at every cell's centre; a thinner shape has no effect"
            )
        return found

    @property
    def _looks_for_blocks(self) -> bool:
        """With no regions, the plan has looked already."""
        return bool(self.case.regions)

    def _graded(self, value: Value) -> Map:
        """Any value that is not made of blocks."""
        floor = math.inf
        if value.key.endswith("shift"):
            floor = self._least_conductivity / max(axis.length for axis in self.case.axes) ** 2
        elif self.maps.is_whole_grid:
            floor = 0.0
        found = sampled(
            self.sampler, value, self.space.points, self.space, is_signed=False, floor=floor
        )
        if self.maps.is_whole_grid and found.noise and insulates(found):
            whole = on_whole_grid(self.comm, value, self.space.points, self.sampler.note)
            whole = replace(whole, values=np.maximum(whole.values, 0.0))
            found = checked(Data(value, self.space.points), whole, is_signed=False)
        self._sampled[value.key] = found
        return found.term

    @property
    def _least_conductivity(self) -> float:
        """Of the top level, along the axis on which that is largest."""
        keys = (self.case.coefficient("conductivity", axis).key for axis in range(self.case.ndim))
        return max(self.coefficient(self._found[key], "conductivity", key).least for key in keys)

    def _transfers(self) -> dict[tuple[int, int], Map]:
        """Any other medium leaves them to its walls."""
        return {}


class _Blocks(Materials):
    """It gives up at the first value that is not made of blocks."""

    _looks_for_blocks = True

    def _graded(self, value: Value) -> Map:
        raise GaveUp("it is not made of blocks", value.key)

    def _transfers(self) -> dict[tuple[int, int], Map]:
        transfers: dict[tuple[int, int], Map] = {}
        for a, (axis, pair) in enumerate(zip(self.case.axes, self.case.boundaries, strict=True)):
            for side, boundary in enumerate(pair):
                if boundary.kind == "robin":
                    value, points = (
                        boundary.values[0],
                        replaced(self.space.points, a, axis.face(side)),
                    )
                    if not (found := self._pieces(value, points)):
                        raise GaveUp("it is not made of blocks", value.key)
                    through = replaced(found.cuts, a, np.array([0, axis.cells]))
                    transfers[a, side] = Piecewise(through, found.values)
        return transfers


def insulates(conductivity: Coefficient) -> bool:
    """Whether it is zero anywhere, as far as its form can tell."""
    return conductivity.least <= conductivity.noise


def conducting_parts(medium: Medium, conductivities: Sequence[Coefficient]) -> list[Coefficient]:
    """With the range of what is not zero. An axis along which nothing conducts gets any range."""
    most = max(k.most for k in conductivities) or 1.0
    found: dict[int, Coefficient] = {}
    for field, k in zip(medium.conductivity, conductivities, strict=True):
        least = k.least
        if insulates(k):
            values = field.values if isinstance(field, Piecewise | Slabs) else np.zeros(1)
            least = min(k.term.comm.allgather(float(values[values > 0].min(initial=most))))
        refuse_overflow(k.key, least)
        found.setdefault(id(k), replace(k, least=least, most=max(k.most, least)))
    return [found[id(k)] for k in conductivities]


def constant_of(value: Value | None) -> float:
    """NaN unless it is one."""
    is_number = value and isinstance(value.content, Node) and not value.content.axes
    return value.content.value if is_number else math.nan  # type: ignore[union-attr]


def _taken(place: int, owners: Array, inside: Array) -> Array:
    return np.where(inside > 0, place, owners)


def _picked(place: int, owners: Array, own: Array, others: Array) -> Array:
    return np.where(np.rint(owners) == place, own, others)


def _is_graded(field: Piecewise) -> bool:
    is_by_cell = any(
        len(cuts) > MOST_MATERIALS and np.median(np.diff(cuts)) == 1 for cuts in field.cuts
    )
    return is_by_cell and len(np.unique(field.values)) > MOST_MATERIALS


def _why_empty(case: Case, region: Region) -> str:
    if not (box := case.resolved["regions"][region.name].get("box")):
        wanted = "is zero" if region.label is None else f"differs from label = {region.label:g}"
        return f"where {wanted} at every cell's centre"
    cells = list(case.cells)
    for a, (axis, (low, high)) in enumerate(zip(case.axes, box, strict=True)):
        if not (thickness := min(high, axis.stop) - max(low, axis.start)) > 0:
            return "its box lies outside grid.box"
        cells[a] = max(axis.cells, math.ceil(axis.length / thickness - 1e-9))
    return f"no cell's centre lies in its box; it takes at least grid.cells = {cells}"
