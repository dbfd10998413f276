"""The stages of a flow: from Stokes's, a first guess or a checkpoint, up to its goal.

A stage has a share of the inertia, of the buoyancy, and of the heat that the flow carries.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Protocol

from mpilr.case.model import Settings
from mpilr.control.run import Run
from mpilr.control.verdict import Verdict
from mpilr.engines.adaptive.loop import STALLED, STALLED_PASSES, Model, grow
from mpilr.engines.relaxation import relax
from mpilr.equations.flow.problem import FlowProblem
from mpilr.equations.flow.scales import Sizes
from mpilr.equations.flow.stratification import disturbance, is_top_heavy
from mpilr.errors import GaveUp
from mpilr.nonlinear.continuation import FAR, NO_SOLUTION, follow
from mpilr.nonlinear.newton import Diverged
from mpilr.tensor import slabs
from mpilr.tensor.slabs import Term

# The error that a stage on the way may keep; and the last one, where the goal is not reached.
STAGE_AIM, LAST_STAGE_AIM = 0.3, 1e-5
# And a flow that only serves to give a law its first temperature.
ISOTHERMAL_AIM = 0.03
# What is trimmed from a stage on the way, since the next needs other columns.
STAGE_TRIMMING = 1e-2
# The most of either number that the first stage after Stokes's flow has.
FIRST_REYNOLDS, FIRST_RAYLEIGH = 100.0, 5e3
# Below this Péclet number, the heat is still all but conducted.
CONDUCTING = 3.0
# Past this Péclet number of a cell, no grid-wide solve is tried where the bases fail.
UNRESOLVED = 6.0
# Rolls may lie anywhere along a periodic axis. This share of diffusion's rate keeps them in place.
ANCHORING = 1e-3
# A first guess is kept to this relative error, since one from another grid has kinks.
GUESS_ACCURACY = 1e-4
# All fields share the bases, which so need this many times the rank of one.
SPARE_COLUMNS = 5
# Far from its solution, a law may gain nothing for so many passes, as while a fluid yields.
PASSES_WITH_LAWS = 20


class Stage(Model, Protocol):
    """A flow so far, at some `parameter`. All methods are collective."""

    is_whole_grid: bool  # so that `max_rank` limits only what is stored
    parameter: float
    rate: float  # With one, each pass is an implicit step over its inverse in time.
    steps: int  # the most that Newton's method has taken since `restore`
    gains: Sizes  # the most by which a correction has exceeded its residual
    pressure_noise: float  # the round-off that the estimate of the error leaves out
    is_isothermal: bool  # whether a law gets the typical temperature, and not the flow's

    @property
    def norms(self) -> Sizes: ...

    @property
    def scales(self) -> Sizes:
        """What its errors are measured against."""

    def start_from(self, fields: Mapping[str, Term], relative: float) -> None:
        """Take those fields, to that error, and zero for any that is missing."""

    def fields(self, relative: float) -> dict[str, Term]:
        """The unknowns, to that error."""

    def temperature(self) -> Term:
        """That unknown, as it is."""

    def saved(self) -> Any: ...

    def restore(self, saved: Any, parameter: float) -> None: ...


def _is_forced(problem: FlowProblem) -> bool:
    """Whether walls, openings, or a force along a periodic axis drive the flow."""
    case = problem.case
    pairs = zip(case.axes, problem.components, strict=True)
    is_pushed = any(axis.periodic and not case.sources[name].is_zero for axis, name in pairs)
    return bool(problem.imposed_speed or problem.openings.faces or is_pushed)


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
        self._is_unstable = False  # whether a disturbance has led away from the stage reached
        if problem.heat and problem.rayleigh and any(axis.periodic for axis in problem.case.axes):
            model.rate = ANCHORING * problem.heat.diffusion_rate

    def solve(self, after_stokes: Callable[[list[float]], None]) -> Verdict:
        """`after_stokes` gets the `peaks` of Stokes's flow, if stages of inertia are to follow."""
        try:
            if not (verdict := self._from_guess() or self._from_isothermal()):
                try:
                    verdict = self._attempt(0.0)
                except Diverged as failure:  # Only a viscosity that follows a law can fail here.
                    cause = failure.cause or "its iteration does not converge"
                    return Verdict(1.0, f"no steady flow was found with this viscosity: {cause}")
                if self.problem.inertia and not self.problem.rayleigh:
                    after_stokes(self.peaks())
            return self._climb(verdict)
        except GaveUp:
            if self.reached:  # The dense path need not climb that far again.
                self.model.restore(self._saved, self.reached)
                self.run.resumed = replace(self.model.state(), stages=tuple(self.run.stages[:-1]))
            raise

    def peaks(self) -> list[float]:
        return self.problem.peaks(self.model.fields(1e-5))

    def _number(self, parameter: float) -> float:
        """By which a stage is known. Speeds are the present flow's largest component."""
        problem = self.problem
        if problem.rayleigh:
            return problem.rayleigh * (parameter / problem.goal) ** 2
        number = parameter * max(self.peaks()) * problem.width
        return number / problem.heat.diffusivity if problem.heat and not problem.inertia else number

    def _parameter(self, number: float) -> float:
        """The reverse, if any flow has that number."""
        share = number / (self._number(self.problem.goal) or number)
        return self.problem.goal * (math.sqrt(share) if self.problem.rayleigh else share)

    @property
    def _first_stride(self) -> float:
        """As far as buoyancy allows."""
        problem = self.problem
        return problem.goal * math.sqrt(FIRST_RAYLEIGH / (problem.roll_rayleigh or FIRST_RAYLEIGH))

    def _named(self, number: float) -> str:
        problem = self.problem
        name = "Rayleigh" if problem.rayleigh else "Reynolds" if problem.inertia else "Péclet"
        return f"{name} number {number:.4g}"

    def _from_guess(self) -> Verdict | None:
        problem, resumed, blank = self.problem, self.run.resumed, self._saved
        if resumed.fields:
            self.model.start_from(problem.unknowns(resumed.fields), 0.01 * self.settings.tolerance)
        elif problem.guess:
            self.model.start_from(problem.unknowns(problem.guess), GUESS_ACCURACY)
        else:
            return None
        self._saved = self.model.saved()
        with suppress(Diverged):
            return self._attempt(resumed.inertia if resumed.fields else problem.goal, is_guess=True)
        self.model.restore(self._saved, 0.0)
        with suppress(Diverged):
            if self.run.stages and self.run.stages[-1]:  # It was stopped in a stage too far.
                return self._attempt(self._parameter(self.run.stages.pop()), is_guess=True)
            if self._first_stride < problem.goal:  # It can still choose among the flows there.
                return self._attempt(self._first_stride, is_guess=True)
        if not resumed.fields:
            self.run.note("solver.initial is too far from the steady flow to spare any stages")
        self.run.stages.clear()
        self._saved = blank
        return None

    def _from_isothermal(self) -> Verdict | None:
        """A flow through the box is far from the temperature of conduction, as its law would be."""
        problem, settings, blank = self.problem, self.settings, self._saved
        if not (problem.openings.faces and any("T" in law.fields for law in problem.case.laws)):
            return None
        self.model.is_isothermal, self.settings = True, replace(settings, tolerance=ISOTHERMAL_AIM)
        with suppress(Diverged):
            try:
                self._climb(self._attempt(0.0))
            finally:
                self.model.is_isothermal, self.settings = False, settings
            if self.reached == problem.goal:
                self.run.stages.pop()
                return self._attempt(problem.goal)
        self.run.stages.clear()
        self.reached, self._saved = 0.0, blank
        return None

    def _attempt(self, parameter: float, is_guess: bool = False) -> Verdict:
        problem, model, is_last = self.problem, self.model, parameter == self.problem.goal
        model.restore(self._saved, parameter)
        aim = self.settings.tolerance if is_last else STAGE_AIM
        if problem.rayleigh and parameter:
            verdict = self._stable(aim, is_guess, is_forced=is_last and _is_forced(problem))
        else:
            verdict = self._converged(aim)
        if problem.case.laws and verdict.failure == STALLED and verdict.error > STAGE_AIM:
            raise Diverged
        if not is_last:
            model.trim(STAGE_TRIMMING)
        if verdict.error <= STAGE_AIM or (not self.reached and not self.run.stages):
            self.reached, self._saved, self._is_unstable = parameter, model.saved(), False
        if problem.goal and not verdict.failure:
            self.run.stages.append(float(self._number(parameter)) if parameter else 0.0)
            self.run.report(f"stage at {self._named(self.run.stages[-1])}: converged")
        return verdict

    def _stable(self, aim: float, is_guess: bool, is_forced: bool) -> Verdict:
        """Of a buoyant flow, for which Newton's method alone might find an unstable state.

        A forced one may be unstable too, so a disturbance tries it unless it is given.
        """
        problem, model = self.problem, self.model
        has_settled = any(self.run.stages) and not self.reached  # before it was resumed
        if is_guess and not has_settled:
            relax(model, problem, self.run)
        is_tried = self._disturb(is_forced and not is_guess)
        verdict = self._converged(aim)
        if not (is_tried or verdict.failure) and self._disturb(is_forced=False):
            return self._converged(aim)
        return verdict

    def _disturb(self, is_forced: bool) -> bool:
        """If the fluid may overturn, let it settle from a disturbance. Returns whether it may."""
        problem, model = self.problem, self.model
        assert problem.heat
        is_still = max(self.peaks()) * problem.width < CONDUCTING * problem.heat.diffusivity
        if may_overturn := (is_still or is_forced) and is_top_heavy(problem, model.temperature()):
            fields = model.fields(GUESS_ACCURACY)
            fields["T"] = slabs.total([fields["T"], disturbance(problem)])
            model.start_from(fields, GUESS_ACCURACY)
            self._is_unstable = is_still
            relax(model, problem, self.run)
        return may_overturn

    def _converged(self, aim: float) -> Verdict:
        try:
            patience = PASSES_WITH_LAWS if self.problem.case.laws else STALLED_PASSES
            return grow(
                self.model, self.run, self.settings, aim, self.dense_work, SPARE_COLUMNS, patience
            )
        except Diverged as failure:
            if failure.is_too_stiff and self.settings.has_fallback and not self._is_unresolved():
                raise GaveUp("GMRES does not converge in these bases") from None
            raise

    def _is_unresolved(self) -> bool:
        """Whether the whole grid would take long, only to find a buoyant flow that oscillates."""
        heat, axes = self.problem.heat, self.problem.case.axes
        if not (heat and self.problem.rayleigh):
            return False
        crossing = max(peak * axis.step for peak, axis in zip(self.peaks(), axes, strict=True))
        return crossing > UNRESOLVED * heat.diffusivity

    def _climb(self, verdict: Verdict) -> Verdict:
        problem, self._verdict = self.problem, verdict
        if self.reached == problem.goal:
            return verdict
        stride = self._first_stride
        if problem.inertia and (speed := max(self.peaks())):
            stride = min(stride, FIRST_REYNOLDS / (speed * problem.width))
        cause = follow(self, problem.goal, max(stride, self.reached))
        if cause == NO_SOLUTION and problem.rayleigh and problem.goal < FAR * self.reached:
            try:  # Where a pattern of rolls ends, the flow settles in another.
                return self._attempt(problem.goal, is_guess=True)
            except Diverged as failure:
                cause = failure.cause or cause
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
            self.run.report(f"stage at {self._named(self._number(parameter))}: failed")
            raise
        return self.model.steps

    def _spent(self) -> str:
        return self.settings.iteration_failure if self.run.is_spent(self.settings) else ""

    def _last_stage(self, cause: str) -> Verdict:
        """Make it accurate enough to look at, and to start from."""
        problem, self.settings = (
            self.problem,
            replace(self.settings, has_fallback=False, gives_up=False),
        )
        verdict, aim = Verdict(STAGE_AIM), max(self.settings.tolerance, LAST_STAGE_AIM)
        self.model.restore(self._saved, self.reached)
        try:
            verdict = verdict if self._spent() else self._converged(aim)
        except Diverged:
            self.model.restore(self._saved, self.reached)
        if problem.openings.faces and not self._spent():
            cause += ". If an eddy reaches a pressure face, move that face further away"
        if self._is_unstable:
            cause += (
                ". The fluid in it only conducts, which at the full Rayleigh number is unstable"
            )
        last = self._named(self._number(self.reached))
        if problem.inertia and not problem.heat:
            last += f" (density = {self.reached * problem.case.viscosity:.6g})"
        return Verdict(
            verdict.error,
            f"no steady flow was found at {self._named(self._number(problem.goal))}. "
            f"The last stage that converged, which is the one kept, has {last}; {cause}",
        )
