"""The temperature of a flow: Poisson's equation with no velocity, and the terms that couple it.

Its unknown is `unit (T - level)`, which is about as large as the velocity, and its equation is
over the conductivity. So one iteration serves both.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.control.verdict import error_scale
from mpilr.equations.flow.advection import advection, is_crossed
from mpilr.equations.flow.spaces import velocity_space
from mpilr.equations.overlay import constant_of
from mpilr.equations.scalar import balance
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.equations.scalar.walls import Wall
from mpilr.errors import GaveUp, InputError
from mpilr.operators.coefficients import Coefficient, sampled
from mpilr.operators.system import Flux, Form, Load, Operand
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term, mean

if TYPE_CHECKING:
    from mpilr.equations.flow.problem import FlowProblem

# A source raises the temperature by at most the first share of `f length² / conductivity`, and
# among barriers by about the second of `f width² / conductivity`.
MOST_RISE, USUAL_RISE = 0.5, 0.1


class Heat:
    """Its `transport` and its `sources` are those of the fluid at rest. All is collective."""

    def __init__(self, case: Case, sampler: Sampler, run: Run) -> None:
        own, comm = case.heat, sampler.comm
        self.transport = transport = Transport(own, sampler)
        self.sources = Sources(transport, own, sampler, run)
        self.buoyancy: list[Coefficient] = []
        for c, value in enumerate(case.buoyancy):
            space = velocity_space(comm, case, c)
            self.buoyancy.append(sampled(sampler, value, space.points, space))
        self.width = min(axis.length for axis in case.axes)
        # The fluid's, where it has one number for each.
        is_given = min(own.conductivity) and not any("conductivity" in key for key in own.varying)
        self.conductivity = min(own.conductivity) if is_given else transport.least_conductivity
        self.capacity = mean(transport.capacity.term) if "capacity" in own.varying else own.capacity
        if transport.has_barriers and not transport.maps.is_whole_grid:
            raise GaveUp(
                "in low rank, insulators, contacts and held regions allow no flow", "regions"
            )
        self.guess: Term | None = transport.initial if case.time else None
        if own.initial and not case.time:
            self.guess = sampler.sample(
                own.initial[0], transport.space.points, transport.space
            ).term(comm)
        self.held = self._extremes(lambda wall: wall.is_held)
        # Those that `T` takes, whatever the flow does.
        self.reached = self._extremes(lambda wall: wall.kind == "dirichlet")
        self.range = self._estimated_range()
        self.span = self.range or 1.0  # a unit, even if `T` is uniform so far
        self.unit = 1.0  # `scale_to` sets it.
        self.added = self._balancing_source(case) if transport.is_singular else 0.0

    def _extremes(self, counts: Callable[[Wall], bool]) -> list[float]:
        """The least and the largest mean of a held region or such a wall, if there is any."""
        transport = self.transport
        levels = [mean(w.given.term(transport.comm)) for w in transport.walls if counts(w)]
        levels += [constant_of(region.held) for region in transport.case.regions]
        levels = [level for level in levels if not math.isnan(level)]
        return [min(levels), max(levels)] if levels else []

    def _estimated_range(self) -> float:
        """That of the temperature with no flow, from the data alone."""
        transport, resistance = self.transport, self.width / self.conductivity
        sizes = [
            wall.conducted.magnitude() * resistance if wall.is_open else wall.data.magnitude()
            for wall in transport.walls
        ]
        rise = min(1 / transport.softest, MOST_RISE * transport.longest**2 / self.conductivity)
        if transport.has_barriers:
            rise = USUAL_RISE * self.width * resistance
        cells = math.prod(transport.case.cells)
        sizes += [rise * slabs.norm(x.terms) / cells**0.5 for x in self.sources.inside if x.terms]
        sizes += [transport.maps.product(x.weights, x.inside).magnitude() for x in transport.held]
        if self.guess and transport.case.time:
            sizes.append(slabs.norm([self.guess, transport.ones * -transport.level]) / cells**0.5)
        return max(*sizes, np.ptp(self.held or [0.0]), 0.0)

    @property
    def typical(self) -> float:
        levels = [*(self.reached or self.held), *([mean(self.guess)] if self.guess else [])]
        if levels:
            return (min(levels) + max(levels)) / 2
        sink = mean(self.transport.shift.term)
        return self.transport.level + (self._mean_source() / sink if sink else 0.0)

    def _mean_source(self) -> float:
        """With what the walls let in."""
        totals = (mean(load.term) * math.prod(load.term.shape) for load in self.sources.loads)
        return math.fsum(totals) / math.prod(self.transport.case.cells)

    @property
    def lift(self) -> float:
        """About the largest force of buoyancy, for each unit of `T`. Local."""
        return math.hypot(*(part.peak for part in self.buoyancy))

    @property
    def diffusivity(self) -> float:
        return self.conductivity / self.capacity

    @property
    def diffusion_rate(self) -> float:
        return self.diffusivity / self.width**2

    def rayleigh(self, viscosity: float) -> float:
        """Local."""
        return self.lift * self.range * self.width**3 / (viscosity * self.diffusivity)

    def scale_to(self, speed: float, viscosity: float) -> None:
        """For a flow that its walls and forces drive at that speed. Local."""
        rising = math.sqrt(self.lift * self.span * self.width * self.diffusivity / viscosity)
        speed = max(speed, rising, self.diffusivity / self.width)
        self.unit = 2.0 ** round(math.log2(speed / self.span))  # It costs no digit.

    def _balancing_source(self, case: Case) -> float:
        """Where nothing holds `T`, that which evens out the sampled data."""
        transport, faces = self.transport, ((w.axis, w.side) for w in self.transport.walls)
        is_conserved = transport.capacity.least == transport.capacity.most
        if any(is_crossed(case, *face) for face in faces) or not (
            is_conserved and case.sources["p"].is_zero
        ):
            raise InputError(
                "temperature.boundary: nothing fixes the level of T, and this flow does not "
                "conserve it; give a face dirichlet or robin, as where the flow comes in"
            )
        balance.require_balance(transport, self.sources.inside)
        return -self._mean_source()

    def with_data(self, case: Case, sampler: Sampler, run: Run) -> Heat:
        """Those that it has at another moment."""
        other, own = copy.copy(self), case.heat
        on_surfaces = [value for pair in own.boundaries for face in pair for value in face.values]
        on_surfaces += [region.held for region in own.regions if region.held]
        if any(value.unsteady for value in on_surfaces):
            other.transport = self.transport.with_data(own, sampler)
        if own.unsteady:
            other.sources = Sources(other.transport, own, sampler, run)
        return other

    def temperature(self, unknown: Term) -> Term:
        return self.transport.with_level(unknown * (1 / self.unit))

    def unknown(self, temperature: Term) -> Term:
        """The reverse."""
        transport = self.transport
        level = transport.with_level(transport.ones * 0.0)
        return slabs.total([temperature, -level]) * self.unit

    def scale_of(self, unknown: Term) -> float:
        """What its errors are measured against."""
        transport, norm = self.transport, slabs.norm([unknown])
        if transport.has_barriers:
            variation = transport.pores.variation(slabs.expanded([unknown]))
        else:
            variation = slabs.norm([unknown, transport.ones * -mean(unknown)])
        return error_scale(norm, variation, transport.case.solver.tolerance)

    @property
    def mass(self) -> Form:
        """What multiplies the rate of change."""
        transport, plain = self.transport, Operand("T", (None,) * self.transport.case.ndim)
        capacity = transport.capacity.term
        if transport.has_barriers:
            capacity = transport.maps.product(transport.pores.free, capacity)
        return Form(plain, capacity * (1 / self.conductivity), plain, key="capacity")

    def conduction(self) -> Iterator[Form | Load]:
        weight = 1 / self.conductivity
        for form in self.transport.operator.forms:
            yield replace(
                form,
                test=form.test._replace(field="T"),
                coefficient=form.coefficient * weight,
                trial=form.trial._replace(field="T"),
                load=form.load and form.load * (weight * self.unit),
            )
        loads = self.sources.loads
        if self.added:
            loads.append(Load(self.mass.test, self.transport.ones * self.added))
        for load in loads:
            yield Load(load.test._replace(field="T"), load.term * (weight * self.unit))

    def terms(self, problem: FlowProblem) -> Iterator[Form | Load | Flux]:
        """All that it adds to a flow's system. Those that couple the two are scaled."""
        yield from self.conduction()
        yield from advection(self, problem)
        for c, part in enumerate(self.buoyancy):
            if part.peak:
                weight = -1 / (problem.case.viscosity * self.unit * problem.goal)
                on_nodes = problem.component("T", {c: problem.lines[c].mean_of_sides})
                yield Form(
                    problem.weighted(c), part.term * weight, on_nodes, key=part.key, is_scaled=True
                )

    def level_forces(self) -> Sequence[Term | None]:
        """The buoyancy of the `level`, for each component."""
        level = self.transport.level
        return [part.term * level if level and part.peak else None for part in self.buoyancy]
