"""The stencils between the cell centres and the nodes of one axis."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy import sparse

from mpilr.arrays import Array
from mpilr.grid.line import D, Line, N
from mpilr.operators.stencil import Stencil, beside_nodes, neighbours, picking
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import running_sums


class Staggering:
    """`normal` is the line of the component along the axis, and `sliding` that of the others.

    Each node has the equation of its own cell: half a cell on a pressure face, and none on a
    wall, where the velocity is given. Construction is collective.
    """

    def __init__(self, comm: Comm, normal: Line, sliding: Line) -> None:
        self.comm, self.axis = comm, normal.axis
        self.cells, self.nodes, step = self.axis.cells, normal.points.count, self.axis.step
        self.walls, self.openings, self.no_slip = (
            [-side for side in (0, 1) if line.ends[side] is end]
            for line, end in ((normal, D), (normal, N), (sliding, D))
        )
        self.weights = np.ones(self.nodes)
        self.weights[self.walls], self.weights[self.openings] = 0.0, 0.5

        cells = np.arange(self.cells)
        left, right = picking(cells, self.nodes), picking((cells + 1) % self.nodes, self.nodes)
        below, above = neighbours(self.axis)
        inner = picking(cells[not self.axis.periodic :], self.nodes)
        difference, weighting = (right - left) / step, sparse.diags_array(self.weights)
        slope = difference @ sparse.diags_array(np.sign(self.weights))

        def at_ends(ends: list[int], length: int, weight: float = 1.0) -> sparse.sparray:
            return weight * picking(np.array(ends, int) % length, length)

        # From nodes to centres. `slope` ignores the walls, so its transpose is minus the gradient.
        self.difference, self.slope = Stencil(comm, difference), Stencil(comm, slope)
        self.to_right = Stencil(comm, right.T)
        self._from_left = Stencil(comm, left)
        self.weighting = Stencil(comm, weighting)
        # To the nodes between two cells: from all nodes, and from the centres.
        self.inner = Stencil(comm, inner)
        self.between = Stencil(comm, (above + below) / 2)
        self.across = Stencil(comm, (above - below) / step)
        # The transpose of this, times itself, is minus the second difference on the centres.
        rubbing = at_ends(self.no_slip, self.cells, math.sqrt(2) / step)
        self.shear = Stencil(comm, sparse.vstack([self.across.matrix, rubbing]))
        # From the centres to each node's cell, times its size.
        halves = at_ends(self.openings, self.nodes).T @ at_ends(self.openings, self.cells, 0.5)
        self.to_nodes = Stencil(comm, inner.T @ self.between.matrix + halves)
        # The flux of momentum along the axis lies on the centres and the pressure faces.
        low, high = (at_ends([end] if end in self.openings else [], self.nodes) for end in (0, -1))
        self.to_fluxes = Stencil(comm, sparse.vstack([low, (left + right) / 2, high]))
        blank = [sparse.csr_array((end.shape[0], self.cells)) for end in (low, high)]
        padded = sparse.vstack([blank[0], picking(cells, self.cells), blank[1]])
        self.padded = Stencil(comm, padded) if self.openings else None
        self.flux_difference = Stencil(comm, sparse.vstack([low / step, slope, -high / step]))

    @functools.cached_property
    def sides(self) -> list[Stencil]:
        """They pick the cells below and above each node."""
        return [Stencil(self.comm, matrix) for matrix in beside_nodes(self.axis)]

    @functools.cached_property
    def mean_of_sides(self) -> Stencil:
        return Stencil(self.comm, sum(beside_nodes(self.axis)) / 2)

    @functools.cached_property
    def to_centres(self) -> Stencil:
        """The mean of each cell's two nodes."""
        return Stencil(self.comm, abs(self.difference.matrix) * (self.axis.step / 2))

    @functools.cached_property
    def sliding_slope(self) -> Stencil:
        """From the centres to all nodes, for a component that is zero where it cannot slip."""
        matrix = sparse.lil_array(self.inner.matrix.T @ self.across.matrix)
        for end in self.no_slip:
            matrix[end, end] = (2 if end == 0 else -2) / self.axis.step
        return Stencil(self.comm, matrix)

    @functools.cached_property
    def sliding_test(self) -> Stencil:
        """The same, times the share of a cell that each node has."""
        shares = self.axis.nodes.weights(np.arange(self.nodes)) / self.axis.step
        return Stencil(self.comm, sparse.diags_array(shares) @ self.sliding_slope.matrix)

    @functools.cached_property
    def centred_slope(self) -> Stencil:
        """The mean of `sliding_slope` on each cell's two nodes."""
        return Stencil(self.comm, self.to_centres.matrix @ self.sliding_slope.matrix)

    def potentials(self, forces: Array) -> Array:
        """Columns on the centres whose gradients are those columns on the nodes. Collective."""
        if self.axis.periodic:
            forces = forces - self.comm.sum(forces.sum(axis=0)) / self.nodes
        return running_sums(self.comm, self._from_left(forces)) * self.axis.step
