"""The boxes of a medium of blocks, and the conductances that join their sides. All is local."""

from __future__ import annotations

import copy

import numpy as np

from mpilr.arrays import EPSILON, Array, without
from mpilr.case.medium import Medium, as_piecewise
from mpilr.equations.scalar.pores import FIRST_PORE, HELD, INSULATING
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.surfaces import contact_between
from mpilr.operators.coefficients import quotient
from mpilr.parallel.comm import SERIAL
from mpilr.tensor.bodies import next_to
from mpilr.tensor.piecewise import Map, cell_counts

# From the centre of a box's last cell to the unknown on its side, in cells.
SIDE_DEPTH = 0.25
# An iteration can bear this relative error in its operator, since each pass starts afresh.
DELICATE = 1e-4


class Network:
    """Arrays have an entry for each box, and the lists one for each axis.

    Conductances are for each unit of a cell's volume. All is zero in a box that is not solved for.
    """

    def __init__(self, problem: Transport, medium: Medium, labels: Map) -> None:
        """With the walls of the `problem`, and `labels` as `Pores` gives them."""
        self.axes = problem.case.axes
        self.cuts = medium.cuts
        self.cells = cell_counts(self.cuts)
        self.labels = self.on_boxes(labels).astype(int)
        self.is_held = self.labels == HELD
        self.is_free = ~self.is_held & (self.labels != INSULATING)
        self.conductivity = [self.on_boxes(k) * self.is_free for k in medium.conductivity]
        self.shift = self.on_boxes(medium.shift) * self.is_free
        self.capacity = self.on_boxes(medium.capacity) * self.is_free
        self.contacts: list[Array] = []  # between a box and the next
        self.links: list[Array] = []  # from its high side to the low side of the next
        self.grounds: list[tuple[Array, Array]] = []  # from its two sides to given values
        owner, contact = self.on_boxes(medium.owner), self.on_boxes(medium.contact)
        for axis in range(len(self.axes)):
            after = (np.roll(owner, -1, axis), np.roll(contact, -1, axis))
            self.contacts.append(contact_between((owner, after[0]), (contact, after[1])))
            self._join(axis)
        for wall in problem.walls:
            if wall.is_held:
                self._ground(wall.axis, wall.side, medium.transfers.get((wall.axis, wall.side)))
        # Whether round-off in the level of a box could rival what the weakest link conducts.
        grounds = (side for pair in self.grounds for side in pair)
        conductances = np.concatenate([x[x > 0] for x in (*self.links, *grounds)] + [np.empty(0)])
        stiffest = max(
            k.max() / axis.step**2 for k, axis in zip(self.conductivity, self.axes, strict=True)
        )
        weakest = min(
            conductances.min(initial=np.inf), stiffest / problem.contrast / max(problem.case.cells)
        )
        self.is_delicate = bool(EPSILON * stiffest > DELICATE * weakest)

    def at_rate(self, rate: float) -> Network:
        """That of a step in time."""
        other = copy.copy(self)
        other.shift = self.shift + rate * self.capacity
        return other

    def on_boxes(self, field: Map) -> Array:
        return as_piecewise(field).on(self.cuts)

    def next_to(self, values: Array, axis: int, step: int) -> Array:
        return next_to(SERIAL, len(values), values, axis, step, self.axes[axis].periodic)

    def widths(self, axis: int) -> Array:
        """Of each interval, from the unknown on one side to the other, in cells."""
        return np.diff(self.cuts[axis]) - 1 + 2 * SIDE_DEPTH

    def reaches(self, axis: int) -> Array:
        """For each interval, the fewest cells over which even the smoothest layer decays."""
        others = without(range(len(self.axes)), axis)
        sink = self.shift + sum(self.conductivity[a] / self.axes[a].length ** 2 for a in others)
        with np.errstate(divide="ignore"):
            squares = np.where(self.is_free, self.conductivity[axis], 1.0) / sink
        return np.sqrt(squares.min(axis=others)) / self.axes[axis].step

    @property
    def has_pores(self) -> bool:
        return bool(self.labels.max() >= FIRST_PORE)

    def pore_means(self, sums: Array, sizes: Array) -> Array:
        """In each box of a pore, the ratio of those two over the pore; elsewhere zero."""
        flat = self.labels.ravel()
        means = quotient(np.bincount(flat, sums.ravel()), np.bincount(flat, sizes.ravel()))
        means[:FIRST_PORE] = 0.0
        return means[self.labels]

    def _to_face(self, axis: int) -> Array:
        """The resistance of unit area from a side's unknown to the face of its cell."""
        k, depth = self.conductivity[axis], (0.5 - SIDE_DEPTH) * self.axes[axis].step
        return np.divide(depth, k, out=np.full(k.shape, np.inf), where=k > 0)

    def _join(self, axis: int) -> None:
        own, after, step = self._to_face(axis), self.contacts[axis], self.axes[axis].step
        has_next = self.next_to(self.is_free, axis, 1)
        self.links.append(has_next / (step * (own + after + np.roll(own, -1, axis))))
        low = self.next_to(self.is_held, axis, -1) / (step * (own + np.roll(after, 1, axis)))
        high = self.next_to(self.is_held, axis, 1) / (step * (own + after))
        self.grounds.append((low, high))

    def _ground(self, axis: int, side: int, transfer: Map | None) -> None:
        resistance = self._to_face(axis)
        if transfer:
            with np.errstate(divide="ignore"):
                resistance += 1 / self.on_boxes(transfer)
        conductance = np.moveaxis(1 / (resistance * self.axes[axis].step), axis, 0)
        np.moveaxis(self.grounds[axis][side], axis, 0)[-side] = conductance[-side]
