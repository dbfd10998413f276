"""A flow problem as the loop of growing bases takes it, with its preconditioners."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.drag import Drag
from mpilr.engines.adaptive.flow.modes import PairedModes
from mpilr.engines.adaptive.flow.room_space import RoomSpace
from mpilr.engines.adaptive.flow.rooms import Rooms
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.engines.adaptive.system import SortedSystem
from mpilr.equations.flow.problem import FlowProblem
from mpilr.linear.separable import Chain, Separable
from mpilr.operators.staggering import Staggering
from mpilr.operators.system import System
from mpilr.tensor.piecewise import indicators
from mpilr.tensor.slabs import as_tensor


class FlowEquation:
    """Continuity is left out of its `system`, since the bases hold that exactly. Collective."""

    def __init__(self, problem: FlowProblem) -> None:
        self.problem, case = problem, problem.case
        self.system = SortedSystem.of(problem.system, problem.components, case.solver)
        self.divergence = list(map(as_tensor, problem.divergence))
        self._longest, drag = max(axis.length for axis in case.axes), problem.resistance
        drag = replace(drag, term=as_tensor(drag.term)) * (1 / case.viscosity)
        self.medium = Drag(drag, case.axes)
        self.rooms = Rooms(case, problem.pores) if problem.pores else None
        # Own rows of a mask for each part of each axis. The bases are split among those.
        self.subdomains = self.medium.subdomains
        if self.rooms:
            self.subdomains = [self._split(a, self.rooms) for a in problem.axes]
        self.inverses = self._inverses()

    def _split(self, axis: int, rooms: Rooms) -> list[Array]:
        comm = self.problem.comm
        intervals = indicators(comm, rooms.cuts[axis]).T > 0
        parts = [own & other for own in intervals for other in self.medium.subdomains[axis]]
        return list(itertools.compress(parts, comm.sum(np.sum(parts, axis=1, dtype=float))))

    def space(self, modes: Sequence[PairedModes]) -> FlowSpace:
        return RoomSpace(modes, self.rooms) if self.rooms else FlowSpace(modes)

    def shifted(self, problem: FlowProblem, system: System, shift: float) -> FlowEquation:
        """For the problem of another moment, with a system that has a uniform drag more."""
        other = copy.copy(self)
        other.problem, other.medium = problem, self.medium.shifted(shift)
        other.system = SortedSystem.of(system, problem.components, problem.case.solver)
        other.divergence = list(map(as_tensor, problem.divergence))
        other.inverses = other._inverses()
        return other

    def _inverses(self) -> list[list[list[Separable]]]:
        """For each component, those that the residual is sketched with: one for each passage.

        The last knows no drag, and shows what the residual could do to the pressure.
        """
        profiles = [] if self.medium.is_slight else list(self.medium.bounds)
        profiles.append(list(map(np.zeros, self.problem.case.cells)))
        return [[self._inverse(c, drags) for drags in profiles] for c in self.problem.axes]

    def _inverse(self, c: int, drags: Sequence[Array]) -> list[Separable]:
        lines = self.problem.lines
        whole = [(_on_nodes if a == c else _on_centres)(x, drags[a]) for a, x in enumerate(lines)]
        passages = [whole]
        if rooms := self.rooms:
            passages = [
                [
                    _within(whole[a], lines[a], rooms.cells(a, own), a == c)
                    for a, own in enumerate(x)
                ]
                for x in rooms.passages
            ]
        return [Separable(self.problem.comm, chains, self._longest**-2) for chains in passages]


def _within(chain: Chain, line: Staggering, has_cell: Array, on_nodes: bool) -> Chain:
    if on_nodes:
        return chain.within(abs(line.difference.matrix).T @ ~has_cell == 0, wall=1.0)
    return chain.within(has_cell, wall=2.0)


def _on_centres(line: Staggering, drag: Array) -> Chain:
    """`drag - Δ` along an axis, for a component that slides along its walls."""
    step, sinks = line.axis.step, drag.copy()
    sinks[line.no_slip] += 2 / step**2
    links = np.ones(line.across.matrix.shape[0])
    return Chain(line.across, step, links, sinks, np.ones(line.cells))


def _on_nodes(line: Staggering, drag: Array) -> Chain:
    """The same for the component along the axis."""
    step, sinks, links = line.axis.step, line.to_nodes.matrix @ drag, np.ones(line.cells)
    for end in line.walls:  # Its node is cut off, and made as stiff as its neighbour.
        neighbour = 1 if end == 0 else -2
        sinks[neighbour] += 1 / step**2
        sinks[end], links[end] = sinks[neighbour], 0.0
    # Round an axis, a chain starts with the link that closes it.
    difference = line.across if line.axis.periodic else line.difference
    return Chain(difference, step, links, sinks, np.where(line.weights, line.weights, 1))
