"""What the regions of a flow make of it: its drag, its solids, and more forces."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mpilr.case.model import Case, Value
from mpilr.case.sampling.confinement import confined
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.equations.flow.pores import FluidPores
from mpilr.equations.flow.solids import Solids
from mpilr.equations.flow.spaces import pressure_space
from mpilr.equations.overlay import Overlay
from mpilr.grid.space import Space
from mpilr.operators.coefficients import sampled
from mpilr.operators.stencil import Stencil, Stencils, along_axis, applied, picking
from mpilr.tensor import rounding, slabs
from mpilr.tensor.piecewise import Mask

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
        vars(self).pop("shapes", None)  # Makes room.
        # About the drag, over the viscosity, to which the solids' walls amount.
        self.wall_drag = SLIT_DRAG * self.solids.specific_surface() ** 2 if self.solids else 0.0

    def _floor(self, value: Value) -> float:
        return self.case.viscosity / max(axis.length for axis in self.case.axes) ** 2

    def in_fluid(self, cells: Mask) -> Mask:
        """Those of the cells that are not solid."""
        if not self.solids:
            return cells
        return self.maps.mask(lambda inside, solid: inside > solid, cells, self.solids.cells)

    def _to_nodes(self, c: int) -> Stencils:
        """The mean of the cells beside each node."""
        axis = self.case.axes[c]
        nodes = np.arange(axis.nodes.count)
        sides = (
            x % axis.cells if axis.periodic else x.clip(0, axis.cells - 1)
            for x in (nodes - 1, nodes)
        )
        below, above = (picking(side, axis.cells) for side in sides)
        return along_axis(Stencil(self.comm, (below + above) / 2), c, self.case.ndim)

    def with_regional_forces(
        self, given: Data, case: Case, sampler: Sampler, c: int, space: Space
    ) -> Data:
        """One component, for the case of any moment."""
        terms, keys = list(given.terms), [given.value.key] if given.terms else []
        for region in case.regions:
            if region.force and not region.force[c].is_zero:
                cells = self.cells[region.name]
                value = confined(region.force[c], case.axes, cells, on_faces=True)
                data = sampler.sample(value, given.points, space)
                shares = applied(self._to_nodes(c), self.maps.term(self.in_fluid(cells)))
                terms += [self.maps.product(shares, term) for term in data.terms]
                keys.append(value.key)
        if len(terms) == len(given.terms):
            return given
        tensors = slabs.low_rank(terms)
        term = rounding.rounded(tensors).tensor if tensors else slabs.expanded(terms)
        norm, value = slabs.norm([term]), Value(", ".join(keys), term)
        found = replace(given, value=value, norm=norm, magnitude=term.magnitude(), totals=None)
        return replace(found, terms=(term,) if norm else ())
