"""Where a scalar comes from and where it goes, in the box and in each region. All is collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import Balance, SolvedMedium, SolvedRegion
from mpilr.equations.maps import Maps
from mpilr.equations.scalar.exchange import Exchange
from mpilr.equations.scalar.held import HeldValue
from mpilr.equations.scalar.notes import divergence_terms
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import SUMMED_BOXES, Sources
from mpilr.equations.scalar.walls import Wall, on_wall_cells
from mpilr.operators.coefficients import derived
from mpilr.operators.stencil import applied_transposed
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import (
    Map,
    Mask,
    Piecewise,
    averaged,
    box_count,
    cell_counts,
    common_cuts,
)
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
    maps, medium = problem.maps, problem.medium
    everywhere = Piecewise.uniform(problem.case.cells, 1.0)
    free = problem.pores.free if problem.has_barriers else everywhere
    field, sinks = [u, problem.ones * problem.level], list[Map]()
    sinks += [-term for term in divergence_terms(problem)]
    if problem.shift.most:
        sinks.append(medium.shift)
    masks = [everywhere, *medium.cells.values()]

    def integrals(terms: Sequence[Term], *weights: Map) -> Array:
        """Of the product, over each of the masks."""
        factors, tensors = [*weights, *masks], slabs.low_rank(terms)
        pieces = [x for x in factors if isinstance(x, Piecewise)]
        if (
            tensors is not None
            and len(pieces) == len(factors)
            and box_count(cuts := common_cuts(pieces)) <= SUMMED_BOXES
        ):
            # One pass over a large core then serves all the regions.
            values = sum(averaged(tensor, cuts).values for tensor in tensors) * cell_counts(cuts)
            values = math.prod((x.on(cuts) for x in pieces[: len(weights)]), start=values)
            sums = [(values * mask.on(cuts)).sum() for mask in pieces[len(weights) :]]
            return problem.comm.broadcast(np.array(sums)) * problem.cell_volume
        return (
            np.array([_integral(maps, terms, mask, weights) for mask in masks])
            * problem.cell_volume
        )

    made, emitted = integrals(sources.terms, free), integrals(supplied)
    absorbed = sum((integrals(field, free, sink) for sink in sinks), np.zeros(len(masks)))
    storing = integrals([slope] if slope else [], free, medium.capacity)
    leaving = made + emitted - absorbed - storing
    rises = problem.surfaces.rises(u) if problem.curved_surface else {}
    regions = {
        region.name: SolvedRegion(
            masks[k], leaving[k], made[k], bool(region.held), rises=rises if region.held else {}
        )
        for k, region in enumerate(problem.case.regions, 1)
    }
    left_out = sources.left_out if sources.left_out and maps.total(sources.left_out) else None
    balance = Balance(made[0], emitted[0], absorbed[0], storing[0] if slope else None)
    return SolvedMedium(regions, left_out, medium.conductivity, balance)


def _integral(maps: Maps, terms: Sequence[Term], mask: Mask, weights: Sequence[Map]) -> float:
    """The sum of a product's entries. The first of any `weights` is a mask too."""
    if not terms:
        return 0.0
    product: Map = maps.mask(np.minimum, mask, cast(Mask, weights[0])) if weights else mask
    for weight in weights[1:]:
        product = maps.product(product, weight)
    return slabs.dot(
        terms, product.tensor(maps.comm) if isinstance(product, Piecewise) else product
    )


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
