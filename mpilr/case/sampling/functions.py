"""Formulas and callables on a grid: exactly where they separate, by the cross where they do not."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpilr import limits
from mpilr.arrays import Array, Indices, replaced, spans
from mpilr.case.formulas.expression import Node, evaluate, substitute
from mpilr.case.formulas.separation import addends, separate
from mpilr.case.sampling.products import hints, separable_part
from mpilr.case.value import Value
from mpilr.errors import InputError
from mpilr.grid.axis import AXIS_NAMES, Points
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor.cross import cross
from mpilr.tensor.function import Function, IndexFunction, on_product
from mpilr.tensor.rounding import rounded
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.stream import Stream, Tile
from mpilr.tensor.tucker import Approximation, constant

# A callable gives no hint of where its features are, so it is checked on more entries.
FORMULA_CHECK, CALLABLE_CHECK = 2**22, 2**24
SEPARATE_TERMS = 24
# Where grid lines are probed for roughness, as fractions of the box.
PROBED_LINES = np.array([0.13, 0.27, 0.38, 0.45, 0.52, 0.63, 0.71, 0.86])
# With twice the step, a difference of this order grows 256 times if the function is smooth, and
# at most twice at a kink or a jump. Below the last fraction of the values, it is round-off.
ROUGHNESS_ORDER, SMOOTH_GAIN, ROUND_OFF_BUMP = 8, 8, 1e-9


def sample_function(
    comm: Comm, value: Value, points: Sequence[Points], accuracy: Accuracy
) -> Approximation:
    """Collective."""
    shape = tuple(p.count for p in points)

    def approximate(content: Any) -> Approximation:
        function = index_function(Value(value.key, content), points)
        if isinstance(content, Node):
            near = hints(comm, content, points)
            return cross(Function(comm, shape, function, near, FORMULA_CHECK), accuracy)
        return cross_callable(comm, shape, function, accuracy)

    if not isinstance(value.content, Node):
        return approximate(value.content)
    exact, rest = separable_part(comm, restricted(value.content, points), points)
    parts = [exact] if exact else []
    if rest is not None:
        # One by one, so that no term hides the faint outskirts by which another's peak is found.
        terms = addends(rest)
        parts += map(approximate, terms if len(terms) <= SEPARATE_TERMS else [rest])
    if len(parts) == 1:
        return parts[0]
    whole = rounded([part.tensor for part in parts])
    error = math.hypot(whole.error, *(part.error for part in parts))
    if whole.norm <= error <= 2 * accuracy.relative * sum(part.norm for part in parts):
        return Approximation(constant(comm, shape, 0.0), 0.0, 0.0)  # The terms cancel.
    return Approximation(whole.tensor, whole.norm, error)


def separated(comm: Comm, value: Value, points: Sequence[Points]) -> Approximation | None:
    """A formula that is wholly a sum of products of one-variable terms. Collective."""
    if (
        not isinstance(value.content, Node)
        or separate(node := restricted(value.content, points))[1]
    ):
        return None
    exact, rest = separable_part(comm, node, points)
    return exact if rest is None else None


def is_sum_of_products(value: Value) -> bool:
    return isinstance(value.content, Node) and separate(value.content)[1] is None


def restricted(node: Node, points: Sequence[Points]) -> Node:
    """On a face, the formula with that face's coordinate filled in."""
    for axis, single in enumerate(points):
        if single.count == 1:
            node = substitute(node, axis, float(single.coordinates()[0]))
    return node


def function_stream(comm: Comm, value: Value, points: Sequence[Points]) -> Stream:
    function = index_function(value, points)

    def read(tile: Tile) -> Array:
        return function(np.ix_(*(np.arange(span.start, span.stop) for span in tile)))

    return Stream(comm, tuple(p.count for p in points), read)


def is_rough(comm: Comm, value: Value, points: Sequence[Points]) -> bool:
    """Whether what does not separate jumps, kinks or is noisy on a few lines. Collective."""
    if isinstance(value.content, Node):
        value = Value(value.key, separate(restricted(value.content, points))[1] or value.content)
    function, peaks = index_function(value, points), np.zeros(3)
    lines = [np.unique((PROBED_LINES * p.count).astype(int))[:: len(points) - 1] for p in points]
    with comm.together():
        for axis, line in enumerate(points):
            mine = own_indices(comm, max(line.count - 2, 0)) + 1  # A source skips the walls' nodes.
            for rows in spans(len(mine), 2**13):
                values = np.moveaxis(
                    on_product(function, replaced(lines, axis, mine[rows])), axis, 0
                )
                bumps = [np.diff(values[::stride], ROUGHNESS_ORDER, 0) for stride in (1, 2)]
                peaks = np.maximum(peaks, [np.abs(a).max(initial=0.0) for a in (values, *bumps)])
    peak, fine, coarse = np.max(comm.allgather(peaks), axis=0)
    return bool(fine > max(coarse / SMOOTH_GAIN, ROUND_OFF_BUMP * peak))


def cross_callable(
    comm: Comm, shape: tuple[int, ...], function: IndexFunction, accuracy: Accuracy
) -> Approximation:
    """The cross of a function of which nothing is known but its values. Collective."""
    no_hints = [np.empty(0, int)] * len(shape)
    return cross(Function(comm, shape, function, no_hints, CALLABLE_CHECK), accuracy)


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
    raise InputError(f"{key}: the value is {cause} at {place}".removesuffix(" at "))
