"""A flow problem as the loop of growing bases takes it, with its preconditioners."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.drag import Drag
from mpilr.engines.adaptive.system import SortedSystem
from mpilr.equations.flow.problem import FlowProblem
from mpilr.linear.separable import Chain, Separable
from mpilr.operators.staggering import Staggering
from mpilr.operators.system import System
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
        self.inverses = self._inverses()

    def shifted(self, problem: FlowProblem, system: System, shift: float) -> FlowEquation:
        """For the problem of another moment, with a system that has a uniform drag more."""
        other = copy.copy(self)
        other.problem, other.medium = problem, self.medium.shifted(shift)
        other.system = SortedSystem.of(system, problem.components, problem.case.solver)
        other.divergence = list(map(as_tensor, problem.divergence))
        other.inverses = other._inverses()
        return other

    def _inverses(self) -> list[list[Separable]]:
        """For each component, those that the residual is sketched with.

        The last knows no drag, and shows what the residual could do to the pressure.
        """
        profiles = [] if self.medium.is_slight else list(self.medium.bounds)
        profiles.append(list(map(np.zeros, self.problem.case.cells)))
        return [[self._inverse(c, drags) for drags in profiles] for c in self.problem.axes]

    def _inverse(self, c: int, drags: Sequence[Array]) -> Separable:
        chains = [
            (_on_nodes if a == c else _on_centres)(line, drags[a])
            for a, line in enumerate(self.problem.lines)
        ]
        return Separable(self.problem.comm, chains, self._longest**-2)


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
    return Chain(line.difference, step, links, sinks, np.where(line.weights, line.weights, 1))
