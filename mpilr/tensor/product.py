"""A source for the cross: a sum of Tucker tensors, times a long sum of rank-one tensors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, Indices, spans, without
from mpilr.parallel.planes import gathered
from mpilr.parallel.rows import BLOCK_ROWS, own_rows
from mpilr.tensor import cores, dense
from mpilr.tensor.maxvol import collective_maxvol
from mpilr.tensor.quotient import (
    BLAMED_FIBRES,
    Filtered,
    Symbol,
    own_part,
    random_signs,
    stratum_sums,
    sum_of_blocks,
    worst_fibres,
)
from mpilr.tensor.tucker import Tensor, summed

# By the number of axes. The check's strata only need to tell where an error lies.
CHECK_GROWTH = {2: 0.15, 3: 0.4}
# The columns of all terms that are expanded at a time.
EXPANDED_COLUMNS = 1024


@dataclass(frozen=True)
class Multiplier(Symbol):
    """It has so many terms that its rows are evaluated as they are needed, and never kept."""

    def combined(self, values: Array, symbol: Array) -> Array:
        values *= symbol
        return values

    def own_rows(self, axis: int, rows: slice) -> Array:
        start = own_rows(self.comm, self.shape[axis]).start
        return self.profiles[axis](np.arange(start + rows.start, start + rows.stop))

    def blocks(self, axis: int) -> Iterator[tuple[slice, Array]]:
        """(some of this process's rows, the profile there); at least once, even with no rows."""
        mine = own_rows(self.comm, self.shape[axis])
        for rows in list(spans(mine.stop - mine.start, BLOCK_ROWS)) or [slice(0, 0)]:
            yield rows, self.own_rows(axis, rows)


class Product(Filtered):
    """The entries of `sum(terms) * multiplier`. All methods are collective."""

    symbol: Multiplier

    def check(
        self, tensor: Tensor, allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """The error is a sum of Tucker tensors, so all its entries are summed, in random signs."""
        own_random = np.random.default_rng([int(random.integers(2**62)), self.comm.rank])
        sketches = [self._sums(axis, tensor, own_random) for axis in range(tensor.ndim)]
        *of_terms, of_tensor = (list(rows) for rows in zip(*sketches, strict=True))
        team = cores.Team(self.comm, [rows.shape[1] for rows in of_tensor])
        parts = [*zip(self.terms, of_terms, strict=True), (-tensor, of_tensor)]

        def measure() -> tuple[float, list[tuple[Indices, ...]]]:
            errors = sum(_expanded(team, term.core, rows) for term, rows in parts)
            assert isinstance(errors, np.ndarray)
            if (error := cores.norm(team.comm, errors)) <= allowed:
                return error, []
            count = max(BLAMED_FIBRES, *tensor.ranks) // 2
            return error, team.comm.on_root(worst_fibres, gathered(team.comm, errors), count)

        error, worst = team.run(measure)
        return error, [
            collective_maxvol(self.comm, [self._fibres(axis, parts, through)], self.shape[axis])
            for axis, through in enumerate(worst)
        ]

    def projected(self, tests: Sequence[Array]) -> Array:
        """Exactly, times the transpose of a matrix along each axis, given by own rows."""
        per_axis = []
        for axis, test in enumerate(tests):
            factor = np.hstack(self._factors(axis))
            sums = [
                profile.T @ np.hstack([column[:, None] * factor[rows] for column in test[rows].T])
                for rows, profile in self.symbol.blocks(axis)
            ]
            whole = self.comm.sum(np.sum(sums, axis=0).reshape(-1, test.shape[1], factor.shape[1]))
            per_axis.append(np.split(whole, np.cumsum([t.ranks[axis] for t in self.terms])[:-1], 2))
        team = cores.Team(self.comm, [])
        parts = zip(self.terms, zip(*per_axis, strict=True), strict=True)
        return team.run(lambda: np.sum([_expanded(team, t.core, rows) for t, rows in parts], 0))

    def _sums(self, axis: int, tensor: Tensor, random: np.random.Generator) -> list[Array]:
        """For each term, and then `tensor`: (terms of the multiplier, strata, columns)."""
        edges = self.symbol.strata(axis, CHECK_GROWTH[tensor.ndim])
        cuts = edges - own_rows(self.comm, self.shape[axis]).start
        signs = random_signs(random, len(tensor.factors[axis]))
        sums: list[Array] = []
        for rows, profile in self.symbol.blocks(axis):
            weights = profile.T * signs[rows]
            parts = [stratum_sums(f[rows], weights, cuts - rows.start) for f in self._factors(axis)]
            sums = list(map(np.add, sums, parts)) if sums else parts
        return summed(self.comm, [*sums, stratum_sums(tensor.factors[axis], signs[None], cuts)])

    def _fibres(
        self, axis: int, parts: Sequence[tuple[Tensor, list[Array]]], through: Sequence[Indices]
    ) -> Array:
        """Own rows of the error's fibres, summed over the given strata of the other axes."""
        *terms, (tensor, of_tensor) = (
            (term, _coefficients(term.core, sketches, through, axis)) for term, sketches in parts
        )
        fibres = tensor.factors[axis] @ of_tensor[0]
        for rows, profile in self.symbol.blocks(axis):
            for term, coefficients in terms:
                for column, part in zip(
                    term.factors[axis][rows].T, coefficients.swapaxes(0, 1), strict=True
                ):
                    fibres[rows] += column[:, None] * (profile @ part)
        return fibres


def _coefficients(
    core: Array, sketches: Sequence[Array], through: Sequence[Indices], axis: int
) -> Array:
    """(terms of the multiplier, columns of the factor, fibres)."""
    others = [rows[:, i] for rows, i in zip(without(sketches, axis), through, strict=True)]
    return np.array(
        [dense.fibre_coefficients(core, rows, axis) for rows in zip(*others, strict=True)]
    )


def _expanded(team: cores.Team, core: Array, sketches: Sequence[Array]) -> Array:
    """The team's parts of the sum, over the multiplier's terms, of `core` times their sketches."""
    terms = [own_part(team.comm, rows) for rows in zip(*sketches, strict=True)]
    batches = (terms[some] for some in spans(len(terms), -(-EXPANDED_COLUMNS // core.shape[-1])))
    return np.sum([sum_of_blocks([core] * len(rows), rows) for rows in batches], axis=0)
