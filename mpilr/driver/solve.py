"""From a case to its fields, whatever the equation and the method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from mpilr.case.model import Case, Settings
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run, SolvedField
from mpilr.driver.planning import Plan
from mpilr.driver.registry import engine_for
from mpilr.driver.resolution import note_unresolved_features
from mpilr.engines.interface import Engine, Prepared
from mpilr.tensor import slabs
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.tucker import constant

# Solves with ever less left out of the sources, before the whole grid is tried.
ATTEMPTS = 4
# The next attempt aims this far below what would just do, and at most this far below the last.
TIGHTER, TIGHTEST = 0.6, 1e-5

Preparation = Callable[[Case, Sampler, Run], Prepared]


def prepare(case: Case, sampler: Sampler, run: Run) -> Prepared:
    """Everything that can find fault with a case's data, for one solve. Collective."""
    case = replace(case, solver=sampler.settings)
    return engine_for(case)(case, sampler, is_repeated=False).prepare(case, sampler, run)


class Engines:
    """Those of one grid, its media and its faces, each set up once. All is collective."""

    def __init__(self, plan: Plan) -> None:
        """Sets up the first that can take the case, and so finds any fault with it."""
        self.plan = plan
        self._ready: dict[str, tuple[Engine, list[str]]] = {}  # by method, with their notes
        try:
            self._engine(plan.first)
        except RankExceeded as excess:
            if not plan.dense:
                raise plan.refusal(excess) from None
            plan.first, plan.dense = plan.dense, None
            self._engine(plan.first)

    def _engine(self, settings: Settings) -> tuple[Engine, list[str]]:
        if settings.method not in self._ready:
            case, run = replace(self.plan.case, solver=settings), Run()
            sampler = Sampler(self.plan.comm, settings, run.note)
            engine = engine_for(case)(case, sampler, is_repeated=True)
            self._ready[settings.method] = engine, run.notes
        return self._ready[settings.method]

    def prepare(self, case: Case, sampler: Sampler, run: Run) -> Prepared:
        """As `prepare`, for a case that differs from the plan's in its sources alone."""
        engine, notes = self._engine(sampler.settings)
        for note in notes:
            run.note(note)
        return engine.prepare(replace(case, solver=sampler.settings), sampler, run)


def solve_case(plan: Plan, run: Run, prepare: Preparation = prepare) -> Outcome:
    """Collective. A missed tolerance is reported in the outcome, not raised."""
    with run.phase("sampling"):
        note_unresolved_features(plan, run)
        exact = sample_exact(plan, run)
    outcome = solve_by_plan(plan, run, prepare)
    for name, data in exact.items():
        run.forget_state()
        with run.phase("exact_errors"):
            field = outcome.fields[name]
            outcome.fields[name] = replace(
                field, error=_error(Sampler(plan.comm, plan.first, run.note), field, data)
            )
    return outcome


def sample_exact(plan: Plan, run: Run) -> dict[str, Data]:
    """Collective."""
    case, sampler = plan.case, Sampler(plan.comm, plan.first, run.note)
    spaces = engine_for(case).spaces(plan.comm, case)
    return {
        name: sampler.reference(value, spaces[name].points) for name, value in case.exact.items()
    }


def solve_by_plan(plan: Plan, run: Run, prepare: Preparation) -> Outcome:
    """In low rank if that works, else on the whole grid if the plan allows it. Collective."""
    notes, outcome = list(run.notes), None

    def attempt(settings: Settings) -> tuple[Outcome, list[Data]]:
        run.notes[:], run.corrections = notes, {}
        run.forget_state()
        with run.phase("sampling"):
            sampler = Sampler(plan.comm, settings, run.note, run.error_limits)
            problem = prepare(plan.case, sampler, run)
        return problem.solve(), problem.sources

    if run.resumed.is_dense and not plan.first.is_whole_grid:
        if plan.dense:
            notes.append(plan.dense_note(RankExceeded()))
            return attempt(plan.dense)[0]
        run.resumed = replace(run.resumed, spectrum=None, fields={})
    try:
        for _ in range(ATTEMPTS):
            outcome, sources = attempt(plan.first)
            if outcome.data_excess <= 1:
                break
            # The sources' effects cancel in part, which only a solve could show.
            factor = max(TIGHTER / outcome.data_excess, TIGHTEST)
            run.error_limits |= {
                data.value.key: factor * data.error for data in sources if data.is_streamed
            }
        else:
            raise RankExceeded
        assert outcome
        ranks = max(max(field.tensor.ranks) for field in outcome.fields.values())
        if outcome.failure and plan.first.gives_up and ranks >= plan.first.max_rank:
            raise RankExceeded
        return outcome
    except RankExceeded as excess:
        if not plan.dense and outcome:
            return replace(outcome, failure=str(plan.refusal(excess)))
        if not plan.dense:
            raise plan.refusal(excess) from None
        notes.append(plan.dense_note(excess))
    outcome = None  # Makes room.
    return attempt(plan.dense)[0]


def _error(sampler: Sampler, field: SolvedField, exact: Data) -> float:
    """Relative in the 2-norm; the root mean square where the exact field is zero."""
    tensor, count = field.tensor, math.prod(field.tensor.shape)
    level, size = [], exact.norm
    if field.up_to_constant and size:
        ones = constant(tensor.comm, tensor.shape, 1.0)
        level = [
            ones * ((exact.totals.net if exact.totals else slabs.dot(exact.terms, ones)) / count)
        ]
        size = sampler.distance(exact, level)
    return sampler.distance(exact, [tensor, *level]) / (
        size if size > 1e-13 * exact.norm else math.sqrt(count)
    )
