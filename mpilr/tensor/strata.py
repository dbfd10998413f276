"""Small weighted samples that stand for a long axis.

An axis is cut into strata, given by their ascending edges. They are single indices at both
ends and widen geometrically: spectra and boundary layers vary on that scale.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpilr.arrays import Array, Indices, along
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_rows


@dataclass(frozen=True)
class Sample:
    """Ascending `indices`, with the square root of the number of indices that each stands for."""

    indices: Indices
    weights: Array
    pinned: Indices  # positions of the indices that were asked for, not drawn
    is_alone: Array  # whether an index stands for no other


@functools.lru_cache(maxsize=256)
def graded_strata(length: int, growth: float, uniform: int = 1, far_end: bool = True) -> Indices:
    """Edges of strata that span `growth` times their distance from the nearer end.

    None is wider than `length / uniform`. Without `far_end`, that end is only coarsely graded.
    """

    def from_one_end(growth: float, stop: int) -> Indices:
        edges = [0]
        while edges[-1] < stop:
            edges.append(edges[-1] + min(max(1, int(growth * edges[-1])), -(-length // uniform)))
        return np.minimum(edges, stop)

    if far_end:
        half = from_one_end(growth, length // 2)
        return np.union1d(half, length - half)
    return np.union1d(from_one_end(growth, length), length - from_one_end(3.0, length // 16))


def draw(edges: Indices, pinned: Indices, random: np.random.Generator) -> Sample:
    """One index from each stratum, and the `pinned` indices, which stand for themselves."""
    starts, widths = edges[:-1], np.diff(edges)
    drawn = starts + (random.random(len(starts)) * widths).astype(int)
    # Symmetric data vanish on every other mode, so even and odd indices take turns.
    flip = (widths > 1) & ((drawn + np.arange(len(drawn))) % 2 == 1)
    drawn[flip] += np.where(drawn[flip] > starts[flip], -1, 1)
    indices, first = np.unique(np.concatenate([pinned, drawn]), return_index=True)
    weights = np.concatenate([np.ones(len(pinned)), np.sqrt(widths)])[first]
    return Sample(indices, weights, np.flatnonzero(first < len(pinned)), weights == 1)


def weighted(block: Array, samples: Sequence[Sample], positions: Sequence[Indices]) -> Array:
    """Scale entries on a product of positions, in place, to stand for the whole tensor."""
    for axis, (sample, chosen) in enumerate(zip(samples, positions, strict=True)):
        block *= along(sample.weights[chosen], axis, block.ndim)
    return block


def split_near(edges: Indices, indices: Indices) -> Indices:
    """Halve the strata that hold `indices`, and their neighbours."""
    holders = np.searchsorted(edges, indices, side="right") - 1
    chosen = np.clip(holders[:, None] + np.arange(-1, 2), 0, len(edges) - 2).ravel()
    return np.union1d(edges, (edges[chosen] + edges[chosen + 1]) // 2)


def leverage_strata(comm: Comm, bases: Sequence[Array], length: int, count: int) -> Indices:
    """Edges of about `count` strata, narrow where the rows of orthonormal `bases` are large.

    Collective; `bases` holds own rows.
    """
    leverage = sum(np.einsum("ij,ij->i", basis, basis) for basis in bases)
    # An even share on top, so that no stratum gets very wide.
    running = np.cumsum(leverage + (4 + 0.05 * sum(basis.shape[1] for basis in bases)) / length)
    totals = np.cumsum([0.0, *comm.allgather(float(running[-1:].sum()))])
    levels = np.linspace(0, totals[-1], count + 1)[1:-1] - totals[comm.rank]
    mine = levels[(levels > 0) & (levels <= running[-1:].sum())]
    cuts = own_rows(comm, length).start + np.searchsorted(running, mine)
    # A row that holds several levels is a stratum of its own.
    alone = cuts[1:][np.diff(cuts) == 0] + 1
    return np.unique(np.concatenate([[0, length], *comm.allgather(np.append(cuts, alone))]))
