"""The extrema of a low-rank field in many regions at once, quickly enough for every step of a run.

The best points of one lattice climb along the grid lines through them. Unlike the search of
`cells.py`, this can miss a peak that lies between the lattice's points, and on none of those lines.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mpilr.arrays import Array, Indices, replaced, without
from mpilr.parallel.rows import own_indices, take_rows
from mpilr.tensor import dense, slabs
from mpilr.tensor.tucker import Tensor
from mpilr.values.cells import Cells
from mpilr.values.places import Places

# By the number of axes: the even points of the lattice along each. It also has each block's ends.
LATTICE = {2: 192, 3: 24}
SWEEPS = 2


def quick_extrema(tensor: Tensor, parts: Sequence[Cells]) -> Array:
    """For each of the parts, which are made of blocks: its minimum and maximum. Collective."""
    lattice = [
        np.unique(
            [*np.linspace(0, n - 1, LATTICE[tensor.ndim]).astype(int), *cuts[:-1], *(cuts[1:] - 1)]
        )
        for n, cuts in zip(tensor.shape, parts[0].medium.cuts, strict=True)
    ]
    values, searches, starts = slabs.entries(tensor, lattice), [], []
    for cells in parts:
        within = [
            slice(*np.searchsorted(own, ends))
            for own, ends in zip(lattice, cells.extent, strict=True)
        ]
        indices = tuple(own[span] for own, span in zip(lattice, within, strict=True))
        inside, block = cells.has(Places(indices)), values[tuple(within)]
        for sign in (-1.0, 1.0):
            best = np.unravel_index(np.where(inside, sign * block, -np.inf).argmax(), block.shape)
            searches.append((cells, sign))
            starts.append([own[i] for own, i in zip(indices, best, strict=True)])
    places, heights = tensor.comm.broadcast(np.array(starts)), np.empty(len(starts))
    moving = np.arange(len(places))
    for _ in range(SWEEPS):
        before, own = places[moving], [searches[k] for k in moving]
        for axis in range(tensor.ndim):
            heights[moving], places[moving, axis] = _best_on_lines(
                tensor, own, places[moving], axis
            )
        if not len(moving := moving[(places[moving] != before).any(axis=1)]):
            break
    return heights.reshape(-1, 2) * [-1.0, 1.0]


def _best_on_lines(
    tensor: Tensor, searches: Sequence[tuple[Cells, float]], places: Indices, axis: int
) -> tuple[Array, Indices]:
    """For each search, along an axis through its place: (the best signed value, its index)."""
    comm, rows = tensor.comm, []
    for other in without(range(tensor.ndim), axis):
        wanted, order = np.unique(places[:, other], return_inverse=True)
        rows.append(
            take_rows(comm, [(tensor.factors[other], tensor.shape[other], wanted)])[0][order]
        )
    lines = dense.fibre_coefficients(tensor.core, rows, axis).T @ tensor.factors[axis].T
    mine, found = own_indices(comm, tensor.shape[axis]), np.full((2, len(places)), -np.inf)
    for k, (cells, sign) in enumerate(searches if len(mine) else ()):
        inside = cells.has(Places(replaced(list(places[k, :, None]), axis, mine))).ravel()
        heights = np.where(inside, sign * lines[k], -np.inf)
        found[:, k] = heights.max(), mine[heights.argmax()]
    heights, indices = np.array(comm.allgather(found)).swapaxes(0, 1)
    winners = heights.argmax(axis=0), np.arange(len(places))
    return heights[winners], indices[winners].astype(int)
