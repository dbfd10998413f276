"""What the engines for flows share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace

from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run
from mpilr.engines.interface import Engine, Prepared
from mpilr.equations.flow.data import FlowData
from mpilr.equations.flow.spaces import pressure_space, velocity_space
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm


class FlowEngine(Engine):
    """It keeps the faces' data, and solves for the pressure less its hydrostatic part."""

    @staticmethod
    def spaces(comm: Comm, case: Case) -> dict[str, Space]:
        velocity = {COMPONENTS[axis]: velocity_space(comm, case, axis) for axis in range(case.ndim)}
        return {**velocity, "p": pressure_space(comm, case)}

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        FlowData.sample_faces(case, sampler)
        self._faces = sampler.faces

    @abstractmethod
    def _prepare(
        self, case: Case, sampler: Sampler, run: Run, may_split: bool
    ) -> tuple[FlowData, Prepared]:
        """`may_split` says whether a hydrostatic part may be taken out of the flow."""

    def prepare(self, case: Case, sampler: Sampler, run: Run) -> Prepared:
        sampler.faces = self._faces
        flow, prepared = self._prepare(case, sampler, run, may_split=True)
        if not (hydrostatic := flow.hydrostatic):
            return prepared

        def solve() -> Outcome:
            notes = len(run.notes)
            if outcome := hydrostatic.restored(prepared.solve(), run, notes):
                return outcome
            del run.notes[notes:]
            run.forget_state()
            _, whole = self._prepare(case, sampler, run, may_split=False)
            return whole.solve()

        return replace(prepared, solve=solve)
