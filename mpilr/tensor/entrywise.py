"""A function of the entries of several Tucker tensors, by the cross."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import EPSILON, Array, Indices, replaced, spans, without
from mpilr.parallel.rows import BLOCK_ROWS, own_indices
from mpilr.tensor import cores, dense, slabs
from mpilr.tensor.basis import orthonormal
from mpilr.tensor.cross import cross
from mpilr.tensor.maxvol import collective_maxvol
from mpilr.tensor.skeleton import Accuracy
from mpilr.tensor.slabs import Term
from mpilr.tensor.strata import draw, leverage_strata, weighted
from mpilr.tensor.tucker import Approximation, Tensor, constant, gather_rows

Function = Callable[..., Array]

# By the number of axes: the strata of the first sample for each column, and those of the check.
STRATA_PER_COLUMN = {2: 2.0, 3: 1.5}
CHECK_STRATA = {2: 600, 3: 100}
# Columns that vary by less than this share of their size are uniform but for round-off.
UNIFORM = 30 * EPSILON
# The relative step by which a function's sensitivity to its operands' round-off is found.
NUDGE = 1e-9


def entrywise(function: Function, operands: Sequence[Term], accuracy: Accuracy) -> Approximation:
    """`function` takes an array for each operand. Collective."""
    first, tensors = operands[0], slabs.low_rank(operands)
    if not tensors:
        whole = [slabs.expanded([operand], overwrite=True) for operand in operands]
        result = replace(whole[0], values=function(*(part.values for part in whole)))
        return Approximation(result, result.norm(), 0.0)
    levels = [uniform_value(tensor) for tensor in tensors]
    if None in levels:
        return cross(Entrywise(function, tensors), accuracy)
    level = float(function(*map(np.array, levels)))
    norm = abs(level) * math.sqrt(math.prod(first.shape))
    return Approximation(constant(first.comm, first.shape, level), norm, 0.0)


def uniform_columns(tensor: Tensor) -> list[Array | None]:
    """For each axis along which the tensor does not vary, the one row of its factor. Collective."""
    mine = [
        [factor.max(axis=0, initial=-np.inf), (-factor).max(axis=0, initial=-np.inf)]
        for factor in tensor.factors
    ]
    ranges = [np.max(parts, axis=0) for parts in zip(*tensor.comm.allgather(mine), strict=True)]
    return [
        (high - low) / 2 if (high + low <= UNIFORM * np.abs(high)).all() else None
        for high, low in ranges
    ]


def uniform_value(term: Term) -> float | None:
    """That of a term which does not vary at all. Collective."""
    if not isinstance(term, Tensor):
        return None
    rows = [row[None] for row in uniform_columns(term) if row is not None]
    if len(rows) < term.ndim:
        return None
    return term.comm.broadcast(dense.multiply_axes(term.core, rows).item())


class Entrywise:
    """A source for the cross. All methods are collective.

    A row of the result depends only on the operands' rows, so the sample is dense where those
    stand out.
    """

    def __init__(self, function: Function, operands: Sequence[Tensor]) -> None:
        self.function, self.operands = function, operands
        self.comm, self.shape = operands[0].comm, operands[0].shape
        self._bases = [self._basis(axis) for axis in range(len(self.shape))]

    def _factors(self, axis: int) -> list[Array]:
        return [operand.factors[axis] for operand in self.operands]

    def _basis(self, axis: int) -> list[Array]:
        """Orthonormal columns that span the operands' factors."""
        ones = np.ones((len(own_indices(self.comm, self.shape[axis])), 1))
        columns = np.asfortranarray(np.hstack([ones, *self._factors(axis)]))
        lengths = np.sqrt(self.comm.sum(np.einsum("ij,ij->j", columns, columns)))
        return [orthonormal(self.comm, columns / np.where(lengths > 0, lengths, 1.0))]

    def strata(self, axis: int, least: int = 24) -> Indices:
        columns = sum(basis.shape[1] for basis in self._bases[axis])
        count = round(STRATA_PER_COLUMN[len(self.shape)] * columns) + least
        return leverage_strata(self.comm, self._bases[axis], self.shape[axis], count)

    def seeds(self, axis: int) -> Indices:
        return np.unique(collective_maxvol(self.comm, self._bases[axis], self.shape[axis]))

    def restrict(self, indices: Sequence[Indices]) -> _Entries:
        return _Entries(self, gather_rows(self.operands, indices))

    def check(
        self, tensor: Tensor, allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """Compare on a fresh and finer random sample."""
        edges = [self.strata(axis, CHECK_STRATA[tensor.ndim]) for axis in range(tensor.ndim)]
        return self._compare(tensor, edges, allowed, random)

    def _compare(
        self, tensor: Tensor, edges: Sequence[Indices], allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """As `check`, on a sample from the given strata."""
        comm, axes = self.comm, range(tensor.ndim)
        samples = [draw(edges[axis], self.seeds(axis), random) for axis in axes]
        indices = [sample.indices for sample in samples]
        entries, (rows,) = self.restrict(indices), gather_rows([tensor], indices)
        own = replaced([np.arange(len(i)) for i in indices], 0, own_indices(comm, len(indices[0])))
        squares = (
            weighted(entries.block(own) - cores.expand(comm, tensor.core, rows), samples, own) ** 2
        )
        blamed = []
        for axis, chosen in enumerate(indices):
            sums = np.zeros(len(chosen))
            sums[own[axis]] = squares.sum(axis=without(axes, axis))
            sums = comm.sum(sums)
            blamed.append(chosen[np.argsort(-sums, kind="stable")[: 8 + tensor.ranks[axis]]])
        error = comm.broadcast(math.sqrt(sums.sum()))
        return error, blamed if error > allowed else []


@dataclass(frozen=True)
class _Entries:
    source: Entrywise
    rows: list[list[Array]]  # of each operand's factors, on the sample

    def operands(self, positions: Sequence[Indices], power: int = 1) -> list[Array]:
        """The entries of each; with a `power` of 2, the sums of the squares of their terms."""
        return [
            dense.multiply_axes(
                operand.core**power, [r[p] ** power for r, p in zip(rows, positions, strict=True)]
            )
            for operand, rows in zip(self.source.operands, self.rows, strict=True)
        ]

    def block(self, positions: Sequence[Indices]) -> Array:
        return self.source.function(*self.operands(positions))

    def magnitudes(self, positions: Sequence[Indices]) -> Array:
        function, values = self.source.function, self.operands(positions)
        plain = function(*values)
        changes = (
            function(*replaced(values, k, values[k] + NUDGE * np.sqrt(squares))) - plain
            for k, squares in enumerate(self.operands(positions, 2))
        )
        return np.maximum(np.abs(plain), sum(map(np.abs, changes)) / (NUDGE * len(values)))

    def fibres(self, axis: int, through: Sequence[Indices], weights: Array) -> Array:
        source, factors = self.source, self.source._factors(axis)
        coefficients = [
            dense.fibre_coefficients(
                operand.core,
                [r[t] for r, t in zip(without(rows, axis), through, strict=True)],
                axis,
            ).T
            for operand, rows in zip(source.operands, self.rows, strict=True)
        ]
        result = np.empty((len(factors[0]), weights.shape[1]), order="F")
        for rows in spans(len(result), BLOCK_ROWS // 2):
            values = (c @ factor[rows].T for c, factor in zip(coefficients, factors, strict=True))
            np.matmul(weights.T, source.function(*values), out=result[rows].T)
        return result
