"""Rounding of sums of Tucker tensors, and their norms, through TSQR.

Gram matrices would be cheaper, but they lose everything below 1e-8 of the largest term.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr import limits
from mpilr.arrays import EPSILON, Array, along
from mpilr.parallel.rows import mix
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import cores, dense
from mpilr.tensor.tucker import Approximation, Tensor, constant

# TSQR's cost is quadratic in the columns, so wider sums are rounded half by half.
MAX_COLUMNS = 256
# What is left of a sum below this fraction of its terms is round-off.
NOISE = 4 * EPSILON


class Sum:
    """A sum of tensors in orthonormal bases: its `norm`, and on request a rounded copy. Collective.

    Up to `negligible`, in the 2-norm, may be dropped on the way; `lost` says how much was.
    """

    def __init__(self, terms: Sequence[Tensor], negligible: float = 0.0) -> None:
        self.lost = 0.0
        if len(terms) > 2 and sum(max(term.ranks) for term in terms) > MAX_COLUMNS:
            middle = len(terms) // 2
            halves = [
                rounded(part, absolute=negligible / 3) for part in (terms[:middle], terms[middle:])
            ]
            terms = [half.tensor for half in halves]
            self.lost = sum(half.error for half in halves)
            negligible /= 3
        self._terms = terms
        self._comm = terms[0].comm
        triangles = [tsqr(self._comm, blocks) for blocks in self._blocks()]
        coefficients, self._bases, self._noise, lost = self._comm.on_root(
            self._orthogonalise, triangles, negligible
        )
        self.lost += lost
        self.norm = 0.0
        if coefficients:
            self._team = cores.Team(self._comm, [len(parts[0]) for parts in coefficients])
            self.norm = self._team.run(lambda: self._add_cores(coefficients))

    def rounded(self, error: float, max_rank: int = limits.RANK) -> Approximation:
        """The sum at the lowest rank that leaves `error`, round-off and `max_rank` permitting."""
        first = self._terms[0]
        error = max(error - self.lost, self._noise)
        if self.norm <= error:
            return Approximation(constant(first.comm, first.shape, 0.0), 0.0, self.norm + self.lost)
        core, weights, lost = self._team.run(lambda: self._truncate(error, max_rank))
        factors = tuple(map(mix, self._blocks(), weights))
        return Approximation(
            replace(first, core=core, factors=factors), self.norm, lost + self.lost
        )

    def _blocks(self) -> list[list[Array]]:
        return [
            list(blocks) for blocks in zip(*(term.factors for term in self._terms), strict=True)
        ]

    def _orthogonalise(
        self, triangles: list[Array], negligible: float
    ) -> tuple[list[list[Array]], list[tuple[Array, Array, Array]], float, float]:
        """Bases of independent columns, which keep the sum's core small.

        Returns (each axis's coefficients of each term, the bases, the noise, what was lost).
        """
        starts = np.cumsum([term.ranks for term in self._terms], axis=0).T[:, :-1]
        lengths = [np.linalg.norm(triangle, axis=0) for triangle in triangles]
        scaled = [term.core for term in self._terms]
        for axis, length in enumerate(lengths):
            parts = zip(scaled, np.split(length, starts[axis]), strict=True)
            scaled = [core * along(part, axis, core.ndim) for core, part in parts]
        noise = NOISE * math.hypot(*map(dense.norm, scaled))
        if not math.isfinite(noise):
            raise FloatingPointError("a tensor holds NaN or has overflowed")
        bases, coefficients, lost = [], [], 0.0
        for axis, (triangle, length) in enumerate(zip(triangles, lengths, strict=True)):
            # A column counts for as much as it adds to its term.
            share = np.concatenate([dense.slice_norms(core, axis) for core in scaled])
            weight = np.divide(share, length, out=np.zeros_like(share), where=length > 0)
            basis, upper, order = dense.pivoted_qr(triangle * weight)
            remainders = dense.tails(np.linalg.norm(upper, axis=1))
            rank = int(np.argmax(remainders <= max(noise, negligible / 10) / len(triangles)))
            if rank == 0:
                return [], [], noise, float(remainders[0])
            lost += float(remainders[rank])
            bases.append((upper[:rank, :rank], order[:rank], weight))
            coefficients.append(np.split(basis[:, :rank].T @ triangle, starts[axis], axis=1))
        return coefficients, bases, noise, lost

    def _add_cores(self, coefficients: list[list[Array]]) -> float:
        parts = (
            cores.expand(self._team.comm, term.core, matrices)
            for term, *matrices in zip(self._terms, *coefficients, strict=True)
        )
        self._core = functools.reduce(np.add, parts)
        return cores.norm(self._team.comm, self._core)

    def _truncate(self, error: float, max_rank: int) -> tuple[Array, list[Array], float]:
        core, kept, lost = cores.truncate(self._team.comm, self._core, error, max_rank)
        weights = []
        for (upper, columns, weight), vectors in zip(self._bases, kept, strict=True):
            # The solve is ill-conditioned only in directions where the core is as small.
            matrix = np.zeros((len(weight), vectors.shape[1]))
            matrix[columns] = weight[columns, None] * dense.solve_upper(upper, vectors)
            weights.append(matrix)
        return core, self._team.comm.broadcast(weights), lost


def rounded(
    terms: Sequence[Tensor],
    relative: float = 0.0,
    absolute: float = 0.0,
    max_rank: int = limits.RANK,
) -> Approximation:
    """The sum of `terms`, to the larger of the two errors. Collective."""
    whole = Sum(terms, absolute / 2)
    return whole.rounded(max(relative * whole.norm, absolute), max_rank)


def norm(terms: Sequence[Tensor]) -> float:
    """The 2-norm of a sum, accurate however much its terms cancel. Collective."""
    return Sum(terms).norm if terms else 0.0
