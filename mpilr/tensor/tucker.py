"""The distributed Tucker tensor, and the operations on it that are exact.

A sum is kept as a list of tensors, its terms, until it is rounded: terms of very different
size must not be merged early, and a merged core would have the summed ranks along each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from mpilr.arrays import Array, Indices, replaced
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import map_columns, own_indices, take_rows
from mpilr.tensor.dense import multiply_axes

T = TypeVar("T")


@dataclass(frozen=True)
class Tensor:
    """`core` multiplied by `factors[a]` along each axis `a`.

    Every process has the core and its own rows of each factor. Factors need not be orthonormal.
    The arrays are shared between tensors, and are modified only where a caller says `overwrite`.
    """

    comm: Comm
    shape: tuple[int, ...]
    core: Array
    factors: tuple[Array, ...]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    def __mul__(self, number: float) -> Tensor:
        return replace(self, core=self.core * number)

    def __neg__(self) -> Tensor:
        return self * -1.0

    def with_factor(self, axis: int, factor: Array, length: int | None = None) -> Tensor:
        shape = self.shape if length is None else replaced(self.shape, axis, length)
        return replace(self, shape=shape, factors=replaced(self.factors, axis, factor))

    def scaled(self, diagonals: Sequence[Array | None]) -> Tensor:
        """The entrywise product with a rank-one tensor, given by own rows. None stands for ones."""
        factors = tuple(
            factor if diagonal is None else factor * diagonal[:, None]
            for factor, diagonal in zip(self.factors, diagonals, strict=True)
        )
        return replace(self, factors=factors)

    def mapped(
        self, axis: int, operator: Callable[[Array], Array], length: int, overwrite: bool = False
    ) -> Tensor:
        """Apply a linear `operator` on whole columns along one axis. Collective."""
        factor = map_columns(
            self.comm, self.factors[axis], self.shape[axis], operator, length, overwrite
        )
        return self.with_factor(axis, factor, length)

    def magnitude(self) -> float:
        """An upper bound on the entries, found without squaring any. Collective."""
        mine = [np.abs(factor).max(axis=0, initial=0.0)[None] for factor in self.factors]
        peaks = [np.max(parts, axis=0) for parts in zip(*self.comm.allgather(mine), strict=True)]
        return self.comm.on_root(lambda: multiply_axes(np.abs(self.core), peaks).item())


@dataclass(frozen=True)
class Approximation(Generic[T]):
    """A tensor with its 2-norm, and the 2-norm of its error."""

    tensor: T
    norm: float
    error: float


def outer(
    comm: Comm, shape: Sequence[int], vectors: Sequence[Array], weight: float = 1.0
) -> Tensor:
    """The rank-one tensor with the given own rows."""
    core = np.full((1,) * len(shape), weight)
    return Tensor(comm, tuple(shape), core, tuple(vector[:, None] for vector in vectors))


def constant(comm: Comm, shape: Sequence[int], value: float) -> Tensor:
    return outer(comm, shape, [np.ones(len(own_indices(comm, n))) for n in shape], value)


def joined(terms: Sequence[Tensor]) -> Tensor:
    """The exact sum as one tensor, with a block-diagonal core: for few or small terms."""
    if len(terms) == 1:
        return terms[0]
    ends = np.cumsum([term.ranks for term in terms], axis=0)
    core = np.zeros(ends[-1])
    for term, end in zip(terms, ends, strict=True):
        core[tuple(map(slice, end - term.ranks, end))] = term.core
    factors = tuple(
        np.concatenate([term.factors[axis].T for term in terms]).T for axis in range(core.ndim)
    )
    return replace(terms[0], core=core, factors=factors)


def less_constant(tensor: Tensor, value: float) -> Tensor:
    """`tensor - value`, with one more column in each factor. Collective.

    The constant is taken out of the core, not added as a term, so that a remainder far smaller
    than the constant keeps all the digits that it has.
    """
    (first_rows,) = gather_rows([tensor], [np.zeros(1, int)] * tensor.ndim)
    core = multiply_axes(tensor.core, [np.vstack([row, np.eye(row.size)]) for row in first_rows])
    core.flat[0] -= value
    factors = tuple(
        np.vstack([np.ones(len(factor)), (factor - row).T]).T
        for factor, row in zip(tensor.factors, first_rows, strict=True)
    )
    return replace(tensor, core=tensor.comm.broadcast(core), factors=factors)


def gather_rows(terms: Sequence[Tensor], indices: Sequence[Indices]) -> list[list[Array]]:
    """For each term and axis, the factor's rows at ascending `indices[axis]`. Collective."""
    requests = [
        request for term in terms for request in zip(term.factors, term.shape, indices, strict=True)
    ]
    rows = take_rows(terms[0].comm, requests)
    return [rows[start : start + len(indices)] for start in range(0, len(rows), len(indices))]


def dots(terms: Sequence[Tensor], others: Sequence[Tensor]) -> Array:
    """The dot product of the sum of `terms` with each of `others`, in one reduction. Collective."""
    if not terms:
        return np.zeros(len(others))
    comm = terms[0].comm
    pairs = [(term, other) for other in others for term in terms]
    grams = iter(
        summed(comm, [b.T @ a for t, o in pairs for a, b in zip(t.factors, o.factors, strict=True)])
    )

    def contract() -> Array:
        values = [
            np.vdot(multiply_axes(term.core, [next(grams) for _ in term.shape]), other.core)
            for term, other in pairs
        ]
        return np.reshape(values, (len(others), -1)).sum(axis=1)

    return comm.on_root(contract)


def contracted(tensor: Tensor, vectors: Sequence[Array | None]) -> Tensor:
    """Apply the projector `v vᵀ` along each axis that has a vector `v`. Collective."""
    axes = [(axis, vector) for axis, vector in enumerate(vectors) if vector is not None]
    rows = summed(tensor.comm, [vector[None] @ tensor.factors[axis] for axis, vector in axes])
    matrices: list[Array | None] = [None] * tensor.ndim
    factors = list(tensor.factors)
    for (axis, vector), row in zip(axes, rows, strict=True):
        matrices[axis], factors[axis] = row, vector[:, None]
    core = multiply_axes(tensor.core, matrices)
    if len(axes) == tensor.ndim - 1:  # One fibre is left, so the result has rank one.
        free = next(axis for axis, vector in enumerate(vectors) if vector is None)
        factors[free], core = factors[free] @ core.reshape(-1, 1), np.ones((1,) * tensor.ndim)
    return replace(tensor, core=core, factors=tuple(factors))


def summed(comm: Comm, arrays: list[Array]) -> list[Array]:
    """Each array summed over the processes, in one reduction. Collective."""
    if comm.size == 1:
        return arrays
    flat = comm.sum(np.concatenate([array.ravel() for array in arrays]))
    pieces = np.split(flat, np.cumsum([math.prod(array.shape) for array in arrays])[:-1])
    return [piece.reshape(array.shape) for piece, array in zip(pieces, arrays, strict=True)]
