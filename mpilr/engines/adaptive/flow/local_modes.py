"""The modes of an axis, rearranged so that each lies in one interval or at one cut."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.modes import PairedModes, Span
from mpilr.engines.adaptive.flow.rooms import Rooms
from mpilr.operators.stencil import picking, weighted_product
from mpilr.parallel.rows import take_rows
from mpilr.tensor.piecewise import indicators
from mpilr.tensor.tucker import summed


class LocalModes:
    """Columns are coordinates in the `modes`, which must hold each column's part in an interval.

    `centres` has each interval's constant, and then the rest, which have a mean of zero. `nodes`
    has a *hat* for each cut, which is one there and zero at the others, and then the running sums
    of that rest: the *bubbles*. Construction is collective, and the methods are local.
    """

    def __init__(self, modes: PairedModes, rooms: Rooms, axis: int) -> None:
        comm, line, cuts = modes.comm, modes.line, rooms.cuts[axis]
        self._modes, self.count = modes, len(cuts) - 1
        places = cuts[:-1] if line.axis.periodic else cuts
        self.hats, lengths = len(places), np.diff(cuts)
        (self._at_cuts,) = take_rows(comm, [(modes.nodes, line.nodes, places)])
        labelled, constants, self.parabolas = summed(
            comm,
            [
                weighted_product(modes.centres, rooms.intervals(comm, axis) + 1.0, modes.centres),
                modes.centres.T @ indicators(comm, cuts) / np.sqrt(lengths),
                modes.centres.T @ rooms.parabolas(comm, axis),
            ],
        )
        rest, intervals = comm.on_root(self._by_interval, labelled, constants)
        self.centres, self.intervals = (
            np.hstack([constants, rest]),
            np.append(range(self.count), intervals),
        )
        # From the values at the cuts to their differences.
        ends = (np.arange(self.count) + side for side in (0, 1))
        below, above = (picking(cut % self.hats, self.hats) for cut in ends)
        self.incidence = sparse.csr_array(above - below) / line.axis.step
        hats = self._summed_at_cuts(constants / np.sqrt(lengths))
        self.nodes = np.hstack([hats, self._running_sums(rest, 0.0)])
        # Hats that rise smoothly, along the parabolas.
        self.smooth_hats = self._summed_at_cuts(self.parabolas)
        # From coordinates in the modes to those in `nodes`; and from those to their differences'.
        self.to_nodes = np.vstack([self._at_cuts, rest.T * modes.slopes])
        self.rises = (self.incidence / np.sqrt(lengths)[:, None]).toarray()

    def _by_interval(self, labelled: Array, constants: Array) -> tuple[Array, Array]:
        """(the columns of zero mean, whose bubbles are orthogonal; the interval of each)."""
        others = np.eye(len(constants)) - constants @ constants.T
        labels, vectors = np.linalg.eigh(others @ labelled @ others)
        intervals = np.rint(labels).astype(int) - 1
        for k in range(self.count):
            bubbles = self._running_sums(own := vectors[:, intervals == k], 0.0)
            vectors[:, intervals == k] = own @ np.linalg.eigh(bubbles.T @ bubbles)[1]
        return vectors[:, intervals >= 0], intervals[intervals >= 0]

    def _running_sums(self, differences: Array, first: Array | float) -> Array:
        """With those values at the first node."""
        sums, start = np.zeros(differences.shape), self._at_cuts[0]
        sums[1:] = differences[1:] / self._modes.slopes[1:, None]
        sums[0] = (first - start @ sums) / start[0]
        return sums

    def _summed_at_cuts(self, profiles: Array) -> Array:
        return self._running_sums(profiles @ self.incidence, np.eye(self.hats)[0])

    def free_hats(self, has_interval: Array) -> Array:
        """Along the first axis of a mask: whether each cut lies inside it, and not on a wall."""
        if self._modes.line.axis.periodic:
            return has_interval & np.roll(has_interval, 1, axis=0)
        padded = np.concatenate([has_interval[:1], has_interval, has_interval[-1:]])
        is_free = padded[:-1] & padded[1:]
        is_free[self._modes.line.walls] = False
        return is_free

    def free_nodes(self, has_interval: Array) -> Array:
        """The same for all the `nodes`."""
        return np.concatenate(
            [self.free_hats(has_interval), has_interval[self.intervals[self.count :]]]
        )

    def span(self, has_interval: Array) -> Span:
        """Of what vanishes outside those intervals."""
        nodes = self.nodes[self._modes.fixed :, self.free_nodes(has_interval)]
        nodes = np.linalg.qr(nodes / np.linalg.norm(nodes, axis=0))[0]
        centres = self.centres[:, has_interval[self.intervals]]
        return Span(centres, np.pad(nodes, [(self._modes.fixed, 0), (0, 0)]), is_whole=False)
