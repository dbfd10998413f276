"""What the engines for a flow that no transform diagonalises share."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run, State
from mpilr.engines.adaptive.reviews import WINDOWS
from mpilr.engines.flow import FlowEngine
from mpilr.engines.flow_regions import FlowRegions
from mpilr.engines.flow_solver import FlowSolver
from mpilr.engines.interface import Costs, Prepared
from mpilr.engines.stages import Stage
from mpilr.engines.warm_start import WarmStart
from mpilr.equations.flow.advection import is_crossed
from mpilr.equations.flow.data import FlowData
from mpilr.equations.flow.problem import FlowProblem
from mpilr.linear import petsc
from mpilr.linear.libraries import MOST_FACTORISED_ENTRIES

# Of the factorised matrix in 2D: each of two components has five neighbours, and four of the other.
ENTRIES_PER_CELL = 18
# Arrays of the whole grid that a solve by multigrid holds: for a fluid, and for a solid.
MULTIGRID_GRIDS, SOLID_GRIDS = 400, 40
# A temperature adds this share of those for a fluid.
HEAT_GRIDS = 0.8
# The whole grid is tried if it would fit with this share of fluid.
LEAN_FLUID_SHARE = 0.2
# By the number of axes: solids raise the ranks by about this factor.
RANKS_WITH_SOLIDS = {2: 1.2, 3: 1.7}


def whole_grids(case: Case, fluid_share: float = 1.0) -> float:
    """The arrays that a sparse solve holds: in 2D its factors, and in 3D its multigrid."""
    in_fluid = 45 * math.log2(math.prod(case.cells)) if case.ndim == 2 else MULTIGRID_GRIDS
    heat = HEAT_GRIDS * in_fluid if case.temperature else 0.0
    return SOLID_GRIDS + fluid_share * (in_fluid - SOLID_GRIDS) + heat


def suits_complete_bases(case: Case) -> bool:
    """Solids and materials that vary call for a sparse matrix instead."""
    if case.has_solids or case.viscosities:
        return False
    if not case.temperature:
        return True
    faces = [(a, face) for a, pair in enumerate(case.heat.boundaries) for face in enumerate(pair)]
    exchanges = any(face.kind == "robin" and is_crossed(case, a, side) for a, (side, face) in faces)
    return not (exchanges or case.temperature.varying or case.regions)


def _steady_costs(case: Case) -> Costs:
    has_pores = case.has_solids and case.ndim == 3
    is_split = (case.ndim == 2 or has_pores) and petsc.is_installed()
    most_cells = MOST_FACTORISED_ENTRIES // ENTRIES_PER_CELL if case.ndim == 2 else math.inf
    krylov = 7000 if case.ndim == 2 else 300
    if case.varying:  # Columns are split where the drag jumps.
        krylov *= 2
    is_creeping = not (case.density or case.viscosities or case.regions)
    fields = (case.ndim + 1) / case.ndim if case.temperature else 1.0
    return Costs(
        dense=1000.0,
        factors=0.02,
        core=0.3,
        rough=3000,
        grids=whole_grids(case),
        copies=14.0 * fields,
        ranks=1.15 * (RANKS_WITH_SOLIDS[case.ndim] if case.has_solids else 1.0),
        is_dense_split=is_split,
        lean_grids=whole_grids(case, LEAN_FLUID_SHARE) if has_pores else math.inf,
        most_dense_cells=math.inf if is_split else most_cells,
        krylov=krylov if case.density or case.temperature or case.laws else 0,
        has_quick_pilot=is_creeping and case.ndim == 2 and bool(case.buoyancy),
    )


def _costs_in_time(case: Case) -> Costs:
    steps = _steady_costs(case)._replace(
        rough=0.0, copies=30.0, krylov=4 * max(WINDOWS) * case.ndim
    )
    if not suits_complete_bases(case):
        return steps._replace(ranks=RANKS_WITH_SOLIDS[case.ndim] if case.has_solids else 1.0)
    # The whole grid is one of complete bases, which are quicker past half the cells of an axis.
    return steps._replace(
        dense=0.3 * max(case.cells) / 2 ** (case.ndim + 1),
        grids=60 * case.ndim,
        ranks=1.0,
        is_dense_split=False,
        most_dense_cells=math.inf,
    )


class NewtonFlowEngine(FlowEngine):
    @staticmethod
    def costs(case: Case) -> Costs:
        return _costs_in_time(case) if case.time else _steady_costs(case)

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        super().__init__(case, sampler, is_repeated)
        self._case, self._sampler, self._warm_start = case, sampler, WarmStart(is_repeated)

    def _first_problem(self, run: Run) -> FlowProblem:
        """Of a run in time."""
        return FlowProblem(self._case, self._faces, self._sampler, run, may_split=False)

    @abstractmethod
    def _model(self, problem: FlowProblem, run: Run) -> Callable[[], Stage]:
        """What makes a flow at rest. It gives up now, if the media alone show that it would."""

    def _fallback_work(self, case: Case) -> float:
        """The operations for a stage after which the engine that follows would be quicker."""
        return math.inf

    def _prepare(
        self, case: Case, sampler: Sampler, run: Run, may_split: bool
    ) -> tuple[FlowData, Prepared]:
        problem = FlowProblem(case, self._faces, sampler, run, may_split)
        solver, new_model = FlowSolver(problem, run), self._model(problem, run)

        def solve() -> tuple[Outcome, Callable[[], State]]:
            if pressure := problem.percolation.resting_pressure:
                return solver.at_rest(pressure), State
            model = new_model()
            outcome = solver.solve(model, self._fallback_work(case))
            return outcome, lambda: replace(model.state(), history=(), stages=())

        return problem, Prepared(
            lambda: self._warm_start.solve(run, solve),
            problem.sources,
            lambda: (1,) * case.ndim,
        )

    def _finished(self, outcome: Outcome, flow: FlowData, run: Run) -> Outcome:
        assert isinstance(flow, FlowProblem)
        with run.phase("velocity"):
            return FlowRegions(flow, run).added_to(outcome, flow)
