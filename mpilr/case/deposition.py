"""Point sources, deposited on the grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import PointSources
from mpilr.grid.line import End, Line
from mpilr.parallel.comm import Comm
from mpilr.parallel.rows import own_indices
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.tucker import Tensor


def deposit(comm: Comm, sources: PointSources, lines: Sequence[Line], max_rank: int) -> Tensor:
    """Each strength, over the cell volume, shared linearly by the nearest points. Collective."""
    factors, columns, shares = [], [], []
    for axis, line in enumerate(lines):
        coordinates, which = np.unique(sources.table[:, axis], return_inverse=True)
        indices, weights = _neighbours(line, coordinates)
        touched, places = np.unique(indices, return_inverse=True)
        if min(len(coordinates), len(touched)) > max_rank:
            raise RankExceeded
        mine = own_indices(comm, line.points.count)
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
        factors.append(np.asarray(factor).T / line.axis.step)
    core = np.zeros([factor.shape[1] for factor in factors])
    for corner in np.ndindex(*map(len, columns)):
        share = np.prod([s[c] for s, c in zip(shares, corner, strict=True)], axis=0)
        np.add.at(
            core,
            tuple(i[c] for i, c in zip(columns, corner, strict=True)),
            share * sources.table[:, -1],
        )
    return Tensor(comm, tuple(line.points.count for line in lines), core, tuple(factors))


def _neighbours(line: Line, coordinates: Array) -> tuple[Array, Array]:
    """Two rows of indices and weights. A share beyond a wall is reflected as the field would be."""
    points = line.points
    position = points.position(coordinates)
    lower = np.floor(position).astype(int)
    indices = np.array([lower, lower + 1])
    weights = np.array([1 - (position - lower), position - lower])
    if line.axis.periodic:
        return indices % points.count, weights
    for end, outside in zip(line.ends, (indices < 0, indices >= points.count), strict=True):
        weights[outside] *= -1 if end is End.DIRICHLET else 1
    return np.clip(indices, 0, points.count - 1), weights
