"""A source for the cross: a sum of Tucker tensors, divided entrywise by one of rank-one tensors."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, Indices, without
from mpilr.parallel.comm import Comm
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import BLOCK_ROWS, own_rows, side_by_side
from mpilr.tensor import cores, dense
from mpilr.tensor.maxvol import collective_maxvol, column_peaks
from mpilr.tensor.strata import graded_strata
from mpilr.tensor.tucker import Tensor, gather_rows, summed

SAMPLE_GROWTH = 0.06
# By the number of axes. Across a stratum of the check, the divisor changes by twice this.
CHECK_GROWTH = {2: 0.08, 3: 0.15}
BLAMED_FIBRES = 48
# Strata up to this wide are summed all at once; a matrix product each would cost more.
NARROW_STRATUM = 32


@dataclass(frozen=True)
class Symbol(ABC):
    """`sum_k prod_a profiles[a](i_a)[k]`, whose size is smooth on a logarithmic scale.

    `profiles[a]` maps indices to one row each.
    """

    comm: Comm
    shape: tuple[int, ...]
    profiles: tuple[Callable[[Indices], Array], ...]
    varies_at_far_end: bool  # on the same scale as at the near end

    def strata(self, axis: int, growth: float) -> Indices:
        if self.varies_at_far_end:
            return graded_strata(self.shape[axis], 1.5 * growth)
        return graded_strata(self.shape[axis], growth, far_end=False)

    def at(self, indices: Sequence[Indices]) -> list[Array]:
        return [profile(chosen) for profile, chosen in zip(self.profiles, indices, strict=True)]

    def applied(self, block: Array, rows: Sequence[Array]) -> Array:
        """Act on `block` in place, with the given profile rows."""
        return self.combined(block, _expanded(rows, block.shape))

    @abstractmethod
    def combined(self, values: Array, symbol: Array) -> Array:
        """Act on `values` in place, given the symbol's entries there, which are spent."""

    @abstractmethod
    def own_rows(self, axis: int, rows: slice) -> Array:
        """The profile on some of this process's rows."""


@dataclass(frozen=True)
class Divisor(Symbol):
    """It is not negative. Where it is zero, the quotient is defined to be zero."""

    @functools.cached_property
    def own(self) -> list[Array]:
        """Each profile on this process's rows."""
        rows = [own_rows(self.comm, length) for length in self.shape]
        return [p(np.arange(r.start, r.stop)) for p, r in zip(self.profiles, rows, strict=True)]

    def combined(self, values: Array, symbol: Array) -> Array:
        return _divide_or_zero(values, symbol)

    def own_rows(self, axis: int, rows: slice) -> Array:
        return self.own[axis][rows]


def divide(block: Array, rows: Sequence[Array]) -> Array:
    """Divide `block` in place by the divisor with the given profile rows."""
    return _divide_or_zero(block, _expanded(rows, block.shape))


def _expanded(rows: Sequence[Array], shape: tuple[int, ...]) -> Array:
    leading = rows[0]
    for middle in rows[1:-1]:
        leading = (leading[:, None] * middle).reshape(len(leading) * len(middle), middle.shape[1])
    return (leading @ rows[-1].T).reshape(shape)


def random_signs(random: np.random.Generator, count: int) -> Array:
    """Of mean square one. Their sizes vary, so that equal entries cannot cancel."""
    signs = random.random(count) - 0.5
    signs += np.copysign(0.74, signs)
    return signs


def _divide_or_zero(values: Array, divisor: Array) -> Array:
    if divisor.size and divisor.min() == 0:
        divisor[divisor == 0] = np.inf
    values /= divisor
    return values


