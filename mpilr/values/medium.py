"""What a solution or a file knows of its regions and materials."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mpilr.arguments import unexpected
from mpilr.arrays import Array
from mpilr.errors import InputError
from mpilr.grid.axis import Axis
from mpilr.spelling import match, suggestion
from mpilr.tensor.piecewise import Cuts, Piecewise, common_cuts
from mpilr.values.places import CellMap, Places

# Of some cells: their number; for each axis, the first index and the one past the last.
Survey = tuple[float, list[tuple[int, int]]]

BALANCE = ("source", "supplied", "absorbed", "storing")
NO_REGIONS = (
    "there are no regions here; they come from a case's [regions], "
    "and stay with its fields through arithmetic on the cells' centres"
)


@dataclass(frozen=True, eq=False)
class NamedCells:
    """A region of a solved case."""

    cells: CellMap  # one on them, and zero elsewhere
    flux: float = 0.0  # the total out through their surface
    source: float = 0.0
    is_held: bool = False
    force: tuple[float, ...] = ()  # of the fluid on it, if it is solid
    # Its "contact" resistance, if any. If it is held at a function, also by the name of a face:
    # what that function gains from each cell's centre to this side of the cell.
    surface: Mapping[str, CellMap] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Medium:
    """Reading it is collective, if any map is split over the processes."""

    axes: tuple[Axis, ...]
    regions: Mapping[str, NamedCells]
    # Along each axis, one object if all are alike. A flow has none.
    conductivity: tuple[CellMap, ...]
    left_out: CellMap | None
    # By the names in BALANCE, as `Balance` has them.
    balance: Mapping[str, float] = field(default_factory=dict)
    # Of the sets of cells that have been asked about, since one on the whole grid takes a pass.
    surveys: dict[tuple[int, int], Survey] = field(default_factory=dict)

    def region_name(self, typed: object) -> str:
        """The region that the user means."""
        if not isinstance(typed, str):
            raise unexpected("region", "the name of a region", typed)
        if name := typed if typed in self.regions else match(typed, self.regions):
            return name
        hint = suggestion(typed, self.regions) if self.regions else f": {NO_REGIONS}"
        raise InputError(f"unknown region {typed!r}{hint}")

    @property
    def is_divided(self) -> bool:
        """Whether it has regions, or cells that are left out."""
        return bool(self.regions) or self.left_out is not None

    def leaves_out(self, field: str) -> bool:
        """Whether that stored field lacks a value in the cells `left_out`. A velocity is zero."""
        return bool(self.conductivity) or field in ("p", "viscosity")

    @functools.cached_property
    def solids(self) -> list[NamedCells]:
        return [region for region in self.regions.values() if region.force]

    @property
    def is_isotropic(self) -> bool:
        return all(part is self.conductivity[0] for part in self.conductivity)

    @functools.cached_property
    def is_uniform(self) -> bool:
        """Whether one number is the conductivity of every cell, along every axis."""
        pieces = [part.values for part in self.conductivity if isinstance(part, Piecewise)]
        is_piecewise = len(pieces) == len(self.conductivity)
        return is_piecewise and all((values == pieces[0].flat[0]).all() for values in pieces)

    @functools.cached_property
    def held(self) -> list[NamedCells]:
        return [region for region in self.regions.values() if region.is_held]

    @functools.cached_property
    def coated(self) -> list[NamedCells]:
        """The regions that have a contact resistance."""
        return [region for region in self.regions.values() if "contact" in region.surface]

    @property
    def materials(self) -> list[CellMap]:
        """All the maps that decide how two cells are joined."""
        masks = [self.left_out, *(region.cells for region in (*self.held, *self.coated))]
        maps = [*self.conductivity, *masks, *(region.surface["contact"] for region in self.coated)]
        return [part for part in maps if part is not None]

    @property
    def is_blocks(self) -> bool:
        return all(isinstance(part, Piecewise) for part in self.materials)

    @functools.cached_property
    def cuts(self) -> Cuts:
        """Where any map that is made of blocks changes."""
        maps = [*self.materials, *(region.cells for region in self.regions.values())]
        whole = Piecewise.uniform([axis.cells for axis in self.axes], 1.0)
        return common_cuts([whole, *(part for part in maps if isinstance(part, Piecewise))])

    def mean_conductivity(self, places: Places) -> Array:
        """Over the axes."""
        parts = self.conductivity[:1] if self.is_isotropic else self.conductivity
        return np.mean([places.read(part) for part in parts], axis=0)

    def is_solved(self, places: Places) -> Array:
        """Whether cells are neither held nor left out."""
        return ~places.inside(self.left_out) & (numbered(places, self.held) == 0)


def numbered(places: Places, regions: list[NamedCells]) -> Array:
    """The last of the regions that each cell is in, counted from 1; or 0."""
    numbers = np.zeros(places.shape, np.int32)
    for number, region in enumerate(regions, 1):
        numbers[places.inside(region.cells)] = number
    return numbers
