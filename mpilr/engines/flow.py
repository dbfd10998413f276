"""What the engines for flows share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

from mpilr.case.model import Case
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run, SolvedField
from mpilr.control.verdict import Verdict, solved_field
from mpilr.engines.interface import Engine, Prepared
from mpilr.equations.flow.data import FlowData, FlowFaces
from mpilr.equations.flow.spaces import pressure_space, velocity_space
from mpilr.equations.flow.weak import vanishing_note, weak_component_notes
from mpilr.equations.scalar.materials import transport_space
from mpilr.grid.axis import COMPONENTS
from mpilr.grid.space import Space
from mpilr.parallel.comm import Comm
from mpilr.tensor.tucker import Approximation


class FlowEngine(Engine):
    """It keeps the faces' data, and solves for the pressure less its hydrostatic part."""

    @staticmethod
    def spaces(comm: Comm, case: Case) -> dict[str, Space]:
        velocity = {COMPONENTS[axis]: velocity_space(comm, case, axis) for axis in range(case.ndim)}
        heat = {"T": transport_space(comm, case.heat)} if case.temperature else {}
        return {**velocity, "p": pressure_space(comm, case), **heat}

    def __init__(self, case: Case, sampler: Sampler, is_repeated: bool) -> None:
        self._faces = FlowFaces(case, sampler)

    @abstractmethod
    def _prepare(
        self, case: Case, sampler: Sampler, run: Run, may_split: bool
    ) -> tuple[FlowData, Prepared]:
        """`may_split` says whether a hydrostatic part may be taken out of the flow."""

    def prepare(self, case: Case, sampler: Sampler, run: Run) -> Prepared:
        flow, prepared = self._prepare(case, sampler, run, may_split=not case.time)

        def with_whole_pressure() -> Outcome:
            if not flow.hydrostatic:
                return prepared.solve()
            notes = len(run.notes)
            if outcome := flow.hydrostatic.restored(prepared.solve(), run, notes):
                return outcome
            del run.notes[notes:]
            run.forget_state()
            _, whole = self._prepare(case, sampler, run, may_split=False)
            return whole.solve()

        return replace(prepared, solve=lambda: self._finished(with_whole_pressure(), flow, run))

    def _finished(self, outcome: Outcome, flow: FlowData, run: Run) -> Outcome:
        """The last word on an outcome, once it has the whole pressure."""
        return outcome


def flow_outcome(
    flow: FlowData,
    run: Run,
    velocity: dict[str, SolvedField],
    pressure: Approximation,
    verdict: Verdict,
    vanishing: Sequence[str],
    data_excess: float,
) -> Outcome:
    """With notes on the fields that are `vanishing`, and on weak components."""
    settings, space = flow.case.solver, flow.pressure_space
    for name in vanishing:
        run.note(vanishing_note(name))
    if not verdict.failure and "velocity" not in vanishing:
        for note in weak_component_notes(velocity, settings.tolerance):
            run.note(note)
    field = solved_field(pressure.tensor, space, pressure.norm, pressure.error, space.has_constant)
    excess = data_excess if flow.is_streamed else 0.0
    return Outcome(velocity | {"p": field}, verdict.error, verdict.failure, settings, excess)
