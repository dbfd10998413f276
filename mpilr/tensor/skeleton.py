"""The choice of a cross's fibres, and its core, from a small weighted sample. Runs on the root."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpilr.arrays import EPSILON, Array, Indices, along, replaced, without
from mpilr.tensor import dense
from mpilr.tensor.maxvol import maxvol
from mpilr.tensor.strata import Sample

# Larger samples of three or more axes are swept axis by axis, through the pivots of the others.
WHOLE_SAMPLE_ENTRIES = 2**18
FIRST_SWEEP_ROWS = 40
# A sampled row that the other rows predict this badly shows that its stratum is too wide.
LEVERAGE_LIMIT = 0.9
NOISE = 3 * EPSILON
# Below this fraction of the entries' size, a remainder that stops falling is taken for noise.
PLATEAU_LEVEL = 1e-11
PLATEAU_STEP, PLATEAU_RATIO = 8, 0.7


class RankExceeded(Exception):
    """The tensor is far from any of the allowed rank."""


class Entries(Protocol):
    """A tensor's entries on a product of samples, addressed by position in the samples."""

    def block(self, positions: Sequence[Indices]) -> Array:
        """The entries on a product of positions. Local."""

    def magnitudes(self, positions: Sequence[Indices]) -> Array:
        """The size of the terms that were added to give each entry. Local."""

    def fibres(self, axis: int, through: Sequence[Indices]) -> Array:
        """Own rows of whole fibres; `through` has their positions on the other axes. Collective."""


@dataclass(frozen=True)
class Accuracy:
    """The error to aim for is the larger of `relative` and `absolute`.

    `RankExceeded` is raised when `max_rank` leaves a relative error above `give_up`.
    """

    relative: float
    absolute: float
    max_rank: int
    give_up: float = math.inf

    def error(self, norm: float) -> float:
        return max(self.relative * norm, self.absolute)


@dataclass(frozen=True)
class AxisSkeleton:
    through: tuple[Indices, ...]  # positions of the chosen fibres on the other axes
    triangle: Array  # fibres @ inv(triangle) is orthonormal on the weighted sample
    undersampled: Indices
    capped: bool  # by max_rank
    noise: float  # the remainder, where round-off and not the aim set the rank


@dataclass(frozen=True)
class Skeleton:
    axes: list[AxisSkeleton]
    core: Array  # in the bases fibres @ inv(triangle)
    noise: float


def find_skeleton(
    entries: Entries, samples: Sequence[Sample], accuracy: Accuracy, safety: float
) -> Skeleton | None:
    """Fibres that span the sample to `safety` times the aim. None if the sample is all zero."""
    ndim = len(samples)
    everything = [np.arange(len(sample.indices)) for sample in samples]
    sweeping = ndim > 2 and math.prod(map(len, everything)) > WHOLE_SAMPLE_ENTRIES
    active = [_thinned(sample) for sample in samples] if sweeping else everything
    size = dense.norm(_weighted(entries.magnitudes(active), samples, active))
    if size == 0 and sweeping:
        active = everything
        size = dense.norm(_weighted(entries.magnitudes(active), samples, active))
    if size == 0:
        return None

    found: dict[int, AxisSkeleton] = {}
    bases: dict[int, Array] = {}
    block = np.empty(0)
    for axis in [*range(ndim), *range(ndim - 1)] if sweeping else range(ndim):
        positions = replaced(active, axis, everything[axis])
        if sweeping or axis == 0:
            block = _weighted(entries.block(positions), samples, positions)
        coverage = math.prod(map(len, positions)) / math.prod(map(len, everything))
        aim = safety * max(accuracy.relative * dense.norm(block), accuracy.absolute * coverage**0.5)
        found[axis], bases[axis] = _span_axis(block, axis, positions, samples, aim, size, accuracy)
        if sweeping:
            active = list(replaced(active, axis, _pivot_rows(bases[axis])))

    if sweeping:
        block = _weighted(entries.block(active), samples, active)
    fits = [np.linalg.pinv(bases[a][active[a]]) if sweeping else bases[a].T for a in range(ndim)]
    axes = [found[axis] for axis in range(ndim)]
    return Skeleton(
        axes, dense.multiply_axes(block, fits), max(NOISE * size, *(a.noise for a in axes))
    )


