"""The connected bodies among the cells of a grid whose planes are split over the processes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mpilr.arrays import Array, Indices, index_type
from mpilr.parallel.comm import Comm
from mpilr.parallel.halo import neighbouring
from mpilr.parallel.rows import own_indices


class Bodies(NamedTuple):
    labels: Indices  # on own planes: from 0, in the order of their first cells; -1 outside
    number: int


def bodies_of(comm: Comm, length: int, is_inside: Array, links: Sequence[Array]) -> Bodies:
    """`links` tell, for each axis, which cells are joined to the next, round the axis. Collective.

    Each process labels its own planes, of which there are `length` in all. Those parts that meet
    at the planes between two processes are then merged.
    """
    numbers = (np.cumsum(is_inside) - 1).reshape(is_inside.shape)
    numbers = numbers.astype(index_type(is_inside.size))
    inner = [links[0].copy(), *links[1:]]
    inner[0][-1:] = False
    pairs = [(numbers[x], np.roll(numbers, -1, axis)[x]) for axis, x in enumerate(inner)]
    count, parts = _components(int(is_inside.sum()), np.hstack(pairs))
    counts = comm.allgather(count)
    labels = np.full(is_inside.shape, -1)
    labels[is_inside] = parts + sum(counts[: comm.rank])
    following = neighbouring(comm, labels, own_indices(comm, length)[-1:] + 1, length)
    crosses = links[0][-1:]
    met = np.unique([labels[-1:][crosses], following[crosses].astype(int)], axis=1)
    count, merged = _components(sum(counts), np.hstack(comm.allgather(met)))
    return Bodies(np.append(merged, -1)[labels], count)


def _components(count: int, pairs: Indices) -> tuple[int, Indices]:
    if not count:
        return 0, np.empty(0, int)
    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
    return csgraph.connected_components(graph, directed=False)


def next_to(
    comm: Comm, length: int, values: Array, axis: int, step: int, is_periodic: bool
) -> Array:
    """The neighbour's value, one `step` of 1 or -1 along the axis; zero beyond a wall.

    `values` has own planes, of which there are `length` in all. Collective.
    """
    if axis == 0:
        rows = own_indices(comm, length) + step
        moved = neighbouring(comm, values, rows, length).astype(values.dtype)
    else:
        rows, length = np.arange(values.shape[axis]) + step, values.shape[axis]
        moved = np.roll(values, -step, axis)
    if not is_periodic:
        np.moveaxis(moved, axis, 0)[(rows < 0) | (rows >= length)] = 0
    return moved


def sums_by_body(comm: Comm, bodies: Bodies, values: Array) -> Array:
    """Collective."""
    weights = np.broadcast_to(values, bodies.labels.shape).ravel()
    return comm.sum(np.bincount(bodies.labels.ravel() + 1, weights, bodies.number + 1)[1:])


def first_cells(comm: Comm, labels: Array) -> Array:
    """Whether each own cell is the first with its label, on any process. Collective."""
    found, places = np.unique(labels, return_index=True)
    earlier = np.concatenate([np.empty(0), *comm.allgather(found)[: comm.rank]])
    is_first = np.zeros(labels.shape, bool)
    is_first.flat[places[~np.isin(found, earlier)]] = True
    return is_first
