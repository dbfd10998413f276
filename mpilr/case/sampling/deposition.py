"""Point sources on the grid: each strength, over the cell volume, shared by the nearest points."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from mpilr.arrays import Array, spans, without
from mpilr.case.value import PointSources
from mpilr.grid.line import End, Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices, own_rows
from mpilr.tensor.slabs import Slabs
from mpilr.tensor.stream import Matrices, Totals
from mpilr.tensor.tucker import Tensor, summed

POINTS_AT_A_TIME = 4096


class Deposit:
    """A sum of one sparse product for each point, in whichever form is asked for. Collective."""

    def __init__(self, comm: Comm, sources: PointSources, lines: Sequence[Line]) -> None:
        self.comm, self.table, self.lines = comm, sources.table, lines
        self.shape = tuple(line.points.count for line in lines)
        self.strengths = self.table[:, -1] / math.prod(line.axis.step for line in lines)
        self._neighbours = [_neighbours(line, self.table[:, a]) for a, line in enumerate(lines)]

    @property
    def rank(self) -> int:
        """That of `tensor()`."""
        return max(
            min(len(np.unique(x)), len(np.unique(indices)))
            for x, (indices, _) in zip(self.table.T, self._neighbours, strict=False)
        )

    def tensor(self) -> Tensor:
        factors, columns, shares = [], [], []
        for axis, line in enumerate(self.lines):
            coordinates, which = np.unique(self.table[:, axis], return_inverse=True)
            indices, weights = _neighbours(line, coordinates)
            touched, places = np.unique(indices, return_inverse=True)
            mine = own_indices(self.comm, line.points.count)
            # A column for each coordinate, or else for each grid point.
            if len(coordinates) <= len(touched):
                factor = sum(
                    (mine == i[:, None]) * w[:, None] for i, w in zip(indices, weights, strict=True)
                )
                columns.append(which[None])
                shares.append(np.ones((1, len(which))))
            else:
                factor = (mine == touched[:, None]).astype(float)
                columns.append(places.reshape(indices.shape)[:, which])
                shares.append(weights[:, which])
            factors.append(np.asarray(factor).T)
        core = np.zeros([factor.shape[1] for factor in factors])
        np.add.at(core, *self._corners(list(zip(columns, shares, strict=True))))
        return Tensor(self.comm, self.shape, core, tuple(factors))

    def slabs(self) -> Slabs:
        rows = own_rows(self.comm, self.shape[0])
        values = np.zeros((rows.stop - rows.start, *self.shape[1:]))
        (first, *others), amounts = self._corners(self._neighbours)
        mine = (first >= rows.start) & (first < rows.stop)
        np.add.at(values, (first[mine] - rows.start, *(i[mine] for i in others)), amounts[mine])
        return Slabs(self.comm, self.shape, values)

    def totals(self) -> Totals:
        indices, amounts = self._corners(self._neighbours)
        cells = np.zeros(len(amounts), int)
        # The cells are numbered anew after each axis, since their flat index could overflow.
        for index, length in zip(indices, self.shape, strict=True):
            cells = np.unique(cells * length + index, return_inverse=True)[1]
        values = np.bincount(cells, amounts)
        sizes = np.abs(values)
        found = Totals(math.fsum(values), sizes.sum(), np.linalg.norm(values).item(), sizes.max())
        return self.comm.broadcast(found)

    def ranges(self, tests: Matrices) -> list[Array]:
        found = [np.zeros(test.shape, order="F") for test in tests]
        for points in spans(len(self.table), POINTS_AT_A_TIME):
            spreads = self._spreads(points)
            rows = summed(self.comm, [s.T @ t for s, t in zip(spreads, tests, strict=True)])
            for axis, spread in enumerate(spreads):
                found[axis] += spread @ (
                    self.strengths[points, None] * math.prod(without(rows, axis))
                )
        return found

    def cores(self, *projections: Matrices) -> tuple[list[Array], Totals]:
        cores = [np.zeros([m.shape[1] for m in matrices]) for matrices in projections]
        for points in spans(len(self.table), POINTS_AT_A_TIME):
            spreads = self._spreads(points)
            mine = own_rows(self.comm, points.stop - points.start)
            for core, matrices in zip(cores, projections, strict=True):
                rows = summed(self.comm, [s.T @ m for s, m in zip(spreads, matrices, strict=True)])
                *leading, left, right = (part[mine] for part in rows)
                left = left * self.strengths[points, None][mine]
                if not leading:
                    core += left.T @ right
                for plane, weights in zip(core, leading[0].T if leading else (), strict=False):
                    plane += (left * weights[:, None]).T @ right
        return summed(self.comm, cores), self.totals()

    def _spreads(self, points: slice) -> list[scipy.sparse.csr_array]:
        """For each axis, own rows of the matrix that has a column of shares for each point."""
        matrices = []
        for length, (indices, weights) in zip(self.shape, self._neighbours, strict=True):
            count = points.stop - points.start
            places = indices[:, points].ravel(), np.tile(np.arange(count), 2)
            whole = scipy.sparse.csr_array((weights[:, points].ravel(), places), (length, count))
            matrices.append(whole[own_rows(self.comm, length)])
        return matrices

    def _corners(self, shares: Sequence[tuple[Array, Array]]) -> tuple[tuple[Array, ...], Array]:
        """(indices along each axis, amounts) for every combination of the axes' shares."""
        combinations = list(itertools.product(*(zip(*pair, strict=True) for pair in shares)))
        indices = np.concatenate([[i for i, _ in corner] for corner in combinations], axis=1)
        amounts = [self.strengths * math.prod(w for _, w in corner) for corner in combinations]
        return tuple(indices), np.concatenate(amounts)


def _neighbours(line: Line, coordinates: Array) -> tuple[Array, Array]:
    """Two rows of indices and weights. A share beyond a wall is reflected as the field would be.

    One beyond an unbounded face stays in the last cell, so that no strength is lost.
    """
    points = line.points
    position = points.position(coordinates)
    lower = np.floor(position).astype(int)
    indices = np.array([lower, lower + 1])
    weights = np.array([1 - (position - lower), position - lower])
    if line.axis.periodic:
        return indices % points.count, weights
    for end, outside in zip(line.ends, (indices < 0, indices >= points.count), strict=True):
        weights[outside] *= -1 if end is End.DIRICHLET else 1
    for end, node in zip(line.ends, (0, points.count - 1), strict=True):
        if line.on_nodes and end is End.NEUMANN:  # It has only half a cell.
            weights[indices >= node if node else indices <= node] *= 2
    return np.clip(indices, 0, points.count - 1), weights
