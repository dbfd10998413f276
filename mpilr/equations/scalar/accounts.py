"""Where a scalar comes from and where it goes, in the box and in each region. All is collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import SolvedMedium, SolvedRegion
from mpilr.equations.scalar.exchange import Exchange
from mpilr.equations.scalar.held import HeldValue
from mpilr.equations.scalar.notes import divergence_terms
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.equations.scalar.walls import Wall, on_wall_cells
from mpilr.operators.coefficients import derived
from mpilr.operators.stencil import applied_transposed
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import Map, Mask, Piecewise
from mpilr.tensor.slabs import Term


def solved_medium(
    problem: Transport,
    sources: Sources,
    u: Term,
    supplied: Sequence[Term],
    slope: Term | None = None,
) -> SolvedMedium:
    """From the solution less its level, and in time from its `slope`.

    What leaves a region is what it makes and does not keep.
    """
    maps = problem.maps
    sinks: list[Map] = [-term for term in divergence_terms(problem)]
    if problem.shift.most:
        sinks.append(problem.medium.shift)

    def integral(terms: Sequence[Term], weights: Map) -> float:
        if not terms:
            return 0.0
        term = weights.tensor(problem.comm) if isinstance(weights, Piecewise) else weights
        return slabs.dot(terms, term) * problem.cell_volume

    def balance(cells: Mask) -> tuple[float, float, float, float]:
        """(the source, what held cells supply, what is absorbed, the rate of storing)."""
        free = maps.mask(np.minimum, cells, problem.pores.free) if problem.has_barriers else cells
        field = [u, problem.ones * problem.level]
        absorbed = math.fsum(integral(field, maps.product(free, sink)) for sink in sinks)
        storing = integral([slope], maps.product(free, problem.medium.capacity)) if slope else 0.0
        return integral(sources.terms, free), integral(supplied, cells), absorbed, storing

    regions = {}
    for region in problem.case.regions:
        source, emitted, absorbed, storing = balance(cells := problem.medium.cells[region.name])
        flux = source + emitted - absorbed - storing
        regions[region.name] = SolvedRegion(cells, flux, source, is_held=bool(region.held))
    left_out = sources.left_out if sources.left_out and maps.total(sources.left_out) else None
    source, emitted, absorbed, storing = balance(Piecewise.uniform(problem.case.cells, 1.0))
    totals = source, emitted, absorbed, storing if slope else None
    return SolvedMedium(regions, problem.medium.conductivity, left_out, *totals)


def with_held_walls(problem: Transport, exchange: Exchange) -> Exchange:
    """With what passes straight between held cells and Robin or influx faces."""
    faces, supplied = dict(exchange.faces), list(exchange.supplied)
    for wall in problem.walls:
        for held in problem.held if wall.kind in ("robin", "influx") else ():
            if leaving := _leaving(problem, wall, held):
                supplied.append(applied_transposed(wall.trace, leaving) * (1 / wall.step))
                face, count = faces[wall.axis, wall.side], math.prod(leaving.shape)
                flux = slabs.mean(leaving) * count * problem.cell_volume / wall.step
                faces[wall.axis, wall.side] = replace(face, flux=face.flux + flux)
    return Exchange(faces, supplied)


def _leaving(problem: Transport, wall: Wall, held: HeldValue) -> Term | None:
    """Through each unit of the wall's area."""

    def on_wall(field: Map) -> Term:
        return problem.maps.term(on_wall_cells(field, wall.axis, wall.side))

    def convected(is_held: Array, weight: Array, own: Array, far: Array, transfer: Array) -> Array:
        return transfer * (weight * own - is_held * far)

    if not (cells := on_wall(held.cells)).magnitude():
        return None
    if not wall.transfer:
        return -problem.maps.product(cells, wall.data)
    value = on_wall(held.weights), on_wall(held.on_sides[wall.axis, wall.side])
    return derived(convected, cells, *value, wall.data, wall.transfer.term)
