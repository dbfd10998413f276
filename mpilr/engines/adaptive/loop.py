"""The passes of a solve in growing bases, and the estimate of its error.

If a pass leaves a share `ρ` of the error, what is left is `ρ / (1 - ρ)` times its correction. That
share is taken from the residual, which is measured afresh on the fine grid. The estimate is
also never far below what the preconditioner makes of that residual, so in a stall, where the
corrections are small and the residual stays, the solve does not end.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from mpilr.case.model import Settings
from mpilr.control.run import Run, State
from mpilr.control.verdict import Verdict
from mpilr.errors import GaveUp
from mpilr.tensor.skeleton import RankExceeded

# By the number of axes: the new columns of a pass, at first. Slow passes add more.
NEW_COLUMNS = {2: 28, 3: 12}
SLOW, MORE, MOST = 0.4, 1.3, 3.0
# Columns that do little now are what later passes build on, so the bases are trimmed only past
# the model's budget. They lose this share of the last correction, and may then regrow so far.
TRIMMED_SHARE, REGROWTH = 1e-4, 1.4
# A pass that leaves more of the residual than this has perhaps lost too much, so the budget rises.
HAMPERED = 0.05
# About a second's operations, which are always allowed: an answer in low rank is worth that.
LEAST_WORK = 3e10
# Within this factor of its aim, the loop is allowed one more pass, whatever that costs.
LAST_PASS = 100.0
# The estimate is this multiple of `ρ / (1 - ρ)`, and at least that share of the correction.
SAFETY, LEAST_SHARE = 3.0, 0.3
# The error is taken to be at least this multiple of what the scouts make of the residual.
LEAST_GAIN = 0.3
# The loop has stalled if so many passes together gain less than that factor.
STALLED_PASSES, STALLED_GAIN = 4, 2.0
# Once the error is this small, it has stalled too if the residual rises by that factor.
NEAR, DIVERGED = 1e-5, 30.0
# The residual is measured at random, so a fall by less than this may be no fall at all.
STALLED_SHARE = 0.5


@dataclass(frozen=True)
class Step:
    """What a pass did. Sizes are relative to those of the fields, in the 2-norm."""

    correction: float
    is_solved: bool  # whether the small problem's iteration converged
    work: float  # about its floating-point operations


@dataclass(frozen=True)
class Defect:
    """What is left after a pass, as the residual shows it."""

    residual: float  # in any norm that stays the same
    error: float  # a rough upper estimate, relative to the fields, for use in a stall
    least_error: float = 0.0  # a lower one, which holds at any time


class Model(Protocol):
    """An equation with its solution so far. All methods are collective."""

    @property
    def ranks(self) -> tuple[int, ...]: ...

    @property
    def budget(self) -> int:
        """The columns of an axis past which trimming pays."""

    def measure(self, count: int) -> Defect:
        """Measure the residual, and find about `count` new columns for each axis."""

    def improve(self, allowance: float) -> Step:
        """Solve in the bases with those columns, in about so many operations at most."""

    def trim(self, relative: float) -> None:
        """Drop the columns that the solution can do without, to that relative error."""

    def state(self) -> State:
        """It must be valid at every stop point, so a model changes its solution in one step."""


def grow(
    model: Model, run: Run, settings: Settings, aim: float, dense_work: float, spare: int = 2
) -> Verdict:
    """Improve the model until its estimated error is at most `aim`. Collective.

    If the dense path could take over, this gives up after the `dense_work` that it would take.
    The bases may have `spare` times the columns that the answer is allowed.
    """
    allowance = max(dense_work, LEAST_WORK) if settings.has_fallback else math.inf
    count = first = NEW_COLUMNS[len(model.ranks)]
    most = settings.max_rank if settings.gives_up else spare * settings.max_rank + first
    run.safe_point(model.state)
    with run.phase("residual"):
        defects, errors = [model.measure(count)], [math.inf]
    forecast, budget = math.inf, model.budget
    while defects[-1].residual:
        with run.phase("subspace"):
            step = model.improve(allowance)
            allowance -= step.work
            if allowance <= 0 and not step.is_solved:
                raise GaveUp("the whole grid takes less work")
            if max(model.ranks) > min(budget, most):
                model.trim(TRIMMED_SHARE * max(min(step.correction, 1.0), aim))
                budget = max(budget, round(REGROWTH * max(model.ranks)))
        with run.phase("residual"):
            defects.append(model.measure(count))
        share = defects[-1].residual / defects[-2].residual
        # At the floor that round-off sets the residual, the pass before may know better.
        confirmed, forecast = forecast + 2 * step.correction, _estimate(step, share, defects[-1])
        estimate = min(max(forecast, LEAST_SHARE * step.correction), confirmed)
        errors.append(max(estimate, defects[-1].least_error))
        run.record(min(errors[-1], 1.0), max(model.ranks))
        if errors[-1] <= aim:
            return Verdict(errors[-1])
        run.safe_point(model.state)
        if max(model.ranks) > most:
            if settings.gives_up:
                raise RankExceeded(errors[-1] / aim)
            return Verdict(errors[-1], settings.rank_failure)
        if _has_stalled(defects, errors):
            if settings.has_fallback:
                raise GaveUp("the iteration has stalled", excess=errors[-1] / aim)
            return Verdict(errors[-1], "the iteration has stalled; loosen solver.tolerance")
        if len(run.history) >= settings.max_iterations:
            return Verdict(errors[-1], settings.iteration_failure)
        if errors[-1] < LAST_PASS * aim:
            allowance = max(allowance, 3 * step.work)
        budget = round(budget * (REGROWTH if share > HAMPERED else 1))
        count = round(min(count * (MORE if share > SLOW else 1), MOST * first))
    return Verdict(0.0)


def _estimate(step: Step, share: float, defect: Defect) -> float:
    kept = min(share, 0.9)
    error = step.correction * SAFETY * kept / (1 - kept)
    if not step.is_solved:
        return max(error, step.correction, defect.error)
    return error if share < STALLED_SHARE else max(error, defect.error)


def _has_stalled(defects: list[Defect], errors: list[float]) -> bool:
    """Far from the solution, the corrections may stay large while the residual falls."""

    def is_flat(values: list[float]) -> bool:
        early, late = values[1:-STALLED_PASSES], values[-STALLED_PASSES:]
        return bool(early) and STALLED_GAIN * min(late) > min(early)

    residuals = [defect.residual for defect in defects]
    if min(errors) < NEAR:
        return is_flat(errors) or residuals[-1] > DIVERGED * min(residuals)
    return is_flat(errors) and is_flat(residuals)
