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
# Where the residual is a fair measure of the error, these take the place of that share.
FAIR_SAFETY, FAIR_SHARE = 10.0, 0.02
# The error is taken to be at least this multiple of what the preconditioner makes of the residual.
LEAST_GAIN = 0.3
# The loop has stalled if so many passes together gain less than that factor.
STALLED_PASSES, STALLED_GAIN = 4, 2.0
# Once the error is this small, it has stalled too if the residual rises by that factor.
NEAR, DIVERGED = 1e-5, 30.0
# The residual is measured at random, so a fall by less than this may be no fall at all.
STALLED_SHARE = 0.5

STALLED = "the iteration has stalled; loosen solver.tolerance"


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
    is_fair: bool = False  # whether no contrast can hide an error from the residual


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
    model: Model,
    run: Run,
    settings: Settings,
    aim: float,
    dense_work: float,
    spare: int = 2,
    patience: int = STALLED_PASSES,
) -> Verdict:
    """Improve the model until its estimated error is at most `aim`. Collective.

    If another engine could take over, this gives up after the `dense_work` that it would take.
    The bases may have `spare` times the columns that the answer is allowed. Far from the solution,
    `patience` passes without gain are a stall; near it, half as many, or the usual number.
    """
    columns, work = _Columns(model, settings, spare), _Work(settings, dense_work)
    run.safe_point(model.state)
    with run.phase("residual"):
        progress = _Progress(model.measure(columns.new), patience)
    while progress.residual:
        with run.phase("subspace"):
            step = model.improve(work.allowance)
            work.spend(step)
            columns.trim(TRIMMED_SHARE * max(min(step.correction, 1.0), aim))
        with run.phase("residual"):
            error = progress.add(step, model.measure(columns.new))
        run.record(min(error, 1.0), max(model.ranks))
        if error <= aim:
            return Verdict(error)
        run.safe_point(model.state)
        if failure := _obstacle(columns, progress, run, settings, error / aim):
            return Verdict(error, failure)
        if error < LAST_PASS * aim:
            work.allow_another(step)
        columns.adapt(progress.share)
    return Verdict(0.0)


class _Columns:
    """How many columns a pass adds, and how many the bases may keep."""

    def __init__(self, model: Model, settings: Settings, spare: int) -> None:
        self.model, self.budget = model, model.budget
        self.new = self._first = NEW_COLUMNS[len(model.ranks)]
        self.most = settings.max_rank
        if not settings.gives_up:
            self.most = spare * settings.max_rank + self._first

    @property
    def are_too_many(self) -> bool:
        return max(self.model.ranks) > self.most

    def trim(self, relative: float) -> None:
        """If they are past the budget. Collective."""
        if max(self.model.ranks) > min(self.budget, self.most):
            self.model.trim(relative)
            self.budget = max(self.budget, round(REGROWTH * max(self.model.ranks)))

    def adapt(self, share: float) -> None:
        """To a pass that left that share of the residual."""
        if share > HAMPERED:
            self.budget = round(REGROWTH * self.budget)
        if share > SLOW:
            self.new = round(min(MORE * self.new, MOST * self._first))


class _Work:
    """The operations that are left, before the engine that follows would have been quicker."""

    def __init__(self, settings: Settings, dense_work: float) -> None:
        self.allowance = max(dense_work, LEAST_WORK) if settings.has_fallback else math.inf

    def spend(self, step: Step) -> None:
        self.allowance -= step.work
        if self.allowance <= 0 and not step.is_solved:
            raise GaveUp("the whole grid takes less work")

    def allow_another(self, step: Step) -> None:
        self.allowance = max(self.allowance, 3 * step.work)


class _Progress:
    """The residuals and the estimated errors, before the first pass and after each."""

    def __init__(self, defect: Defect, patience: int) -> None:
        self._residuals, self._errors = [defect.residual], [math.inf]
        self._forecast, self._patience = math.inf, patience

    @property
    def residual(self) -> float:
        return self._residuals[-1]

    @property
    def share(self) -> float:
        """What the last pass left of the residual."""
        return self._residuals[-1] / self._residuals[-2]

    def add(self, step: Step, defect: Defect) -> float:
        """The estimated error after a pass."""
        self._residuals.append(defect.residual)
        # At the floor that round-off sets the residual, the pass before may know better.
        confirmed = self._forecast + 2 * step.correction
        self._forecast = _estimate(step, self.share, defect)
        least = LEAST_SHARE
        if defect.is_fair:
            least = min(max(FAIR_SAFETY * self.share, FAIR_SHARE), least)
        estimate = min(max(self._forecast, least * step.correction), confirmed)
        self._errors.append(max(estimate, defect.least_error))
        return self._errors[-1]

    @property
    def has_stalled(self) -> bool:
        """Far from the solution, the corrections may stay large while the residual falls."""
        if min(self._errors) < NEAR:
            passes = max(self._patience // 2, STALLED_PASSES)
            return _is_flat(self._errors, passes) or self.residual > DIVERGED * min(self._residuals)
        return _is_flat(self._errors, self._patience) and _is_flat(self._residuals, self._patience)


def _obstacle(
    columns: _Columns, progress: _Progress, run: Run, settings: Settings, excess: float
) -> str:
    """Why no further pass is made, if none is. It gives up instead, where the settings let it."""
    if columns.are_too_many:
        if settings.gives_up:
            raise RankExceeded(excess)
        return settings.rank_failure
    if progress.has_stalled:
        if settings.has_fallback:
            raise GaveUp("the iteration has stalled", excess=excess)
        return STALLED
    return settings.iteration_failure if run.is_spent(settings) else ""


def _estimate(step: Step, share: float, defect: Defect) -> float:
    kept = min(share, 0.9)
    error = step.correction * SAFETY * kept / (1 - kept)
    if not step.is_solved:
        return max(error, step.correction, defect.error)
    return error if share < STALLED_SHARE else max(error, defect.error)


def _is_flat(values: list[float], passes: int) -> bool:
    early, late = values[1:-passes], values[-passes:]
    return bool(early) and STALLED_GAIN * min(late) > min(early)
