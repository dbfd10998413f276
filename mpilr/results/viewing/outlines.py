"""The outlines of regions in a panel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from mpilr.arrays import Array
from mpilr.results.viewing.plane import Plane
from mpilr.tensor.piecewise import Piecewise
from mpilr.values.medium import Medium
from mpilr.values.places import CellMap

# A mask on the whole grid is outlined on at most so many cells along an axis.
OUTLINED_CELLS = 2048


def outline_regions(panel: Axes, medium: Medium, plane: Plane) -> None:
    """Along the cells' own surfaces, so that a layer thinner than a pixel still shows."""
    lines = [_outline(medium, plane, region.cells) for region in medium.regions.values()]
    if sum(map(len, lines)):
        outlines = LineCollection(list(np.concatenate(lines)), colors="black", linewidths=0.6)
        outlines.set(zorder=5, label="_regions", capstyle="projecting")
        outlines.set_path_effects([withStroke(linewidth=1.4, foreground=(1, 1, 1, 0.6))])
        panel.add_collection(outlines, autolim=False)


def section(medium: Medium, plane: Plane, mask: CellMap) -> tuple[list[Array], Array]:
    """(the edges of rectangles that fill the window; whether each is in the mask, as an image)."""
    edges = []
    for axis, (low, high) in zip(plane.axes, plane.window, strict=True):
        nodes = medium.axes[axis].nodes
        if isinstance(mask, Piecewise):
            cuts = mask.cuts[axis]
        else:
            first, last = nodes.position(np.array([low, high]))
            cuts = np.rint(np.linspace(first, last, OUTLINED_CELLS + 1))
        edges.append(np.unique(np.clip([low, high, *nodes.at(cuts)], low, high)))
    middles = [(x[:-1] + x[1:]) / 2 for x in edges]
    return edges, plane.of_cells(medium, lambda places: places.inside(mask), middles)


def _outline(medium: Medium, plane: Plane, mask: CellMap) -> Array:
    (x, y), inside = section(medium, plane, mask)
    return np.concatenate([_upright(inside.T, (x, y)), _upright(inside, (y, x))[..., ::-1]])


def _upright(inside: Array, edges: Sequence[Array]) -> Array:
    """The ends of the longest segments across the first axis that part inside from outside."""
    is_surface = inside[1:] != inside[:-1]
    changes = np.diff(is_surface.astype(np.int8), axis=1, prepend=0, append=0)
    (rows, starts), (_, stops) = np.nonzero(changes > 0), np.nonzero(changes < 0)
    across = edges[0][rows + 1]
    return np.stack([across, edges[1][starts], across, edges[1][stops]], axis=1).reshape(-1, 2, 2)
