"""Raises a parameter in stages, each of which starts from the solution of the one before."""

from __future__ import annotations

from typing import Protocol

from mpilr.nonlinear.newton import Diverged

# The next stride, over the last: after an easy stage, a hard one, and one that failed.
EASY, HARD, FAILED = 3.0, 1.4, 0.35
# A stage is easy if Newton's method takes no more steps than this.
EASY_STEPS = 5
# A stride is stretched by up to this factor, if that reaches the goal.
STRETCH = 1.35
# The search ends at a stride of this share of the parameter, or after so many stages or failures.
LEAST_STRIDE, MOST_STAGES, MOST_FAILURES = 0.02, 40, 8
# A failure of GMRES counts for so many. Any counts twice while the goal is this many times as high.
STIFF_FAILURE, FAR = 4, 8.0

NO_SOLUTION = "Newton's method finds no solution beyond it"


class Branch(Protocol):
    """The solutions of an equation, as its parameter rises."""

    reached: float  # the parameter of the last stage that converged

    @property
    def stage_count(self) -> int:
        """Of those that have converged, in any earlier run too."""

    def obstacle(self) -> str:
        """Why no further stage may be tried; usually empty."""

    def advance(self, parameter: float) -> int:
        """Solve there, and return the most steps that Newton's method took.

        If that raises `Diverged`, the branch stays where it was.
        """


def follow(branch: Branch, goal: float, stride: float) -> str:
    """Begin with that stride. Returns why the goal was not reached, if it was not."""
    growth, failures = EASY, 0
    while branch.reached < goal:
        if cause := branch.obstacle():
            return cause
        if branch.stage_count > MOST_STAGES:
            return f"{MOST_STAGES} stages led no further"
        is_last = goal - branch.reached <= STRETCH * stride
        parameter = goal if is_last else branch.reached + stride
        stride = parameter - branch.reached
        try:
            steps = branch.advance(parameter)
        except Diverged as failure:
            stride, growth = FAILED * stride, HARD
            weight = STIFF_FAILURE if failure.is_too_stiff else 1
            failures += 2 * weight if goal > FAR * branch.reached > 0 else weight
            if failures >= MOST_FAILURES or stride < LEAST_STRIDE * branch.reached:
                if failure.is_too_stiff:
                    return "GMRES does not converge beyond it"
                return failure.cause or NO_SOLUTION
        else:
            stride *= growth if steps <= EASY_STEPS else HARD
            growth = EASY
    return ""
