"""The values at which regions hold `u`."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, replaced
from mpilr.case.medium import Medium
from mpilr.case.model import Case
from mpilr.case.sampling.confinement import confined
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import Value
from mpilr.equations.maps import Maps
from mpilr.equations.overlay import constant_of
from mpilr.grid.axis import faces_of
from mpilr.grid.space import Space
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import Map, Mask
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant


@dataclass(frozen=True)
class HeldValue:
    """On its `cells`, `u` is `weights` times a term: one for their centres, one for each side."""

    cells: Mask
    weights: Map
    inside: Term
    on_sides: dict[tuple[int, int], Term]  # by (axis, side)


class HeldRegions:
    """All that are held at a number make one value. All is collective."""

    def __init__(self, case: Case, sampler: Sampler, medium: Medium, space: Space) -> None:
        self.case, self.comm, self.owner = case, sampler.comm, medium.owner
        self.maps = Maps(self.comm, sampler.settings.is_whole_grid)
        # By the regions' places. NaN stands for no number, and NO_REGION picks the last.
        self._numbers = np.array([*(constant_of(region.held) for region in case.regions), math.nan])
        self._varying: list[tuple[Mask, Data, dict[tuple[int, int], Data]]] = []
        self.means: list[float] = self._numbers[~np.isnan(self._numbers)].tolist()
        for place, region in enumerate(case.regions):
            if region.held and math.isnan(self._numbers[place]):
                cells = self.maps.mask(functools.partial(np.equal, place), self.owner)
                value = confined(region.held, case.axes, cells, on_faces=True)
                inside = sampler.sample(value, space.points, space)
                self._varying.append((cells, inside, _on_sides(sampler, value, inside, space)))
                total = slabs.dot([inside.term(self.comm)], self.maps.term(cells))
                self.means.append(total / self.maps.total(cells))

    def less(self, level: float) -> list[HeldValue]:
        """Those of `u - level`."""

        def term(data: Data) -> Term:
            return data.less(self.comm, level).term(self.comm)

        values = [
            HeldValue(
                cells, cells, term(inside), {face: term(data) for face, data in sides.items()}
            )
            for cells, inside, sides in self._varying
        ]
        if np.isnan(self._numbers).all():
            return values

        def numbers(owners: Array) -> Array:
            return self._numbers[owners.astype(int)]

        cells = self.maps.mask(lambda owners: ~np.isnan(numbers(owners)), self.owner)
        weights = self.maps.apply(lambda owners: np.nan_to_num(numbers(owners) - level), self.owner)
        ones = constant(self.comm, self.case.cells, 1.0)
        sides: dict[tuple[int, int], Term] = dict.fromkeys(faces_of(self.case.ndim).values(), ones)
        return [*values, HeldValue(cells, weights, ones, sides)]


def _on_sides(
    sampler: Sampler, value: Value, inside: Data, space: Space
) -> dict[tuple[int, int], Data]:
    """A function is taken on the faces of the cells. An array has only the cells' own values."""
    sides = dict.fromkeys(faces_of(space.ndim).values(), inside)
    for axis, side in sides if value.is_function else ():
        faces = replace(space.points[axis], offset=float(side))
        sides[axis, side] = sampler.sample(value, replaced(space.points, axis, faces), space)
    return sides
