"""Lays the regions of a case over its top-level materials. All is collective."""

from __future__ import annotations

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.case.formulas.expression import Node
from mpilr.case.medium import NO_REGION
from mpilr.case.model import Case, Region
from mpilr.case.sampling.confinement import confined
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.pieces import on_whole_grid, piecewise
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import Value
from mpilr.equations.maps import Maps
from mpilr.errors import GaveUp, InputError
from mpilr.grid.axis import Points, described_place
from mpilr.grid.space import Space
from mpilr.operators.coefficients import Coefficient, checked, sampled
from mpilr.tensor.piecewise import Map, Mask, Piecewise

# A field with more values than this, whose intervals are mostly one cell, is graded and not blocks.
MOST_MATERIALS = 64


class Overlay(ABC):
    """It samples each value once, on the cells of a `space`."""

    def __init__(self, case: Case, sampler: Sampler, space: Space) -> None:
        self.case, self.sampler, self.comm, self.space = case, sampler, sampler.comm, space
        self.maps = Maps(self.comm, sampler.settings.is_whole_grid)
        self._found: dict[str, Map] = {}
        self._sampled: dict[str, Coefficient] = {}  # by key, those that are not piecewise

    @functools.cached_property
    def shapes(self) -> list[Mask]:
        return list(map(self._shape, self.case.regions))

    @functools.cached_property
    def owner(self) -> Mask:
        """The place of the region whose material each cell has."""
        return self.owner_among(range(len(self.shapes)))

    @functools.cached_property
    def cells(self) -> dict[str, Mask]:
        """Of each region. Raises `InputError` if one has none."""
        return {region.name: self._cells(place) for place, region in enumerate(self.case.regions)}

    @abstractmethod
    def _floor(self, value: Value) -> float:
        """Beside how much the round-off of a material's largest values must be small."""

    def owner_among(self, places: Iterable[int]) -> Mask:
        """As `owner`, if there were only those regions."""
        owner: Mask = Piecewise.uniform(self.case.cells, NO_REGION)
        for place in places:
            if self.case.regions[place].has_material:
                owner = self.maps.mask(functools.partial(_taken, place), owner, self.shapes[place])
        return owner

    def overlaid(self, values: Sequence[Value | None], top: Value) -> Map:
        """Each region's own value in the cells that it owns, and else that of the top level."""
        pairs = zip(values, self.cells.values(), strict=True)
        own = [value and confined(value, self.case.axes, inside) for value, inside in pairs]
        # NaN stands for a value that is not a number of the region's own. NO_REGION picks the last.
        numbers = np.array([*(constant_of(value) for value in own), math.nan])

        def with_numbers(owners: Array, others: Array) -> Array:
            picked = numbers[np.rint(owners).astype(int)]
            return np.where(np.isnan(picked), others, picked)

        field = self._material(top)
        if not np.isnan(numbers).all():
            field = self.maps.apply(with_numbers, self.owner, field)
        for place, value in enumerate(own):
            if value and math.isnan(numbers[place]):
                pick = functools.partial(_picked, place)
                field = self.maps.apply(pick, self.owner, self._material(value), field)
        return field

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

    def boxes_of(self, region: Region, points: Sequence[Points]) -> Piecewise | None:
        """Its shape on those points, unless that takes too many boxes."""

        def is_inside(values: Array) -> Array:
            return region.holds(values).astype(float)

        return piecewise(self.comm, region.shape, points, self.sampler.note, is_inside)

    def _shape(self, region: Region) -> Mask:
        if found := self.boxes_of(region, self.space.points):
            return found
        if not self.maps.is_whole_grid:
            raise GaveUp("its shape is not made of blocks", region.shape.key)
        whole = on_whole_grid(self.comm, region.shape, self.space.points, self.sampler.note)
        return replace(whole, values=region.holds(whole.values).astype(float))

    def _cells(self, place: int) -> Mask:
        shape, owner = self.shapes[place], self.owner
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
        floor = self._floor(value)
        found = sampled(
            self.sampler, value, self.space.points, self.space, is_signed=False, floor=floor
        )
        if self.maps.is_whole_grid and found.noise and insulates(found):
            whole = on_whole_grid(self.comm, value, self.space.points, self.sampler.note)
            whole = replace(whole, values=np.maximum(whole.values, 0.0))
            found = checked(Data(value, self.space.points), whole, is_signed=False)
        self._sampled[value.key] = found
        return found.term


def insulates(conductivity: Coefficient) -> bool:
    """Whether it is zero anywhere, as far as its form can tell."""
    return conductivity.least <= conductivity.noise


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
