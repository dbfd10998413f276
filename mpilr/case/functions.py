"""Formulas and callables on a grid: exactly where they separate, by the cross where they do not."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpilr import limits
from mpilr.arrays import Array, Indices, spans
from mpilr.case.expression import Node, combine, evaluate, substitute
from mpilr.case.model import Value
from mpilr.case.separation import Product, addends, one_variable_parts, separate
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor.compress import compress
from mpilr.tensor.cross import cross
from mpilr.tensor.function import Function, IndexFunction, on_product
from mpilr.tensor.rounding import rounded
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.tucker import Approximation, Tensor, joined, outer

# A callable gives no hint of where its features are, so it is checked on more entries.
FORMULA_CHECK, CALLABLE_CHECK = 2**22, 2**24
HINTS_PER_AXIS = 48
# Multiplying brackets out is given up where the products cancel by more than this factor.
CANCELLATION = 100
PRODUCTS_PER_TERM = 32


def sample_function(
    comm: Comm,
    value: Value,
    points: Sequence[Points],
    accuracy: Accuracy,
    every_entry: bool = False,
) -> Approximation:
    """Collective. With `every_entry`, what does not separate is evaluated on the whole grid."""
    shape, content = tuple(p.count for p in points), value.content
    parts = []
    if isinstance(content, Node):
        for axis, single in enumerate(points):
            if single.count == 1:
                content = substitute(content, axis, float(single.coordinates()[0]))
        products, rest = separate(content)
        exact = _sum_of_products(
            comm, products, points, expanded=len(products) > len(addends(content))
        )
        if exact is not None:
            if rest is None:
                return exact
            parts, content = [exact], rest

    function = index_function(Value(value.key, content), points)
    if every_entry:

        def read(tile: Sequence[slice]) -> Array:
            return on_product(function, [np.arange(span.start, span.stop) for span in tile])

        found = compress(comm, shape, read, accuracy.max_rank)
    elif isinstance(content, Node):
        found = cross(
            Function(comm, shape, function, _hints(comm, content, points), FORMULA_CHECK), accuracy
        )
    else:
        no_hints = [np.empty(0, int)] * len(shape)
        found = cross(Function(comm, shape, function, no_hints, CALLABLE_CHECK), accuracy)
    if not parts:
        return found
    whole = rounded([parts[0].tensor, found.tensor])
    return Approximation(whole.tensor, whole.norm, whole.error + parts[0].error + found.error)


def index_function(value: Value, points: Sequence[Points]) -> IndexFunction:
    """`value` as a function of indices, which refuses anything but finite real numbers."""

    def function(indices: Sequence[Indices]) -> Array:
        coordinates = [p.at(i) for p, i in zip(points, indices, strict=True)]
        shape = np.broadcast_shapes(*(x.shape for x in coordinates))
        if isinstance(value.content, Node):
            values = evaluate(value.content, coordinates)
        else:
            values = _call(value, coordinates, shape)
        return checked(value.key, np.broadcast_to(values, shape), coordinates)

    return function


def _call(value: Value, coordinates: Sequence[Array], shape: tuple[int, ...]) -> Array:
    function: Any = value.content
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(*np.broadcast_arrays(*coordinates)), shape)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{value.key}: the callable failed with {type(error).__name__}: {error} "
            f"(it gets {len(shape)} NumPy arrays of coordinates, "
            "and must return one of their shape)"
        ) from error


def checked(key: str, values: Array, places: Sequence[Array], names: str = AXIS_NAMES) -> Array:
    """`values` as doubles, or an error that says where one is not a usable number."""
    if values.dtype.kind not in "fiubc":
        raise InputError(f"{key}: the values are of type {values.dtype}, not real numbers")
    if values.dtype.kind == "c":
        bad = (values.imag != 0) | (not values.imag.any())
    else:
        with np.errstate(over="ignore"):
            values = values.astype(float, copy=False)
        largest = limits.DATA_MAGNITUDE[1]
        if values.size == 0 or (values.min() >= -largest and values.max() <= largest):
            return values
        bad = ~(np.abs(values) <= largest)
    where = np.unravel_index(np.argmax(bad), values.shape)
    place = ", ".join(
        f"{name} = {np.broadcast_to(x, values.shape)[where]:.9g}"
        for name, x in zip(names, places, strict=False)
    )
    found = values[where]
    if values.dtype.kind == "c":
        cause = "complex"
    elif np.isnan(found):
        cause = "NaN (not a real number)"
    else:
        cause = (
            "infinite"
            if np.isinf(found)
            else f"{found:.3g}, past the limit of {limits.DATA_MAGNITUDE[1]:g},"
        )
    raise InputError(f"{key}: the value is {cause} at {place}")


def _sum_of_products(
    comm: Comm, products: Sequence[Product], points: Sequence[Points], expanded: bool
) -> Approximation | None:
    """None where the products cannot stand for the formula: they are not finite, or they cancel."""
    if not products:
        return None
    shape = tuple(p.count for p in points)
    coordinates = [p.at(own_indices(comm, p.count)) for p in points]
    terms: list[Tensor] = []
    size = 0.0
    for batch in spans(len(products), PRODUCTS_PER_TERM):
        columns = [_columns(product, coordinates) for product in products[batch]]
        peaks = np.max(
            comm.allgather([[np.max(e, initial=-np.inf) for _, e in c] for c in columns]), axis=0
        )
        with np.errstate(all="ignore"):
            vectors = [
                [
                    factor * np.exp(exponent - peak)
                    for (factor, exponent), peak in zip(c, row, strict=True)
                ]
                for c, row in zip(columns, peaks, strict=True)
            ]
            tops = np.max(
                comm.allgather([[np.max(np.abs(v), initial=0.0) for v in row] for row in vectors]),
                axis=0,
            )
            weights = comm.broadcast(np.exp(peaks.sum(axis=1)) * tops.prod(axis=1))
        if not (weights <= limits.DATA_MAGNITUDE[1]).all():
            return None
        vectors = [
            [v / (top or 1.0) for v, top in zip(row, tall, strict=True)]
            for row, tall in zip(vectors, tops, strict=True)
        ]
        squares = comm.sum(np.array([[v @ v for v in row] for row in vectors]))
        size += float(weights @ np.sqrt(squares).prod(axis=1))
        terms.append(
            joined([outer(comm, shape, row, w) for row, w in zip(vectors, weights, strict=True)])
        )
        if len(terms) > 1 and size >= limits.DATA_MAGNITUDE[0]:
            terms = [rounded(terms).tensor]
    if len(products) == 1 or size < limits.DATA_MAGNITUDE[0]:
        return Approximation(joined(terms), size, 0.0)
    whole = rounded(terms)
    if expanded and size > CANCELLATION * whole.norm:
        return None
    return Approximation(whole.tensor, whole.norm, 0.0)


def _columns(product: Product, coordinates: Sequence[Array]) -> list[tuple[Array, Array]]:
    """(factor, exponent) on own rows of each axis. Constants go with the first axis."""

    def on_axis(operation: str, nodes: Sequence[Node], axis: int) -> Array:
        mine = [node for node in nodes if min(node.axes, default=0) == axis]
        return np.broadcast_to(
            evaluate(combine(operation, *mine), coordinates), coordinates[axis].shape
        )

    return [
        (on_axis("product", product.factors, axis), on_axis("sum", product.exponents, axis))
        for axis in range(len(coordinates))
    ]


def _hints(comm: Comm, node: Node, points: Sequence[Points]) -> list[Indices]:
    """Where the formula's one-variable parts vanish, peak or fail."""
    coordinates = [p.at(own_indices(comm, p.count)) for p in points]
    parts = list(itertools.islice(one_variable_parts(node), HINTS_PER_AXIS * len(points)))
    mine = np.full((len(parts), 3, 2), math.inf)
    for row, part in zip(mine, parts, strict=True):
        axis = min(part.axes)
        values = evaluate(part, coordinates)
        for entry, score in (
            zip(row, (np.abs(values), values, -values), strict=True) if values.size else ()
        ):
            best = int(np.argmin(score))  # A NaN wins, so the cross will meet and report it.
            entry[:] = (
                -math.inf if np.isnan(score[best]) else min(score[best], 1e308),
                best + own_rows(comm, points[axis].count).start,
            )
    everyone = np.array(comm.allgather(mine))
    winners = np.take_along_axis(everyone[..., 1], everyone[..., 0].argmin(axis=0)[None], axis=0)[0]
    hints = []
    for axis in range(len(points)):
        found = [
            int(i)
            for part, row in zip(parts, winners, strict=True)
            if axis in part.axes
            for i in row
        ]
        hints.append(np.array(sorted(list(dict.fromkeys(found))[:HINTS_PER_AXIS]), dtype=int))
    return hints
