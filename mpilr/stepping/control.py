"""The length and the order of each step: chosen for a tolerance, or fixed and watched."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from mpilr.arrays import Array
from mpilr.case.model import Timing
from mpilr.stepping.dynamics import Dynamics, Halted, Step
from mpilr.stepping.formula import History
from mpilr.stepping.schedule import Schedule

# A step may err by the tolerance times its share of the run, and of the time since the last jump,
# with these weights. The errors of all steps then add up to a few times the tolerance. Where errors
# decay and the data do not bend, only the last few count, and the third weight is the second.
RUN_WEIGHT, STRETCH_WEIGHT, SMOOTHED_WEIGHT = 3.0, 0.7, 6.0
# It may always err by this share of the tolerance; with inertia, where no sum is promised, by that.
LEAST_SHARE, LEAST_SHARE_WITH_INERTIA = 5e-4, 0.02
ROUND_OFF = 3e-13
# The next step aims at this share of what it may err by.
AIM = 0.4
# A step changes only by more than these factors, since a change costs an engine a new matrix.
LEAST_GROWTH, LEAST_CUT = 1.2, 0.95
MOST_GROWTH, MOST_CUT = 2.0, 0.1
# What an inexact solve may add to the estimate of a step's error, as a share of the limit.
SOLVE_SHARE = 0.05
# Nothing can check the first step. Its share of the longest is this multiple of the tolerance or,
# where its errors decay, of the tolerance's root.
FIRST_SHARE, MOST_FIRST_SHARE = 0.3, 0.01
# A fixed step starts with parts of this share of it, since those are of first order.
FIRST_FIXED_SHARE = 1 / 64
# Guesses that miss by this share of the solution, by this multiple of their best, and by more so
# many times in a row, are suspect. The step is unstable if inertia passes on that much of a miss.
SUSPECT_SIZE, SUSPECT_GROWTH, SUSPECT_STEPS, UNSTABLE_GAIN = 1e-4, 5.0, 3, 0.33


class Control(ABC):
    """`scale` is the size against which errors are measured. Taking a step is collective."""

    def __init__(self, timing: Timing, schedule: Schedule, tolerance: float) -> None:
        self.timing, self.schedule, self.tolerance = timing, schedule, tolerance

    @abstractmethod
    def restarted(self, dynamics: Dynamics, time: float, state: Array) -> History: ...

    @abstractmethod
    def advance(
        self, dynamics: Dynamics, history: History, scale: Array
    ) -> tuple[Step, History]: ...

    def is_part(self, history: History) -> bool:
        """Whether its last step is only a part of one, which the series leave out."""
        return False

    def _is_settling(self, dynamics: Dynamics) -> bool:
        """Whether the solution only creeps towards a goal, between two jumps."""
        return dynamics.is_smoothing and not (dynamics.has_inertia or self.schedule.has_bends)

    def foreseen(self, dynamics: Dynamics, time: float) -> float:
        """The time up to which one long step tells the size of the solution."""
        if self._is_settling(dynamics):
            return self.schedule.next_stop(time)
        return time + min(self.schedule.reach(time), dynamics.horizon)

    def _end_of(self, history: History, length: float) -> float:
        """Of the next of some equal steps, no longer than that, up to the next stop."""
        stop = self.schedule.next_stop(history.time)
        count = math.ceil((stop - history.time) / length * (1 - 1e-9))
        return stop if count == 1 else history.time + (stop - history.time) / count

    def _allowed(self, dynamics: Dynamics, history: History, time: float, scale: Array) -> Array:
        stretch = SMOOTHED_WEIGHT if self._is_settling(dynamics) else STRETCH_WEIGHT
        weight = max(RUN_WEIGHT / self.timing.end, stretch / (time - history.start))
        least = LEAST_SHARE_WITH_INERTIA if dynamics.has_inertia else LEAST_SHARE
        share = min(max(weight * (time - history.time), least), 1.0)
        return max(self.tolerance * share, ROUND_OFF) * scale

    def decay(self, dynamics: Dynamics, history: History, time: float) -> float:
        """The least factor by which an error soon after a jump decays before it could matter.

        What a step of that age cannot follow is what has not yet decayed, and so is about to.
        """
        if self.timing.step or not dynamics.is_smoothing:
            return 1.0
        return max(self.schedule.reach(history.start) / (time - history.start), 1.0)

    def _step(
        self, dynamics: Dynamics, history: History, time: float, order: int, allowed: Array
    ) -> tuple[Step, Array]:
        # An error in the states shows in their next differences, so many times larger.
        error = SOLVE_SHARE * allowed * (order + 1) / 2**order
        return history.step(dynamics, time, time - self.timing.instant, order, error)


class ChosenSteps(Control):
    def restarted(self, dynamics: Dynamics, time: float, state: Array) -> History:
        share = FIRST_SHARE * self.tolerance ** (0.5 if dynamics.is_smoothing else 1.0)
        length = min(share, MOST_FIRST_SHARE) * self.schedule.reach(time)
        return History((time,), (state,), time, max(length, 100 * self.timing.instant))

    def advance(self, dynamics: Dynamics, history: History, scale: Array) -> tuple[Step, History]:
        while True:
            longest = max(self.schedule.longest_step(history.time), 100 * self.timing.instant)
            time, order = self._end_of(history, min(history.length, longest)), history.order
            allowed = self._allowed(dynamics, history, time, scale)
            step, guess = self._step(dynamics, history, time, order, allowed)
            if len(history.times) == 1:
                return step, history.after(step, dynamics.most_order)
            miss = dynamics.norms(step.state - guess)
            allowed *= self.decay(dynamics, history, time)  # What a solve leaves need not decay.
            if dynamics.has_inertia:  # Its extrapolation errs more than the formula does.
                allowed /= 2
            excess = np.max(miss / allowed) * history.error_share(time, order)
            if excess <= 1:
                return step, self._adapted(dynamics, history, step, miss, allowed)
            history = self._cut(history, time, 1 / excess)

    def _cut(self, history: History, time: float, room: float) -> History:
        """For another try at a step whose error was `1 / room` times too large."""
        factor = (AIM * room) ** (1 / (history.order + 1)) if room > 0 else MOST_CUT
        length = (time - history.time) * max(factor, MOST_CUT)
        if length < 4 * self.timing.instant:
            raise Halted(
                f"at t = {history.time:.9g} no step is short enough for time.tolerance: the data "
                "or the solution are singular there"
            )
        order = history.order if history.unchanged else max(history.order - 1, 1)
        return replace(history, length=length, order=order, unchanged=0)

    def _adapted(
        self, dynamics: Dynamics, history: History, step: Step, miss: Array, allowed: Array
    ) -> History:
        """The history after the step, with the order that allows the longest next one."""

        def growth(order: int) -> float:
            size = miss
            if order != history.order:
                size = dynamics.norms(step.state - history.extrapolated(step.time, order))
            excess = float(np.max(size / allowed)) * history.even_share(step.time, order)
            return (AIM / excess) ** (1 / (order + 1)) if excess else math.inf

        after, order = history.after(step, dynamics.most_order), history.order
        factor = growth(order)
        if after.unchanged < 2 and factor >= LEAST_CUT:
            return after
        for other in (order - 1, order + 1):
            is_known = 1 <= other <= min(dynamics.most_order, len(history.times) - 1)
            if is_known and (better := growth(other)) > 1.1 * factor:
                factor, order = better, other
        length = step.time - history.time
        if factor >= LEAST_GROWTH:
            length = max(min(factor, MOST_GROWTH) * length, min(history.length, factor * length))
        elif factor >= LEAST_CUT:
            length = min(history.length, LEAST_GROWTH * length)
        else:
            length *= max(factor, 1 / MOST_GROWTH)
        if (order, length) == (history.order, history.length):
            return after
        return replace(after, order=order, length=length, unchanged=0)


class FixedSteps(Control):
    """Of second order. One that would pass a snapshot or a jump is shortened, with those before."""

    def restarted(self, dynamics: Dynamics, time: float, state: Array) -> History:
        assert self.timing.step
        history = History((time,), (state,), time, self.timing.step, order=2)
        return replace(history, length=self._end_of(history, self.timing.step) - time)

    def is_part(self, history: History) -> bool:
        return history.time - history.start < 0.75 * history.length

    def advance(self, dynamics: Dynamics, history: History, scale: Array) -> tuple[Step, History]:
        assert self.timing.step
        time = self._end_of(history, self.timing.step)
        if (done := history.time - history.start) < 0.3 * history.length:
            time = history.start + max(2 * done, FIRST_FIXED_SHARE * history.length)
        elif self.is_part(history):
            time = self._end_of(replace(history, times=(history.start,)), self.timing.step)
        allowed = self._allowed(dynamics, history, time, scale)
        step, guess = self._step(dynamics, history, time, min(len(history.times), 2), allowed)
        after = history.after(step, 2)
        if not dynamics.has_inertia or len(history.times) < 3:
            return step, after
        miss = dynamics.norms(step.state - guess)
        least, *last = history.misses or (miss,)
        after = replace(after, misses=(np.minimum(least, miss), *last[-SUSPECT_STEPS:], miss))
        if _is_unstable(dynamics, step, guess, after.misses, scale):
            stable = min(dynamics.stable_step(history.states[-1]), self.timing.step / 2)
            raise Halted(
                f"time.step = {self.timing.step:g} is unstable at t = {time:.6g}; "
                f"time.step = {_rounded_down(stable):g} would do, or drop the key, and the steps "
                "choose themselves"
            )
        return step, after


def _is_unstable(
    dynamics: Dynamics, step: Step, guess: Array, misses: tuple[Array, ...], scale: Array
) -> bool:
    """A guess that misses ever more is either too slow for the data, or led by a growing mode."""
    least, *last = misses
    if not (last[-1] < 10 * scale).all():
        return True
    is_suspect = (np.diff(last, axis=0) > 0).all(axis=0)
    is_suspect &= last[-1] > np.maximum(SUSPECT_SIZE * scale, SUSPECT_GROWTH * least)
    if len(last) <= SUSPECT_STEPS or not is_suspect.any():
        return False
    assert step.equation.carrier is not None
    disturbed = step.equation._replace(carrier=step.equation.carrier + (step.state - guess))
    passed_on = dynamics.solve(disturbed, step.state, 0.01 * last[-1]) - step.state
    return bool((dynamics.norms(passed_on) > UNSTABLE_GAIN * last[-1])[is_suspect].any())


def _rounded_down(number: float) -> float:
    """To one digit."""
    unit = 10.0 ** math.floor(math.log10(number))
    return math.floor(number / unit) * unit
