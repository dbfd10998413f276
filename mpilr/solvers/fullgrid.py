"""Between tensors and the dense arrays of the `full` method, in one process."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.parallel.comm import SERIAL
from mpilr.tensor import dense
from mpilr.tensor.compress import compress
from mpilr.tensor.quotient import Divisor, divide
from mpilr.tensor.tucker import Approximation, Tensor

# Enough for most solutions, so that the first attempt succeeds.
FIRST_RANK = 48


def expanded(terms: Sequence[Tensor], shape: tuple[int, ...]) -> Array:
    total = np.zeros(shape)
    for term in terms:
        total += dense.multiply_axes(term.core, term.factors)
    return total


def divide_densely(terms: Sequence[Tensor], divisor: Divisor) -> Array:
    return divide(expanded(terms, divisor.shape), divisor.own)


def compressed(array: Array, relative: float, max_rank: int) -> Approximation:
    """Results have one form whatever the method, so the full grid is compressed too."""
    return compress(SERIAL, array.shape, lambda tile: array[tile], max_rank, relative, FIRST_RANK)
