"""The stages of a flow: from Stokes's, a first guess or a checkpoint, up to its inertia."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

from mpilr.case.model import Settings
from mpilr.control.run import Run
from mpilr.control.verdict import Verdict
from mpilr.engines.adaptive.loop import Model, grow
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.errors import GaveUp
from mpilr.nonlinear.continuation import follow
from mpilr.nonlinear.newton import Diverged
from mpilr.tensor.slabs import Term

# The error that a stage on the way may keep; and the last one, where the goal is not reached.
STAGE_AIM, LAST_STAGE_AIM = 0.3, 1e-5
# What is trimmed from a stage on the way, since the next needs other columns.
STAGE_TRIMMING = 1e-2
# The Reynolds number of the first stage after Stokes's flow.
FIRST_REYNOLDS = 100.0
# A first guess is kept to this relative error, since one from another grid has kinks.
GUESS_ACCURACY = 1e-4
# All fields share the bases, which so need this many times the rank of one.
SPARE_COLUMNS = 5


class Stage(Model, Protocol):
    """A flow so far, at some `inertia`. All methods are collective."""

    is_whole_grid: bool  # so that `max_rank` limits only what is stored
    inertia: float
    steps: int  # the most that Newton's method has taken since `restore`
    gains: Sizes  # the most by which a correction has exceeded its residual

    @property
    def norms(self) -> Sizes: ...

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        """Take those fields, to that error, and zero for any that is missing."""

    def fields(self, relative: float) -> dict[str, Term]:
        """The velocity's components and the pressure, to that error."""

    def saved(self) -> Any: ...

    def restore(self, saved: Any, inertia: float) -> None: ...


class Stages:
    """`solve` leaves the model at the last stage that converged. All is collective.

    If the dense path could take over, a stage gives up after the `dense_work` that it would take.
    """

    def __init__(
        self, problem: FlowProblem, model: Stage, run: Run, settings: Settings, dense_work: float
    ) -> None:
        self.problem, self.model, self.run = problem, model, run
        self.settings, self.dense_work = settings, dense_work
        run.stages = list(run.resumed.stages) if run.resumed.fields else []
        self.reached, self._saved = 0.0, model.saved()
        self._verdict = Verdict(0.0)  # of the last stage that did not diverge

    def solve(self, after_stokes: Callable[[list[float]], None]) -> Verdict:
        """`after_stokes` gets the `peaks` of Stokes's flow, if stages are to follow it."""
        try:
            if not (verdict := self._from_guess()):
                verdict = self._attempt(0.0)
                if self.problem.inertia:
                    after_stokes(self.peaks())
            return self._climb(verdict)
        except GaveUp:
            if self.reached:  # The dense path need not climb that far again.
                self.model.restore(self._saved, self.reached)
                self.run.resumed = replace(self.model.state(), stages=tuple(self.run.stages[:-1]))
            raise

    def reynolds(self, inertia: float) -> float:
        """With the present flow's largest component, and the shortest side."""
        return inertia * max(self.peaks()) * self.problem.width

    def peaks(self) -> list[float]:
        return self.problem.peaks(self.model.fields(1e-5))

    def _from_guess(self) -> Verdict | None:
        problem, resumed, blank = self.problem, self.run.resumed, self._saved
        if resumed.fields:
            self.model.start_from(resumed.fields, 0.01 * self.settings.tolerance)
        elif problem.guess:
            self.model.start_from(problem.guess, GUESS_ACCURACY)
        else:
            return None
        self._saved = self.model.saved()
        with suppress(Diverged):
            return self._attempt(resumed.inertia if resumed.fields else problem.inertia)
        if self.run.stages and self.run.stages[-1]:  # It was stopped in a stage that went too far.
            self.model.restore(self._saved, 0.0)
            with suppress(Diverged):
                return self._attempt(self.run.stages.pop() / self.reynolds(1.0))
        if not resumed.fields:
            self.run.note("solver.initial is too far from the steady flow to spare any stages")
        self.run.stages.clear()
        self._saved = blank
        return None

    def _attempt(self, inertia: float) -> Verdict:
        is_last = inertia == self.problem.inertia
        verdict = self._converged(inertia, self.settings.tolerance if is_last else STAGE_AIM)
        if not is_last:
            self.model.trim(STAGE_TRIMMING)
        if verdict.error <= STAGE_AIM or (not self.reached and not self.run.stages):
            self.reached, self._saved = inertia, self.model.saved()
        if self.problem.inertia and not verdict.failure:
            self.run.stages.append(self.reynolds(inertia) if inertia else 0.0)
            self.run.report(f"stage at Reynolds number {self.run.stages[-1]:.4g}: converged")
        return verdict

    def _converged(self, inertia: float, aim: float) -> Verdict:
        self.model.restore(self._saved, inertia)
        try:
            return grow(self.model, self.run, self.settings, aim, self.dense_work, SPARE_COLUMNS)
        except Diverged as failure:
            if failure.is_too_stiff and self.settings.has_fallback:
                raise GaveUp("GMRES does not converge in these bases") from None
            raise

    def _climb(self, verdict: Verdict) -> Verdict:
        goal, self._verdict = self.problem.inertia, verdict
        if self.reached == goal:
            return verdict
        unit = self.reynolds(1.0)
        cause = follow(self, goal, max(FIRST_REYNOLDS / unit if unit else goal, self.reached))
        return self._last_stage(cause) if cause else self._verdict

    @property
    def stage_count(self) -> int:
        return len(self.run.stages)

    def obstacle(self) -> str:
        return self._verdict.failure or self._spent()

    def advance(self, parameter: float) -> int:
        try:
            self._verdict = self._attempt(parameter)
        except Diverged:
            self.model.restore(self._saved, self.reached)
            self.run.report(f"stage at Reynolds number {self.reynolds(parameter):.4g}: failed")
            raise
        return self.model.steps

    def _spent(self) -> str:
        return self.settings.iteration_failure if self.run.is_spent(self.settings) else ""

    def _last_stage(self, cause: str) -> Verdict:
        """Make it accurate enough to look at, and to start from."""
        self.settings = replace(self.settings, has_fallback=False, gives_up=False)
        verdict, aim = Verdict(STAGE_AIM), max(self.settings.tolerance, LAST_STAGE_AIM)
        self.model.restore(self._saved, self.reached)
        try:
            verdict = verdict if self._spent() else self._converged(self.reached, aim)
        except Diverged:
            self.model.restore(self._saved, self.reached)
        if self.problem.openings.faces and not self._spent():
            cause += ". If an eddy reaches a pressure face, move that face further away"
        density = self.reached * self.problem.case.viscosity
        return Verdict(
            verdict.error,
            f"no steady flow was found at Reynolds number {self.reynolds(self.problem.inertia):.4g}"
            f". The last stage that converged, which is the one kept, has Reynolds number "
            f"{self.reynolds(self.reached):.4g} (density = {density:.6g}); {cause}",
        )
