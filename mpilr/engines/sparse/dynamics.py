"""A scalar in time on the whole grid. A state has own planes."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from mpilr.arrays import Array
from mpilr.control.run import Run
from mpilr.engines.moments import Recent
from mpilr.engines.scalar_dynamics import ScalarDynamics, ScalarMoments
from mpilr.engines.sparse.scalar import ScalarInverse
from mpilr.engines.sparse.system import SparseSystem
from mpilr.equations.scalar.pores import INSULATING
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import GaveUp
from mpilr.operators.system import System
from mpilr.stepping.dynamics import Extent, Implicit
from mpilr.tensor import cores
from mpilr.tensor.piecewise import Map
from mpilr.tensor.slabs import Term, own_values

# A solve leaves less than this share of what it corrects, and is repeated at most so many times.
LEFT_SHARE, REFINEMENTS = 1e-4, 4


class SparseDynamics(ScalarDynamics):
    def __init__(self, moments: ScalarMoments, run: Run) -> None:
        super().__init__(moments)
        problem, self._run = self.problem, run
        self._layout = SparseSystem(self.comm, System({"u": self.case.cells}, []))
        self._is_free: Array | bool = True
        self._counts = np.ones(self._layout.ends[-1], bool)
        if problem.has_barriers:
            self._is_free = self._whole(problem.pores.free) > 0
            self._counts = self._whole(problem.pores.labels) != INSULATING
        self._mass = self._whole(problem.capacity.term) * self._is_free
        self._systems, self._loaded = Recent[SparseSystem](1), Recent[SparseSystem](1)
        self._inverses = Recent[ScalarInverse](1)

    def _whole(self, field: Map) -> Array:
        return own_values(self.problem.maps.term(field)).ravel()

    def state_of(self, time: float, fields: Mapping[str, Term]) -> Array:
        state = self._whole(self.moments.less_level(fields)) * self._is_free
        for held in self.moments.sources(time).problem.held:
            state += self._whole(held.weights) * self._whole(held.inside)
        return state

    @property
    def rank(self) -> int:
        return max(self.case.cells)

    def _system(self, sources: Sources) -> SparseSystem:
        def loaded() -> SparseSystem:
            problem = sources.problem
            system = self._systems.get(problem, lambda: SparseSystem(self.comm, problem.operator))
            system.set_loads(sources.loads)
            return system

        return self._loaded.get(sources, loaded)

    def solve(self, equation: Implicit, guess: Array, error: Array) -> Array:
        system = self._system(self.moments.sources(equation.moment))
        operator, inertia = self.moments.operator(equation.moment), equation.rate * self._mass
        state = guess.copy()

        def inverse() -> ScalarInverse:
            matrix = system.jacobian().with_diagonal(inertia)
            return ScalarInverse(matrix, operator.at_rate(equation.rate), self._run)

        solve = self._inverses.get((operator, equation.rate), inverse)
        for _ in range(REFINEMENTS):
            residual = system.residual(state) + inertia * (equation.past - state)
            found = solve(residual, LEFT_SHARE / 10)
            state += found.solution
            if LEFT_SHARE * self.norm(found.solution) <= error.item():
                break
        if not found.is_converged:
            raise GaveUp("the sparse solver has stalled")
        return state

    def norm(self, state: Array) -> float:
        return cores.norm(self.comm, state)

    def extent(self, state: Array) -> Extent:
        values = state[self._counts]
        total, count = self.comm.sum(np.array([values.sum(), len(values)]))
        return Extent(np.array([total / math.sqrt(count)]), self.norm(values - total / count))

    def _term(self, state: Array) -> Term:
        return self._layout.fields(state)["u"]
