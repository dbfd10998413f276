"""The choice of a cross's fibres, and its core, from a small weighted sample.

A large sample is shared out: each process evaluates some of its fibres, and a tournament among the
processes picks those that span the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mpilr.arrays import EPSILON, Array, Indices, replaced, without
from mpilr.errors import GaveUp
from mpilr.parallel.comm import SERIAL, Comm
from mpilr.parallel.rows import own_rows
from mpilr.parallel.tsqr import reduce_tree
from mpilr.tensor import cores, dense
from mpilr.tensor.maxvol import maxvol, play
from mpilr.tensor.strata import Sample, weighted

# Larger samples of three or more axes are swept axis by axis, through the pivots of the others.
WHOLE_SAMPLE_ENTRIES = 2**18
FIRST_SWEEP_ROWS = 40
# A sampled row that the other rows predict this badly shows that its stratum is too wide.
LEVERAGE_LIMIT = 0.8
# Shares of the allowed error: for the choice of fibres, and for the final rounding.
SAMPLE_SHARE, ROUNDING_SHARE = 0.1, 0.5
# About the share of the fibres that the rounding keeps.
KEPT_FIBRES = 0.88
# Fibres beyond max_rank, which let the rounding choose the best tensor of that rank.
SPARE_FIBRES = 8
# A check cannot confirm less than this multiple of the noise in the entries.
NOISE_MARGIN = 10
NOISE = 3 * EPSILON
# Below this fraction of the entries' size, a remainder that stops falling is taken for noise.
PLATEAU_LEVEL = 1e-11
PLATEAU_STEP, PLATEAU_RATIO = 8, 0.7


class RankExceeded(GaveUp):
    """The allowed rank is too low."""

    def __init__(self, excess: float = math.inf, key: str = "") -> None:
        super().__init__("the allowed rank is too low", key, excess)


class Entries(Protocol):
    """A tensor's entries on a product of samples, addressed by position in the samples."""

    def block(self, positions: Sequence[Indices]) -> Array:
        """The entries on a product of positions. Local."""

    def magnitudes(self, positions: Sequence[Indices]) -> Array:
        """The size of the terms that were added to give each entry. Local."""

    def fibres(self, axis: int, through: Sequence[Indices], weights: Array) -> Array:
        """Own rows of `fibres @ weights`; `through` places each on the other axes. Collective."""


@dataclass(frozen=True)
class Accuracy:
    """The error to aim for is the larger of `relative` and `absolute`.

    `RankExceeded` is raised when `max_rank` leaves a relative error above `give_up`; if it
    `insists`, as soon as `max_rank` is seen to miss the aim. `emphasis` maps indices to weights of
    one or more, by which their errors count when the rank is chosen.
    """

    relative: float
    absolute: float
    max_rank: int
    give_up: float = math.inf
    insists: bool = False
    emphasis: Callable[[Indices], Array] | None = None

    def error(self, norm: float) -> float:
        return max(self.relative * norm, self.absolute)


@dataclass(frozen=True)
class Skeleton:
    """The factor of each axis is the fibres `through` the others, times `weights`."""

    core: Array
    through: list[tuple[Indices, ...]]
    weights: list[Array]
    noise: float  # an error that round-off alone could explain
    capped: bool = False  # by max_rank
    norm: float = 0.0


@dataclass(frozen=True)
class Undersampled:
    rows: list[Indices]  # of each axis, near which the sample is too thin


@dataclass(frozen=True)
class _Span:
    through: tuple[Indices, ...]
    basis: Array  # of the fibres, on the weighted sample
    triangle: Array  # fibres = basis @ triangle
    undersampled: Indices
    noise: float  # the remainder, where round-off and not the aim set the rank
    capped: bool


