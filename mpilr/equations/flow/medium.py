"""What the regions of a flow make of it: its drag, its solids, and more forces."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpilr.case.model import Case
from mpilr.case.sampling.confinement import confined
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import Value
from mpilr.equations.flow.pores import DRY, FluidPores
from mpilr.equations.flow.solids import Solids
from mpilr.equations.flow.spaces import pressure_space
from mpilr.equations.flow.viscosity import Viscosity
from mpilr.equations.overlay import Overlay
from mpilr.grid.space import Space
from mpilr.operators.coefficients import sampled
from mpilr.operators.stencil import Stencil, along_axis, applied, beside_nodes
from mpilr.tensor import rounding, slabs
from mpilr.tensor.piecewise import Mask
from mpilr.tensor.slabs import Term

# The drag in a slit, over the square of its walls' area for each unit of volume.
SLIT_DRAG = 3.0


class FlowMedium(Overlay):
    """All is collective."""

    def __init__(self, case: Case, sampler: Sampler) -> None:
        super().__init__(case, sampler, pressure_space(sampler.comm, case))
        top, own = case.coefficient("shift"), [region.shift for region in case.regions]
        self.drag_varies = "shift" in case.varying or any(own)
        if self.cells and any(own):  # An empty region is refused here.
            self.drag = self.coefficient(self.overlaid(own, top), "shift", "shift")
        else:
            points, floor = self.space.points, self._floor(top)
            self.drag = sampled(sampler, top, points, self.space, is_signed=False, floor=floor)
        self.solids = Solids(self) if case.has_solids else None
        self.pores = FluidPores(case, self.maps, self.solids) if self.solids else None
        self.viscosity = None
        if case.viscosities:
            is_wet = (
                self.pores.cells_of(np.arange(DRY + 1, self.pores.count)) if self.pores else None
            )
            self.viscosity = Viscosity(self, is_wet)
        vars(self).pop("shapes", None)  # Makes room.
        # About the drag, over the viscosity, to which the solids' walls amount.
        self.wall_drag = SLIT_DRAG * self.solids.specific_surface() ** 2 if self.solids else 0.0

    def _floor(self, value: Value) -> float:
        if value.key.endswith("viscosity"):
            return 0.0 if self.maps.is_whole_grid else math.inf
        return self.case.viscosity / max(axis.length for axis in self.case.axes) ** 2

    def in_fluid(self, cells: Mask) -> Mask:
        """Those of the cells that are not solid."""
        if not self.solids:
            return cells
        return self.maps.mask(lambda inside, solid: inside > solid, cells, self.solids.cells)

    def with_regional_forces(
        self, given: Data, case: Case, sampler: Sampler, c: int, space: Space
    ) -> Data:
        """One component, for the case of any moment."""
        terms = {}
        for region in case.regions:
            if region.force and not region.force[c].is_zero:
                cells = self.cells[region.name]
                value = confined(region.force[c], case.axes, cells, on_faces=True)
                data = sampler.sample(value, given.points, space)
                halves = Stencil(self.comm, sum(beside_nodes(case.axes[c])) / 2)
                shares = applied(
                    along_axis(halves, c, case.ndim), self.maps.term(self.in_fluid(cells))
                )
                terms[value.key] = [self.maps.product(shares, term) for term in data.terms]
        return with_terms(given, terms)


def with_terms(given: Data, more: Mapping[str, Sequence[Term]]) -> Data:
    """Plus those, which come by their keys. Collective."""
    if not any(more.values()):
        return given
    terms = [*given.terms, *(term for own in more.values() for term in own)]
    keys = [given.value.key, *more] if given.terms else list(more)
    tensors = slabs.low_rank(terms)
    term = rounding.rounded(tensors).tensor if tensors else slabs.expanded(terms)
    norm, value = slabs.norm([term]), Value(", ".join(keys), term)
    found = replace(given, value=value, norm=norm, magnitude=term.magnitude(), totals=None)
    return replace(found, terms=(term,) if norm else ())
