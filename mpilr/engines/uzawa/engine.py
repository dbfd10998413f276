"""Stokes's equations with uniform media, by iterating on the pressure."""

from __future__ import annotations

from contextlib import suppress

from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Run
from mpilr.engines.flow import FlowEngine
from mpilr.engines.interface import Costs, Prepared
from mpilr.engines.uzawa.error_control import ErrorControl
from mpilr.engines.uzawa.full import FullGridStage
from mpilr.engines.uzawa.galerkin.inputs import Unsuited
from mpilr.engines.uzawa.galerkin.stage import GalerkinStage, Reusable
from mpilr.engines.uzawa.lowrank import GrowingStage
from mpilr.engines.uzawa.problem import StokesProblem
from mpilr.engines.uzawa.solver import StokesLoop
from mpilr.engines.uzawa.stage import PressureStage
from mpilr.equations.flow.data import FlowData


class UzawaEngine(FlowEngine):
    @staticmethod
    def accepts(case: Case) -> bool:
        return case.is_diagonal and case.equation.is_flow

    @staticmethod
    def costs(case: Case) -> Costs:
        grids = 10 + case.ndim + 2 * sum(not value.is_zero for value in case.sources.values())
        if case.shift:
            grids += 2
        if any(face.kind == "velocity" for pair in case.boundaries for face in pair):
            rough = 6000 if case.ndim == 2 else 2000
            return Costs(dense=35 * (case.ndim - 1), factors=0.2, core=4, grids=grids, rough=rough)
        # With no wall, one iteration solves it.
        return Costs(dense=8 * (case.ndim - 1), factors=0.1, core=2, grids=grids, rough=2000)

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        super().__init__(case, sampler, is_repeated)
        self._reusable = Reusable() if is_repeated else None

    def _prepare(
        self, case: Case, sampler: Sampler, run: Run, may_split: bool
    ) -> tuple[FlowData, Prepared]:
        problem = StokesProblem(case, self._faces, sampler, run, may_split)
        return problem, Prepared(
            lambda: StokesLoop(problem, run, self._first_stage).solve(),
            problem.sources,
            problem.driven_ranks,
        )

    def _first_stage(self, control: ErrorControl, run: Run) -> PressureStage:
        resumed = run.resumed.fields.get("p")
        if control.problem.case.solver.method == "subspace" and resumed is None:
            with suppress(Unsuited), run.phase("subspace"):
                return GalerkinStage(control, run, self._reusable)
        return GrowingStage(control, run, resumed)


class WholeGridUzawaEngine(UzawaEngine):
    @staticmethod
    def accepts(case: Case) -> bool:
        return UzawaEngine.accepts(case) and case.solver.is_whole_grid

    def _first_stage(self, control: ErrorControl, run: Run) -> PressureStage:
        with run.phase("residual"):
            return FullGridStage(control, run)
