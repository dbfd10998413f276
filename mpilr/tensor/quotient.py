"""A source for the cross: a sum of Tucker tensors, divided entrywise by one of rank-one tensors."""

from __future__ import annotations

import functools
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
class Divisor:
    """`sum_k prod_a profiles[a](i_a)[k]`: not negative, and smooth on a logarithmic scale.

    `profiles[a]` maps indices to one row each; `own[a]` holds its values on this rank's rows.
    Where the divisor is zero, the quotient is defined to be zero.
    """

    comm: Comm
    shape: tuple[int, ...]
    profiles: tuple[Callable[[Indices], Array], ...]
    varies_at_far_end: bool  # on the same scale as at the near end

    def strata(self, axis: int, growth: float) -> Indices:
        if self.varies_at_far_end:
            return graded_strata(self.shape[axis], 1.5 * growth)
        return graded_strata(self.shape[axis], growth, far_end=False)

    @functools.cached_property
    def own(self) -> list[Array]:
        rows = [own_rows(self.comm, length) for length in self.shape]
        return [p(np.arange(r.start, r.stop)) for p, r in zip(self.profiles, rows, strict=True)]

    def at(self, indices: Sequence[Indices]) -> list[Array]:
        return [profile(chosen) for profile, chosen in zip(self.profiles, indices, strict=True)]


def divide(block: Array, rows: Sequence[Array]) -> Array:
    """Divide `block` in place by the divisor with the given profile rows."""
    leading = rows[0]
    for middle in rows[1:-1]:
        leading = (leading[:, None] * middle).reshape(len(leading) * len(middle), middle.shape[1])
    return _divide_or_zero(block, (leading @ rows[-1].T).reshape(block.shape))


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


