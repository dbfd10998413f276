"""Chooses the columns of a small space, on a sample of the modes, from all that might serve."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mpilr.arrays import Array, Indices
from mpilr.engines.uzawa.galerkin.block import Block, Choice
from mpilr.engines.uzawa.galerkin.inputs import Seeds, Unsuited
from mpilr.engines.uzawa.subspace import shift_count
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import take_rows
from mpilr.parallel.tsqr import local_triangle
from mpilr.tensor import dense
from mpilr.tensor.maxvol import column_peaks
from mpilr.tensor.strata import draw, graded_strata

# How the sample's strata grow: at first, and then where the data need a finer one.
SAMPLE_GROWTHS = (0.06, 0.03, 0.015)
ROWS_PER_COLUMN = 1.6
# A column that the others give to this relative error would only add round-off.
DEPENDENT = 5e-14


@dataclass(frozen=True)
class _Candidates:
    """Every seed over `λ + s`, for every shift `s`, on a weighted sample of a block's modes."""

    eigenvalues: Array
    weights: Array
    shifts: Array  # the last is infinite, and stands for the seed itself
    wall: Array
    seeds: list[Seeds]  # with the sample's rows

    def chosen(self, aim: float) -> Choice:
        count, damping = len(self.shifts), 1 / (1 + self.eigenvalues[:, None] / self.shifts)
        roots = np.sqrt(self.eigenvalues)[:, None]
        parts = [seed.vectors * roots if seed.on_nodes else seed.vectors for seed in self.seeds]
        vectors = np.hstack([self.wall[:, None], *parts]) * self.weights[:, None]
        lengths = np.sqrt(vectors.T**2 @ damping**2).ravel()

        def columns(places: Indices) -> Array:
            return vectors[:, places // count] * damping[:, places % count]

        # Each column is scaled so that to miss it by one is just allowed.
        scales = [np.minimum(self._sizes(seed) / aim, 0.1 / DEPENDENT) for seed in self.seeds]
        scale = np.concatenate([np.full(count, 1 / DEPENDENT), *scales])
        places = np.flatnonzero((scale > 1) & (lengths > 0))
        scaled, of_wall = columns(places) * (scale[places] / lengths[places]), places < count
        basis, chosen = _pivots(places[of_wall], scaled[:, of_wall])
        is_new = np.linalg.norm(scaled - basis @ (basis.T @ scaled), axis=0) > 1
        if (is_new & ~of_wall).any():  # Afresh, since data may stand in for weak wall columns.
            _, chosen = _pivots(places[is_new | of_wall], scaled[:, is_new | of_wall])
        # From smooth to sharp, which grades the operators' matrices as the Jacobi SVD needs them.
        chosen = chosen[np.argsort(chosen % count, kind="stable")]
        return Choice(
            chosen // count, self.shifts[chosen % count], local_triangle([columns(chosen)])
        )

    def _sizes(self, seed: Seeds) -> Array:
        """What each of its columns adds to the solution, at most."""
        eigenvalues, shifts = self.eigenvalues[:, None], np.minimum(self.shifts, self.shifts[-2])
        squares = (seed.vectors * self.weights[:, None]) ** 2 * eigenvalues ** max(
            2 * seed.power, 0
        )
        damped = squares.T @ (eigenvalues + shifts) ** min(2 * seed.power, 0)
        return (seed.sizes[:, None] * np.sqrt(damped)).ravel()


def _pivots(places: Indices, scaled: Array) -> tuple[Array, Indices]:
    basis, upper, order = dense.pivoted_qr(scaled)
    count = int(np.count_nonzero(np.abs(upper.diagonal()) > 1))
    return basis[:, :count], places[order[:count]]


def choose(
    comm: Comm,
    blocks: Sequence[tuple[Block, list[Seeds]]],
    accuracy: float,
    aim: float,
    shift: float,
) -> list[Choice]:
    """For each block: the wall's part to a relative `accuracy`, the data's to `aim`. Collective."""
    found: dict[int, Choice] = {}
    for growth in SAMPLE_GROWTHS:
        pending = [k for k in range(len(blocks)) if k not in found]
        samples = [_candidates(*blocks[k], growth, accuracy, shift) for k in pending]
        choices = comm.dealt(_Candidates.chosen, [(sample, aim) for sample in samples])
        for k, sample, choice in zip(pending, samples, choices, strict=True):
            rows = len(sample.weights)
            if rows == blocks[k][0].count or rows > ROWS_PER_COLUMN * len(choice.seeds):
                found[k] = choice
        if len(found) == len(blocks):
            return [found[k] for k in range(len(blocks))]
    raise Unsuited


def _candidates(
    block: Block, seeds: list[Seeds], growth: float, accuracy: float, shift: float
) -> _Candidates:
    comm, line, cells = block.comm, block.line, block.line.modes
    low, high = line.ratio(np.array([1, cells - 1]))
    # The shifts leave a ripple in every mode, so the error grows as the root of the modes' number.
    count = shift_count(line, max(accuracy / math.sqrt(cells), 1e-16))
    # The equation's own shift moves the spectrum, perhaps to beyond the last of those.
    moved = shift + high * np.array([0.0, 0.5, 1.5]) if shift else np.empty(0)
    shifts = np.concatenate(
        [np.geomspace(low / 2, 2 * high, count), moved[moved > 2.2 * high], [np.inf]]
    )
    vectors = [seed.vectors for seed in seeds]
    peaks = column_peaks(comm, vectors, cells) // block.stride if seeds else np.empty(0, int)
    edges = graded_strata(block.count, growth, far_end=False)
    sample = draw(edges, np.unique(peaks[peaks < block.count]), np.random.default_rng(0))
    modes = block.parity + block.stride * sample.indices
    rows = take_rows(comm, [(vector, cells, modes) for vector in vectors])
    sampled = [replace(seed, vectors=part) for seed, part in zip(seeds, rows, strict=True)]
    weights = np.where(modes > 0, sample.weights, 0.0)  # Mode 0 is a column of its own.
    return _Candidates(line.stiffness(modes), weights, shifts, block.wall_at(modes), sampled)
