"""From a case to its fields, whatever the equation and the method."""

from __future__ import annotations

import math
from dataclasses import replace

from mpilr.case.model import Case, Settings
from mpilr.case.sampling.data import Data
from mpilr.case.sampling.sampler import Sampler
from mpilr.control.run import Outcome, Run, SolvedField
from mpilr.driver.planning import Plan
from mpilr.driver.registry import engine_for
from mpilr.driver.resolution import note_unresolved_features
from mpilr.engines.interface import Engine, Prepared
from mpilr.errors import GaveUp
from mpilr.tensor import slabs
from mpilr.tensor.skeleton import RankExceeded
from mpilr.tensor.tucker import constant

# Solves with ever less left out of the sources, before the whole grid is tried.
ATTEMPTS = 4
# The next attempt aims this far below what would just do, and at most this far below the last.
TIGHTER, TIGHTEST = 0.6, 1e-5


class Engines:
    """Sets up the engine that a case and its sampler's settings call for. All is collective.

    If solves are repeated, their cases differ in the sources alone, and each engine is kept.
    """

    def __init__(self, is_repeated: bool = False) -> None:
        self.is_repeated = is_repeated
        self._kept: dict[str, tuple[Engine, list[str]]] = {}  # by method, with their notes

    def set_up(self, plan: Plan) -> None:
        """Finds any fault before the first solve, and keeps the plan to an engine that can."""

        def attempt(settings: Settings) -> None:
            run = Run()
            self._engine(plan.case, Sampler(plan.comm, settings, run.note), run)

        try:
            attempt(plan.first)
        except GaveUp as failure:
            plan.first, plan.dense = plan.fallback(failure), None
            attempt(plan.first)

    def prepare(self, case: Case, sampler: Sampler, run: Run) -> Prepared:
        """Everything that can find fault with a case's data, for one solve."""
        engine = self._engine(case, sampler, run)
        return engine.prepare(replace(case, solver=sampler.settings), sampler, run)

    def _engine(self, case: Case, sampler: Sampler, run: Run) -> Engine:
        method = sampler.settings.method
        if method in self._kept:
            engine, notes = self._kept[method]
            for note in notes:
                run.note(note)
            return engine
        case, earlier_notes = replace(case, solver=sampler.settings), len(run.notes)
        costs = engine_for(case).costs(case)
        if case.solver.has_fallback and costs.favours_whole_grid(case.cells):
            raise GaveUp("the whole grid is quicker")
        engine = engine_for(case)(case, sampler, self.is_repeated)
        if self.is_repeated:
            self._kept[method] = engine, run.notes[earlier_notes:]
        return engine


def solve_case(plan: Plan, run: Run, engines: Engines | None = None) -> Outcome:
    """Collective. A missed tolerance is reported in the outcome, not raised."""
    with run.phase("sampling"):
        note_unresolved_features(plan, run)
        exact = sample_exact(plan, run)
    outcome = solve_by_plan(plan, run, engines or Engines())
    for name, data in exact.items():
        run.forget_state()
        with run.phase("exact_errors"):
            field = outcome.fields[name]
            outcome.fields[name] = replace(
                field, error=exact_error(Sampler(plan.comm, plan.first, run.note), field, data)
            )
    return outcome


def sample_exact(plan: Plan, run: Run) -> dict[str, Data]:
    """Collective."""
    case, sampler = plan.case, Sampler(plan.comm, plan.first, run.note)
    spaces = engine_for(case).spaces(plan.comm, case)
    return {
        name: sampler.reference(value, spaces[name].points) for name, value in case.exact.items()
    }


def solve_by_plan(plan: Plan, run: Run, engines: Engines) -> Outcome:
    """In low rank if that works, else on the whole grid if the plan allows it. Collective."""
    notes, outcome = list(run.notes), None

    def attempt(settings: Settings) -> tuple[Outcome, list[Data]]:
        run.notes[:], run.corrections = notes, {}
        run.forget_state()
        with run.phase("sampling"):
            sampler = Sampler(plan.comm, settings, run.note, run.error_limits)
            problem = engines.prepare(plan.case, sampler, run)
        return problem.solve(), problem.sources

    if run.resumed.is_dense and not plan.first.is_whole_grid:
        if plan.dense:
            notes.append(plan.dense_note())
            return attempt(plan.dense)[0]
        run.resumed = replace(run.resumed, fields={})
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
            raise GaveUp("the effects of its sources cancel, and leave too much of their error")
        assert outcome
        ranks = max(max(field.tensor.ranks) for field in outcome.fields.values())
        if outcome.failure and plan.first.gives_up and ranks >= plan.first.max_rank:
            raise RankExceeded
        return outcome
    except GaveUp as failure:
        if outcome and not plan.dense:
            return replace(outcome, failure=str(plan.refusal(failure)))
        settings = plan.fallback(failure)
        notes.append(plan.dense_note(failure.key))
    outcome = None  # Makes room.
    return attempt(settings)[0]


def exact_error(sampler: Sampler, field: SolvedField, exact: Data) -> float:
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