class _Block:
    """The weighted entries on a product of positions, split among the processes along one axis."""

    def __init__(
        self,
        comm: Comm,
        read: Callable[[Sequence[Indices]], Array],
        samples: Sequence[Sample],
        positions: Sequence[Indices],
        split: int,
    ) -> None:
        self.comm, self.samples, self.positions = comm, samples, positions
        self.own = replaced(
            positions, split, positions[split][own_rows(comm, len(positions[split]))]
        )
        with comm.together():
            self.values = np.empty(list(map(len, self.own)))
            if self.values.size:
                self.values = weighted(read(self.own), samples, self.own)
        self.norm = cores.norm(comm, self.values)
        self.is_zero = not (self.norm or any(comm.allgather(self.values.any())))

    def aim(self, accuracy: Accuracy) -> float:
        """The share of the allowed error that falls to this block of the sample."""
        coverage = math.prod(
            len(p) / len(s.indices) for p, s in zip(self.positions, self.samples, strict=True)
        )
        return max(accuracy.relative * self.norm, accuracy.absolute * math.sqrt(coverage))

    def pivots(self, axis: int) -> tuple[Array, Array, Indices, Array]:
        """A pivoted QR of the fibres along `axis`: (Q, R, their places, the remainders).

        A fibre's place is a row of its positions on the other axes.
        """
        comm, matrix = self.comm, dense.unfold(self.values, axis)
        grids = np.meshgrid(*without(self.own, axis), indexing="ij")
        places = np.stack([grid.ravel() for grid in grids], axis=1)
        if comm.size == 1 and matrix.shape[1] <= 2 * len(matrix):
            basis, upper, order = dense.pivoted_qr(matrix)
            return basis, upper, places[order], dense.tails(np.linalg.norm(upper, axis=1))
        # Column pivoting is slow on a wide matrix, so elimination makes a short list first.
        listed = dense.lu_pivots(matrix.T)
        places, fibres = reduce_tree(comm, (places[listed], matrix[:, listed].T), play)

        def ordered() -> tuple[Array, Array, Indices]:
            basis, upper, order = dense.pivoted_qr(fibres.T)
            return basis, upper, places[order]

        basis, upper, places = comm.on_root(ordered)
        projected = basis.T @ matrix
        squares = comm.sum(np.einsum("ij,ij->i", projected, projected))
        return basis, upper, places, dense.tails(np.sqrt(squares))


def find_skeleton(
    comm: Comm,
    entries: Entries,
    samples: Sequence[Sample],
    accuracy: Accuracy,
    attempt: int,
    may_refuse: bool,
) -> Skeleton | Undersampled:
    """Fibres that span the sample, and their rounded core. Later attempts aim lower. Collective."""
    ndim, arguments = len(samples), (entries, samples, accuracy, attempt, may_refuse)
    everything = [np.arange(len(sample.indices)) for sample in samples]
    sweeping = ndim > 2 and math.prod(map(len, everything)) > WHOLE_SAMPLE_ENTRIES
    if comm.size > 1 and not sweeping:
        return comm.on_root(find_skeleton, SERIAL, *arguments)
    active = [_thinned(sample) for sample in samples] if sweeping else list(everything)
    size = _Block(comm, entries.magnitudes, samples, active, 0).norm
    if size == 0 and sweeping:
        active = list(everything)
        size = _Block(comm, entries.magnitudes, samples, active, 0).norm

    spans: dict[int, _Span] = {}
    for axis in [*range(ndim), 0] if sweeping else range(ndim):
        if sweeping or axis == 0:
            positions = replaced(active, axis, everything[axis])
            block = _Block(comm, entries.block, samples, positions, int(axis == 0))
        if block.is_zero:
            return Skeleton(np.zeros((1,) * ndim), [], [], NOISE_MARGIN * NOISE * size)
        aim = block.aim(accuracy) * SAMPLE_SHARE / 2**attempt
        spans[axis] = _span(block, axis, aim, size, accuracy)
        if sweeping:
            active[axis] = comm.on_root(_pivot_rows, spans[axis].basis)
        is_capped = any(span.capped for span in spans.values())
        if may_refuse and axis == ndim - 1 and not is_capped:
            thin = [span.undersampled for span in spans.values()]
            if any(map(len, thin)):
                return Undersampled(thin)

    fits = [span.basis.T for span in spans.values()]
    if sweeping:
        block = _Block(comm, entries.block, samples, active, 0)
        fits = comm.dealt(np.linalg.pinv, [[span.basis[active[a]]] for a, span in spans.items()])
    part = cores.multiply_all(comm, block.values, fits)
    norm, noise = cores.norm(comm, part), max(NOISE * size, *(s.noise for s in spans.values()))
    error = max(accuracy.error(norm) * ROUNDING_SHARE / 1.5**attempt, noise)
    if norm <= error:
        return Skeleton(np.zeros((1,) * ndim), [], [], NOISE_MARGIN * noise)
    core, kept, lost = cores.truncate(comm, part, error, accuracy.max_rank)
    if accuracy.insists and lost > error:
        raise RankExceeded(lost / error)
    # Solved last: a core in terms of the nearly dependent fibres themselves would cancel badly.
    weights = comm.dealt(dense.solve_upper, [(span.triangle, kept[a]) for a, span in spans.items()])
    through = [span.through for span in spans.values()]
    return Skeleton(core, through, weights, NOISE_MARGIN * noise, is_capped or lost > error, norm)


