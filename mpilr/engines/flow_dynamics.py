"""What the engines for a flow in time share.

Inertia and the heat that the flow carries are explicit, and all else is implicit. So a step finds
the temperature first, and then the velocity that it drives.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from mpilr.arrays import Array
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import ROUND_OFF, Outcome, Run
from mpilr.engines.flow_outcome import carried, stepped_outcome, with_temperature, with_viscosity
from mpilr.engines.flow_regions import FlowRegions
from mpilr.engines.moments import FirstNotes, Moments
from mpilr.engines.scalar_outcome import Stepped, level_noise, stepped
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.scalar.exchange import exchange_of
from mpilr.stepping.dynamics import Dynamics, Extent, Step
from mpilr.tensor.slabs import Term

# With extrapolated inertia, higher orders allow shorter steps.
MOST_ORDER_WITH_INERTIA = 3
# What is stable in any bases: this Courant number, or that many viscosity / (density speed²).
STABLE_COURANT, STABLE_DIFFUSION = 0.25, 0.6
# The initial velocity is projected by a step so short that viscosity moves a cell's value by this
# share of the tolerance.
VISCOUS_SHARE = 0.01
# Round-off in the temperature drives a flow of this share of what its whole span could.
BUOYANT_NOISE = 1e-11


class FlowMoments:
    """A flow's data at each moment of a run, of which it keeps so many. Collective."""

    def __init__(self, first: FlowProblem, run: Run, size: int) -> None:
        self.first, self.case, self.notes = first, first.case, FirstNotes(run)
        self.settings, self.regions = first.case.solver, FlowRegions(first, run)
        # The most, over all fields, by which diffusion outweighs the rate of change.
        diffusivities = [first.viscosities[1] / first.density] if first.density else []
        if heat := first.heat:
            diffusivities.append(heat.diffusivity * heat.transport.contrast)
        cell = min(axis.step for axis in self.case.axes)
        self.projecting_rate = (
            4 * max(diffusivities) / (cell**2 * VISCOUS_SHARE * self.settings.tolerance)
        )
        # Of each field's unknown, for each unit of the field; and of the noise in it.
        self.units, self.noise = np.ones(1), np.array([ROUND_OFF * first.driven_speed * first.size])
        if heat:
            stirred = BUOYANT_NOISE * first.buoyant_gain * heat.unit * heat.span * first.size
            self.units = np.array([1.0, heat.unit])
            self.noise = np.append(self.noise + stirred, level_noise(heat.transport))
        case, notes = self.case, self.notes

        def problem_at(time: float) -> FlowProblem:
            sampler = Sampler(first.comm, case.solver, notes.note)
            return first.with_data(case.at(time), sampler, notes) if case.unsteady else first

        self.problem = Moments(case.inputs, problem_at, size)

    def allowed(self, error: Array) -> Array:
        """In the unknowns. The temperature must also be good enough for the flow that it drives."""
        allowed = error * self.units
        if gain := self.first.buoyant_gain:
            allowed[1] = min(allowed[1], allowed[0] / gain)
        return allowed


class FlowStepping(Dynamics):
    """A state holds the problem's unknowns."""

    def __init__(self, moments: FlowMoments) -> None:
        problem, self.noise = moments.first, moments.noise
        self.moments, self.comm, self.has_inertia = moments, problem.comm, bool(problem.goal)
        if self.has_inertia:
            self.most_order = MOST_ORDER_WITH_INERTIA
        if heat := problem.heat:  # By then, the flow has carried the heat across the box.
            self.horizon = problem.width / (heat.unit * heat.span)

    @abstractmethod
    def _unknowns(self, state: Array) -> dict[str, Term]:
        """Those that have a rate of change."""

    @abstractmethod
    def _extents(self, state: Array) -> list[Extent]:
        """Of the unknowns."""

    @abstractmethod
    def _pressure_term(self, step: Step) -> Term:
        """Over the viscosity."""

    @abstractmethod
    def _integrals(self, state: Array) -> tuple[dict[str, float], float]:
        """(the flux out through each face, by its name; the integral of the speed's square)."""

    def extents(self, state: Array) -> list[Extent]:
        pairs = zip(self._extents(state), self.moments.units.tolist(), strict=True)
        return [Extent(own.means / unit, own.variation / unit) for own, unit in pairs]

    def fields(self, state: Array) -> dict[str, Term]:
        return self.moments.first.with_temperature(self._unknowns(state))

    def outcome(self, step: Step, fields: Mapping[str, Term], error: Array | None) -> Outcome:
        problem, found = self.moments.problem(step.equation.moment), self._unknowns(step.state)
        case, notes = problem.case, self.moments.notes
        assert case.time
        if "p" not in fields and (error is not None or case.time.probes or case.has_solids):
            found["p"] = self._pressure_term(step)
        heat = self._heat_outcome(step, fields.get("T"), error) if problem.heat else None
        if not step.time:  # The start borrows the first step, but not its walls.
            problem = self.moments.first
        found |= fields
        outcome = stepped_outcome(problem, found, None if error is None else error[0], notes)
        outcome = with_temperature(outcome, heat) if heat else outcome
        if error is not None:
            outcome = with_viscosity(outcome, problem)
        return self.moments.regions.added_to(outcome, problem)

    def _heat_outcome(self, step: Step, better: Term | None, error: Array | None) -> Outcome:
        """As that of a scalar which the flow carries."""
        problem, unknowns = self.moments.problem(step.equation.moment), self._unknowns(step.state)
        assert problem.heat
        transport = carried(problem, unknowns, is_stored := error is not None)
        for note in transport.notes if is_stored else ():
            self.moments.notes.note(note)
        u, slope = (
            own["T"] * (1 / problem.heat.unit) for own in (unknowns, self._unknowns(step.slope))
        )
        found = Stepped(u, slope, exchange_of(transport, u, is_stored), better)
        return stepped(transport, found, problem.heat.sources, None if error is None else error[1])

    def numbers(self, state: Array) -> dict[str, float]:
        fluxes, square = self._integrals(state)
        case = self.moments.case
        numbers = {f"{face} flux": flux for face, flux in fluxes.items()}
        numbers["kinetic energy"] = case.capacity / 2 * square
        if case.temperature:
            numbers["rms speed"] = math.sqrt(square / math.prod(axis.length for axis in case.axes))
        return numbers

    def stable_step(self, state: Array) -> float:
        problem = self.moments.first
        speeds = np.array(problem.peaks(self._unknowns(state)))
        crossings = speeds @ [1 / axis.step for axis in problem.case.axes]
        slowness = max(problem.inertia, 1 / problem.heat.diffusivity if problem.heat else 0.0)
        diffusive = STABLE_DIFFUSION / (slowness * speeds @ speeds)
        return float(max(STABLE_COURANT / crossings, diffusive))
