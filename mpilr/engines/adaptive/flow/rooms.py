"""The *rooms* into which solid boxes cut a flow's box, and the *passages* that cover its fluid.

A room is a product of one interval for each axis. A passage is a product of sets of intervals
that holds no solid, so that the equations separate in it. Passages overlap.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from mpilr.arrays import Array, Indices, replaced, without
from mpilr.case.model import Case
from mpilr.engines.adaptive.bases import depths, layer_columns
from mpilr.equations.flow.pores import DRY, FluidPores
from mpilr.errors import GaveUp
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor.piecewise import Piecewise, interval_of

# With more, the bases take too many columns, and the preconditioner too many terms.
MOST_ROOMS, MOST_PASSAGES = 4000, 48
# By the number of axes: an interval's columns, over the logarithms of its cells and the tolerance.
COLUMNS = {2: 0.55, 3: 0.38}
# An iteration costs as much as so many passages, besides its own; and each at least that much.
OTHER_WORK, LEAST_WORK = 3, 2e5
# By the number of axes: a cell of the whole grid costs so many products of a core's entry.
WHOLE_GRID_WORK = {2: 1200, 3: 3000}

Passage = tuple[Array, ...]  # for each axis, which intervals it has


class Rooms:
    """Every process has all of it, and the methods are local."""

    def __init__(self, case: Case, pores: FluidPores) -> None:
        """Gives up if they are too many, or if the whole grid may follow and is quicker."""
        labels = pores.labels
        if not isinstance(labels, Piecewise) or labels.values.size > MOST_ROOMS:
            raise GaveUp("they cut the box into too many blocks", "regions")
        self.axes, self.cuts, self.bodies = case.axes, labels.cuts, labels.values.astype(int)
        self.is_fluid, self.is_floating = self.bodies != DRY, pores.is_floating
        self.passages: list[Passage] = []
        most = MOST_PASSAGES
        if case.solver.has_fallback:
            allowed = WHOLE_GRID_WORK[case.ndim] * math.prod(case.cells)
            most = min(most, int(allowed / self._work(case.solver.tolerance)) - OTHER_WORK)
        for patch in self._patches():
            if not any(
                all(own[i].all() for own, i in zip(p, patch, strict=True)) for p in self.passages
            ):
                self.passages.append(self._grown(patch))
            if len(self.passages) > most:
                raise GaveUp("they cut the box into too many blocks", "regions")

    def _work(self, tolerance: float) -> float:
        """About that of one passage's product with a core."""
        depth = COLUMNS[len(self.cuts)] * math.log(1 / tolerance)
        cells = map(np.diff, self.cuts)
        ranks = [np.minimum(own, depth * np.log(own + 1)).sum() for own in cells]
        return LEAST_WORK + math.prod(ranks) * sum(ranks)

    def _patches(self) -> Iterator[tuple[Indices, ...]]:
        """The fluid rooms round each corner, then round each edge and face, then alone.

        Each flow in the bases is a sum of flows within those, so a passage must hold each.
        """
        pairs, singles = [], []
        for axis, count in zip(self.axes, self.bodies.shape, strict=True):
            firsts = range(count if axis.periodic else count - 1)
            pairs.append([np.array([k, (k + 1) % count]) for k in firsts])
            singles.append([np.array([k]) for k in range(count)])
        for kinds in sorted(itertools.product((0, 1), repeat=len(self.axes)), key=sum):
            choices = ((pairs, singles)[kind][a] for a, kind in enumerate(kinds))
            yield from (x for x in itertools.product(*choices) if self.is_fluid[np.ix_(*x)].all())

    def _grown(self, patch: Sequence[Indices]) -> Passage:
        """The axis that gains the most, for its length so far, goes first."""
        passage = tuple(
            np.isin(range(n), own) for n, own in zip(self.bodies.shape, patch, strict=True)
        )
        while True:
            wider = [self._widest(passage, a) for a in range(len(patch))]
            lengths = [np.diff(cuts) for cuts in self.cuts]
            gains = [
                x[new].sum() / x[old].sum()
                for x, new, old in zip(lengths, wider, passage, strict=True)
            ]
            if max(gains) == 1:
                return passage
            passage = replaced(passage, best := int(np.argmax(gains)), wider[best])

    def _widest(self, passage: Passage, axis: int) -> Array:
        through = replaced(passage, axis, np.ones_like(passage[axis]))
        return self.is_fluid[np.ix_(*through)].all(axis=without(range(len(passage)), axis))

    def cells(self, axis: int, has_interval: Array) -> Array:
        """For each cell of an axis, whether it lies in those intervals."""
        return np.repeat(has_interval, np.diff(self.cuts[axis]))

    def intervals(self, comm: Comm, axis: int) -> Indices:
        """That of each own cell."""
        return interval_of(self.cuts[axis], own_indices(comm, self.axes[axis].cells))

    def parabolas(self, comm: Comm, axis: int) -> Array:
        """Own rows of a column for each interval, which vanishes at its ends and sums to one."""
        below, above, intervals = depths(comm, self.cuts[axis])
        cells = np.diff(self.cuts[axis]).astype(float)
        values = below * above / (cells * (2 * cells**2 + 1) / 12)[intervals]
        return np.equal.outer(intervals, range(len(cells))) * values[:, None]

    def layers(self, comm: Comm, axis: int) -> Array:
        """Own rows of what decays from each cut.

        A flow needs them at the solids' edges, and so does its split among the passages.
        """
        cuts = self.cuts[axis]
        is_cut = (cuts % cuts[-1] > 0) | (self.axes[axis].periodic and len(cuts) > 2)
        return layer_columns(comm, cuts, is_cut)
