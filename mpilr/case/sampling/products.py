"""A formula's one-variable parts, evaluated on every point of their axes. All is collective."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mpilr import limits
from mpilr.arrays import Array, Indices
from mpilr.case.formulas.expression import Node, combine, evaluate
from mpilr.case.formulas.separation import Product, addends, one_variable_parts, separate
from mpilr.grid.axis import Points
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor.rounding import rounded
from mpilr.tensor.tucker import Approximation, Tensor, joined, outer

HINTS_PER_AXIS = 48
# Multiplying brackets out is given up where the products cancel by more than this factor.
CANCELLATION = 100
PRODUCTS_PER_ROUNDING = 32


def separable_part(
    comm: Comm, node: Node, points: Sequence[Points]
) -> tuple[Approximation | None, Node | None]:
    """(the separable part, exact to round-off; the rest of the formula).

    Nothing is split off where the products are not finite, or cancel.
    """
    products, rest = separate(node)
    coordinates = [p.at(own_indices(comm, p.count)) for p in points]
    smallest, largest = limits.DATA_MAGNITUDE
    terms: list[Tensor] = []
    size = 0.0
    for count, product in enumerate(products, 1):
        vectors, weight = _normalised(comm, product, coordinates)
        if not weight <= largest:
            return None, node
        terms.append(outer(comm, [p.count for p in points], vectors, weight))
        size += weight * math.sqrt(comm.sum(np.array([v @ v for v in vectors])).prod())
        if count % PRODUCTS_PER_ROUNDING == 0 and size >= smallest:
            terms = [rounded(terms).tensor]
    if len(products) <= 1 or size < smallest:  # Tiny terms would underflow in a rounding.
        return Approximation(joined(terms), size, 0.0) if terms else None, rest
    whole = rounded([joined(terms)])
    if len(products) > len(addends(node)) and size > CANCELLATION * whole.norm:
        return None, node
    return Approximation(whole.tensor, whole.norm, 0.0), rest


def unrounded(comm: Comm, node: Node, points: Sequence[Points]) -> tuple[Tensor, float] | None:
    """(a short sum of products as it stands, the peak of its negative part), if it is one.

    Rounding would leave every entry the round-off of the largest. Here only what cancels does.
    """
    products, rest = separate(node)
    coordinates = [p.at(own_indices(comm, p.count)) for p in points]
    terms, negative = [], 0.0
    for product in [] if rest else products:
        vectors, weight = _normalised(comm, product, coordinates)
        counts = comm.sum(np.array([[np.sum(v < 0), np.sum(v > 0)] for v in vectors], float))
        if not weight:
            continue
        if counts.all(axis=1).any():  # A factor changes its sign.
            return None
        weight *= (-1) ** np.count_nonzero(counts[:, 0])
        terms.append(outer(comm, [p.count for p in points], list(map(np.abs, vectors)), weight))
        negative -= min(weight, 0.0)
    return (joined(terms), negative) if 0 < len(terms) <= PRODUCTS_PER_ROUNDING else None


def _normalised(
    comm: Comm, product: Product, coordinates: Sequence[Array]
) -> tuple[list[Array], float]:
    """(own rows of a vector for each axis, with a peak of one; the product's peak)."""

    def on_axes(operation: str, nodes: Sequence[Node]) -> list[Array]:
        # Constants go with the first axis.
        groups = [
            [n for n in nodes if min(n.axes, default=0) == a] for a in range(len(coordinates))
        ]
        values = [evaluate(combine(operation, *group), coordinates) for group in groups]
        return [np.broadcast_to(v, x.shape) for v, x in zip(values, coordinates, strict=True)]

    def peaks(vectors: Sequence[Array]) -> Array:
        return np.max(comm.allgather([v.max(initial=-np.inf) for v in vectors]), axis=0)

    factors, exponents = on_axes("product", product.factors), on_axes("sum", product.exponents)
    with np.errstate(all="ignore"):
        shifts = peaks(exponents)
        vectors = [f * np.exp(e - s) for f, e, s in zip(factors, exponents, shifts, strict=True)]
        tops = peaks([np.abs(vector) for vector in vectors])
        weight = comm.broadcast(float(np.exp(shifts.sum()) * tops.prod()))
        return [vector / (top or 1.0) for vector, top in zip(vectors, tops, strict=True)], weight


def hints(comm: Comm, node: Node, points: Sequence[Points]) -> list[Indices]:
    """For each axis, where the formula's one-variable parts vanish, peak or fail."""
    indices = [own_indices(comm, p.count) for p in points]
    coordinates = [p.at(mine) for p, mine in zip(points, indices, strict=True)]
    candidates = []
    for part in itertools.islice(one_variable_parts(node), HINTS_PER_AXIS * len(points)):
        axis, values = min(part.axes), evaluate(part, coordinates)
        for score in (np.abs(values), values, -values):
            # A NaN wins, so that the cross will meet it and report it.
            score = np.where(np.isnan(score), -np.inf, score)
            best = (
                (False, score.min(), indices[axis][score.argmin()]) if score.size else (True, 0, 0)
            )
            candidates.append((axis, *best))
    winners = [min(rivals) for rivals in zip(*comm.allgather(candidates), strict=True)]
    found = [
        dict.fromkeys(index for a, *_, index in winners if a == axis) for axis in range(len(points))
    ]
    return [np.sort(np.array(list(rows)[:HINTS_PER_AXIS], dtype=int)) for rows in found]
