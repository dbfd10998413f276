"""A function of the indices, as a source for the cross."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.ndimage

from mpilr.arrays import Array, Indices, along, replaced, spans, without
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor import dense
from mpilr.tensor.maxvol import collective_maxvol
from mpilr.tensor.strata import Sample, draw, graded_strata, weighted
from mpilr.tensor.tucker import Tensor, gather_rows

# Takes one index array for each axis, and returns a new array of their broadcast shape.
IndexFunction = Callable[[Sequence[Indices]], Array]

SAMPLE_GROWTH, SAMPLE_UNIFORM = 0.3, 64
CHUNK_ENTRIES = 2**17
BLAMED_ROWS = 32
ROUGHNESS = 0.2
DETAILED_ROWS_PER_RANK, DETAILED_ENTRIES, NEIGHBOURHOOD = 16, 2**26, 17


def on_product(function: IndexFunction, indices: Sequence[Indices]) -> Array:
    """The function's values on a product of indices, evaluated in pieces that fit the cache."""
    shape = [len(chosen) for chosen in indices]
    values = np.empty(shape)
    mesh = [along(chosen, axis, len(shape)) for axis, chosen in enumerate(indices)]
    for rows in spans(shape[0], max(1, CHUNK_ENTRIES // math.prod(shape[1:]))):
        SERIAL.stop_point()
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
        """Compare on a fresh random grid, refined around the hints and the tensor's own pivots.

        A sharp curved edge can be wrong in a handful of entries, which a random grid would miss.
        So a rough tensor is also compared on every entry of the rows that hold its detail.
        """
        samples = []
        for axis, (length, count) in enumerate(zip(self.shape, self._check_counts(), strict=True)):
            edges = np.union1d(graded_strata(length, SAMPLE_GROWTH, count), self._near_hints(axis))
            pivots = collective_maxvol(self.comm, [tensor.factors[axis]], length)
            samples.append(draw(edges, np.union1d(pivots, self.hints[axis]), random))
        error, blamed = self._compare(tensor, samples)
        is_exhaustive = all(len(s.indices) == n for s, n in zip(samples, self.shape, strict=True))
        if not is_exhaustive and is_jagged(tensor):
            detailed = _detailed_rows(tensor)
            mixed = [replaced(samples, axis, rows) for axis, rows in enumerate(detailed)]
            for grid in (detailed, *mixed):
                found, rows = self._compare(tensor, grid)
                error, blamed = max(error, found), list(map(np.union1d, blamed, rows))
        return error, blamed if error > allowed else []

    def _compare(self, tensor: Tensor, samples: Sequence[Sample]) -> tuple[float, list[Indices]]:
        """(the weighted error on a product of samples, the worst rows of each axis)."""
        (rows,) = gather_rows([tensor], [sample.indices for sample in samples])
        squares, peak = [np.zeros(len(sample.indices)) for sample in samples], 0.0
        with self.comm.together():
            partial = dense.multiply_axes(tensor.core, [None, *rows[1:]])
            mine = own_indices(self.comm, len(rows[0]))
            for part in spans(len(mine), max(1, 8 * CHUNK_ENTRIES // partial[0].size)):
                positions = [mine[part], *(np.arange(len(other)) for other in rows[1:])]
                indices = [s.indices[p] for s, p in zip(samples, positions, strict=True)]
                errors = on_product(self.function, indices)
                errors -= dense.multiply_axis(partial, rows[0][mine[part]], 0)
                peak = max(peak, errors.max(), -errors.min())
                errors = np.square(weighted(errors, samples, positions), out=errors)
                for axis, sums in enumerate(squares):
                    sums[positions[axis]] += errors.sum(axis=without(range(errors.ndim), axis))
        squares = [self.comm.sum(sums) for sums in squares]
        # The peak stands in where the squares underflow.
        error = max(self.comm.allgather(math.sqrt(squares[0].sum()) or peak))
        blamed = []
        for sample, sums, rank in zip(samples, squares, tensor.ranks, strict=True):
            worst = np.argsort(-sums, kind="stable")[: max(BLAMED_ROWS, rank)]
            blamed.append(sample.indices[worst[sums[worst] >= 1e-6 * sums.max()]])
        return error, blamed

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


def is_jagged(tensor: Tensor) -> bool:
    """Whether any factor changes by much from one row to the next. Collective."""
    columns = [column for factor in tensor.factors for column in factor.T]
    mine = [[np.abs(v).max(initial=0.0) for v in (np.diff(column), column)] for column in columns]
    jumps, peaks = np.max(tensor.comm.allgather(mine), axis=0).T
    return bool((jumps > ROUGHNESS * peaks).any())


def _detailed_rows(tensor: Tensor) -> list[Sample]:
    """The rows of each factor that are largest, with their neighbours. Collective."""
    axes = sum(length > 1 for length in tensor.shape)
    count = min(
        DETAILED_ROWS_PER_RANK * (4 + max(tensor.ranks)), round(DETAILED_ENTRIES ** (1 / axes))
    )
    samples = []
    for factor, length in zip(tensor.factors, tensor.shape, strict=True):
        scores = scipy.ndimage.maximum_filter1d(
            np.einsum("ij,ij->i", factor, factor), NEIGHBOURHOOD
        )
        best = np.argsort(-scores, kind="stable")[:count]
        everyone = tensor.comm.allgather((scores[best], own_indices(tensor.comm, length)[best]))
        scores, indices = map(np.concatenate, zip(*everyone, strict=True))
        chosen = np.sort(indices[np.argsort(-scores, kind="stable")[:count]])
        ones = np.ones(len(chosen))
        samples.append(Sample(chosen, ones, np.arange(len(chosen)), ones == 1))
    return samples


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
                SERIAL.stop_point()
                result[rows] = source.function(replaced(mesh, axis, mine[None, rows])).T @ weights
        return result
