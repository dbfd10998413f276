"""A function of the indices, as a source for the cross."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, Indices, along, replaced, spans
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor import dense
from mpilr.tensor.maxvol import collective_maxvol
from mpilr.tensor.strata import draw, graded_strata
from mpilr.tensor.tucker import Tensor, gather_rows

# Takes one index array for each axis, and returns a new array of their broadcast shape.
IndexFunction = Callable[[Sequence[Indices]], Array]

SAMPLE_GROWTH, SAMPLE_UNIFORM = 0.3, 64
CHUNK_ENTRIES = 2**17
BLAMED_ROWS = 32


def on_product(function: IndexFunction, indices: Sequence[Indices]) -> Array:
    """The function's values on a product of indices, evaluated in pieces that fit the cache."""
    shape = [len(chosen) for chosen in indices]
    values = np.empty(shape)
    mesh = [along(chosen, axis, len(shape)) for axis, chosen in enumerate(indices)]
    for rows in spans(shape[0], max(1, CHUNK_ENTRIES // math.prod(shape[1:]))):
        values[rows] = function(replaced(mesh, 0, mesh[0][rows]))
    return values


@dataclass(frozen=True)
class Function:
    """`hints` names, for each axis, indices near which the function may have a narrow feature.

    Grids of up to `check_entries` are checked on every entry, others on a random grid of that size.
    """

    comm: Comm
    shape: tuple[int, ...]
    function: IndexFunction
    hints: Sequence[Indices]
    check_entries: int

    def strata(self, axis: int) -> Indices:
        return graded_strata(self.shape[axis], SAMPLE_GROWTH, SAMPLE_UNIFORM)

    def seeds(self, axis: int) -> Indices:
        return self.hints[axis]

    def restrict(self, indices: Sequence[Indices]) -> _Entries:
        return _Entries(self, indices)

    def check(
        self, tensor: Tensor, allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """Compare on a fresh random grid, refined around the hints and the tensor's own pivots."""
        samples = []
        for axis, (length, count) in enumerate(zip(self.shape, self._check_counts(), strict=True)):
            edges = np.union1d(graded_strata(length, SAMPLE_GROWTH, count), self._near_hints(axis))
            pivots = collective_maxvol(self.comm, [tensor.factors[axis]], length)
            samples.append(draw(edges, np.union1d(pivots, self.hints[axis]), random))
        (rows,) = gather_rows([tensor], [sample.indices for sample in samples])
        squares = [np.zeros(len(sample.indices)) for sample in samples]
        peak = 0.0
        with self.comm.together():
            partial = dense.multiply_axes(tensor.core, [None, *rows[1:]])
            mine = own_indices(self.comm, len(rows[0]))
            for part in spans(len(mine), max(1, 8 * CHUNK_ENTRIES // partial[0].size)):
                positions = [mine[part], *(np.arange(len(other)) for other in rows[1:])]
                errors = on_product(
                    self.function, [s.indices[p] for s, p in zip(samples, positions, strict=True)]
                )
                errors -= dense.multiply_axis(partial, rows[0][mine[part]], 0)
                for axis, sample in enumerate(samples):
                    errors *= along(sample.weights[positions[axis]], axis, errors.ndim)
                peak = max(peak, errors.max(), -errors.min())
                errors *= errors
                for axis, sums in enumerate(squares):
                    sums[positions[axis]] += errors.sum(
                        axis=tuple(a for a in range(errors.ndim) if a != axis)
                    )
        squares = [self.comm.sum(sums) for sums in squares]
        error = max(
            self.comm.allgather(math.sqrt(squares[0].sum()) or peak)
        )  # Squares can underflow.
        if error <= allowed:
            return error, []
        worst = [np.argsort(-sums, kind="stable")[:BLAMED_ROWS] for sums in squares]
        return error, [sample.indices[rows] for sample, rows in zip(samples, worst, strict=True)]

    def _check_counts(self) -> list[int]:
        """Points per axis for the check: short axes leave their share to the long ones."""
        counts, budget = list(self.shape), float(self.check_entries)
        for done, axis in enumerate(np.argsort(self.shape)):
            counts[axis] = min(counts[axis], round(budget ** (1 / (len(counts) - done))), 2**14)
            budget /= counts[axis]
        return counts

    def _near_hints(self, axis: int) -> Indices:
        steps = 4 ** np.arange(14)
        edges = self.hints[axis][:, None] + np.concatenate([-steps, steps])
        return np.clip(edges.ravel(), 0, self.shape[axis])


@dataclass(frozen=True)
class _Entries:
    source: Function
    indices: Sequence[Indices]

    def block(self, positions: Sequence[Indices]) -> Array:
        chosen = [indices[p] for indices, p in zip(self.indices, positions, strict=True)]
        return on_product(self.source.function, chosen)

    def magnitudes(self, positions: Sequence[Indices]) -> Array:
        return self.block(positions)

    def fibres(self, axis: int, through: Sequence[Indices], weights: Array) -> Array:
        source = self.source
        mine = own_indices(source.comm, source.shape[axis])
        others = iter(through)
        mesh = [
            mine if a == axis else indices[next(others)][:, None]
            for a, indices in enumerate(self.indices)
        ]
        with source.comm.together():
            result = np.empty((len(mine), weights.shape[1]), order="F")
            for rows in spans(len(mine), max(1, CHUNK_ENTRIES // len(through[0]))):
                result[rows] = source.function(replaced(mesh, axis, mine[None, rows])).T @ weights
        return result
