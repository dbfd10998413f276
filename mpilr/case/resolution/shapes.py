"""Curved and slanted shapes: their volume as a formula draws them, and as a grid samples them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.case.formulas.expression import Node, combine, evaluate
from mpilr.case.formulas.intervals import Interval, bounds
from mpilr.case.formulas.jumps import planes
from mpilr.case.formulas.separation import has_curved_jump
from mpilr.case.resolution.features import ALLOWED_CHANGE, Feature, on_grid
from mpilr.grid.axis import Points

# Boxes on a shape's surface are halved until there are so many, or so many times.
SURFACE_BOXES, HALVINGS = 400, 40
# Planes that cut the domain into more boxes than this, as a lattice's do, are left to chance.
MOST_BOXES = 4096
# Random points in those boxes; and the deviations by which a change must exceed their error.
SAMPLES, CONFIDENCE = 2**13, 3.0
# A box is judged without this share of it at each side, since a plane may lie just there.
MARGIN = 1e-7


class Volume(NamedTuple):
    """As a share of the domain."""

    share: float
    deviation: float  # of that estimate
    surface: Array  # across each axis, from above: what a shift by the domain's side would sweep
    inside: Array  # some points in the shape, a column for each


class Shape:
    """Where a test holds; or where it fails, if that is less."""

    def __init__(self, test: Node, points: Sequence[Points]) -> None:
        self.test, self.points = test, points
        self.axes = sorted(_curved_axes(test))
        self._edges = [
            np.concatenate([[line.axis.start], planes(test, a, line.axis), [line.axis.stop]])
            for a, line in enumerate(points)
        ]
        if math.prod(len(edges) - 1 for edges in self._edges) > MOST_BOXES:
            self._edges = [edges[[0, -1]] for edges in self._edges]
        self.volume = self._measured(self._edges, lambda _, x: x)
        if self.volume.share > 0.5:
            self.test = combine("not", test)
            self.volume = self._measured(self._edges, lambda _, x: x)

    def changed(self, cells: Sequence[int]) -> Feature | None:
        """On a grid of so many cells, if that changes it too much."""
        true = self.volume
        if not true.share or true.surface @ np.divide(1.0, cells) <= ALLOWED_CHANGE * true.share:
            return None

        def nearest(a: int, x: Array) -> Array:
            axis, offset = self.points[a].axis, self.points[a].offset
            index = np.rint((x - axis.start) / axis.length * cells[a] - offset)
            return axis.start + axis.length * (index + offset) / cells[a]

        edges = list(map(np.unique, map(on_grid, self._edges, self.points, cells)))
        found = self._measured(edges, nearest)
        doubt = CONFIDENCE * math.hypot(true.deviation, found.deviation)
        if abs(found.share - true.share) <= ALLOWED_CHANGE * true.share + doubt:
            return None
        extent = {a: _rounded_outward(true.inside[a]) for a in sorted(self.test.axes)}
        return Feature("shape within", extent, found.share / true.share - 1)

    def _measured(self, edges: Sequence[Array], seen_at: Callable[[int, Array], Array]) -> Volume:
        """The test is made for each coordinate along an axis where it is `seen_at`."""
        lengths = np.array([[line.axis.length] for line in self.points])
        low = np.array(list(itertools.product(*(x[:-1] for x in edges)))).T
        sides = np.array(list(itertools.product(*map(np.diff, edges)))).T
        share, inside = 0.0, []
        for halvings in itertools.count():
            ends = zip(low + MARGIN * sides, low + (1 - MARGIN) * sides, strict=True)
            box = [Interval(seen_at(a, x0), seen_at(a, x1)) for a, (x0, x1) in enumerate(ends)]
            surely, perhaps = (
                np.broadcast_to(x == 1, low.shape[1]) for x in bounds(self.test, box)
            )
            share += float((sides[:, surely] / lengths).prod(axis=0).sum())
            inside.append((low + sides / 2)[:, surely])
            low, sides = low[:, perhaps & ~surely], sides[:, perhaps & ~surely]
            if not 0 < low.shape[1] < SURFACE_BOXES or halvings == HALVINGS:
                break
            for a in self.axes:
                sides[a] /= 2
                low, sides = np.hstack([low, low]), np.hstack([sides, sides])
                low[a, low.shape[1] // 2 :] += sides[a, low.shape[1] // 2 :]
        volumes, each = (sides / lengths).prod(axis=0), -(-SAMPLES // max(low.shape[1], 1))
        x = low[..., None] + sides[..., None] * np.random.default_rng(0).random((*low.shape, each))
        holds = evaluate(self.test, [seen_at(a, part) for a, part in enumerate(x)]) == 1
        hits = holds.mean(axis=1)
        deviation = math.sqrt(volumes**2 @ (hits * (1 - hits)) / each)
        surface = (volumes * lengths / sides).sum(axis=1)
        return Volume(share + volumes @ hits, deviation, surface, np.hstack([x[:, holds], *inside]))


def _curved_axes(node: Node) -> frozenset[int]:
    if node.operation in ("and", "or", "not"):
        return frozenset().union(*map(_curved_axes, node.operands))
    return node.axes if has_curved_jump(node) else frozenset()


def _rounded_outward(coordinates: Array) -> tuple[float, float]:
    """Their range, in no more digits than a sample can tell."""
    unit = 10.0 ** math.floor(math.log10(np.ptp(coordinates) or 1.0) - 1)
    return math.floor(coordinates.min() / unit) * unit, math.ceil(coordinates.max() / unit) * unit
