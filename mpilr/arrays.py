"""Array types and constants that every layer shares."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # of doubles
Indices = NDArray[Any]  # of integers

EPSILON = float(np.finfo(float).eps)
LARGEST_INDEX = 2**31 - 1  # of 32 bits


def spans(length: int, step: int) -> Iterator[slice]:
    """Consecutive slices of at most `step` items that cover `range(length)`."""
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def along(vector: Array, axis: int, ndim: int) -> Array:
    """`vector`, shaped to broadcast along one axis of an `ndim`-dimensional array."""
    return vector.reshape([-1 if a == axis else 1 for a in range(ndim)])


def replaced(items: Any, position: int, item: Any) -> tuple[Any, ...]:
    """`items` as a tuple, with one entry replaced."""
    return (*items[:position], item, *items[position + 1 :])


def without(items: Any, position: int) -> tuple[Any, ...]:
    """`items` as a tuple, with one entry left out."""
    return (*items[:position], *items[position + 1 :])


def index_type(count: int) -> type:
    return np.int32 if count <= LARGEST_INDEX else np.int64
