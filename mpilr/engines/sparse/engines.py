"""The whole grid, with a sparse matrix of which each process has its rows."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence

from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.control.verdict import Verdict, error_scale
from mpilr.engines.flow_dynamics import FlowMoments
from mpilr.engines.newton_flow import (
    SOLID_GRIDS,
    NewtonFlowEngine,
    suits_complete_bases,
    whole_grids,
)
from mpilr.engines.scalar import ScalarEngine
from mpilr.engines.scalar_dynamics import ScalarMoments
from mpilr.engines.scalar_outcome import Iterated
from mpilr.engines.sparse.dynamics import SparseDynamics
from mpilr.engines.sparse.flow import SparseModel
from mpilr.engines.sparse.flow_dynamics import SparseFlowDynamics
from mpilr.engines.sparse.flow_matrix import is_factorised
from mpilr.engines.sparse.scalar import FINEST, SparseScalar
from mpilr.engines.sparse.system import SparseSystem
from mpilr.engines.stages import Stage
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.scalar.exchange import exchange_of
from mpilr.equations.scalar.sources import Sources
from mpilr.errors import InputError
from mpilr.linear import petsc
from mpilr.operators.system import Load
from mpilr.parallel.machine import free_memory, readable_size
from mpilr.stepping.dynamics import Dynamics
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term
from mpilr.tensor.tucker import constant

# The most solves with the sparse matrix, each for what the one before has left.
REFINEMENTS = 12
# What each aims to leave, as a share of the tolerance.
TOLERANCE_SHARE = 0.1


class SparseScalarEngine(ScalarEngine):
    @staticmethod
    def accepts(case: Case) -> bool:
        return not case.equation.is_flow and case.solver.is_whole_grid

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        super().__init__(case, sampler, is_repeated)
        # The first solve builds these, since a forecast needs neither.
        self._system: SparseSystem | None = None
        self._inverse: SparseScalar | None = None

    def start(self, run: Run, time: float, fields: Mapping[str, Term]) -> tuple[Dynamics, Array]:
        dynamics = SparseDynamics(ScalarMoments(self.problem, run, size=2), run)
        return dynamics, dynamics.state_of(time, fields)

    def _find(self, sources: Sources, run: Run) -> Iterated:
        if at_rest := self._at_rest(loads := sources.loads):
            return at_rest
        with run.phase("sparse"):
            u, scale, verdict, added = self._refined(loads, run)
        exchange = exchange_of(self.problem, u)
        if self.problem.has_barriers:
            u = self.problem.pores.centred(u)
        return Iterated(u, u, scale, verdict, exchange, added)

    def _refined(self, loads: Sequence[Load], run: Run) -> tuple[Term, float, Verdict, float]:
        """As `Iterated` has them: (u, scale, verdict, added)."""
        comm, problem, shape = self.comm, self.problem, self.case.cells
        tolerance = self.settings.tolerance
        u = slabs.expanded([run.resumed.fields.get("u") or constant(comm, shape, 0.0)])
        run.safe_point(functools.partial(run.state, {"u": u}), is_before_long_call=True)
        self._system = system = self._system or SparseSystem(comm, problem.operator)
        system.set_loads(loads)
        vector, added, before, left = system.vector({"u": u}), 0.0, math.inf, 1.0
        self._inverse = solver = self._inverse or SparseScalar(system, problem, run)
        for _ in range(REFINEMENTS):
            accuracy = TOLERANCE_SHARE * tolerance / left
            step = solver.refine(vector, added, accuracy)
            u, added = system.fields(vector)["u"], step.added
            variation = problem.pores.variation(u) if problem.has_barriers else step.variation
            scale = error_scale(step.norm, variation, tolerance)
            error = step.change / scale if scale else step.change
            if not step.is_solved:  # A small change then says nothing of the error.
                error = 1.0
            run.record(error, max(shape))
            run.safe_point(functools.partial(run.state, {"u": u}))
            if error <= tolerance:
                return u, scale, Verdict(error), step.added
            if not step.change < 0.5 * before:
                break
            before, left = step.change, error * min(max(accuracy, FINEST), solver.inverse.loosest)
        return u, scale, Verdict(error, "the sparse solver has stalled"), step.added


class SparseFlowEngine(NewtonFlowEngine):
    @staticmethod
    def accepts(case: Case) -> bool:
        is_quickest = not suits_complete_bases(case) or (is_factorised(case) and not case.time)
        return case.equation.is_flow and case.solver.is_whole_grid and is_quickest

    def start(self, run: Run, time: float, fields: Mapping[str, Term]) -> tuple[Dynamics, Array]:
        problem = self._first_problem(run)
        _require_room(problem)
        dynamics = SparseFlowDynamics(FlowMoments(problem, run, size=2), run)
        return dynamics, dynamics.state_of(time, fields or problem.guess)

    def _model(self, problem: FlowProblem, run: Run) -> Callable[[], Stage]:
        _require_room(problem)
        return lambda: SparseModel(problem, run)


def _require_room(problem: FlowProblem) -> None:
    """Only now is it known how much of the box is fluid. Collective."""
    case, comm = problem.case, problem.comm
    if not problem.solids or problem.percolation.resting_pressure:
        return
    cells = math.prod(case.cells)
    fluid_share = 1 - problem.medium.maps.total(problem.solids.cells) / cells
    needed, free = 8 * cells * (whole_grids(case, fluid_share) - SOLID_GRIDS), free_memory(comm)
    room = free.each * comm.size if petsc.is_installed() else free.alone
    if needed > room:
        raise InputError(
            f"grid.cells: the whole grid, of which {fluid_share:.0%} is fluid, needs about "
            f"{readable_size(needed)} more, where {readable_size(room)} is free. "
            "Use fewer cells, or more memory."
        )
