"""A scalar in time on the whole grid. Only the root has the states."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from scipy import sparse

from mpilr.arrays import Array
from mpilr.engines.moments import Recent
from mpilr.engines.scalar_dynamics import ScalarDynamics, ScalarMoments
from mpilr.engines.sparse.scalar import Inverse, inverse_of
from mpilr.engines.sparse.system import SparseSystem, at_root
from mpilr.equations.scalar.pores import INSULATING
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import GaveUp
from mpilr.operators.system import System
from mpilr.parallel.background import on_root_stoppably
from mpilr.stepping.dynamics import Extent, Implicit
from mpilr.tensor import dense
from mpilr.tensor.piecewise import Map
from mpilr.tensor.slabs import Term

# A solve leaves less than this share of what it corrects, and is repeated at most so many times.
LEFT_SHARE, REFINEMENTS = 1e-4, 4


class SparseDynamics(ScalarDynamics):
    def __init__(self, moments: ScalarMoments) -> None:
        super().__init__(moments)
        problem = self.problem
        self._is_free: Array | bool = True
        self._counts = np.ones(math.prod(self.case.cells) if self.comm.is_root else 0, bool)
        if problem.has_barriers:
            self._is_free = self._whole(problem.pores.free) > 0
            self._counts = self._whole(problem.pores.labels) != INSULATING
        self._mass = self._whole(problem.capacity.term) * self._is_free
        self._layout = SparseSystem(self.comm, System({"u": self.case.cells}, []))
        self._systems, self._loaded = Recent[SparseSystem](1), Recent[SparseSystem](1)
        self._inverses = Recent[Inverse](1)

    def _whole(self, field: Map) -> Array:
        return at_root(self.problem.maps.term(field)).ravel()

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

    def solve(self, equation: Implicit, guess: Array, error: float) -> Array:
        system = self._system(self.moments.sources(equation.moment))
        operator, inertia = self.moments.operator(equation.moment), equation.rate * self._mass
        is_symmetric, state = not operator.peak_speed, guess.copy()

        def inverse() -> Inverse:
            matrix = system.jacobian(np.empty(0)) + sparse.diags_array(inertia)
            return inverse_of(matrix, self.case.cells, is_symmetric)

        def refine() -> bool:
            solve = self._inverses.get((operator, equation.rate), inverse)
            for _ in range(REFINEMENTS):
                found = solve(system.residual(state) + inertia * (equation.past - state))
                state[...] += found.solution
                if LEFT_SHARE * dense.norm(found.solution) <= error:
                    break
            return found.is_converged

        if not on_root_stoppably(self.comm, refine):
            raise GaveUp("the sparse solver has stalled")
        return state

    def norm(self, state: Array) -> float:
        return self.comm.broadcast(dense.norm(state))

    def extent(self, state: Array) -> Extent:
        def of_whole() -> Extent:
            values = state[self._counts]
            mean = values.mean(keepdims=True)
            return Extent(mean * math.sqrt(len(values)), dense.norm(values - mean))

        return self.comm.on_root(of_whole)

    def _term(self, state: Array) -> Term:
        return self._layout.fields(state)["u"]
