"""What each cell is made of, once the regions have been laid over each other.

`equations/scalar/materials.py` samples it.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from mpilr.tensor.piecewise import Cuts, Map, Mask, Piecewise, combined, common_cuts

NO_REGION = -1


@dataclass(frozen=True)
class Medium:
    conductivity: tuple[Map, ...]  # along each axis; one object if they are all alike
    shift: Map
    capacity: Map
    contact: Map
    owner: Mask  # the place among the regions of the one whose material it is
    held: Mask
    cells: dict[str, Mask]  # of each region
    # By (axis, side), those of the Robin walls, as if they reached through the box.
    transfers: dict[tuple[int, int], Map]
    notes: tuple[str, ...] = ()  # on how its files were read

    @property
    def materials(self) -> list[Map]:
        others = self.shift, self.capacity, self.contact, self.held
        return [*self.conductivity, *others, *self.transfers.values()]

    @functools.cached_property
    def cuts(self) -> Cuts:
        """Of a medium of blocks: where the material changes, or a held region is divided."""
        fields = [as_piecewise(field) for field in self.materials]
        held, contact = as_piecewise(self.held), as_piecewise(self.contact)
        if held.values.any() or contact.values.any():
            fields.append(as_piecewise(self.owner))
        if held.values.any():
            fields += [
                combined(np.minimum, held, as_piecewise(cells)) for cells in self.cells.values()
            ]
        return common_cuts(fields)


def as_piecewise(field: Map) -> Piecewise:
    assert isinstance(field, Piecewise), "only a medium of blocks has a partition"
    return field
