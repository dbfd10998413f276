"""The entrywise product of two Tucker tensors, by the cross.

The exact product has the product of their ranks along each axis, and is never formed.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import EPSILON, Array, Indices, replaced, spans, without
from mpilr.parallel.rows import BLOCK_ROWS
from mpilr.tensor import dense, rounding, slabs
from mpilr.tensor.cross import cross
from mpilr.tensor.entrywise import Entrywise
from mpilr.tensor.maxvol import collective_maxvol, column_peaks
from mpilr.tensor.quotient import random_signs
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import Approximation, Tensor, summed

# Of the check, by the number of axes.
BUCKETS = {2: 16, 3: 6}
# What round-off leaves in a product, relative to one operand's norm times the other's peak.
PRODUCT_ROUND_OFF = 4 * EPSILON


def multiplied(first: Term, second: Term, accuracy: Accuracy) -> tuple[Approximation, float]:
    """(the product with its checked error, the error that round-off excuses). Collective."""
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        product = slabs.expanded([first])
        product.values[...] *= slabs.own_values(second)
        return Approximation(product, product.norm(), 0.0), 0.0
    one = rounding.rounded([first])
    other = one if second is first else rounding.rounded([second])
    for plain, rest in ((one.tensor, other.tensor), (other.tensor, one.tensor)):
        if plain.core.size == 1:
            exact = rest.scaled([factor[:, 0] for factor in plain.factors]) * plain.core.item()
            return Approximation(exact, rounding.norm([exact]), 0.0), 0.0
    peaks = one.tensor.magnitude(), other.tensor.magnitude()
    noise = PRODUCT_ROUND_OFF * min(one.norm * peaks[1], other.norm * peaks[0])
    accuracy = replace(accuracy, absolute=max(accuracy.absolute, noise))
    return cross(Hadamard(one.tensor, other.tensor), accuracy), noise


def weighted_dot(weights: Tensor, first: Tensor, second: Tensor) -> float:
    """The sum of the entries of the product of three, where the `weights` have low ranks.

    Collective.
    """
    grams = []
    for own, left, right in zip(weights.factors, first.factors, second.factors, strict=True):
        grams.append(np.array([(left * column[:, None]).T @ right for column in own.T]))

    def contracted(core: Array, values: Array, stacks: Sequence[Array]) -> float:
        axis = values.ndim - len(stacks)
        if len(stacks) == 1:
            last = dense.multiply_axis(values, np.tensordot(core, stacks[0], 1), axis)
            return float(np.vdot(first.core, last))
        pairs = zip(core, stacks[0], strict=True)
        return sum(
            contracted(x, dense.multiply_axis(values, m, axis), stacks[1:]) for x, m in pairs
        )

    return first.comm.on_root(contracted, weights.core, second.core, summed(first.comm, grams))


class Hadamard(Entrywise):
    """A source for the cross. The factors are orthonormal, and all methods are collective."""

    def __init__(self, first: Tensor, second: Tensor) -> None:
        super().__init__(np.multiply, (first, second))

    def _basis(self, axis: int) -> list[Array]:
        return self._factors(axis)

    def seeds(self, axis: int) -> Indices:
        return column_peaks(self.comm, self._factors(axis), self.shape[axis])

    def check(
        self, tensor: Tensor, allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """The rows of each axis are dealt into buckets, and summed there with random signs.

        Every entry of the error then adds to one of the sums, whose norm estimates its own.
        """
        own = np.random.default_rng([int(random.integers(2**62)), self.comm.rank])
        pairs, plain = zip(*(self._sums(a, tensor, own) for a in range(tensor.ndim)), strict=True)
        sums = np.tensordot(self._weights(pairs, tensor.ndim - 1), pairs[-1], ((1, 2), (1, 2)))
        errors = dense.multiply_axes(tensor.core, plain)
        error = self.comm.broadcast(dense.norm(errors - np.reshape(sums, errors.shape)))
        if error <= allowed:
            return error, []
        return error, [self._blamed(a, tensor, pairs, plain) for a in range(tensor.ndim)]

    def _sums(self, axis: int, tensor: Tensor, random: np.random.Generator) -> list[Array]:
        """For each bucket: the sums of the operands' outer products, and of `tensor`'s rows."""
        (first, second), third, count = (
            self._factors(axis),
            tensor.factors[axis],
            BUCKETS[tensor.ndim],
        )
        pairs = np.zeros((count, first.shape[1], second.shape[1]))
        plain, signs = np.zeros((count, third.shape[1])), random_signs(random, len(third))
        for rows in spans(len(third), count * BLOCK_ROWS // 4):
            block = [np.ascontiguousarray(factor[rows]) for factor in (first, second, third)]
            for bucket in range(count):
                left, right, own = (part[bucket::count] for part in block)
                weights = signs[rows][bucket::count]
                pairs[bucket] += (left * weights[:, None]).T @ right
                plain[bucket] += weights @ own
        return summed(self.comm, [pairs, plain])

    def _weights(self, pairs: Sequence[Array], axis: int) -> list[Array]:
        """For each choice of the other axes' buckets, the weights of the products of columns."""
        first, second = (np.moveaxis(operand.core, axis, 0) for operand in self.operands)

        def weights(*matrices: Array) -> Array:
            turned = dense.multiply_axes(second, [None, *matrices])
            return first.reshape(len(first), -1) @ turned.reshape(len(turned), -1).T

        return self.comm.dealt(weights, list(itertools.product(*without(pairs, axis))))

    def _blamed(
        self, axis: int, tensor: Tensor, pairs: Sequence[Array], plain: Sequence[Array]
    ) -> Indices:
        first, second = self._factors(axis)
        coefficients = dense.multiply_axes(tensor.core, replaced(plain, axis, None))
        fibres = tensor.factors[axis] @ dense.unfold(coefficients, axis)
        for fibre, weights in zip(fibres.T, self._weights(pairs, axis), strict=True):
            fibre -= np.einsum("ij,ij->i", first @ weights, second)
        return collective_maxvol(self.comm, [fibres], self.shape[axis])
