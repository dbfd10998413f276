"""A flow problem as the loop of growing bases takes it, with its preconditioners."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.engines.adaptive.flow.drag import Drag
from mpilr.engines.adaptive.flow.modes import PairedModes
from mpilr.engines.adaptive.flow.room_space import RoomSpace
from mpilr.engines.adaptive.flow.rooms import Rooms
from mpilr.engines.adaptive.flow.space import FlowSpace
from mpilr.engines.adaptive.scalar.equation import Separables, separables
from mpilr.engines.adaptive.separable_bounds import SeparableBound
from mpilr.engines.adaptive.system import SortedSystem
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.errors import GaveUp
from mpilr.linear.separable import Chain, Separable
from mpilr.operators.staggering import Staggering
from mpilr.operators.system import System
from mpilr.tensor import slabs
from mpilr.tensor.piecewise import indicators
from mpilr.tensor.slabs import as_tensor


class FlowEquation:
    """Continuity is left out of its `system`, since the bases hold that exactly. Collective."""

    def __init__(self, problem: FlowProblem) -> None:
        self.problem, case = problem, problem.case
        if not all(isinstance(flux.coefficient, float) for flux in problem.system.fluxes):
            raise GaveUp(
                "in low rank, the fluid's capacity must be uniform, and so must any Robin face "
                "that it crosses",
                "temperature",
            )
        # The component of each field, in the order of a flow's cores.
        self.components: dict[str, int | None] = dict(
            zip(problem.components, problem.axes, strict=True)
        )
        self.components |= dict.fromkeys([*problem.moving[case.ndim :], "p"])
        self.system, self.rate = SortedSystem.of(problem.system, problem.moving, case.solver), 0.0
        self.divergence = list(map(as_tensor, problem.divergence))
        self._longest = max(axis.length for axis in case.axes)
        self.medium = self._steady_medium = self.medium_with(0.0)
        self.rooms = Rooms(case, problem.pores) if problem.pores else None
        # Own rows of a mask for each part of each axis. The bases are split among those.
        self.subdomains = self.medium.subdomains
        if self.rooms:
            self.subdomains = [self._split(a, self.rooms) for a in problem.axes]
        self.heat = self.heat_bounds(0.0) if problem.heat else None
        self.inverses = self._inverses()

    def medium_with(self, shift: float) -> Drag:
        """That uniform drag more."""
        problem, drag, stress = self.problem, self.problem.resistance, self.problem.stress
        drag = replace(drag, term=as_tensor(drag.term)) * (1 / problem.case.viscosity)
        if not stress:
            return self._steady_medium.shifted(shift) if shift else Drag(drag, problem.case.axes)
        more = as_tensor(slabs.total([drag.term], shift))
        drag = replace(drag, term=more, least=drag.least + shift, most=drag.most + shift)
        viscosity = replace(stress.viscosity, term=as_tensor(stress.viscosity.term))
        return Drag(drag, problem.case.axes, viscosity)

    def heat_bounds(self, rate: float) -> Separables:
        """Those of the temperature's equation at that rate, which is over its conductivity."""
        heat = self.problem.heat
        assert heat
        return separables(
            heat.transport.at_rate(rate) if rate else heat.transport, heat.conductivity
        )

    @property
    def contrast(self) -> float:
        """Of the viscosity, or of the conductivity."""
        problem, (least, most) = self.problem, self.problem.viscosities
        return max(most / least, problem.heat.transport.contrast if problem.heat else 1.0)

    @property
    def is_fair(self) -> bool:
        """Whether no contrast can hide an error from the residual."""
        return self.medium.is_slight and not (self.problem.stress or self.problem.heat)

    def product_share(self, velocity: float, scales: Sizes, parameter: float) -> float:
        """The relative error of the products in a residual, over what it does to the fields.

        An error in a flux is a stress, which both the velocity of that norm and the pressure bear.
        """
        problem, speed = self.problem, velocity / self.problem.size
        stiffness = problem.inertia_at(parameter) * speed
        if any(form.key == "shift" for form in self.system.inside.sampled):
            stiffness += problem.resistance.most / problem.case.viscosity * problem.width
        bearable = min(10 * scales.velocity / problem.width, scales.pressure)
        magnified = math.sqrt(self.contrast)
        if problem.stress and problem.imposed_speed:  # A wall's strain cancels its load.
            magnified *= math.sqrt(max(problem.case.cells))
        if heat := problem.heat:
            peclet = parameter / problem.goal * speed * problem.width / heat.diffusivity
            magnified *= max(peclet / 10, 1.0)
            if 0 < peclet < 1:  # An error in the temperature could drive more than there is.
                magnified *= max(problem.buoyant_gain * scales.temperature / velocity, 1.0)
        stress = velocity * stiffness
        return min(bearable / stress if stress else 1.0, 1 / magnified)

    @property
    def may_drift(self) -> bool:
        """Whether a correction may change a mean that nothing fixes."""
        problem = self.problem
        if problem.heat and problem.heat.transport.is_singular:
            return True
        return any(problem.is_singular) and problem.stress is not None

    def _split(self, axis: int, rooms: Rooms) -> list[Array]:
        comm = self.problem.comm
        intervals = indicators(comm, rooms.cuts[axis]).T > 0
        parts = [own & other for own in intervals for other in self.medium.subdomains[axis]]
        return list(itertools.compress(parts, comm.sum(np.sum(parts, axis=1, dtype=float))))

    def space(self, modes: Sequence[PairedModes]) -> FlowSpace:
        return RoomSpace(modes, self.rooms) if self.rooms else FlowSpace(modes)

    def shifted(self, problem: FlowProblem, system: System, rate: float) -> FlowEquation:
        """For the problem in another state, with a system that has that multiple of the masses."""
        other = copy.copy(self)
        other.problem, other.rate = problem, rate
        other.system = SortedSystem.of(system, problem.moving, problem.case.solver)
        other.divergence = list(map(as_tensor, problem.divergence))
        shift = rate * problem.density
        other.medium = other.medium_with(shift) if shift or problem.stress else self._steady_medium
        if problem.heat and rate != self.rate:
            other.heat = other.heat_bounds(rate)
        other.inverses = other._inverses()
        return other

    def restated(self, problem: FlowProblem, rate: float) -> FlowEquation:
        """The same, where the masses only damp the corrections."""
        system = problem.system
        tangents = [*system.tangents, *problem.masses(rate)]
        return self.shifted(problem, replace(system, tangents=tangents), rate)

    def _inverses(self) -> list[list[list[Separable]]]:
        """For each moving field, those that the residual is sketched with: one for each passage.

        A component's last knows no medium, and shows what the residual could do to the pressure.
        """
        cells, axes = self.problem.case.cells, self.problem.axes
        bounds = (
            [] if self.medium.is_slight and not self.problem.stress else list(self.medium.bounds)
        )
        bounds.append(SeparableBound(list(map(np.ones, cells)), list(map(np.zeros, cells))))
        found = [[self._inverse(c, bound) for bound in bounds] for c in axes]
        return [*found, [[inverse] for inverse in self.heat.inverses]] if self.heat else found

    def _inverse(self, c: int, bound: SeparableBound) -> list[Separable]:
        lines = self.problem.lines
        whole = [
            (_on_nodes if a == c else _on_centres)(line, bound.conductivity[a], bound.sinks[a])
            for a, line in enumerate(lines)
        ]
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


