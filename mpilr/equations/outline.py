"""Where the surface of a region lies between two points of the grid.

That of a box or an image is the face of a cell. That of a curved shape is found on its formula.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array, Indices, replaced
from mpilr.case.formulas.expression import Node
from mpilr.case.formulas.separation import is_made_of_boxes
from mpilr.case.medium import NO_REGION
from mpilr.case.sampling.functions import index_function
from mpilr.case.value import Value
from mpilr.equations.overlay import Overlay
from mpilr.errors import GaveUp
from mpilr.tensor.piecewise import Piecewise

BISECTIONS = 40
# A surface counts as at least so many cells from a free point, which bounds the stiffness.
LEAST_DISTANCE = 1e-3
# So many steps of one cell make a curve; and where else in each cell a callable is tried.
LEAST_STAIRS, OTHER_OFFSETS = 4, (0.11, 0.87)


class Outline:
    """Of the cells that have the material of any region that `is_marked`.

    A *position* counts cells from the box's corner. A curved surface takes the whole grid.
    Construction is collective; the rest is local.
    """

    def __init__(self, overlay: Overlay, is_marked: Sequence[bool]) -> None:
        self._regions, self._axes = overlay.case.regions, overlay.case.axes
        self._is_marked = np.array([*is_marked, False])  # NO_REGION picks the last.
        places = range(list(is_marked).index(True), len(is_marked))
        self.curved = [k for k in places if is_curved(overlay, k)]
        if self.curved and not overlay.maps.is_whole_grid:
            raise GaveUp("its shape is not made of blocks", self._regions[self.curved[0]].shape.key)
        # Who would own each cell, but for the curved regions.
        self.staircase = overlay.owner
        if self.curved:
            self.staircase = overlay.owner_among(k for k in places if k not in self.curved)

    def owners(self, positions: Sequence[Array], sides: Sequence[Array]) -> Indices:
        """The marked region that each point lies in or on, or NO_REGION.

        `sides` has the `staircase` of each cell that the points touch.
        """
        curved = np.array(NO_REGION)
        for place in self.curved:
            region = self._regions[place]
            curved = np.where(region.holds(self.at(region.shape, positions)), place, curved)
        owners = [np.maximum(side, curved) for side in sides]
        return np.max([np.where(self._is_marked[x], x, NO_REGION) for x in owners], axis=0)

    def at(self, value: Value, positions: Sequence[Array]) -> Array:
        """Of a formula or a callable."""
        pairs = zip(positions, self._axes, strict=True)
        inside = [x % axis.cells if axis.periodic else x for x, axis in pairs]
        return index_function(value, [axis.nodes for axis in self._axes])(inside)

    def distances(
        self,
        starts: Sequence[Array],
        axis: int,
        step: int,
        near: Sequence[Array],
        far: Sequence[Array],
    ) -> Array:
        """In cells, from free points to the surface that lies before their neighbours.

        Those lie a `step` along the axis. `near` and `far` are the sides of each half of the way.
        """
        free, held = np.zeros(len(starts[0])), np.ones(len(starts[0]))
        if not len(held):
            return held
        for _ in range(BISECTIONS if self.curved else 1):
            middle = (free + held) / 2
            sides = [np.where(middle < 0.5, *pair) for pair in zip(near, far, strict=True)]
            positions = replaced(starts, axis, starts[axis] + step * middle)
            is_held = self.owners(positions, sides) != NO_REGION
            free, held = np.where(is_held, free, middle), np.where(is_held, middle, held)
        return np.maximum(held, LEAST_DISTANCE)


def is_curved(overlay: Overlay, place: int) -> bool:
    """Whether a region's material ends elsewhere than across the axes. Collective."""
    region, shape = overlay.case.regions[place], overlay.shapes[place]
    if not (region.has_material and region.shape.is_function):
        return False
    if isinstance(region.shape.content, Node):
        return not is_made_of_boxes(region.shape.content)
    # Only its samples tell of a callable. Those of a curve make stairs, or change with the points.
    if not isinstance(shape, Piecewise):
        return True
    if any(np.count_nonzero(np.diff(cuts) == 1) >= LEAST_STAIRS for cuts in shape.cuts):
        return True
    for offset in OTHER_OFFSETS:
        points = [replace(line, offset=offset) for line in overlay.space.points]
        other = overlay.boxes_of(region, points)
        if not (other and np.array_equal(other.values, shape.values)):
            return True
    return False
