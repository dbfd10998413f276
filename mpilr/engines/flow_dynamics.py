"""What the engines for a flow in time share. Inertia is explicit, and all else implicit."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from mpilr.arrays import Array
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import ROUND_OFF, Outcome, Run
from mpilr.engines.flow_outcome import stepped_outcome
from mpilr.engines.flow_regions import FlowRegions
from mpilr.engines.moments import FirstNotes, Moments
from mpilr.equations.flow.problem import FlowProblem
from mpilr.stepping.dynamics import Dynamics, Step
from mpilr.tensor.slabs import Term

# With extrapolated inertia, higher orders allow shorter steps.
MOST_ORDER_WITH_INERTIA = 3
# What is stable in any bases: this Courant number, or that many viscosity / (density speed²).
STABLE_COURANT, STABLE_DIFFUSION = 0.25, 0.6
# The initial velocity is projected by a step so short that viscosity moves a cell's value by this
# share of the tolerance.
VISCOUS_SHARE = 0.01


class FlowMoments:
    """A flow's data at each moment of a run, of which it keeps so many. Collective."""

    def __init__(self, first: FlowProblem, run: Run, size: int) -> None:
        self.first, self.case, self.notes = first, first.case, FirstNotes(run)
        self.settings, self.regions = first.case.solver, FlowRegions(first, run)
        self.density = self.case.capacity / self.case.viscosity  # Equations are over the viscosity.
        cell = min(axis.step for axis in self.case.axes)
        self.projecting_rate = 4 / (
            self.density * cell**2 * VISCOUS_SHARE * self.settings.tolerance
        )
        case, notes = self.case, self.notes

        def problem_at(time: float) -> FlowProblem:
            sampler = Sampler(first.comm, case.solver, notes.note)
            return first.with_data(case.at(time), sampler, notes) if case.unsteady else first

        self.problem = Moments(case.inputs, problem_at, size)


class FlowStepping(Dynamics):
    def __init__(self, moments: FlowMoments) -> None:
        problem = moments.first
        self.moments, self.comm, self.has_inertia = moments, problem.comm, bool(problem.inertia)
        if self.has_inertia:
            self.most_order = MOST_ORDER_WITH_INERTIA
        self.noise = ROUND_OFF * problem.driven_speed * problem.size

    @abstractmethod
    def _pressure_term(self, step: Step) -> Term:
        """Over the viscosity."""

    @abstractmethod
    def _integrals(self, state: Array) -> tuple[dict[str, float], float]:
        """(the flux out through each face, by its name; the integral of the speed's square)."""

    def outcome(self, step: Step, fields: Mapping[str, Term], error: float | None) -> Outcome:
        problem, found = self.moments.problem(step.equation.moment), self.fields(step.state)
        case = problem.case
        assert case.time
        if "p" not in fields and (error is not None or case.time.probes or case.has_solids):
            found["p"] = self._pressure_term(step)
        if not step.time:  # The start borrows the first step, but not its walls.
            problem = self.moments.first
        outcome = stepped_outcome(problem, found | dict(fields), error, self.moments.notes)
        return self.moments.regions.added_to(outcome, problem)

    def numbers(self, state: Array) -> dict[str, float]:
        fluxes, square = self._integrals(state)
        energy = self.moments.case.capacity / 2 * square
        return {f"{face} flux": flux for face, flux in fluxes.items()} | {"kinetic energy": energy}

    def stable_step(self, state: Array) -> float:
        problem = self.moments.first
        speeds = np.array(problem.peaks(self.fields(state)))
        crossings = speeds @ [1 / axis.step for axis in problem.case.axes]
        diffusive = STABLE_DIFFUSION / (problem.inertia * speeds @ speeds)
        return float(max(STABLE_COURANT / crossings, diffusive))
