"""Starts a repeated solve from the answer before."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

from mpilr.control.run import Outcome, Run, State
from mpilr.errors import GaveUp
from mpilr.grid.axis import COMPONENTS

# An answer keeps the round-off of its start, so one that is this much smaller is found afresh.
MOST_SHRINKAGE = 100.0

# A solve from `run.resumed`. It returns its outcome, and what makes the state to start from.
Solve = Callable[[], tuple[Outcome, Callable[[], State]]]


class WarmStart:
    """It keeps nothing unless solves are repeated. All is collective."""

    def __init__(self, is_repeated: bool) -> None:
        self.is_repeated = is_repeated
        self._start: State | None = None
        self._size = 0.0

    def solve(self, run: Run, solve: Solve) -> Outcome:
        """From the last answer; and afresh if there is none, or if it proves too far off."""
        outcome, state = self._warm(run, solve) or solve()
        self._size = _size(outcome)
        if self.is_repeated and self._size and not outcome.failure:
            self._start = state()
        return outcome

    def _warm(self, run: Run, solve: Solve) -> tuple[Outcome, Callable[[], State]] | None:
        if self._start is None:
            return None
        resumed, passes, notes = run.resumed, len(run.history), list(run.notes)
        run.resumed, self._start = self._start, None
        try:
            with suppress(GaveUp):
                outcome, state = solve()
                if not outcome.failure and MOST_SHRINKAGE * _size(outcome) >= self._size:
                    return outcome, state
        finally:
            run.resumed = resumed
        run.history[passes:], run.notes[:] = [], notes
        return None


def _size(outcome: Outcome) -> float:
    """The norm of `u`, or of the velocity."""
    return math.hypot(*(f.bound.norm for name, f in outcome.fields.items() if name in COMPONENTS))
