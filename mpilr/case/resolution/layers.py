"""Layers and blocks: what lies between two planes on which a formula jumps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, Indices, along, replaced
from mpilr.case.formulas.expression import Node, evaluate
from mpilr.case.formulas.jumps import SAME_PLANE, planes
from mpilr.case.formulas.separation import has_curved_jump
from mpilr.case.resolution.features import ALLOWED_CHANGE, Feature, on_grid
from mpilr.grid.axis import Points

# Layers that are this accurate make blocks that are accurate enough.
FITTING_CHANGE = ALLOWED_CHANGE / 3.1
# The most operations for an evaluation on all lines. Beyond it, some lines are left out.
MOST_OPERATIONS = 3e7
# A formula is continuous where a step this many times longer shows a far larger difference.
LONGER_STEP = 16
# Cell counts that are tried, times the planes; and how many more cells an exact fit is worth.
MOST_TRIALS, EXACT_FIT_WORTH = 2**21, 1.5


class Layers(NamedTuple):
    """For each interval of an axis, on each line along it: the edges of the layer that holds it."""

    lower: Indices
    upper: Indices
    counts: Array  # whether that layer is of any interest


class Partition:
    """The boxes into which a formula's planes cut the domain.

    Lines pass through their middles, and through the `spots`, which lie in curved shapes.
    If `zero_is_nothing`, as for a source, a layer in which the formula is zero does not count.
    """

    def __init__(
        self, node: Node, points: Sequence[Points], spots: Sequence[Array], zero_is_nothing: bool
    ) -> None:
        self.node, self.points, self.zero_is_nothing = node, points, zero_is_nothing
        self.edges = [
            np.concatenate([[line.axis.start], planes(node, a, line.axis), [line.axis.stop]])
            for a, line in enumerate(points)
        ]
        self._middles = [(edges[:-1] + edges[1:]) / 2 for edges in self.edges]
        lines = [np.union1d(x, [spot[a] for spot in spots]) for a, x in enumerate(self._middles)]
        excess = math.prod(map(len, lines)) * node.size / MOST_OPERATIONS
        stride = math.ceil(excess ** (1 / (len(points) - 1)))
        self._lines = [x[::stride] for x in lines]
        self._has_blocks = stride == 1 and not has_curved_jump(node)

    def changed(self) -> list[Feature]:
        """The layer that the grid changes most along each axis, and such a block; if too much."""
        axes = range(len(self.points))
        intervals = [np.arange(len(middles)) for middles in self._middles]
        if all(
            np.abs(self._change(a, i, i + 1)).max() <= FITTING_CHANGE
            for a, i in enumerate(intervals)
        ):
            return []
        layers = list(map(self._layers, axes))
        changes = [
            np.where(x.counts, self._change(a, x.lower, x.upper), 0.0) for a, x in enumerate(layers)
        ]
        found = []
        if self._has_blocks:
            volumes = math.prod(1 + change for change in changes) - 1
            found.append(
                self._worst(np.where(_is_block(layers), volumes, 0.0), dict(enumerate(layers)))
            )
        found += [self._worst(changes[a], {a: layers[a]}) for a in axes]
        return [feature for feature in found if abs(feature.change) > ALLOWED_CHANGE]

    def spans(self, a: int) -> Array:
        """A row with the two ends of each layer along an axis."""
        lower, upper, counts = self._layers(a)
        pairs = np.unique(lower[counts] * len(self.edges[a]) + upper[counts])
        return self.edges[a][np.array(np.divmod(pairs, len(self.edges[a]))).T]

    def _change(self, a: int, lower: Indices, upper: Indices) -> Array:
        edges = self.edges[a]
        moved = on_grid(edges, self.points[a], self.points[a].axis.cells)
        return (moved[upper] - moved[lower]) / (edges[upper] - edges[lower]) - 1

    def _worst(self, changes: Array, layers: dict[int, Layers]) -> Feature:
        at = np.unravel_index(np.abs(changes).argmax(), changes.shape)
        extent = {
            a: (float(self.edges[a][own.lower[at]]), float(self.edges[a][own.upper[at]]))
            for a, own in layers.items()
            if own.upper[at] - own.lower[at] < len(self.edges[a]) - 1
        }
        return Feature("layer" if len(extent) == 1 else "block", extent, float(changes[at]))

    def _layers(self, a: int) -> Layers:
        ndim, places = len(self.points), self.edges[a][1:-1]
        step = SAME_PLANE * self.points[a].axis.length / LONGER_STEP / 4
        step = max(step, 4 * float(np.spacing(np.abs(self.edges[a]).max())))

        def at(x: Array) -> Array:
            mesh = np.ix_(*replaced(self._lines, a, x))
            return np.broadcast_to(evaluate(self.node, mesh), [part.size for part in mesh])

        with np.errstate(all="ignore"):
            below, above = at(places - step), at(places + step)
            wider = np.abs(at(places + LONGER_STEP * step) - at(places - LONGER_STEP * step))
            jumps = np.abs(above - below) > np.maximum(wider / 2, 1e-13 * np.abs(below))
        is_edge = np.pad(jumps, replaced([(0, 0)] * ndim, a, (1, 1)), constant_values=True)
        numbers = along(np.arange(len(self.edges[a])), a, ndim)
        lower = np.maximum.accumulate(np.where(is_edge, numbers, 0), a)
        upper = np.flip(
            np.minimum.accumulate(np.flip(np.where(is_edge, numbers, numbers.size), a), a), a
        )
        values = at(self._middles[a])
        counts = values != 0 if self.zero_is_nothing else np.full(values.shape, True)
        return Layers(np.delete(lower, -1, a), np.delete(upper, 0, a), counts)


def _is_block(layers: Sequence[Layers]) -> Array:
    """Whether the layers through a box of the partition are the same for all boxes within them."""
    ends = np.array([end.ravel() for own in layers for end in (own.lower, own.upper)])
    labels = np.ravel_multi_index(tuple(ends), (ends.max() + 1,) * len(ends))
    _, which, members = np.unique(labels, return_inverse=True, return_counts=True)
    enclosed = math.prod(own.upper - own.lower for own in layers)
    return members[which].reshape(layers[0].lower.shape) == enclosed


def fitting_cells(layers: Sequence[tuple[Points, Array]], least: int) -> int:
    """A count of cells, from `least` on, that keeps the size of the layers along one axis.

    They are given as (the points on which they are sampled, `Partition.spans`).
    """
    if not (layers := [(points, spans) for points, spans in layers if len(spans)]):
        return least
    length = layers[0][0].axis.length
    thinnest = min(float(np.diff(spans).min()) for _, spans in layers)
    ample = max(least, math.ceil(length / thinnest / FITTING_CHANGE))
    first = max(least, math.floor(0.99 * length / thinnest))
    trials = MOST_TRIALS // sum(spans.size for _, spans in layers)
    cells = np.arange(first, min(ample, first + trials) + 1)
    fits, is_exact = np.full(len(cells), True), np.full(len(cells), True)
    for points, spans in layers:
        moved = on_grid(spans, points, cells[:, None, None])
        fits &= (np.abs(np.diff(moved) / np.diff(spans) - 1) <= FITTING_CHANGE).all(axis=(1, 2))
        is_exact &= (np.abs(moved - spans) <= 1e-6 * thinnest).all(axis=(1, 2))
    fitting = int(cells[fits].min(initial=ample))
    exact = cells[is_exact & (cells <= EXACT_FIT_WORTH * fitting)]
    return int(exact[0]) if len(exact) and fitting > least else fitting
