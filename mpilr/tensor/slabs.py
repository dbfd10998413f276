"""A field on the whole grid: what the dense path has in place of a Tucker tensor.

It answers to the same calls, so that a sum of terms may hold either.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, Indices, along, replaced, spans
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import BATCH_DOUBLES, gathered, map_fibres
from mpilr.parallel.rows import own_rows
from mpilr.tensor import cores, dense, rounding, tucker
from mpilr.tensor.quotient import Filtered, Symbol
from mpilr.tensor.tucker import Tensor


@dataclass(frozen=True)
class Slabs:
    """Each process holds its own rows of the first axis in `values`. Methods are collective."""

    comm: Comm
    shape: tuple[int, ...]
    values: Array

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def ranks(self) -> tuple[int, ...]:
        """Those of the same field as a Tucker tensor, whose factors are identity matrices."""
        return self.shape

    def __mul__(self, number: float) -> Slabs:
        return self if number == 1 else replace(self, values=self.values * number)

    def __neg__(self) -> Slabs:
        return self * -1.0

    def scaled(self, diagonals: Sequence[Array | None]) -> Slabs:
        """The entrywise product with a rank-one tensor, given by own rows. None stands for ones."""
        values = self.values
        for axis, diagonal in enumerate(whole_beyond_first(self.comm, diagonals)):
            if diagonal is not None:
                out = None if values is self.values else values
                values = np.multiply(values, along(diagonal, axis, self.ndim), out=out)
        return replace(self, values=values)

    def mapped(
        self, axis: int, operator: Callable[[Array], Array], length: int, overwrite: bool = False
    ) -> Slabs:
        """Apply a linear `operator` on whole columns along one axis."""
        lengths = self.shape[axis], length
        values = map_fibres(self.comm, self.values, axis, lengths, operator, overwrite)
        return Slabs(self.comm, replaced(self.shape, axis, length), values)

    def magnitude(self) -> float:
        mine = max(self.values.max(initial=0.0), -self.values.min(initial=0.0))
        return float(np.max(self.comm.allgather(mine)))

    def norm(self) -> float:
        return cores.norm(self.comm, self.values)

    def entries(self, indices: Sequence[Indices]) -> Array:
        """Those on a product of ascending indices, on every process."""
        rows = own_rows(self.comm, self.shape[0])
        block = self.values
        mine = indices[0][(indices[0] >= rows.start) & (indices[0] < rows.stop)] - rows.start
        chosen = sorted(enumerate([mine, *indices[1:]]), key=lambda pair: len(pair[1]))
        for axis, wanted in chosen:
            block = block if len(wanted) == block.shape[axis] else block.take(wanted, axis)
        whole = gathered(self.comm, block)
        return whole.copy() if whole is self.values else whole

    def projected(self, matrices: Sequence[Array | None]) -> Array:
        """Times the transpose of a matrix, given by own rows, along each axis that has one."""
        whole = whole_beyond_first(self.comm, matrices)
        if not len(self.values) and matrices[0] is not None:
            shape = [n if m is None else m.shape[1] for n, m in zip(self.shape, whole, strict=True)]
            return self.comm.sum(np.zeros(shape))
        part = dense.multiply_axes(self.values, [None if m is None else m.T for m in whole])
        return gathered(self.comm, part) if matrices[0] is None else self.comm.sum(part)

    def read(self, tile: Sequence[slice]) -> Array:
        """A tile within this process's own rows. Local."""
        start = own_rows(self.comm, self.shape[0]).start
        return self.values[(slice(tile[0].start - start, tile[0].stop - start), *tile[1:])]


Term = Tensor | Slabs


def whole_beyond_first(comm: Comm, parts: Sequence[Array | None]) -> list[Array | None]:
    """From own rows for every axis: own rows for the first, and all rows for the others."""
    return [parts[0], *(None if part is None else gathered(comm, part) for part in parts[1:])]


def low_rank(terms: Sequence[Term]) -> list[Tensor] | None:
    """The terms, if none is on the whole grid."""
    tensors = [term for term in terms if isinstance(term, Tensor)]
    return tensors if len(tensors) == len(terms) else None


