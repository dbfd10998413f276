"""What the engines for a scalar share in time: the data of each moment, and a step's accounts."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from mpilr.arrays import Array
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.case.value import Value
from mpilr.control.run import (
    Outcome,
    Run,
)
from mpilr.engines.moments import FirstNotes, Moments
from mpilr.engines.scalar_outcome import Stepped, level_noise, stepped
from mpilr.equations.scalar.exchange import Exchange, exchange_of
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.stepping.dynamics import Dynamics, Extent, Step
from mpilr.tensor.slabs import Term

# With advection, higher orders are unstable for the waves that a step does not resolve.
MOST_ORDER_WITH_VELOCITY = 4


class ScalarMoments:
    """Each is a function of the time, of which so many moments are kept. All is collective.

    The problem that `operator` gives stays the same for as long as its operator does.
    """

    def __init__(self, first: Transport, run: Run, size: int) -> None:
        self.first, case, notes = first, first.case, FirstNotes(run)
        faces = [boundary for pair in case.boundaries for boundary in pair]
        in_operator = [*case.velocity, *(face.values[0] for face in faces if face.kind == "robin")]
        on_surfaces = [value for face in faces for value in face.values]
        on_surfaces += [*case.velocity, *(region.held for region in case.regions if region.held)]

        def sampler() -> Sampler:
            return Sampler(first.comm, case.solver, notes.note)

        def problem_at(time: float) -> Transport:
            is_steady = not any(value.unsteady for value in on_surfaces)
            return first if is_steady else first.with_data(case.at(time), sampler())

        problem = Moments(on_surfaces, problem_at, size)

        def operator_at(time: float) -> Transport:
            for note in problem(time).notes:
                notes.note(note)
            return problem(time)

        self.operator = Moments(in_operator, operator_at, 2)
        self.sources = Moments(
            case.inputs, lambda time: Sources(problem(time), case.at(time), sampler(), notes), size
        )

    def less_level(self, fields: Mapping[str, Term]) -> Term:
        """The field `u`, or else the initial one."""
        problem, term = self.first, fields.get("u") or self.first.initial
        data = Data(Value("initial.u", term), problem.space.points, (term,))
        return data.less(problem.comm, problem.level).term(problem.comm)


class ScalarDynamics(Dynamics):
    """Its states are of `u` less the problem's level."""

    def __init__(self, moments: ScalarMoments) -> None:
        self.moments, self.problem, self.comm = moments, moments.first, moments.first.comm
        self.case = self.problem.case
        self.noise = np.array([level_noise(self.problem)])
        if self.case.velocity:
            self.most_order, self.is_smoothing = MOST_ORDER_WITH_VELOCITY, False

    @abstractmethod
    def _term(self, state: Array) -> Term: ...

    @abstractmethod
    def norm(self, state: Array) -> float: ...

    @abstractmethod
    def extent(self, state: Array) -> Extent: ...

    def norms(self, state: Array) -> Array:
        return np.array([self.norm(state)])

    def extents(self, state: Array) -> list[Extent]:
        return [self.extent(state)]

    def _exchange(self, step: Step, u: Term, has_slopes: bool) -> Exchange:
        return exchange_of(self.moments.sources(step.equation.moment).problem, u, has_slopes)

    def fields(self, state: Array) -> dict[str, Term]:
        return {"u": self.problem.with_level(self._term(state))}

    def outcome(self, step: Step, fields: Mapping[str, Term], error: Array | None) -> Outcome:
        sources, u = self.moments.sources(step.equation.moment), self._term(step.state)
        exchange = self._exchange(step, u, error is not None)
        found = Stepped(u, self._term(step.slope), exchange, fields.get("u"))
        return stepped(sources.problem, found, sources, None if error is None else error.item())
