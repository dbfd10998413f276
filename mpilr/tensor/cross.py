"""Cross approximation: a Tucker tensor from a few whole fibres, accepted only after a check.

The fibres are chosen, and the result is rounded, on a small sample. Each process then evaluates
its own rows of them, in one pass. Where the check fails, the rows that it blames join the
sample for another round.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from mpilr.arrays import Indices
from mpilr.parallel.comm import Comm
from mpilr.tensor.skeleton import (
    Accuracy,
    Entries,
    Skeleton,
    Undersampled,
    find_skeleton,
    sampled_rank,
)
from mpilr.tensor.strata import draw, split_near
from mpilr.tensor.tucker import Approximation, Tensor, constant, dots

ROUNDS = 12
ROUNDS_WITHOUT_GAIN = 4
REFINEMENTS = 10
# Missing the aim by less than this factor is not worth another round.
SLACK = 1.5


class Source(Protocol):
    """A tensor known by its entries. All methods are collective."""

    @property
    def comm(self) -> Comm: ...

    @property
    def shape(self) -> tuple[int, ...]: ...

    def strata(self, axis: int) -> Indices:
        """The edges of the first sample's strata."""

    def seeds(self, axis: int) -> Indices:
        """Rows that a random sample would be likely to miss."""

    def restrict(self, indices: Sequence[Indices]) -> Entries:
        """Access to the entries on a product of ascending indices."""

    def check(
        self, tensor: Tensor, allowed: float, random: np.random.Generator
    ) -> tuple[float, list[Indices]]:
        """The 2-norm of the error of `tensor`, from values that played no part in building it.

        If that exceeds `allowed`, also the rows of each axis that are to blame.
        """


def cross(source: Source, accuracy: Accuracy) -> Approximation:
    """Approximate `source`. The checked error may exceed the aim, so look at it. Collective.

    With no relative aim, the norm is the sample's estimate.
    """
    comm, axes = source.comm, range(len(source.shape))
    random = np.random.default_rng(0)  # The same stream on every process.
    strata = [source.strata(axis) for axis in axes]
    pinned = [source.seeds(axis) for axis in axes]
    stalled, least = 0, math.inf
    for attempt in range(ROUNDS):
        entries, skeleton = _settled_skeleton(source, strata, pinned, accuracy, attempt, random)
        tensor, norm = constant(comm, source.shape, 0.0), 0.0
        if skeleton.core.any():
            factors = map(entries.fibres, axes, skeleton.through, skeleton.weights)
            tensor = Tensor(comm, source.shape, skeleton.core, tuple(factors))
            norm = skeleton.norm
            if accuracy.relative:  # Orthonormal on the sample, so Gram matrices lose nothing.
                norm = math.sqrt(max(dots([tensor], [tensor])[0], 0.0))
        allowed = max(SLACK * accuracy.error(norm), skeleton.noise)
        error, blamed = source.check(tensor, allowed, random)
        if error <= allowed or skeleton.capped:
            break
        excess = error / allowed if allowed else math.inf
        stalled, least = (0, excess) if excess < 0.7 * least else (stalled + 1, least)
        if stalled == ROUNDS_WITHOUT_GAIN:
            break
        for axis, rows in enumerate(blamed):
            pinned[axis] = np.union1d(pinned[axis], rows)
            strata[axis] = np.union1d(split_near(strata[axis], rows), rows)
    return Approximation(tensor, norm, error)


def sampled_ranks(source: Source, accuracy: Accuracy) -> tuple[int, ...]:
    """About the ranks that `cross` would find, at far less cost. Collective."""
    axes, random = range(len(source.shape)), np.random.default_rng(0)
    first, pinned = [source.strata(axis) for axis in axes], [source.seeds(axis) for axis in axes]
    if len(axes) == 2:
        return _settled_skeleton(source, first, pinned, accuracy, 0, random)[1].core.shape
    ranks = []
    for axis in axes:
        strata = list(first)
        for _ in range(REFINEMENTS):
            samples = [
                draw(edges, rows, random) for edges, rows in zip(strata, pinned, strict=True)
            ]
            entries = source.restrict([sample.indices for sample in samples])
            rank, thin = sampled_rank(source.comm, entries, samples, axis, accuracy)
            if not len(thin):
                break
            strata[axis] = split_near(strata[axis], thin)
        ranks.append(rank)
    return tuple(ranks)


def _settled_skeleton(
    source: Source,
    strata: list[Indices],
    pinned: list[Indices],
    accuracy: Accuracy,
    attempt: int,
    random: np.random.Generator,
) -> tuple[Entries, Skeleton]:
    """Refine `strata`, in place, until the sample is dense enough for the rank that it shows."""
    for left in reversed(range(REFINEMENTS)):
        samples = [draw(edges, rows, random) for edges, rows in zip(strata, pinned, strict=True)]
        if emphasis := accuracy.emphasis:
            samples = [replace(s, weights=s.weights * emphasis(s.indices)) for s in samples]
        entries = source.restrict([sample.indices for sample in samples])
        found = find_skeleton(source.comm, entries, samples, accuracy, attempt, left > 0)
        if not isinstance(found, Undersampled):
            return entries, found
        strata[:] = map(split_near, strata, found.rows)
    raise AssertionError("the last sample is never refused")