def _span_axis(
    block: Array,
    axis: int,
    positions: Sequence[Indices],
    samples: Sequence[Sample],
    aim: float,
    size: float,
    accuracy: Accuracy,
) -> tuple[AxisSkeleton, Array]:
    """The fibres along `axis` that span `block` to `aim`, and their orthonormal basis."""
    matrix = dense.unfold(block, axis)
    if matrix.shape[1] > 2 * len(matrix):  # Column pivoting is slow on a wide matrix.
        columns = dense.lu_pivots(matrix.T)
        basis, upper, order = dense.pivoted_qr(matrix[:, columns])
        columns, projected = columns[order], basis.T @ matrix
    else:
        basis, upper, columns = dense.pivoted_qr(matrix)
        projected = upper
    remainders = dense.tails(np.sqrt(np.einsum("ij,ij->i", projected, projected)))

    needed = max(1, int(np.argmax(remainders <= aim)))
    rank = min(needed, _noise_rank(remainders, size), max(1, np.count_nonzero(upper.diagonal())))
    noise = float(remainders[rank]) if rank < needed else 0.0
    capped = rank > accuracy.max_rank
    if capped:
        rank = accuracy.max_rank
        if remainders[rank] > accuracy.give_up * remainders[0]:
            raise RankExceeded
    basis = basis[:, :rank]

    others = without(positions, axis)
    where = np.unravel_index(columns[:rank], [len(chosen) for chosen in others])
    through = tuple(chosen[w] for chosen, w in zip(others, where, strict=True))
    sample, leverage = samples[axis], np.einsum("ij,ij->i", basis, basis)
    undersampled = sample.indices[(leverage > LEVERAGE_LIMIT) & (sample.weights > 1)]
    # Whole fibres are evaluated without the weights of the other axes.
    weights = (other.weights[t] for other, t in zip(without(samples, axis), through, strict=True))
    triangle = upper[:rank, :rank] / math.prod(weights)
    if triangle[0, 0] == 0:  # The terms cancel exactly; any basis will do.
        triangle = np.ones((1, 1))
    return AxisSkeleton(through, triangle, undersampled, capped, noise), basis


def _noise_rank(remainders: Array, size: float) -> int:
    """The rank past which the remainder is round-off."""
    noise = remainders <= NOISE * size
    early, late = remainders[:-PLATEAU_STEP], remainders[PLATEAU_STEP:]
    noise[: len(early)] |= (early <= PLATEAU_LEVEL * size) & (late > PLATEAU_RATIO * early)
    return max(1, int(np.argmax(noise)))


def _weighted(block: Array, samples: Sequence[Sample], positions: Sequence[Indices]) -> Array:
    for axis, (sample, chosen) in enumerate(zip(samples, positions, strict=True)):
        block *= along(sample.weights[chosen], axis, block.ndim)
    return block


def _thinned(sample: Sample) -> Indices:
    """An odd stride, which keeps both parities, and the rows that were pinned."""
    count = len(sample.indices)
    return np.union1d(np.arange(0, count, count // FIRST_SWEEP_ROWS | 1), sample.pinned)


def _pivot_rows(basis: Array) -> Indices:
    """Maxvol rows, and a few more through which the other axes can discover what is missing."""
    pivots = maxvol(basis)
    rest = np.setdiff1d(np.arange(len(basis)), pivots)
    extra = min(len(rest), 6 + len(pivots) // 5)
    return np.union1d(pivots, rest[np.linspace(0, len(rest) - 1, extra).astype(int)])