def sampled_rank(
    comm: Comm, entries: Entries, samples: Sequence[Sample], axis: int, accuracy: Accuracy
) -> tuple[int, Indices]:
    """(the rank along an axis, rows near which its sample is too thin). Collective."""
    positions = replaced(list(map(_thinned, samples)), axis, np.arange(len(samples[axis].indices)))
    block, sizes = (
        _Block(comm, read, samples, positions, int(axis == 0))
        for read in (entries.block, entries.magnitudes)
    )
    if block.is_zero:
        return 1, np.empty(0, int)
    span = _span(block, axis, SAMPLE_SHARE * block.aim(accuracy), sizes.norm, accuracy)
    return math.ceil(KEPT_FIBRES * span.basis.shape[1]), span.undersampled[
        : 0 if span.capped else None
    ]


def _span(block: _Block, axis: int, aim: float, size: float, accuracy: Accuracy) -> _Span:
    """The fibres along `axis` that span `block` to `aim`."""
    samples, (basis, upper, places, remainders) = block.samples, block.pivots(axis)
    needed = max(1, int(np.argmax(remainders <= aim)))
    rank = min(needed, _noise_rank(remainders, size), int(np.count_nonzero(upper.diagonal())))
    noise = float(remainders[rank]) if rank < needed else 0.0
    left = remainders[min(rank, accuracy.max_rank)]
    if left and left > accuracy.give_up * remainders[0]:
        raise RankExceeded
    if accuracy.insists and rank > accuracy.max_rank and left * SAMPLE_SHARE > aim > 0:
        # The sample may be too thin to show all that is left at that rank, but not at half of it.
        raise RankExceeded(remainders[accuracy.max_rank // 2] * SAMPLE_SHARE / aim)
    capped = rank > accuracy.max_rank + SPARE_FIBRES and not accuracy.insists
    rank = accuracy.max_rank + SPARE_FIBRES if capped else rank

    through = tuple(places[:rank].T)
    # Whole fibres are evaluated without the weights of the other axes.
    scales = np.prod(
        [s.weights[t] for s, t in zip(without(samples, axis), through, strict=True)], axis=0
    )
    sample, basis = samples[axis], basis[:, :rank]
    leverages = block.comm.broadcast(np.einsum("ij,ij->i", basis, basis))
    is_thin = (leverages > LEVERAGE_LIMIT) & ~sample.is_alone
    return _Span(
        through, basis, upper[:rank, :rank] / scales, sample.indices[is_thin], noise, capped
    )


def _noise_rank(remainders: Array, size: float) -> int:
    """The rank past which the remainder is round-off."""
    noise = remainders <= NOISE * size
    early, late = remainders[:-PLATEAU_STEP], remainders[PLATEAU_STEP:]
    noise[: len(early)] |= (early <= PLATEAU_LEVEL * size) & (late > PLATEAU_RATIO * early)
    return max(1, int(np.argmax(noise)))


def _thinned(sample: Sample) -> Indices:
    """The first rows, an odd stride, which keeps both parities, and the pinned rows."""
    count = len(sample.indices)
    strided = np.arange(0, count, count // FIRST_SWEEP_ROWS | 1)
    return np.unique(np.concatenate([np.arange(min(count, 12)), strided, sample.pinned]))


def _pivot_rows(basis: Array) -> Indices:
    """Maxvol rows, and a few more through which the other axes can discover what is missing."""
    pivots = maxvol(basis)
    rest = np.setdiff1d(np.arange(len(basis)), pivots)
    extra = min(len(rest), 6 + len(pivots) // 5)
    return np.union1d(pivots, rest[np.linspace(0, len(rest) - 1, extra).astype(int)])
