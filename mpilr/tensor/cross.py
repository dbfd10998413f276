"""Cross approximation: a Tucker tensor from a few whole fibres, accepted only after a check.

Fibres are chosen on a small sample, each rank evaluates its own rows of them, and TSQR rounds
the result. Where the check fails, the rows that it blames join the sample for another round.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import mix
from mpilr.parallel.tsqr import tsqr
from mpilr.tensor import dense
from mpilr.tensor.skeleton import Accuracy, Entries, Skeleton, find_skeleton
from mpilr.tensor.strata import draw, split_near
from mpilr.tensor.tucker import Approximation, Tensor, constant

ROUNDS = 12
ROUNDS_WITHOUT_GAIN = 4
REFINEMENTS = 10
# Shares of the allowed error: for the choice of fibres, and for the final rounding.
SAMPLE_SHARE, ROUNDING_SHARE = 0.1, 0.5
# The check cannot confirm less than this multiple of the noise in the entries.
NOISE_MARGIN = 10


class Source(Protocol):
    """A tensor known by its entries. All methods are collective."""

    comm: Comm
    shape: tuple[int, ...]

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
    """Approximate `source`. The checked error may exceed the aim, so look at it. Collective."""
    comm, axes = source.comm, range(len(source.shape))
    random = np.random.default_rng(0)  # The same stream on every rank.
    strata = [source.strata(axis) for axis in axes]
    pinned = [source.seeds(axis) for axis in axes]
    share, stalled, least = SAMPLE_SHARE, 0, math.inf
    for _ in range(ROUNDS):
        for _ in range(REFINEMENTS):
            samples = [draw(strata[axis], pinned[axis], random) for axis in axes]
            entries = source.restrict([sample.indices for sample in samples])
            skeleton = comm.on_root(find_skeleton, entries, samples, accuracy, share)
            found = skeleton.axes if skeleton else []
            capped = any(axis.capped for axis in found)
            if capped or not any(axis.undersampled.size for axis in found):
                break
            strata = [split_near(strata[axis], found[axis].undersampled) for axis in axes]

        if skeleton is None:
            tensor, norm, allowed = constant(comm, source.shape, 0.0), 0.0, accuracy.absolute
        else:
            tensor, norm, allowed, cut = _from_fibres(source, entries, skeleton, accuracy)
            capped |= cut
        error, blamed = source.check(tensor, allowed, random)
        if error <= allowed or capped:
            break
        excess = error / allowed if allowed else math.inf
        stalled, least = (0, excess) if excess < 0.7 * least else (stalled + 1, least)
        if stalled == ROUNDS_WITHOUT_GAIN:
            break
        pinned = [np.union1d(pinned[axis], blamed[axis]) for axis in axes]
        strata = [np.union1d(split_near(strata[axis], blamed[axis]), blamed[axis]) for axis in axes]
        share /= 2
    return Approximation(tensor, norm, error)


def _from_fibres(
    source: Source, entries: Entries, skeleton: Skeleton, accuracy: Accuracy
) -> tuple[Tensor, float, float, bool]:
    """(rounded tensor, its norm, the error allowed to it, whether max_rank cut it)."""
    comm = source.comm
    fibres = [entries.fibres(axis, found.through) for axis, found in enumerate(skeleton.axes)]
    triangles = [tsqr(comm, [columns]) for columns in fibres]

    def truncate() -> tuple[Array, list[Array], float, float, bool]:
        # Kept apart until now: a core in terms of the nearly dependent fibres would cancel badly.
        changes = [
            dense.solve_upper(found.triangle, triangle.T, transposed=True).T
            for found, triangle in zip(skeleton.axes, triangles, strict=True)
        ]
        core = dense.multiply_axes(skeleton.core, changes)
        norm = dense.norm(core)
        allowed = max(accuracy.error(norm), NOISE_MARGIN * skeleton.noise)
        error = max(ROUNDING_SHARE * accuracy.error(norm), skeleton.noise)
        if norm <= error:
            nothing = [np.zeros((len(triangle), 1)) for triangle in triangles]
            return np.zeros((1,) * core.ndim), nothing, 0.0, allowed, False
        core, kept, lost = dense.truncate(core, error, accuracy.max_rank)
        return core, list(map(dense.solve_upper, triangles, kept)), norm, allowed, lost > allowed

    core, weights, norm, allowed, cut = comm.on_root(truncate)
    factors = tuple(mix([fibres.pop(0)], matrix) for matrix in weights)
    return Tensor(comm, source.shape, core, factors), norm, allowed, cut