class Quotient:
    """The entries of `sum(terms) / divisor`. The terms are never added up before the division."""

    def __init__(self, terms: Sequence[Tensor], divisor: Divisor) -> None:
        self.terms, self.divisor = terms, divisor
        self.comm, self.shape = divisor.comm, divisor.shape

    def strata(self, axis: int) -> Indices:
        return self.divisor.strata(axis, SAMPLE_GROWTH)

    def seeds(self, axis: int) -> Indices:
        return column_peaks(self.comm, self._factors(axis), self.shape[axis])

    def restrict(self, indices: Sequence[Indices]) -> _Entries:
        rows = gather_rows(self.terms, indices)
        return _Entries(self.terms, rows, self.divisor, self.divisor.at(indices))

    def term_sizes(self) -> list[float]:
        """The 2-norm of each term's own quotient, to within some tens of per cent. Collective."""
        rows, middles, _ = self._sketch(None, np.random.default_rng(0))
        team = cores.Team(self.comm, list(map(len, middles)))

        def size(core: Array, sketches: list[Array]) -> float:
            part = cores.expand(team.comm, core, sketches)
            return cores.norm(team.comm, divide(part, _own(team.comm, middles)))

        return team.run(lambda: list(map(size, [term.core for term in self.terms], rows)))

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
            own = [_own(team.comm, sketches) for sketches in rows + products]
            errors = divide(_sum_of_blocks(all_cores, own), _own(team.comm, middles))
            if (error := cores.norm(team.comm, errors)) <= allowed:
                return error, []
            return error, team.comm.on_root(_worst_fibres, gathered(team.comm, errors), count)

        error, worst = team.run(measure)
        if not worst:
            return error, []
        defect = [*self.terms] + [
            -tensor.scaled([own[:, k] for own in self.divisor.own]) for k in range(len(products))
        ]
        entries = _Entries(defect, rows + products, self.divisor, middles)
        return error, [
            collective_maxvol(
                self.comm,
                [entries.fibres(axis, through, np.eye(len(through[0])))],
                self.shape[axis],
            )
            for axis, through in enumerate(worst)
        ]

    def _factors(self, axis: int) -> list[Array]:
        return [term.factors[axis] for term in self.terms]

    def _sketch(
        self, tensor: Tensor | None, random: np.random.Generator
    ) -> tuple[list[list[Array]], list[Array], list[list[Array]]]:
        """(sketched factors of each term, the divisor's rows, the same of divisor * tensor)."""
        own_random = np.random.default_rng([int(random.integers(2**62)), self.comm.rank])
        per_axis, middles = [], []
        for axis in range(len(self.shape)):
            edges = self.divisor.strata(axis, CHECK_GROWTH[len(self.shape)])
            signs = random_signs(own_random, len(self.divisor.own[axis]))
            cuts = edges - own_rows(self.comm, self.shape[axis]).start
            sums = [stratum_sums(block, signs[None], cuts) for block in self._factors(axis)]
            if tensor:
                sums.append(
                    stratum_sums(tensor.factors[axis], self.divisor.own[axis].T * signs, cuts)
                )
            per_axis.append([part for parts in summed(self.comm, sums) for part in parts])
            middles.append(self.divisor.profiles[axis]((edges[:-1] + edges[1:] - 1) // 2))
        sketches = [list(rows) for rows in zip(*per_axis, strict=True)]
        return sketches[: len(self.terms)], middles, sketches[len(self.terms) :]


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


def _own(comm: Comm, rows: Sequence[Array]) -> list[Array]:
    """The same matrices, with this rank's share of the first."""
    return [rows[0][own_rows(comm, len(rows[0]))], *rows[1:]]


def _worst_fibres(errors: Array, count: int) -> list[tuple[Indices, ...]]:
    found = []
    for axis in range(errors.ndim):
        sizes = np.linalg.norm(errors, axis=axis)
        found.append(np.unravel_index(np.argsort(-sizes, axis=None)[:count], sizes.shape))
    return found


def _sum_of_blocks(parts: Sequence[Array], rows: Sequence[Sequence[Array]]) -> Array:
    """The sum of small Tucker tensors, with one product for the last axis of them all."""
    partial = [dense.multiply_axes(c, [*r[:-1], None]) for c, r in zip(parts, rows, strict=True)]
    return dense.multiply_axis(
        np.concatenate(partial, axis=-1), np.hstack([r[-1] for r in rows]), partial[0].ndim - 1
    )


@dataclass(frozen=True)
class _Entries:
    terms: Sequence[Tensor]
    rows: list[list[Array]]  # of each term's factors, on the sample
    divisor: Divisor
    divisor_rows: list[Array]

    def block(self, positions: Sequence[Indices]) -> Array:
        rows = [_chosen(term_rows, positions) for term_rows in self.rows]
        numerator = _sum_of_blocks([term.core for term in self.terms], rows)
        return divide(numerator, _chosen(self.divisor_rows, positions))

    def magnitudes(self, positions: Sequence[Indices]) -> Array:
        rows = [[part**2 for part in _chosen(term_rows, positions)] for term_rows in self.rows]
        squares = _sum_of_blocks([term.core**2 for term in self.terms], rows)
        return divide(np.sqrt(squares, out=squares), _chosen(self.divisor_rows, positions))

    def fibres(self, axis: int, through: Sequence[Indices], weights: Array) -> Array:
        coefficients = np.concatenate(
            [
                dense.fibre_coefficients(term.core, _chosen(without(rows, axis), through), axis)
                for term, rows in zip(self.terms, self.rows, strict=True)
            ]
        ).T
        others = np.prod(_chosen(without(self.divisor_rows, axis), through), axis=0)
        profile = self.divisor.own[axis]
        result = np.empty((len(profile), weights.shape[1]), order="F")
        blocks = [term.factors[axis] for term in self.terms]
        for rows, numerator in side_by_side(blocks, BLOCK_ROWS // 2):
            fibres = _divide_or_zero(coefficients @ numerator.T, others @ profile[rows].T)
            np.matmul(weights.T, fibres, out=result[rows].T)
        return result


def _chosen(rows: Sequence[Array], positions: Sequence[Indices]) -> list[Array]:
    return [part[chosen] for part, chosen in zip(rows, positions, strict=True)]
