"""`capacity u·∇T`, as Poisson's equation has it for a given velocity, but linear in that too.

Across each of its faces, a cell gains the inflow times what the face's value exceeds its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from mpilr.case.model import Case
from mpilr.equations.scalar.walls import Wall
from mpilr.operators.stencil import Stencil, applied, end_stencil, neighbours
from mpilr.operators.system import Flux, Form, Operand
from mpilr.tensor import slabs
from mpilr.tensor.entrywise import uniform_value
from mpilr.tensor.slabs import Slabs, Term

if TYPE_CHECKING:
    from mpilr.equations.flow.heat import Heat
    from mpilr.equations.flow.problem import FlowProblem


def is_crossed(case: Case, axis: int, side: int) -> bool:
    """Whether a flow may pass through a face that is not periodic."""
    face = case.boundaries[axis][side]
    return face.kind == "pressure" or (face.kind == "velocity" and not face.values[axis].is_zero)


def advection(heat: Heat, problem: FlowProblem) -> Iterator[Flux | Form]:
    """Collective."""
    terms = _Advection(heat, problem)
    for axis in problem.axes:
        yield from terms.between_cells(axis)
    yield from terms.onto_held_cells()
    for wall in heat.transport.walls:
        if is_crossed(problem.case, wall.axis, wall.side):
            yield from terms.through(wall)


class _Advection:
    def __init__(self, heat: Heat, problem: FlowProblem) -> None:
        self._transport = transport = heat.transport
        self._problem, self._maps, self._unit = problem, transport.maps, heat.unit
        self._weight = 1 / (heat.conductivity * problem.goal)
        # Nothing enters a solid box, so its own capacity does not matter.
        is_curved = problem.solids and problem.solids.is_curved
        pairs = zip(transport.case.regions, problem.case.regions, strict=True)
        may_differ = (own.capacity and (is_curved or not region.solid) for own, region in pairs)
        self._is_uniform = not ("capacity" in transport.case.varying or any(may_differ))
        self._capacity = (
            transport.ones * heat.capacity if self._is_uniform else transport.capacity.term
        )

    def _flux(
        self, cell: Operand, velocity: Operand, carried: Operand, weights: Term, axis: int
    ) -> Flux:
        weights, level = weights * self._weight, uniform_value(weights)
        on_nodes = [a == axis for a in self._problem.axes]
        coefficient = weights if level is None else float(level * self._weight)
        return Flux([cell], velocity, carried, on_nodes, coefficient, is_scaled=True)

    def _brought(self, cell: Operand, velocity: Operand, weights: Term) -> Form:
        """What a velocity takes from a cell, where it brings a given value."""
        coefficient = weights * (self._weight * self._unit)
        return Form(cell, coefficient, velocity, is_scaled=True, is_carried=True)

    def between_cells(self, axis: int) -> Iterator[Flux]:
        problem, line, transport = self._problem, self._problem.lines[axis], self._transport
        velocity = problem.component(axis, {axis: line.inner})
        slope = problem.component("T", {axis: line.across})
        if self._is_uniform and not transport.has_barriers:
            cells = problem.component("T", {axis: line.between})
            yield self._flux(cells, velocity, slope, -applied(cells.stencils, self._capacity), axis)
            return
        for matrix in neighbours(line.axis):
            cell = problem.component("T", {axis: Stencil(problem.comm, matrix)})
            weights = applied(cell.stencils, self._capacity) * -0.5
            if transport.has_barriers:
                weights = self._maps.product(self._linked(axis), weights)
            yield self._flux(cell, velocity, slope, weights, axis)

    def _linked(self, axis: int) -> Slabs:
        links = self._transport.surfaces.links[axis]
        return Slabs(links.comm, links.shape, np.sign(links.values))

    def onto_held_cells(self) -> Iterator[Flux | Form]:
        problem, transport = self._problem, self._transport
        for surface in transport.surfaces.held if transport.has_barriers else ():
            axis, cell = surface.axis, surface.form.test._replace(field="T")
            velocity = problem.component(axis, {axis: problem.lines[axis].inner})
            capacity = slabs.expanded([applied(cell.stencils, self._capacity)])
            outward = surface.outward / problem.case.axes[axis].step
            weights = capacity.values * surface.share * outward
            yield self._flux(
                cell, velocity, cell, Slabs(problem.comm, capacity.shape, weights), axis
            )
            given = Slabs(problem.comm, capacity.shape, weights * surface.given)
            yield self._brought(cell, velocity, given)

    def through(self, wall: Wall) -> Iterator[Flux | Form]:
        problem, axis, product = self._problem, wall.axis, self._maps.product
        cell = Operand("T", wall.trace)
        end = end_stencil(problem.comm, problem.lines[axis].nodes, wall.side)
        velocity = problem.component(axis, {axis: end})
        weights = applied(wall.trace, self._capacity) * ((2 * wall.side - 1) / wall.step)
        if wall.free:
            weights = product(wall.free, weights)
        if not wall.is_open:
            weights = product(wall.share, weights)
            yield self._flux(cell, velocity, cell, weights, axis)
            yield self._brought(cell, velocity, product(weights, wall.data))
        elif slope := wall.slope:
            yield self._brought(cell, velocity, product(weights, slope) * (wall.step / 2))
