"""A flow with inertia or varying drag, in bases that grow until it is accurate."""

from __future__ import annotations

from collections.abc import Callable

from mpilr.case.model import Case
from mpilr.control.run import Run
from mpilr.engines.adaptive.flow.equation import FlowEquation
from mpilr.engines.adaptive.flow.model import FlowModel
from mpilr.engines.newton_flow import NewtonFlowEngine
from mpilr.engines.sparse.flow import is_factorised
from mpilr.engines.stages import Stage
from mpilr.equations.flow.problem import FlowProblem


class AdaptiveFlowEngine(NewtonFlowEngine):
    """With complete bases, it also takes a whole grid that is too large to factorise."""

    @staticmethod
    def accepts(case: Case) -> bool:
        is_general_flow = case.equation.is_flow and not case.is_diagonal
        return is_general_flow and not (case.solver.is_whole_grid and is_factorised(case))

    def _model(self, problem: FlowProblem, run: Run) -> Callable[[], Stage]:
        equation = FlowEquation(problem, problem.case.solver)
        return lambda: FlowModel(equation, run)
