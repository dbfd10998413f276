"""A run in time: in low rank for as long as that works, and then on the whole grid if it fits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mpilr.case.model import Settings
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import PROMISE, Outcome, Run
from mpilr.driver.planning import Plan
from mpilr.driver.registry import engine_for
from mpilr.driver.resolution import note_unresolved_features
from mpilr.driver.solve import exact_error
from mpilr.errors import GaveUp
from mpilr.stepping.dynamics import Halted
from mpilr.stepping.march import March, Reached, Yardstick
from mpilr.stepping.schedule import Schedule
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.slabs import Slabs, Term

# An error that was made when the solution was larger is taken to have decayed no further than this.
REMEMBERED = 0.1


@dataclass(frozen=True)
class Origin:
    """Where a run goes on from. By default that is its start."""

    time: float = 0.0
    fields: Mapping[str, Term] = field(default_factory=dict)
    yardstick: Yardstick | None = None


def evolve(plan: Plan, run: Run, origin: Origin) -> Iterator[Reached]:
    """Each step. Raises `Halted` if the end cannot be reached. Collective."""
    case, settings = plan.case, plan.first
    note_unresolved_features(plan, run)
    schedule = plan.comm.on_root(Schedule, case)
    if "t" in case.resolved["parameters"]:
        run.note("t is a parameter of this case, so no formula takes it for the time")
    if plan.dense and any(isinstance(term, Slabs) for term in origin.fields.values()):
        settings = plan.dense
    while True:
        last = None
        try:
            for last in _march(plan, settings, run, schedule, origin):
                yield last
            return
        except GaveUp as failure:
            if last:
                fields = last.dynamics.fields(last.step.state) | dict(last.fields)
                origin = Origin(last.step.time, fields, last.yardstick)
            if settings.is_whole_grid or not plan.dense:
                if origin.yardstick or settings.is_whole_grid:
                    raise Halted(_why_halted(plan, settings, failure, origin.time)) from None
                raise plan.refusal(failure) from None
            settings = plan.dense
            run.note(_dense_note(plan, failure, origin.time))


def _march(plan: Plan, settings: Settings, run: Run, schedule: Schedule, origin: Origin) -> March:
    case = replace(plan.case, solver=settings)
    assert case.time
    engine = engine_for(case)
    if settings.has_fallback and engine.costs(case).favours_whole_grid(case.cells):
        raise GaveUp("the whole grid is quicker")
    # The first data are those after any jump at the start, and a later field's those before.
    moment = max(origin.time - case.time.instant, case.time.instant)
    sampler = Sampler(plan.comm, settings, run.note)
    dynamics, state = engine(case, sampler, False).start(run, moment, origin.fields)
    return March(
        case.time, schedule, settings.tolerance, dynamics, origin.time, state, origin.yardstick
    )


def _dense_note(plan: Plan, failure: GaveUp, time: float) -> str:
    if not time:
        return plan.dense_note(failure.key)
    cause = "its rank had grown too large" if isinstance(failure, RankExceeded) else failure.reason
    return f"the run moved to the whole grid at t = {time:.6g}, since {cause}"


def _why_halted(plan: Plan, settings: Settings, failure: GaveUp, time: float) -> str:
    cause = failure.reason
    if isinstance(failure, RankExceeded):
        cause = f"{failure.key or 'the solution'} needs a rank above {settings.max_rank}"
        if "max_rank" in settings.named:
            cause += ", which is solver.max_rank"
        cause += "; a looser time.tolerance needs less"
    if not settings.is_whole_grid and (obstacle := plan.dense_obstacle(plan.case)):
        cause += f". The whole grid {obstacle}"
    return f"the run cannot go on from t = {time:.6g}: {cause}"


def stored_outcome(plan: Plan, run: Run, reached: Reached) -> Outcome:
    """Fit to be stored, and compared with any exact fields. Collective."""
    case, time = plan.case, reached.step.time
    assert case.time
    size = np.maximum(reached.size, REMEMBERED * reached.yardstick.peak)
    error = PROMISE * (case.solver.tolerance if case.time.step else case.time.tolerance) * size
    outcome = reached.dynamics.outcome(reached.step, reached.fields, error)
    sampler = Sampler(plan.comm, plan.first, run.note)
    for name, value in case.exact.items():
        solved = outcome.fields[name]
        exact = sampler.reference(value.at(time), solved.points)
        outcome.fields[name] = replace(solved, error=exact_error(sampler, solved, exact))
    return replace(outcome, residual=reached.residual)
