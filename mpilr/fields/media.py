"""The medium of a case, as fields and pictures read it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from mpilr.case.formulas.expression import Node
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import SolvedMedium
from mpilr.driver.planning import Plan
from mpilr.driver.registry import engine_for
from mpilr.equations.scalar.materials import sample_medium
from mpilr.errors import GaveUp
from mpilr.grid.axis import Axis
from mpilr.tensor.piecewise import Map, Piecewise
from mpilr.values.medium import Medium, NamedCells
from mpilr.values.places import CellMap
from mpilr.values.shared import shared_term
from mpilr.values.terms import TermSum


def sampled_contacts(plan: Plan) -> dict[str, Map]:
    """By region. The gradient and the heat flux on its surface depend on them. Collective."""
    case = plan.case
    contacts: dict[str, Map] = {}
    for region in case.regions:
        if region.contact is None or region.contact.is_zero:
            continue
        content = region.contact.content
        if isinstance(content, Node) and not content.axes:
            contacts[region.name] = Piecewise.uniform(case.cells, content.value)
        else:
            space = engine_for(case).spaces(plan.comm, case)["u"]
            data = plan.sampled(region.contact, space, lambda _: None)
            contacts[region.name] = data.term(plan.comm)
    return contacts


def _cell_map(part: Map, axes: tuple[Axis, ...]) -> CellMap:
    if isinstance(part, Piecewise):
        return part
    return TermSum([shared_term(part, [axis.centres for axis in axes])])


def _by_axis(parts: Sequence[Map], axes: tuple[Axis, ...]) -> tuple[CellMap, ...]:
    """One object stays one."""
    maps = {id(part): _cell_map(part, axes) for part in parts}
    return tuple(maps[id(part)] for part in parts)


def unsolved_medium(plan: Plan) -> Medium:
    """The regions and the conductivity of a scalar's case. Collective."""
    case = plan.case
    try:
        found = sample_medium(case, Sampler(plan.comm, plan.first, lambda _: None))
    except GaveUp as failure:
        found = sample_medium(case, Sampler(plan.comm, plan.fallback(failure), lambda _: None))
    regions = {
        region.name: NamedCells(
            _cell_map(found.cells[region.name], case.axes), is_held=bool(region.held)
        )
        for region in case.regions
    }
    return Medium(case.axes, regions, _by_axis(found.conductivity, case.axes), left_out=None)


def shared_medium(
    axes: tuple[Axis, ...], solved: SolvedMedium, contacts: Mapping[str, Map]
) -> Medium:
    regions = {
        name: NamedCells(
            cells=_cell_map(region.cells, axes),
            flux=float(region.flux),
            source=float(region.source),
            is_held=bool(region.is_held),
            contact=_cell_map(contacts[name], axes) if name in contacts else None,
        )
        for name, region in solved.regions.items()
    }
    return Medium(
        axes=axes,
        regions=regions,
        conductivity=_by_axis(solved.conductivity, axes),
        left_out=None if solved.left_out is None else _cell_map(solved.left_out, axes),
        balance={key: float(getattr(solved, key)) for key in ("source", "supplied", "absorbed")},
    )
