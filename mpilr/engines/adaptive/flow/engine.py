"""A flow with inertia or varying drag, in bases that grow until it is accurate."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping

from mpilr.arrays import Array
from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.engines.adaptive.flow.dynamics import started
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.model import CompleteFlowModel, FlowModel
from mpilr.engines.adaptive.flow.moments import FlowMoments
from mpilr.engines.newton_flow import NewtonFlowEngine
from mpilr.engines.sparse.flow import is_factorised
from mpilr.engines.stages import Stage
from mpilr.equations.flow.problem import FlowProblem
from mpilr.errors import GaveUp
from mpilr.stepping.dynamics import Dynamics
from mpilr.tensor.slabs import Term

# The operations that take as long as a stage of a factorised flow, over the cells to this power.
DENSE_WORK, DENSE_POWER = 3e5, 1.15


class _EngineInBases(NewtonFlowEngine):
    model: type[FlowModel]

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        super().__init__(case, sampler, is_repeated)
        self._case, self._sampler = case, sampler

    def start(self, run: Run, time: float, fields: Mapping[str, Term]) -> tuple[Dynamics, Array]:
        problem = FlowProblem(self._case, self._faces, self._sampler, run, may_split=False)
        return started(FlowMoments(problem, run, self.model), time, fields)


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
            raise GaveUp("no separable preconditioner matches it", "shift")
        return lambda: FlowModel(equation, run)

    def _fallback_work(self, case: Case) -> float:
        if not is_factorised(case):  # Complete bases are never quicker than part of them.
            return math.inf
        return DENSE_WORK * math.prod(case.cells) ** DENSE_POWER


class CompleteFlowEngine(_EngineInBases):
    """For a whole grid that is too large to factorise, or that is stepped in time."""

    model = CompleteFlowModel

    @staticmethod
    def accepts(case: Case) -> bool:
        return case.equation.is_flow and case.solver.is_whole_grid

    def _model(self, problem: FlowProblem, run: Run) -> Callable[[], Stage]:
        equation = FlowEquation(problem)
        return lambda: CompleteFlowModel(equation, run)