class Filtered:
    """The entries of a sum of terms under a symbol. The terms are never added up beforehand."""

    def __init__(self, terms: Sequence[Tensor], symbol: Symbol) -> None:
        self.terms, self.symbol = terms, symbol
        self.comm, self.shape = symbol.comm, symbol.shape

    def strata(self, axis: int) -> Indices:
        return self.symbol.strata(axis, SAMPLE_GROWTH)

    def seeds(self, axis: int) -> Indices:
        return column_peaks(self.comm, self._factors(axis), self.shape[axis])

    def restrict(self, indices: Sequence[Indices]) -> _Entries:
        rows = gather_rows(self.terms, indices)
        return _Entries(self.terms, rows, self.symbol, self.symbol.at(indices))

    def term_sizes(self) -> list[float]:
        """The 2-norm of each term's own result, to within some tens of per cent. Collective."""
        rows, middles, _ = self._sketch(None, np.random.default_rng(0))
        team = cores.Team(self.comm, list(map(len, middles)))

        def size(core: Array, sketches: list[Array]) -> float:
            part = cores.expand(team.comm, core, sketches)
            return cores.norm(team.comm, self.symbol.applied(part, own_part(team.comm, middles)))

        return team.run(lambda: list(map(size, [term.core for term in self.terms], rows)))

    def _factors(self, axis: int) -> list[Array]:
        return [term.factors[axis] for term in self.terms]

    def _sketch(
        self, tensor: Tensor | None, random: np.random.Generator
    ) -> tuple[list[list[Array]], list[Array], list[list[Array]]]:
        """(sketched factors of each term, the symbol's rows, the same of symbol * tensor)."""
        own_random = np.random.default_rng([int(random.integers(2**62)), self.comm.rank])
        per_axis, middles = [], []
        for axis in range(len(self.shape)):
            edges = self.symbol.strata(axis, CHECK_GROWTH[len(self.shape)])
            signs = random_signs(own_random, len(self.terms[0].factors[axis]))
            cuts = edges - own_rows(self.comm, self.shape[axis]).start
            sums = [stratum_sums(block, signs[None], cuts) for block in self._factors(axis)]
            if tensor:
                weights = self.symbol.own_rows(axis, slice(0, len(signs))).T * signs
                sums.append(stratum_sums(tensor.factors[axis], weights, cuts))
            per_axis.append([part for parts in summed(self.comm, sums) for part in parts])
            middles.append(self.symbol.profiles[axis]((edges[:-1] + edges[1:] - 1) // 2))
        sketches = [list(rows) for rows in zip(*per_axis, strict=True)]
        return sketches[: len(self.terms)], middles, sketches[len(self.terms) :]


class Quotient(Filtered):
    """`sum(terms) / divisor`."""

    symbol: Divisor

    def check(
        self, tensor: Tensor, allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """Measure the error through random sums of entries, to which every entry contributes.

        The defect `sum(terms) - divisor * tensor` is itself a short sum of Tucker tensors, so its
        entries can be summed with random signs over boxes in which the divisor hardly changes.
        """
        rows, middles, products = self._sketch(tensor, random)
        all_cores = [term.core for term in self.terms] + [-tensor.core] * len(products)
        team, count = (
            cores.Team(self.comm, list(map(len, middles))),
            max(BLAMED_FIBRES, *tensor.ranks) // 2,
        )

        def measure() -> tuple[float, list[tuple[Indices, ...]]]:
            own = [own_part(team.comm, sketches) for sketches in rows + products]
            errors = divide(sum_of_blocks(all_cores, own), own_part(team.comm, middles))
            if (error := cores.norm(team.comm, errors)) <= allowed:
                return error, []
            return error, team.comm.on_root(worst_fibres, gathered(team.comm, errors), count)

        error, worst = team.run(measure)
        if not worst:
            return error, []
        defect = [*self.terms] + [
            -tensor.scaled([own[:, k] for own in self.symbol.own]) for k in range(len(products))
        ]
        entries = _Entries(defect, rows + products, self.symbol, middles)
        return error, [
            collective_maxvol(
                self.comm,
                [entries.fibres(axis, through, np.eye(len(through[0])))],
                self.shape[axis],
            )
            for axis, through in enumerate(worst)
        ]


def stratum_sums(block: Array, weights: Array, edges: Indices) -> Array:
    """For each row of `weights`, each stratum's weighted sum of those rows that `block` has.

    `edges` count from the block's first row, and may lie outside it.
    """
    sums = np.zeros((len(weights), len(edges) - 1, block.shape[1]))
    cuts = np.clip(edges, 0, len(block))
    widths = np.diff(cuts)
    for stratum in np.flatnonzero(widths > NARROW_STRATUM):
        rows = slice(cuts[stratum], cuts[stratum + 1])
        sums[:, stratum] = weights[:, rows] @ block[rows]
    narrow = (widths > 0) & (widths <= NARROW_STRATUM)
    if narrow.any():
        starts = np.cumsum(widths[narrow]) - widths[narrow]
        chosen = np.arange(widths[narrow].sum()) + np.repeat(
            cuts[:-1][narrow] - starts, widths[narrow]
        )
        products = block.T[:, chosen] * weights[:, None, chosen]
        sums[:, narrow] = np.add.reduceat(products, starts, axis=-1).transpose(0, 2, 1)
    return sums


def own_part(comm: Comm, rows: Sequence[Array]) -> list[Array]:
    """The same matrices, with this process's share of the first."""
    return [rows[0][own_rows(comm, len(rows[0]))], *rows[1:]]


def worst_fibres(errors: Array, count: int) -> list[tuple[Indices, ...]]:
    found = []
    for axis in range(errors.ndim):
        sizes = np.linalg.norm(errors, axis=axis)
        found.append(np.unravel_index(np.argsort(-sizes, axis=None)[:count], sizes.shape))
    return found


def sum_of_blocks(parts: Sequence[Array], rows: Sequence[Sequence[Array]]) -> Array:
    """The sum of small Tucker tensors, with one product for the last axis of them all."""
    partial = [dense.multiply_axes(c, [*r[:-1], None]) for c, r in zip(parts, rows, strict=True)]
    return dense.multiply_axis(
        np.concatenate(partial, axis=-1), np.hstack([r[-1] for r in rows]), partial[0].ndim - 1
    )


@dataclass(frozen=True)
class _Entries:
    terms: Sequence[Tensor]
    rows: list[list[Array]]  # of each term's factors, on the sample
    symbol: Symbol
    symbol_rows: list[Array]

    def block(self, positions: Sequence[Indices]) -> Array:
        rows = [_chosen(term_rows, positions) for term_rows in self.rows]
        numerator = sum_of_blocks([term.core for term in self.terms], rows)
        return self.symbol.applied(numerator, _chosen(self.symbol_rows, positions))

    def magnitudes(self, positions: Sequence[Indices]) -> Array:
        rows = [[part**2 for part in _chosen(term_rows, positions)] for term_rows in self.rows]
        squares = sum_of_blocks([term.core**2 for term in self.terms], rows)
        sizes = self.symbol.applied(
            np.sqrt(squares, out=squares), _chosen(self.symbol_rows, positions)
        )
        return np.abs(sizes, out=sizes)

    def fibres(self, axis: int, through: Sequence[Indices], weights: Array) -> Array:
        coefficients = np.concatenate(
            [
                dense.fibre_coefficients(term.core, _chosen(without(rows, axis), through), axis)
                for term, rows in zip(self.terms, self.rows, strict=True)
            ]
        ).T
        others = np.prod(_chosen(without(self.symbol_rows, axis), through), axis=0)
        blocks = [term.factors[axis] for term in self.terms]
        result = np.empty((len(blocks[0]), weights.shape[1]), order="F")
        for rows, numerator in side_by_side(blocks, BLOCK_ROWS // 2):
            symbol = others @ self.symbol.own_rows(axis, rows).T
            fibres = self.symbol.combined(coefficients @ numerator.T, symbol)
            np.matmul(weights.T, fibres, out=result[rows].T)
        return result


def _chosen(rows: Sequence[Array], positions: Sequence[Indices]) -> list[Array]:
    return [part[chosen] for part, chosen in zip(rows, positions, strict=True)]
