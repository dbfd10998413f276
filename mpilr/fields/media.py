"""The medium of a case, as fields and pictures read it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from mpilr import limits
from mpilr.arrays import replaced
from mpilr.case.model import Case, Region, Settings
from mpilr.case.sampling.confinement import confined
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import Value
from mpilr.control.run import Outcome, SolvedMedium, SolvedRegion
from mpilr.driver.planning import Plan
from mpilr.equations.flow.medium import FlowMedium
from mpilr.equations.overlay import constant_of
from mpilr.equations.scalar.materials import sample_medium, transport_space
from mpilr.errors import GaveUp
from mpilr.grid.axis import Axis, Points, faces_of
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import Map, Mask, Piecewise
from mpilr.tensor.slabs import Term
from mpilr.values.medium import Medium, NamedCells
from mpilr.values.places import CellMap
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum


class KeptMedium(NamedTuple):
    solved: SolvedMedium
    # Each region's `NamedCells.surface`, which a scalar's gradient and flux need.
    surfaces: Mapping[str, Mapping[str, Map]]


def kept_media(plan: Plan, outcome: Outcome) -> dict[str, KeptMedium]:
    """Those that it has, of "medium" and "heat". Collective."""

    def kept(case: Case, solved: SolvedMedium) -> KeptMedium:
        surfaces = {r.name: _surface(plan, case, r, solved.regions[r.name]) for r in case.regions}
        return KeptMedium(solved, surfaces)

    media = {}
    if outcome.medium:
        media["medium"] = kept(plan.case, outcome.medium)
    if outcome.heat:
        media["heat"] = kept(plan.case.heat, outcome.heat)
    return media


def _surface(plan: Plan, case: Case, region: Region, solved: SolvedRegion) -> dict[str, Map]:
    if case.equation.is_flow:  # Its contacts and held values are the temperature's.
        return {}
    space, cells = transport_space(plan.comm, case), solved.cells

    def sampled(value: Value, points: Sequence[Points]) -> Term:
        # In low rank if it can be, even beside a solution on the whole grid: it goes in the file.
        settings = replace(plan.first, method=case.equation.methods[0], gives_up=True)
        try:
            data = Sampler(plan.comm, settings, lambda _: None).sample(value, points, space)
        except GaveUp:
            settings = replace(case.solver, method="full", max_rank=limits.RANK)
            data = Sampler(plan.comm, settings, lambda _: None).sample(value, points, space)
        return data.term(plan.comm)

    surface = dict(solved.rises)
    if region.contact and math.isnan(constant_of(region.contact)):
        surface["contact"] = sampled(confined(region.contact, case.axes, cells), space.points)
    elif region.contact and not region.contact.is_zero:
        surface["contact"] = Piecewise.uniform(case.cells, constant_of(region.contact))
    if (
        not solved.rises
        and region.held
        and region.held.is_function
        and math.isnan(constant_of(region.held))
    ):
        held = confined(region.held, case.axes, cells, on_faces=True)
        inside = sampled(held, space.points)
        for face, (axis, side) in faces_of(case.ndim).items():
            points = replaced(space.points, axis, replace(space.points[axis], offset=float(side)))
            surface[face] = slabs.total([sampled(held, points), -inside])
    return surface


def _cell_map(part: Map, axes: tuple[Axis, ...]) -> CellMap:
    if isinstance(part, Piecewise):
        return part
    return TermSum([shared_term(part, [axis.centres for axis in axes])])


def _by_axis(parts: Sequence[Map], axes: tuple[Axis, ...]) -> tuple[CellMap, ...]:
    """One object stays one."""
    maps = {id(part): _cell_map(part, axes) for part in parts}
    return tuple(maps[id(part)] for part in parts)


def unsolved_medium(plan: Plan) -> Medium:
    """The regions of a case, and a scalar's or a temperature's conductivity. Collective."""
    case = plan.case.scalar

    def sampled(settings: Settings) -> tuple[Mapping[str, Mask], Sequence[Map]]:
        sampler = Sampler(plan.comm, settings, lambda _: None)
        if case.equation.is_flow:
            return FlowMedium(case, sampler).cells, ()
        found = sample_medium(case, sampler)
        return found.cells, found.conductivity

    try:
        cells, conductivity = sampled(plan.first)
    except GaveUp as failure:
        cells, conductivity = sampled(plan.fallback(failure))
    regions = {
        region.name: NamedCells(_cell_map(cells[region.name], case.axes), is_held=bool(region.held))
        for region in case.regions
    }
    return Medium(case.axes, regions, _by_axis(conductivity, case.axes), left_out=None)


def shared_medium(
    axes: tuple[Axis, ...], solved: SolvedMedium, surfaces: Mapping[str, Mapping[str, Map]]
) -> Medium:
    regions = {
        name: NamedCells(
            cells=_cell_map(region.cells, axes),
            flux=float(region.flux),
            source=float(region.source),
            is_held=bool(region.is_held),
            force=region.force,
            surface={key: _cell_map(part, axes) for key, part in surfaces[name].items()},
        )
        for name, region in solved.regions.items()
    }
    return Medium(
        axes=axes,
        regions=regions,
        conductivity=_by_axis(solved.conductivity, axes),
        left_out=None if solved.left_out is None else _cell_map(solved.left_out, axes),
        balance=solved.balance.entries if solved.balance else {},
    )
