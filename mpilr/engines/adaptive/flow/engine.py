"""A flow that no transform diagonalises, in bases that grow until it is accurate."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.control.run import Run
from mpilr.engines.adaptive.flow.dynamics import started
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.model import CompleteFlowModel, FlowModel
from mpilr.engines.adaptive.flow.moments import MomentsInBases
from mpilr.engines.newton_flow import NewtonFlowEngine
from mpilr.engines.sparse.flow import SparseModel
from mpilr.engines.sparse.flow_matrix import is_factorised
from mpilr.engines.stages import Stage
from mpilr.equations.flow.problem import FlowProblem
from mpilr.errors import GaveUp
from mpilr.stepping.dynamics import Dynamics
from mpilr.tensor.slabs import Term

# The operations that take as long as a stage of a factorised flow, over the cells to this power.
DENSE_WORK, DENSE_POWER = 3e5, 1.15
# Past this contrast of the drag, multigrid is quicker than complete bases.
MULTIGRID_CONTRAST = 3e3


class _EngineInBases(NewtonFlowEngine):
    model: type[FlowModel]

    def start(self, run: Run, time: float, fields: Mapping[str, Term]) -> tuple[Dynamics, Array]:
        return started(MomentsInBases(self._first_problem(run), run, self.model), time, fields)


class AdaptiveFlowEngine(_EngineInBases):
    model = FlowModel

    @staticmethod
    def accepts(case: Case) -> bool:
        return case.equation.is_flow

    def _model(self, problem: FlowProblem, run: Run) -> Callable[[], Stage]:
        equation = FlowEquation(problem)
        case = problem.case
        is_factorised_next = case.solver.has_fallback and is_factorised(case) and not case.time
        if is_factorised_next and not equation.medium.is_matched:
            key = "viscosity" if problem.stress else "shift"
            raise GaveUp("no separable preconditioner matches it", key)
        return lambda: FlowModel(equation, run)

    def _fallback_work(self, case: Case) -> float:
        if not is_factorised(case):  # Complete bases are never quicker than part of them.
            return math.inf
        return DENSE_WORK * math.prod(case.cells) ** DENSE_POWER


class CompleteFlowEngine(_EngineInBases):
    """For a whole grid with no solids, that is too large to factorise or is stepped in time."""

    model = CompleteFlowModel

    @staticmethod
    def accepts(case: Case) -> bool:
        return case.equation.is_flow and case.solver.is_whole_grid

    def _model(self, problem: FlowProblem, run: Run) -> Callable[[], Stage]:
        drag, viscous = problem.resistance, problem.case.viscosity / problem.width**2
        if drag.most > MULTIGRID_CONTRAST * (viscous + drag.least):
            return lambda: SparseModel(problem, run)
        equation = FlowEquation(problem)
        return lambda: CompleteFlowModel(equation, run)
