"""The bases of one axis, for its centres and its nodes, in which a difference is diagonal.

The columns on the nodes are the running sums of those on the centres. So the divergence of a
velocity in these bases lies in the pressure's, and the small problem holds it exactly.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

from mpilr.arrays import Array
from mpilr.operators.staggering import Staggering
from mpilr.operators.stencil import weighted_product
from mpilr.parallel.rows import own_rows, running_sums


class Span(NamedTuple):
    """Orthonormal coordinates of the columns that a flow may use along an axis."""

    centres: Array
    nodes: Array
    is_whole: bool


class PairedModes:
    """Own rows of `centres` and `nodes`, with `difference @ nodes = centres * slopes`.

    Column 0 of `nodes` is the constant. Unless the axis is periodic, it has no partner, so that
    of `centres` is zero. The first `fixed` columns carry the values on the walls, where the others
    vanish. The rest are orthonormal, and ascend from smooth to sharp. Collective.

    They span the orthonormal `columns`, the first of which is the constant.
    """

    def __init__(self, line: Staggering, columns: Array) -> None:
        self.line, self.comm, self.fixed = line, line.comm, len(line.walls)
        comm, weights = line.comm, line.weights[own_rows(line.comm, line.nodes)]
        self.spare = int(not line.axis.periodic)
        # Between two walls, or round the axis, the constant stays apart.
        apart = int(self.fixed == 2 or line.axis.periodic)
        sums = self._running_sums(columns[:, apart:])
        gram = comm.sum(weighted_product(sums, np.maximum(weights, 0.5), sums))
        del sums
        turn = comm.on_root(np.linalg.eigh, gram)[1][:, ::-1]
        turn = scipy.linalg.block_diag(np.eye(apart), turn)
        self.from_columns = np.vstack([np.zeros((self.spare, len(turn))), turn.T])
        self.centres = columns @ self.from_columns.T
        self.nodes = self._running_sums(self.centres)
        self.nodes[weights == 0, self.fixed :] = 0.0
        self.nodes[:, 0] = 1.0
        squares = np.einsum("i,ij,ij->j", np.maximum(weights, 0.5), self.nodes, self.nodes)
        scales = comm.sum(squares) ** -0.5
        self.nodes *= scales
        self.level, self.slopes = float(scales[0]), np.append(0.0, scales[1:])
        self.count = len(scales)
        self.is_free = np.arange(self.count) >= self.fixed
        self.constant = self.from_columns[:, 0]  # its coordinates on the centres

    @functools.cached_property
    def whole(self) -> Span:
        """All that are not empty, and that the walls do not fix."""
        identity = np.eye(self.count)
        return Span(identity[:, self.spare :], identity[:, self.fixed :], is_whole=True)

    @property
    def to_columns(self) -> Array:
        """From coordinates on the centres to those in `columns`."""
        return self.from_columns.T

    @property
    def columns(self) -> Array:
        """As they were given."""
        return self.centres @ self.from_columns

    def _running_sums(self, columns: Array) -> Array:
        """On the nodes, with no `_anchor`."""
        line = self.line
        sums = line.to_right(running_sums(self.comm, columns))
        if line.walls[:1] != [0]:
            sums -= self._anchor(sums)
        sums *= line.axis.step
        return sums

    def _anchor(self, columns: Array) -> Array:
        """The values on the first wall, or with no wall the means."""
        line = self.line
        weights = line.weights / line.cells
        if line.walls:
            weights = np.zeros(line.nodes)
            weights[line.walls[0]] = 1.0
        return self.comm.sum(weights[own_rows(self.comm, line.nodes)] @ columns)

    def coordinates(self, columns: Array, on_nodes: bool) -> Array:
        """Of the nearest columns in the basis. On the nodes, the differences are nearest."""
        if not on_nodes:
            return self.comm.sum(self.centres.T @ columns)
        found = self.coordinates(self.line.difference(columns), False)
        found[1:] /= self.slopes[1:, None]
        found[0] = self._anchor(columns) / self.level
        return found

    def node_transfer(self, old: PairedModes, transfer: Array) -> Array:
        """What takes coordinates on the nodes from `old`, if `transfer` does on the centres."""
        matrix = np.zeros_like(transfer)
        matrix[0, 0] = 1.0
        matrix[1:] = transfer[1:] * old.slopes / self.slopes[1:, None]
        return matrix
