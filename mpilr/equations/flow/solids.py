"""Which nodes the solids hold, and how their walls pull on the nodes beside them.

A wall `θ` cells from a free node adds `(1/θ - 1) / h²` to its diagonal, which makes it of second
order (Luchini and others, arXiv:2506.14328). Continuity holds in every cell that has a free face.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array, Indices, replaced
from mpilr.case.medium import NO_REGION
from mpilr.equations.flow.lattice import Lattice
from mpilr.equations.outline import Outline
from mpilr.equations.overlay import Overlay
from mpilr.errors import InputError
from mpilr.tensor.piecewise import Mask

# Where a plate is looked for between two cells' centres, in cells from their face.
PLATE_OFFSETS = np.array([-3, -2, -1, 1, 2, 3]) / 8


class Links(NamedTuple):
    """From free nodes of one component to held neighbours. Each process has those from its own."""

    nodes: Indices  # the free ones, in the flattened array
    owners: Indices  # the places of the regions that hold the others
    friction: Array  # what the wall adds to the diagonal, over the viscosity
    beyond: Array  # how much fluid lies between the node's own cell and the wall, in cells


class Solids:
    """Lists have an entry for each component, and arrays lie on the `lattice`. Collective."""

    def __init__(self, overlay: Overlay) -> None:
        case, self._comm, self._maps = overlay.case, overlay.comm, overlay.maps
        self._axes, is_solid = case.axes, [bool(region.solid) for region in case.regions]
        self._outline = outline = Outline(overlay, is_solid)
        self.is_curved = bool(outline.curved)
        self.cells = overlay.maps.mask(
            lambda x: np.isin(x, np.flatnonzero(is_solid)), overlay.owner
        )
        if overlay.maps.total(self.cells) == np.prod(case.cells, dtype=float):
            raise InputError("regions: the solids fill the whole box, and leave no fluid")
        self.lattice = lattice = Lattice(overlay.maps, case.axes, overlay.owner)
        self._staircase = lattice.values(outline.staircase)
        owner = np.where(lattice.values(self.cells), lattice.values(overlay.owner), NO_REGION)
        # The place of the region that holds each node; and whether a cell has a pressure.
        self.holders = [self._holders(c, owner) for c in range(case.ndim)]
        self.is_wet = self._wet_cells(owner)
        self._seal_dry_cells(owner)
        self.links = [
            Links(*map(np.concatenate, zip(*self._links(c), *self._pockets(c, owner), strict=True)))
            for c in range(case.ndim)
        ]
        del self._staircase

    def _holders(self, c: int, owner: Indices) -> Indices:
        lattice, sides = self.lattice, self.lattice.sides(self._staircase, c)
        with self._comm.together():
            holders = self._outline.owners(lattice.positions(c), sides)
        # A plate thinner than a cell may pass between two faces. Both are held, or it would leak.
        is_split = np.all(lattice.faces(holders == NO_REGION, c), axis=0)
        plates = np.max(lattice.sides(np.where(is_split, owner, NO_REGION), c), axis=0)
        holders = np.maximum(holders, plates)
        if self._outline.curved:
            holders = np.maximum(holders, self._between_centres(c, owner, holders, sides))
        return holders.astype(np.int32)

    def _between_centres(
        self, c: int, owner: Indices, holders: Indices, sides: list[Array]
    ) -> Indices:
        """Who holds a free face between two fluid cells, since a plate passes between those."""
        lattice, found = self.lattice, np.array(NO_REGION)
        is_open = np.all(lattice.sides(owner == NO_REGION, c), axis=0) & (holders == NO_REGION)
        positions = lattice.positions(c)
        with self._comm.together():
            for offset in PLATE_OFFSETS:
                moved = np.where(self._is_on_box(c), positions[c], positions[c] + offset)
                found = np.maximum(
                    found, self._outline.owners(replaced(positions, c, moved), sides)
                )
        return np.where(is_open, found, NO_REGION)

    def _is_on_box(self, c: int) -> Array:
        is_end = self.lattice.is_end(c, 0, c) | self.lattice.is_end(c, 1, c)
        return is_end & (not self._axes[c].periodic)

    def _wet_cells(self, owner: Indices) -> Array:
        is_wet = owner == NO_REGION
        for c, holders in enumerate(self.holders):
            is_passed = (holders == NO_REGION) & ~self._is_on_box(c)
            is_wet |= np.any(self.lattice.faces(is_passed, c), axis=0)
        return is_wet

    def _seal_dry_cells(self, owner: Indices) -> None:
        """Those that a curved surface leaves open to a face of the box alone."""
        for c, holders in enumerate(self.holders):
            sides = self.lattice.sides(np.where(self.is_wet, NO_REGION, owner), c)
            np.copyto(holders, np.max(sides, axis=0), where=holders == NO_REGION)

    def _links(self, c: int) -> Iterator[Links]:
        lattice, holders = self.lattice, self.holders[c]
        sides, positions = lattice.sides(self._staircase, c), lattice.positions(c)
        for axis, step in itertools.product(range(len(self._axes)), (-1, 1)):
            owners = lattice.next_to(holders - NO_REGION, c, axis, step) + NO_REGION
            is_link = (holders == NO_REGION) & (owners != NO_REGION)
            if axis == c:  # The way leads through one cell.
                near = far = [sides[1 if step > 0 else 0][is_link]]
            else:
                near = [side[is_link] for side in sides]
                far = [lattice.next_to(side, c, axis, step)[is_link] for side in sides]
            starts = [np.broadcast_to(x, is_link.shape)[is_link] for x in positions]
            with self._comm.together():
                distances = self._outline.distances(starts, axis, step, near, far)
            friction = (1 / distances - 1) / self._axes[axis].step ** 2
            if axis == c:
                beyond = distances - 0.5
            else:  # A node on a face of the box has half a cell.
                beyond = np.zeros(len(distances))
                friction[np.broadcast_to(self._is_on_box(c), is_link.shape)[is_link]] /= 2
            yield Links(np.flatnonzero(is_link), owners[is_link], friction, beyond)

    def _pockets(self, c: int, owner: Indices) -> Iterator[Links]:
        """A fluid cell between two held nodes leans on both, with no friction."""
        lattice, holders = self.lattice, self.holders[c]
        is_pocket = np.all(lattice.faces(holders != NO_REGION, c), axis=0) & (owner == NO_REGION)
        for is_beside in lattice.sides(is_pocket, c):
            nodes = np.flatnonzero(is_beside & ~self._is_on_box(c))
            yield Links(nodes, holders.flat[nodes], np.zeros(len(nodes)), np.full(len(nodes), 0.5))

    def specific_surface(self) -> float:
        """About the area of the walls, over the volume of the fluid."""
        area = 0.0
        for c, (links, axis) in enumerate(zip(self.links, self._axes, strict=True)):
            area += self._maps.total(self.summed(c, links.beyond != 0)) / axis.step
        return area / (np.prod(self.cells.shape, dtype=float) - self._maps.total(self.cells))

    def free(self, c: int) -> Mask:
        """One on the nodes that no solid holds."""
        return self.lattice.field(self.holders[c] == NO_REGION, c)

    def summed(self, c: int, by_link: Array) -> Mask:
        """For each node, over its links."""
        shape = self.holders[c].shape
        sums = np.bincount(self.links[c].nodes, by_link, self.holders[c].size)
        return self.lattice.field(sums.reshape(shape), c)
