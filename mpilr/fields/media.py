"""The medium of a solve, as its fields read it."""

from __future__ import annotations

from collections.abc import Mapping

from mpilr.case.formulas.expression import Node
from mpilr.control.run import SolvedMedium
from mpilr.driver.planning import Plan
from mpilr.driver.registry import engine_for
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


def cell_map(part: Map, axes: tuple[Axis, ...]) -> CellMap:
    if isinstance(part, Piecewise):
        return part
    return TermSum([shared_term(part, [axis.centres for axis in axes])])


def shared_medium(
    axes: tuple[Axis, ...], solved: SolvedMedium, contacts: Mapping[str, Map]
) -> Medium:
    regions = {
        name: NamedCells(
            cells=cell_map(region.cells, axes),
            flux=float(region.flux),
            source=float(region.source),
            is_held=bool(region.is_held),
            contact=cell_map(contacts[name], axes) if name in contacts else None,
        )
        for name, region in solved.regions.items()
    }
    maps = {id(part): cell_map(part, axes) for part in solved.conductivity}
    return Medium(
        axes=axes,
        regions=regions,
        conductivity=tuple(maps[id(part)] for part in solved.conductivity),
        left_out=None if solved.left_out is None else cell_map(solved.left_out, axes),
        balance={key: float(getattr(solved, key)) for key in ("source", "supplied", "absorbed")},
    )