def _on_centres(line: Staggering, viscosity: Array, drag: Array) -> Chain:
    """`viscosity drag - ∇·viscosity ∇` along an axis, for a component that slides along it."""
    step, sinks = line.axis.step, viscosity * drag
    sinks[line.no_slip] += 2 * viscosity[line.no_slip] / step**2
    links = 1 / (line.between.matrix @ (1 / viscosity))
    return Chain(line.across, step, links, sinks, viscosity)


def _on_nodes(line: Staggering, viscosity: Array, drag: Array) -> Chain:
    """The same for the component along the axis."""
    step, sinks, links = line.axis.step, line.to_nodes.matrix @ (viscosity * drag), viscosity.copy()
    for end in line.walls:  # Its node is cut off, and made as stiff as its neighbour.
        neighbour = 1 if end == 0 else -2
        sinks[neighbour] += viscosity[end] / step**2
        sinks[end], links[end] = sinks[neighbour], 0.0
    # Round an axis, a chain starts with the link that closes it.
    difference, links = (
        (line.across, np.roll(links, 1)) if line.axis.periodic else (line.difference, links)
    )
    mass = np.where(line.weights, line.weights, 1) / (line.mean_of_sides.matrix @ (1 / viscosity))
    return Chain(difference, step, links, sinks, mass)
