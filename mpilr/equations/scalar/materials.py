"""The materials of a scalar. All is collective."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import replaced
from mpilr.case.medium import Medium
from mpilr.case.model import Case
from mpilr.case.sampling.data import refuse_overflow
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import ZERO, Value
from mpilr.equations.outline import Outline, is_curved
from mpilr.equations.overlay import Overlay, insulates
from mpilr.errors import GaveUp
from mpilr.grid.line import End, Line
from mpilr.grid.space import Space
from mpilr.operators.coefficients import Coefficient
from mpilr.parallel.comm import Comm
from mpilr.tensor.piecewise import Map, Piecewise
from mpilr.tensor.slabs import Slabs

ENDS = {"dirichlet": End.DIRICHLET, "periodic": End.PERIODIC}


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


class Materials(Overlay):
    def __init__(self, case: Case, sampler: Sampler) -> None:
        super().__init__(case, sampler, transport_space(sampler.comm, case))

    @functools.cached_property
    def curved_surface(self) -> Outline | None:
        """That of the held regions, if it is curved anywhere."""
        is_held = [bool(region.held) for region in self.case.regions]
        outline = Outline(self, is_held) if any(is_held) and not self.case.blocks else None
        return outline if outline and outline.curved else None

    def _note_contacts(self) -> None:
        for place, region in enumerate(self.case.regions):
            if region.contact and not region.contact.is_zero and is_curved(self, place):
                self.sampler.note(
                    f"{region.contact.key} acts on the faces of the cells, whose area exceeds that "
                    f"of a slanted surface by up to {math.sqrt(self.case.ndim) - 1:.0%} on any grid"
                )

    def medium(self) -> Medium:
        case, regions, overlaid = self.case, self.case.regions, self.overlaid
        self._note_contacts()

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
            owner=self.owner,
            held=self.maps.mask(lambda places: np.isin(places, held), self.owner),
            cells=self.cells,
            transfers=self._transfers(),
        )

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

    def _floor(self, value: Value) -> float:
        if value.key.endswith("shift"):
            return self._least_conductivity / max(axis.length for axis in self.case.axes) ** 2
        return 0.0 if self.maps.is_whole_grid else math.inf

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

    def medium(self) -> Medium:
        if self.curved_surface:
            raise GaveUp("it is not made of blocks", "regions")
        return super().medium()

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
