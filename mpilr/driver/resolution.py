"""The points on which each value of a case is sampled, to tell what the grid makes of it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from mpilr.arrays import replaced
from mpilr.case.model import Case
from mpilr.case.resolution.notes import Placed, resolution_notes
from mpilr.control.run import Run
from mpilr.driver.planning import Plan
from mpilr.driver.registry import engine_for
from mpilr.grid.axis import COMPONENTS, Points, faces_of


def note_unresolved_features(plan: Plan, run: Run) -> None:
    """Collective."""
    spaces = engine_for(plan.case).spaces(plan.comm, plan.case)
    points = {name: space.points for name, space in spaces.items()}
    placed = [own._replace(value=own.value.in_space) for own in _placed(plan.case, points)]
    for note in resolution_notes(plan.comm, placed, plan.case.cells):
        run.note(note)


def _placed(case: Case, fields: Mapping[str, tuple[Points, ...]]) -> Iterator[Placed]:
    """`fields` has the points of each."""
    scalar = fields["p" if case.equation.is_flow else "u"]
    yield from (Placed(value, fields[name]) for name, value in case.sources.items())
    yield from (Placed(value, scalar, is_material=True) for value in case.varying.values())
    for region in case.regions:
        yield Placed(replace(region.shape, key=f"regions.{region.name}"), scalar)
        yield from (Placed(value, scalar, is_material=True) for value in region.inputs[1:])
    for axis, value in enumerate(case.velocity):
        yield Placed(value, replaced(scalar, axis, case.axes[axis].nodes))
    for axis, side in faces_of(case.ndim).values():
        boundary, face = case.boundaries[axis][side], case.axes[axis].face(side)
        for component, value in enumerate(boundary.values):
            points = fields[COMPONENTS[component]] if boundary.kind == "velocity" else scalar
            yield Placed(value, replaced(points, axis, face))
    for axis, value in enumerate(case.buoyancy):
        yield Placed(value, fields[COMPONENTS[axis]], is_material=True)
    if case.temperature:
        yield from _placed(replace(case.heat, regions=(), velocity=()), {"u": fields["T"]})
