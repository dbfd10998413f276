"""A flow in time on the whole grid. A state has own planes of the velocity and the pressure."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mpilr.arrays import Array, along
from mpilr.control.run import Run
from mpilr.engines.flow_dynamics import FlowMoments, FlowStepping
from mpilr.engines.sparse.flow_matrix import FlowMatrix, Linearisation
from mpilr.equations.flow.problem import FlowProblem
from mpilr.errors import GaveUp
from mpilr.grid.axis import face_name
from mpilr.parallel.rows import own_indices
from mpilr.stepping.dynamics import Extent, Implicit, Step
from mpilr.tensor.slabs import Term

# A step is solved to this share of the error that it may have, which the pressure magnifies.
PRESSURE_SHARE, FINEST = 0.02, 1e-8


class SparseFlowDynamics(FlowStepping):
    def __init__(self, moments: FlowMoments, run: Run) -> None:
        super().__init__(moments)
        self._run, self._problem = run, moments.first
        self._solver = FlowMatrix(moments.first, run)
        self._system = self._solver.system

    def state_of(self, time: float, fields: Mapping[str, Term]) -> Array:
        """The nearest with the given divergence, and the given flow across the walls."""
        components = self.moments.first.components
        given = self._system.vector({name: fields[name] for name in components if name in fields})
        state = given
        for _ in range(2):  # The second repairs what the first has left.
            state = self.solve(
                Implicit(time, self.moments.projecting_rate, given, None), state, 0.0
            )
        self._system.split(state)["p"][...] = 0.0
        return state

    @property
    def rank(self) -> int:
        return max(self.moments.case.cells)

    def _turn_to(self, problem: FlowProblem) -> None:
        if problem is self._problem:
            return
        if problem.inertia and (problem.divergence or self._problem.divergence):
            self._solver = FlowMatrix(problem, self._run)
        self._problem, self._system = problem, self._solver.system
        self._system.set_loads(problem.system.loads)

    def solve(self, equation: Implicit, guess: Array, error: float) -> Array:
        self._turn_to(problem := self.moments.problem(equation.moment))
        solver = self._solver
        state = solver.with_walls(problem, guess)
        carrier = np.zeros_like(state) if equation.carrier is None else equation.carrier
        residual = self._system.residual(state, problem.goal, carrier)
        residual += equation.rate * solver.masses * (equation.past - state)
        if not math.isfinite(solver.sizes(residual).velocity):
            return np.full_like(state, math.nan)
        about = Linearisation(problem.goal, None, equation.rate)
        found = solver.solve(about, residual, FINEST, PRESSURE_SHARE * error)
        if error and not found.is_converged:
            raise GaveUp("the sparse solver has stalled")
        return state + found.solution

    def norm(self, state: Array) -> float:
        return self._solver.sizes(state).velocity

    def _velocity(self, state: Array) -> list[Array]:
        return list(self._system.split(state).values())[:-1]

    def extent(self, state: Array) -> Extent:
        sums = self.comm.sum(np.array([(part.sum(), part.size) for part in self._velocity(state)]))
        means = sums[:, 0] / np.sqrt(sums[:, 1])
        return Extent(means, math.sqrt(max(self.norm(state) ** 2 - np.square(means).sum(), 0.0)))

    def fields(self, state: Array) -> dict[str, Term]:
        return {name: part for name, part in self._system.fields(state).items() if name != "p"}

    def _pressure_term(self, step: Step) -> Term:
        return self._system.fields(self._solver.centred(step.state.copy()))["p"]

    def _integrals(self, state: Array) -> tuple[dict[str, float], float]:
        axes, sums = self.moments.case.axes, []
        volume = math.prod(axis.step for axis in axes)
        for c, (part, axis) in enumerate(zip(self._velocity(state), axes, strict=True)):
            nodes = np.arange(axis.nodes.count) if c else own_indices(self.comm, axis.nodes.count)
            ends = (0, 0 if axis.periodic else axis.cells)
            weights = along(axis.nodes.weights(nodes), c, len(axes))
            through = [part.compress(nodes == end, c).sum() for end in ends]
            sums.append(np.array([*through, (weights * part**2).sum()]) * volume / axis.step)
        totals, fluxes = self.comm.sum(np.array(sums)), dict[str, float]()
        for c, (low, high, _) in enumerate(totals):
            fluxes |= {face_name(c, 0): -low, face_name(c, 1): high}
        return fluxes, totals[:, -1].sum()
