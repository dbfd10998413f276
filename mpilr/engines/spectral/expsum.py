"""Division by the Laplacian's symbol through a sum of exponentials: the classical method."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpilr.arrays import EPSILON, Array
from mpilr.grid.space import Space
from mpilr.tensor.rounding import rounded
from mpilr.tensor.tucker import Approximation, Tensor


def exponential_sum(low: float, high: float, error: float) -> tuple[Array, Array]:
    """(rates, weights) with `Σ weights exp(-rates x) = 1/x`, to a relative error on [low, high].

    The trapezoidal rule on `1/x = ∫ exp(-p x) dp`, with `p = exp(s - exp(-s)) / high`.
    """
    error = max(error, 8 * EPSILON)
    digits = math.log(4 / error)
    x = np.geomspace(low, high, 64 + 32 * math.ceil(math.log(high / low)))
    step = math.pi**2 / digits
    for _ in range(40):
        s = np.arange(-math.log(digits), math.log(digits * high / low) + step, step)
        rates = np.exp(s - np.exp(-s)) / high
        weights = step * rates * (1 + np.exp(-s))
        if np.abs(np.exp(-np.outer(x, rates)) @ weights * x - 1).max() <= error:
            break
        step *= 0.97
    return rates, weights


def divide_by_sum(
    terms: Sequence[Tensor], space: Space, shift: float, relative: float, size: float, max_rank: int
) -> Approximation:
    """`sum(terms)` over the symbol of `shift - Δ`; `size` guesses the result's norm. Collective."""
    ratios = [line.ratio(space.own_modes(a)) for a, line in enumerate(space.lines)]
    inverse_masses = [1 / line.mass(space.own_modes(a)) for a, line in enumerate(space.lines)]
    rates, weights = exponential_sum(*space.ratio_range(shift), relative / 2)

    def diagonals(rate: float, weight: float) -> list[Array]:
        first, *others = (
            np.exp(-rate * r) * m for r, m in zip(ratios, inverse_masses, strict=True)
        )
        return [first * (weight * math.exp(-rate * shift)), *others]

    return scaled_sum(terms, map(diagonals, rates, weights), len(rates), relative, size, max_rank)


def scaled_sum(
    terms: Sequence[Tensor],
    products: Iterator[Sequence[Array]],
    count: int,
    relative: float,
    size: float,
    max_rank: int,
) -> Approximation:
    """`sum(terms)` times a sum of `count` rank-one `products`, given by own rows. Collective."""
    # Each batch is rounded into the total at once, so that the products never exist all together.
    batch = max(1, 96 // sum(max(term.ranks) for term in terms))
    total: list[Tensor] = []
    for _ in range(0, count, batch):
        total += [t.scaled(rows) for rows in itertools.islice(products, batch) for t in terms]
        total = [rounded(total, absolute=relative * size * batch / (4 * count)).tensor]
    return rounded(total, relative / 2, max_rank=max_rank)