def as_tensor(term: Term) -> Tensor:
    """A field on the whole grid becomes its own core, on every process. Collective."""
    if isinstance(term, Tensor):
        return term
    factors = tuple(np.eye(n)[own_rows(term.comm, n)] for n in term.shape)
    return Tensor(term.comm, term.shape, gathered(term.comm, term.values), factors)


def expanded(terms: Sequence[Term], overwrite: bool = False) -> Slabs:
    """The sum on the whole grid; with `overwrite`, in the first term's memory. Collective."""
    first = terms[0]
    if isinstance(first, Slabs):
        total, terms = first.values if overwrite else first.values.copy(), terms[1:]
    else:
        total = np.zeros((len(first.factors[0]), *first.shape[1:]))
    for term in terms:
        if isinstance(term, Slabs):
            total += term.values
            continue
        others = [gathered(term.comm, factor) for factor in term.factors[1:]]
        for rows in _batches(total, least=16):
            total[rows] += dense.multiply_axes(term.core, [term.factors[0][rows], *others])
    return Slabs(first.comm, first.shape, total)


def own_values(term: Term) -> Array:
    """Its entries on own planes, which may be its own memory. Collective."""
    return expanded([term], overwrite=True).values


def total(terms: Sequence[Term], level: float = 0.0) -> Term:
    """The sum plus a constant. It is not rounded, which would cost the rest its last digits.

    Collective.
    """
    terms = [*terms, *[tucker.constant(terms[0].comm, terms[0].shape, level)] * bool(level)]
    if not (tensors := low_rank(terms)):
        return expanded(terms)
    return tucker.joined([tensor for tensor in tensors if tensor.core.any()] or tensors[:1])


def mean(term: Term) -> float:
    """Of its entries. Collective."""
    return dot([term], tucker.constant(term.comm, term.shape, 1 / math.prod(term.shape)))


def filtered(terms: Sequence[Term], symbol: Symbol, overwrite: bool = False) -> Slabs:
    """What `symbol` makes of `sum(terms)`, on the whole grid. Collective."""
    whole = expanded(terms, overwrite)
    first, *others = symbol.at([np.arange(length) for length in symbol.shape])
    first = first[own_rows(whole.comm, len(first))]
    for rows in _batches(whole.values):
        symbol.applied(whole.values[rows], [first[rows], *others])
    return whole


def filtered_size(terms: Sequence[Term], symbol: Symbol) -> float:
    """The norm of `filtered` if the terms did not cancel, roughly. Collective."""
    tensors = [term for term in terms if isinstance(term, Tensor)]
    sizes = Filtered(tensors, symbol).term_sizes() if tensors else []
    sizes += [filtered([term], symbol).norm() for term in terms if isinstance(term, Slabs)]
    return math.hypot(*sizes)


def norm(terms: Sequence[Term]) -> float:
    """The 2-norm of a sum. Collective."""
    if (tensors := low_rank(terms)) is not None:
        return rounding.norm(tensors)
    return expanded(terms, overwrite=len(terms) == 1).norm()


def dot(terms: Sequence[Term], other: Term) -> float:
    """The dot product of a sum with `other`. Collective."""
    if isinstance(other, Slabs):
        return math.fsum(
            dot([other], term)
            if isinstance(term, Tensor)
            else cores.dot(other.comm, term.values, other.values)
            for term in terms
        )
    dense_parts = (
        other.comm.broadcast(float(np.vdot(term.projected(other.factors), other.core)))
        for term in terms
        if isinstance(term, Slabs)
    )
    tensors = [term for term in terms if isinstance(term, Tensor)]
    return math.fsum([*dense_parts, tucker.dots(tensors, [other])[0]])


def entries(term: Term, indices: Sequence[Indices]) -> Array:
    """Those on a product of ascending indices, on every process. Collective."""
    if isinstance(term, Slabs):
        return term.entries(indices)
    return dense.multiply_axes(term.core, tucker.gather_rows([term], indices)[0])


def _batches(values: Array, least: int = 1) -> list[slice]:
    step = BATCH_DOUBLES // math.prod(values.shape[1:])
    return list(spans(len(values), max(least, step)))
