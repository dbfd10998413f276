"""A flow in time on the whole grid. A state has own planes of all fields, with the pressure."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from mpilr.arrays import Array, along
from mpilr.control.run import Run
from mpilr.engines.boldness import LAW_ACCURACY, Boldness
from mpilr.engines.flow_dynamics import FlowMoments, FlowStepping
from mpilr.engines.sparse.flow_matrix import FlowMatrix, Linearisation
from mpilr.engines.sparse.system import SparseSystem
from mpilr.equations.flow.problem import FlowProblem
from mpilr.errors import GaveUp
from mpilr.grid.axis import face_name
from mpilr.nonlinear.newton import Diverged
from mpilr.parallel.rows import own_indices
from mpilr.stepping.dynamics import Extent, Halted, Implicit, Step
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term, own_values

# A step is solved to this share of the error that it may have, which the pressure magnifies.
PRESSURE_SHARE, FINEST = 0.02, 1e-8
# The most solves of a step, where the viscosity follows a law.
MOST_PASSES = 60


class SparseFlowDynamics(FlowStepping):
    def __init__(self, moments: FlowMoments, run: Run) -> None:
        super().__init__(moments)
        self._run, self._problem = run, moments.first
        self._solver = FlowMatrix(moments.first, run)

    def state_of(self, time: float, fields: Mapping[str, Term]) -> Array:
        """The nearest with the given divergence, and the given flow across the walls."""
        problem = self.moments.first
        moving = {name: fields[name] for name in problem.moving if name in fields}
        given = self._system.vector(problem.unknowns(moving))
        state, equation = given, Implicit(time, self.moments.projecting_rate, given, None)
        for _ in range(2):  # The second repairs what the first has left.
            state = self.solve(equation, state, np.zeros_like(self.noise))
        self._system.split(state)["p"][...] = 0.0
        return state

    @property
    def rank(self) -> int:
        return max(self.moments.case.cells)

    def _turn_to(self, problem: FlowProblem) -> None:
        last, self._problem = self._problem, problem
        if problem is last:
            return
        if problem.inertia and (problem.divergence or last.divergence):
            self._solver = FlowMatrix(problem, self._run)
        elif problem.case.laws or (
            problem.heat and last.heat and problem.heat.transport is not last.heat.transport
        ):
            self._solver.restate(problem)
        else:
            self._system.set_loads(problem.system.loads)

    @property
    def _system(self) -> SparseSystem:
        return self._solver.system

    def solve(self, equation: Implicit, guess: Array, error: Array) -> Array:
        problem = self.moments.problem(equation.moment)
        state = self._solver.with_walls(problem, guess)
        if problem.case.laws:
            return self._iterated(problem, equation, state, error)
        self._turn_to(problem)
        return state + self._correction(equation, state, FINEST, error)

    def _correction(self, equation: Implicit, state: Array, accuracy: float, error: Array) -> Array:
        solver, goal = self._solver, self._problem.goal
        carrier = np.zeros_like(state) if equation.carrier is None else equation.carrier
        residual = self._system.residual(state, goal, carrier)
        residual += equation.rate * solver.masses * (equation.past - state)
        if not math.isfinite(sum(solver.sizes(residual))):
            return np.full_like(state, math.nan)
        about, least = Linearisation(goal, None, equation.rate), min(self.moments.allowed(error))
        found = solver.solve(about, residual, accuracy, PRESSURE_SHARE * least)
        if least and not found.is_converged:
            raise GaveUp("the sparse solver has stalled")
        return found.solution

    def _iterated(
        self, problem: FlowProblem, equation: Implicit, state: Array, error: Array
    ) -> Array:
        """Each pass has the viscosity of the last."""
        boldness, last = Boldness(), math.inf
        for count in range(MOST_PASSES):
            fields = self._unknowns(state)
            known = problem.known(fields, [name for name in fields if slabs.norm([fields[name]])])
            try:
                self._turn_to(problem.linearised(known, 0.0, boldness.value))
            except Diverged as failure:
                raise Halted(f"at t = {equation.moment:.6g}, {failure.cause}") from None
            change = self._correction(equation, state, LAW_ACCURACY, error)
            state = state + change
            sizes, scales = self.norms(change), self.norms(state) + self.noise
            relative = float(np.max(sizes / np.where(scales, scales, 1.0)))
            left = sizes * min(3 * relative / last, 1.0) if count else sizes
            if (
                not relative > self.moments.settings.tolerance * LAW_ACCURACY
                or (left <= error).all()
            ):
                return state
            boldness.after(last := relative)
        raise GaveUp("the iteration on the viscosity does not converge")

    def norms(self, state: Array) -> Array:
        sizes, units = self._solver.sizes(state), self.moments.units
        return np.array([sizes.velocity, sizes.temperature][: len(units)]) / units

    def _velocity(self, state: Array) -> list[Array]:
        return list(self._system.split(state).values())[: self.moments.case.ndim]

    def _extents(self, state: Array) -> list[Extent]:
        fields = [self._velocity(state)]
        if heat := self._problem.heat:
            temperature, transport = self._system.split(state)["T"], heat.transport
            if transport.has_barriers:
                temperature = temperature[own_values(transport.maps.term(transport.pores.free)) > 0]
            fields.append([temperature])
        return list(map(self._extent, fields))

    def _extent(self, parts: Sequence[Array]) -> Extent:
        sums, counts = self.comm.sum(np.array([(part.sum(), part.size) for part in parts])).T
        rests = [np.square(x - mean).sum() for x, mean in zip(parts, sums / counts, strict=True)]
        return Extent(sums / np.sqrt(counts), math.sqrt(self.comm.sum(np.array(rests)).sum()))

    def _unknowns(self, state: Array) -> dict[str, Term]:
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
