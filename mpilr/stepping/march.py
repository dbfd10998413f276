"""The run: windows of steps in bases that persist, each reviewed on the fine grid.

A window whose bases leave too large an error is done again, in the larger ones that the review
has found. Otherwise the run goes on with the columns that it has found and that are in use.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Timing
from mpilr.errors import GaveUp
from mpilr.stepping.control import ChosenSteps, FixedSteps
from mpilr.stepping.dynamics import Aims, Dynamics, Extent, Implicit, Review, Step
from mpilr.stepping.formula import History
from mpilr.stepping.schedule import Schedule
from mpilr.tensor.slabs import Term

# The bases may err by the tolerance times this multiple of the root of a window's share of the
# run, within that range. The errors of different windows lie along different columns.
WINDOW_WEIGHT, WINDOW_SHARES = 10.0, (0.5, 2.0)
# The next window is longer if one takes less than this share of its limit, and shorter past that.
EASY, HARD = 0.35, 0.85
MOST_ATTEMPTS = 12
# With inertia, a residual adds up over at most so many steps: for the states, and for a review.
SETTLED_STEPS, GATHERED_STEPS = 2.0, 20.0
# The states settle into new bases to this share of what those may leave.
SETTLING = 3e-3
# A preview is solved to this relative error, and errors are measured against that share of it.
PREVIEW_ACCURACY, PREVIEW_SHARE = 0.03, 0.5
# A solution that has outgrown its preview by this factor is still rising from nothing.
OUTGROWN = 4.0
# No error is measured against less than this share of the largest that the solution has been.
FADED = 1e-4
SMALLEST = 1e-100


class Yardstick(NamedTuple):
    """What errors are measured against: the change since the start, or the field less its mean."""

    start: Sequence[Extent]
    peak: Array

    def size(self, now: Sequence[Extent]) -> Array:
        """Within a factor of three of the larger of the two, and not above it."""
        return np.array(list(map(_size, self.start, now)))


def _size(start: Extent, now: Extent) -> float:
    change = np.append(now.means - start.means, now.variation - start.variation)
    return max(now.variation, float(np.linalg.norm(change)))


@dataclass(frozen=True)
class Reached:
    """A step that has passed its review."""

    dynamics: Dynamics
    step: Step
    yardstick: Yardstick
    state: Array  # the step's; but the start of a run borrows the first step
    size: Array  # as the yardstick has it
    residual: float  # what the bases left of its window, relative to that, at most
    is_part: bool  # of a fixed step
    fields: Mapping[str, Term]  # that take the place of the step's own


class March:
    """From a `state` at some `time`. Iterating is collective.

    With no `yardstick` that is the start of the run. It then comes first, with the fluxes and the
    pressure of the first step, since those of the initial state may be infinite.
    """

    def __init__(
        self,
        timing: Timing,
        schedule: Schedule,
        tolerance: float,
        dynamics: Dynamics,
        time: float,
        state: Array,
        yardstick: Yardstick | None,
    ) -> None:
        """`tolerance` is that of the bases."""
        self.timing, self.schedule, self.tolerance = timing, schedule, tolerance
        self.control = (
            FixedSteps(timing, schedule, tolerance)
            if timing.step
            else ChosenSteps(timing, schedule, timing.tolerance)
        )
        self.dynamics, self.history = dynamics, self.control.restarted(dynamics, time, state)
        self._initial = None if yardstick else dynamics.fields(state)
        self._expected, self._previewed_until = np.zeros_like(dynamics.noise), time
        self.yardstick = yardstick or Yardstick(dynamics.extents(state), self._expected)
        self._window = dynamics.windows[0]
        # One that the newest state solves, and whose error is that of the last window.
        self._relaxed: Implicit | None = None

    def __iter__(self) -> Iterator[Reached]:
        while self.history.time < self.timing.end:
            if self.schedule.is_jump(self.history.time):
                now = self.history.time, self.history.states[0]
                self.history = self.control.restarted(self.dynamics, *now)
            if self.history.is_fresh or self._has_outgrown_preview():
                self._preview()
            yield from self._reviewed_window()

    def _size(self, state: Array) -> Array:
        return self.yardstick.size(self.dynamics.extents(state))

    def _scale(self, size: Array, time: float) -> Array:
        expected = self._expected if time < self._previewed_until else size
        floors = [expected, FADED * self.yardstick.peak, self.dynamics.noise / self.tolerance]
        return functools.reduce(np.maximum, floors, np.maximum(size, SMALLEST))

    def _has_outgrown_preview(self) -> bool:
        if self.history.time < self._previewed_until:
            return False
        size = self._size(self.history.states[0])
        return any(size >= OUTGROWN * self._expected) and self.schedule.has_unsteady_data

    def _preview(self) -> None:
        """One long step shows how large the solution will be, and what columns it will need.

        Without it, a solution that starts from nothing would be followed through countless decades.
        """
        time, state = self.history.time, self.history.states[0]
        until = self.control.foreseen(self.dynamics, time)
        scale = self._scale(self._size(state), math.inf)
        equation = Implicit(until - self.timing.instant, 1 / (until - time), state, None)
        step = Step(until, equation, self.dynamics.solve(equation, state, PREVIEW_ACCURACY * scale))
        scale = np.maximum(scale, self._size(step.state))
        aims = Aims(scale, self.tolerance * scale * WINDOW_SHARES[0], until - time)
        review = self.dynamics.review([step], self.history.states, aims._replace(is_rough=True))
        state = step.state
        if review.dynamics is not self.dynamics:
            moved = equation.moved(review.moved), review.moved(state)
            state = review.dynamics.solve(*moved, PREVIEW_ACCURACY * scale)
        self._rebase(review, aims)
        self._expected, self._previewed_until = PREVIEW_SHARE * self._size(state), until

    def _reviewed_window(self) -> list[Reached]:
        for _ in range(MOST_ATTEMPTS):
            reached, history = self._steps()
            steps, last = [own.step for own in reached], reached[-1]
            duration, scale = history.time - self.history.time, self._scale(last.size, history.time)
            share = np.clip(WINDOW_WEIGHT * math.sqrt(duration / self.timing.end), *WINDOW_SHARES)
            if not self.history.is_fresh:
                share *= math.sqrt(self.control.decay(self.dynamics, history, history.time))
            is_stored = self.schedule.is_snapshot(history.time) or bool(self._initial)
            aims = Aims(
                scale,
                self.tolerance * scale * float(share),
                self._gathering(last.step, duration, GATHERED_STEPS),
                is_stored,
            )
            review = self.dynamics.review(steps, [*history.states, *self.history.states], aims)
            load = float(np.max(review.error / aims.limit))
            self._resize_window(len(steps), load)
            if load <= 1:
                reached[-1] = replace(last, fields=review.fields)
                if self._initial:
                    reached.insert(0, self._start(reached[0], self._initial))
                self.yardstick, self.history, self._initial = last.yardstick, history, None
                self._relaxed = last.step.relaxed(
                    1 / self._gathering(last.step, duration, SETTLED_STEPS)
                )
                if history.time < self.timing.end:
                    self._rebase(review, aims)
                residual = float(np.max(review.error / scale))
                return [replace(own, residual=residual) for own in reached]
            self._rebase(review, aims)
        raise GaveUp("its bases do not converge", excess=load)

    def _start(self, first: Reached, fields: Mapping[str, Term]) -> Reached:
        step, state = replace(first.step, time=0.0, weights={}), self.history.states[0]
        return replace(
            first, step=step, state=state, is_part=False, fields={**first.fields, **fields}
        )

    def _gathering(self, step: Step, duration: float, most_steps: float) -> float:
        """For how long a residual adds to the error. Inertia soon carries that elsewhere."""
        if self.dynamics.has_inertia:
            return min(duration, most_steps / step.equation.rate)
        return duration

    def _steps(self) -> tuple[list[Reached], History]:
        """One window. The first step after a jump is one of its own, since it may be a shock."""
        history, yardstick, reached = self.history, self.yardstick, list[Reached]()
        size = self._size(history.states[0])
        while True:
            scale = self._scale(size, history.time)
            step, history = self.control.advance(self.dynamics, history, scale)
            size = self._size(step.state)
            yardstick = yardstick._replace(peak=np.maximum(yardstick.peak, size))
            is_part = self.control.is_part(history)
            reached.append(
                Reached(self.dynamics, step, yardstick, step.state, size, 0.0, is_part, {})
            )
            is_due = self.schedule.is_review_due(self.history.time, step.time)
            if is_due or self.history.is_fresh or len(reached) >= self._window:
                return reached, history

    def _resize_window(self, count: int, load: float) -> None:
        """After so many steps whose error took that share of its limit."""
        least, most = self.dynamics.windows
        if load > HARD and not self.history.is_fresh:
            self._window = count // 2 if load > 1 else 2 * self._window // 3
        elif load < EASY and count >= self._window:
            self._window *= 2
        self._window = min(max(self._window, least), most)

    def _rebase(self, review: Review, aims: Aims) -> None:
        """New columns would fill at once, which the next step would take for its own error.

        So what they have missed of the last step is added to all the states.
        """
        if review.dynamics is self.dynamics:
            return
        self.dynamics, states = review.dynamics, list(map(review.moved, self.history.states))
        if self._relaxed and not self.history.is_fresh:
            self._relaxed = self._relaxed.moved(review.moved)
            change = (
                self.dynamics.solve(self._relaxed, states[0], SETTLING * aims.limit) - states[0]
            )
            states = [state + change for state in states]
        self.history = replace(self.history, states=tuple(states))
