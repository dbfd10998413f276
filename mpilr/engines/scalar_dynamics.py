"""What the engines for a scalar share in time: the data of each moment, and a step's accounts."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping

from mpilr.arrays import Array
from mpilr.case.model import Value
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import (
    PROMISE,
    ROUND_OFF,
    UNKNOWN_ERROR,
    Outcome,
    Run,
    SolvedField,
)
from mpilr.control.verdict import stepped_field
from mpilr.engines.fullgrid import kept
from mpilr.engines.moments import FirstNotes, Moments
from mpilr.equations.scalar.accounts import solved_medium, with_held_walls
from mpilr.equations.scalar.exchange import Exchange, exchange_of
from mpilr.equations.scalar.problem import Transport
from mpilr.equations.scalar.sources import Sources
from mpilr.stepping.dynamics import Dynamics, Step
from mpilr.tensor import rounding
from mpilr.tensor.slabs import Slabs, Term

# The share of the tolerance that rounding takes. It is small, since users difference the field.
ROUNDING_SHARE = 0.05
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
        self.noise = ROUND_OFF * abs(self.problem.level) * math.sqrt(math.prod(self.case.cells))
        if self.case.velocity:
            self.most_order, self.is_smoothing = MOST_ORDER_WITH_VELOCITY, False

    @abstractmethod
    def _term(self, state: Array) -> Term: ...

    def _exchange(self, step: Step, u: Term, has_slopes: bool) -> Exchange:
        return exchange_of(self.moments.sources(step.equation.moment).problem, u, has_slopes)

    def fields(self, state: Array) -> dict[str, Term]:
        return {"u": self.problem.with_level(self._term(state))}

    def outcome(self, step: Step, fields: Mapping[str, Term], error: float | None) -> Outcome:
        sources, u = self.moments.sources(step.equation.moment), self._term(step.state)
        problem = sources.problem
        faces, supplied = with_held_walls(problem, self._exchange(step, u, error is not None))
        medium = solved_medium(problem, sources, u, supplied, self._term(step.slope))
        term = fields.get("u") or problem.with_level(u)
        field = SolvedField(term, problem.space.points, UNKNOWN_ERROR)
        if error is not None:
            # A good conductor varies so much less than the rest, and its flux needs those digits.
            spare = ROUNDING_SHARE * error / PROMISE / problem.contrast
            small = (
                kept(term, self.case.solver, absolute=spare)
                if isinstance(term, Slabs)
                else rounding.rounded([term], absolute=spare)
            )
            error += ROUND_OFF * small.norm
            field = stepped_field(small.tensor, problem.space, small.norm, error)
        return Outcome({"u": field}, 0.0, "", self.case.solver, faces=lambda: faces, medium=medium)
